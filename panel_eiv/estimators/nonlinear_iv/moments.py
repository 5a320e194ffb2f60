"""The two residuals, e1 = y - m(z) and e2 = v e1 - d(z), whose means given z are zero."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.linalg import block_diag

from panel_eiv.core.arrays import Array, row_blocks
from panel_eiv.estimators.nonlinear_iv.basis import Basis
from panel_eiv.estimators.nonlinear_iv.first_stage import FirstStage
from panel_eiv.estimators.nonlinear_iv.means import Means

STEP = 1e-3  # for derivatives in z


def hermite_functions(t: Array, degree: int) -> Array:
    functions = np.asarray(hermevander(t, degree), dtype=float)
    functions *= np.exp(-0.5 * t**2)[:, None]
    return functions


@dataclass(frozen=True)
class Residuals:
    """Each is 2 x rows: (m, d), their first and second derivatives in z, and (e1, e2).

    ``shifts`` are the derivatives of (e1, e2) in z with x held fixed, so that v moves too.
    """

    means: Array
    slopes: Array
    curvatures: Array
    values: Array
    shifts: Array


@dataclass(frozen=True)
class Moments:
    """The means of ``first`` e1 and ``second`` e2. ``stage`` has z, standardised, and v.

    The columns are orthonormal once multiplied by ``noise``, the residuals' relative spread.
    """

    y: Array
    stage: FirstStage
    first: Basis
    second: Basis
    noise: Array | float = 1.0

    def weighted(self, noise: Array) -> "Moments":
        """As in weighted least squares."""
        first, second = (Basis.of(basis.columns, noise) for basis in (self.first, self.second))
        return replace(self, first=first, second=second, noise=noise)

    def evaluate(self, model: Means, params: Array) -> tuple[Array, Array]:
        """The moments and their Jacobian."""
        total = np.zeros((len(params) + 1, self.first.size + self.second.size))
        for rows in row_blocks(len(self.y)):
            means, slopes = model.linearise(params, self.stage.fitted[rows], rows)
            one, two = np.concatenate([means[:, None], slopes], axis=1) * -1
            one[0] += self.y[rows]
            two += self.stage.residuals[rows] * one
            total += np.hstack(
                [one @ self.first.unrotated(rows), two @ self.second.unrotated(rows)]
            )
        total = total @ block_diag(self.first.rotation, self.second.rotation)
        return total[0] / len(self.y), total[1:].T / len(self.y)

    def errors(self, model: Means, params: Array) -> Array:
        """(e1, e2) x rows."""
        return self._errors(self._means(model, params, 0.0))

    def residuals(self, model: Means, params: Array) -> Residuals:
        below, means, above = (self._means(model, params, shift) for shift in (-STEP, 0.0, STEP))
        slopes, errors = (above - below) / (2 * STEP), self._errors(means)
        shifts = -np.stack([slopes[0], slopes[1] + self.stage.residuals * slopes[0] + errors[0]])
        return Residuals(means, slopes, (above + below - 2 * means) / STEP**2, errors, shifts)

    def whitener(self, errors: Array) -> Array:
        """The weight if ``noise`` is right. The fully efficient one adds much bias."""
        sizes = [self.first.size, self.second.size]
        return np.diag(np.repeat(np.sqrt(len(self.y)) / (errors / self.noise).std(axis=1), sizes))

    def influence(self, residuals: Residuals) -> Array:
        pairs = zip((self.first, self.second), residuals.values, residuals.shifts, strict=True)
        return np.hstack([self.stage.mean_influence(*terms) for terms in pairs])

    def _means(self, model: Means, params: Array, shift: float) -> Array:
        z = self.stage.fitted
        return np.hstack(
            [model.values(params, z[rows] + shift, rows) for rows in row_blocks(len(z))]
        )

    def _errors(self, means: Array) -> Array:
        first = self.y - means[0]
        return np.stack([first, self.stage.residuals * first - means[1]])
