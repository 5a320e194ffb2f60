"""exp(i t u) for many values u and a few frequencies t, without a sine for each pair."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.polynomial import polyvander
from numpy.typing import NDArray
from scipy.special import factorial

from panel_eiv.core.arrays import Array, renumbered, row_blocks

Waves = NDArray[np.complex128]

_BLOCK_ROWS = 2048
# No value lies more than a quarter of a radian from the grid, so the next term is under 1e-17.
_SPACING, _DEGREES = 0.5, np.arange(13)
_FARTHEST = 1e15  # grid points, beyond which a phase has no digits left


def waves_by_block(values: Array, frequencies: Array) -> Iterator[tuple[slice, Waves]]:
    """Rows x frequencies: the wave at the nearest point of a grid, times a Taylor series."""
    step = _SPACING / frequencies.max()
    turns = 1j * step * frequencies
    series = (turns ** _DEGREES[:, None] / factorial(_DEGREES)[:, None]).view(float)
    for rows in row_blocks(len(values), _BLOCK_ROWS):
        position = np.clip(values[rows] / step, -_FARTHEST, _FARTHEST)
        nearest = np.rint(position)
        point, points = renumbered(nearest.astype(np.intp))
        waves = (polyvander(position - nearest, _DEGREES[-1]) @ series).view(complex)
        waves *= np.exp(np.outer(points, turns)).take(point, axis=0)
        yield rows, waves
