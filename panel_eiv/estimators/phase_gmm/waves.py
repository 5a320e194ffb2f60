"""exp(i t u) for many values u and a few frequencies t, without a sine for each pair."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.special import factorial

from panel_eiv.core.arrays import (
    Array,
    Complex,
    group_matrix,
    renumbered,
    row_blocks,
    weighted_sums,
)

_BLOCK_ROWS = 2048
# No value lies more than a quarter of a radian from the grid, so the next term is under 1e-17.
_SPACING, _DEGREES = 0.5, np.arange(13)
_FARTHEST = 1e15  # grid points, beyond which a phase has no digits left


class Waves:
    """Rows x frequencies: the wave at the nearest point of a grid, times a Taylor series."""

    def __init__(self, values: Array, frequencies: Array) -> None:
        step = _SPACING / frequencies.max()
        turns = 1j * step * frequencies
        self._offset = np.clip(values / step, -_FARTHEST, _FARTHEST)
        nearest = np.rint(self._offset)
        self._offset -= nearest
        self._point, points = renumbered(nearest.astype(np.intp))
        self._at_points = np.exp(np.outer(points, turns))
        self._series = turns ** _DEGREES[:, None] / factorial(_DEGREES)[:, None]

    def by_block(self) -> Iterator[tuple[slice, Complex]]:
        for rows in row_blocks(len(self._point), _BLOCK_ROWS):
            waves = (self._powers(rows) @ self._series.view(float)).view(complex)
            waves *= self._at_points.take(self._point[rows], axis=0)
            yield rows, waves

    def sums(self, columns: Array, weights: Array) -> Complex:
        """``waves.T @ (columns * weights[:, None])``, from each grid point's moments."""
        moments = np.zeros((columns.shape[1], len(self._at_points), len(_DEGREES)))
        for rows in row_blocks(len(self._point), 4 * _BLOCK_ROWS):
            powers = np.ascontiguousarray(self._powers(rows))
            by_point = group_matrix(self._point[rows], len(self._at_points))
            for total, column in zip(moments, columns[rows].T, strict=True):
                total += weighted_sums(by_point, powers, column * weights[rows])
        return np.einsum("pt,kpt->tk", self._at_points, moments @ self._series)

    def mean(self) -> Complex:
        ones = np.ones(len(self._point))
        return self.sums(ones[:, None], ones)[:, 0] / len(ones)

    def real_part(self, coefficients: Complex) -> Array:
        """``(waves @ coefficients).real``, which near each grid point is a polynomial."""
        polynomials = (self._series @ (self._at_points * coefficients).T).real.copy()
        values = np.zeros(len(self._point))
        for rows in row_blocks(len(values), 4 * _BLOCK_ROWS):
            block = values[rows]
            for term in polynomials[::-1]:
                block *= self._offset[rows]
                block += term.take(self._point[rows])
        return values

    def _powers(self, rows: slice) -> Array:
        return np.asarray(polyvander(self._offset[rows], _DEGREES[-1]), dtype=float)
