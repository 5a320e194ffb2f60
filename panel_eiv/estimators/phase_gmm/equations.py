"""The corrected least-squares equations and the phase equations, with their sampling error.

Symmetric noise leaves the angle of a characteristic function alone, so y and A'theta share it.
With f(t) = mean exp(-i t y) and the rows' weights q,

    R(t) = Im f(t) sum_j q_j exp(i t A_j'theta),
    S_D  = int_0^T R (dR/dtheta) (1 - t/T)^2 dt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from panel_eiv.core.arrays import (
    Array,
    Codes,
    Complex,
    group_matrix,
    renumbered,
    row_blocks,
    weighted_sums,
)
from panel_eiv.estimators.phase_gmm.waves import Waves
from panel_eiv.estimators.phase_gmm.weights import Weights

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
_SCAN_STEP, _SCAN_STEPS = 0.05, 400  # in robust standard deviations of y
_SCAN_BATCH = 100


def highest_frequency(y: Array) -> float:
    """The first t at which |f(t)| falls to n^(-1/2). The paper's "largest" t does not exist."""
    spread = np.ptp(np.quantile(y, [0.25, 0.75])) / 1.349
    step = _SCAN_STEP / float(spread if spread > 1e-3 * y.std() else y.std())
    for first in range(1, _SCAN_STEPS, _SCAN_BATCH):
        frequencies = step * np.arange(first, min(first + _SCAN_BATCH, _SCAN_STEPS), dtype=float)
        if (faded := np.abs(Waves(y, frequencies).mean()) <= len(y) ** -0.5).any():
            return float(frequencies[faded.argmax()])
    return _SCAN_STEPS * step


@dataclass(frozen=True)
class Equations:
    """``design`` is A, with the mismeasured columns first; ``error`` holds each row's C_j.

    Sums run over blocks of rows, so that memory does not grow with rows x frequencies.
    """

    y: Array
    design: Array
    error: Array
    weights: Weights
    cluster: Codes
    limit: float

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Both blocks of equations, and their Jacobian."""
        waves = self._fitted_waves(theta)
        gap, slope = self._gap(self._outcome_mean, waves.sums(self._extended, self._q))
        pull = self._kernel * gap * self._frequencies**2 * self._outcome_mean
        scale = self._q * waves.real_part(1j * pull)
        blocks = row_blocks(len(scale))
        curvature = sum(self.design[rows].T * scale[rows] @ self.design[rows] for rows in blocks)
        linear = self._gram @ theta - self._with_outcome
        values = np.concatenate([linear, (self._kernel * gap) @ slope])
        return values, np.vstack([self._gram, (slope.T * self._kernel) @ slope + curvature])

    def resampled(self, theta: Array, counts: NDArray[np.uint8]) -> Array:
        """The equations in each resample. ``counts`` is resamples x clusters."""
        coefficients, nodes = self.weights.coefficients(counts), len(self._frequencies)
        scores = self._linear_scores(theta)
        size, mass = np.zeros((len(counts), 1)), np.zeros((len(counts), 1))
        linear = np.zeros((len(counts), len(theta)))
        outcome = np.zeros((len(counts), 2 * nodes))
        fitted = np.zeros((len(counts), 2 * nodes * (len(theta) + 1)))
        blocks = zip(self._fitted_waves(theta).by_block(), self._outcome.by_block(), strict=True)
        for (rows, waves), (_, outcome_waves) in blocks:
            cluster, present = renumbered(self.cluster[rows])
            by_cluster, drawn = group_matrix(cluster), counts[:, present].astype(float)
            size += drawn @ np.bincount(cluster)[:, None]
            linear += drawn @ (by_cluster @ scores[rows])
            # Viewed as pairs of reals, complex sums cost half as much.
            outcome += drawn @ (by_cluster @ outcome_waves.view(float))
            terms = np.multiply(waves[:, None], self._extended[rows, :, None], order="C")
            reals, basis = terms.reshape(len(waves), -1).view(float), self.weights.basis[rows]
            if self.weights.statistics is None:  # all resamples weight a cluster's rows alike
                mass += drawn @ (by_cluster @ basis)
                fitted += drawn @ weighted_sums(by_cluster, reals, basis[:, 0])
            else:
                weighted = drawn[:, cluster] * np.maximum(coefficients @ basis.T, 0)
                mass += weighted.sum(axis=1, keepdims=True)
                fitted += weighted @ reals
        means = (fitted / mass).view(complex).reshape(len(counts), -1, nodes).mT
        gap, slope = self._gap((outcome / size).view(complex), means)
        return np.hstack([linear / size, np.einsum("bt,btk->bk", self._kernel * gap, slope)])

    def influence(self, theta: Array) -> Array:
        """Each cluster's first-order effect on the equations."""
        fitted, outcome_mean = self._fitted_waves(theta), self._outcome_mean
        means = fitted.sums(self._extended, self._q)
        gap, slope = self._gap(outcome_mean, means)
        by_gap, by_slope = self._kernel[:, None] * slope, self._kernel * gap * self._frequencies
        on_outcome = -1j * means[:, :1] * by_gap + means[:, 1:] * by_slope[:, None]
        via_fitted, via_outcome = np.empty_like(self.design), np.empty_like(self.design)
        for rows, waves in fitted.by_block():
            turned = waves * outcome_mean
            via_fitted[rows] = turned.imag @ by_gap
            via_fitted[rows] += self.design[rows] * (turned.real @ by_slope)[:, None]
        for rows, waves in self._outcome.by_block():
            via_outcome[rows] = (waves @ on_outcome).real
        via_fitted -= self._q @ via_fitted
        scores = np.hstack([self._linear_scores(theta), via_outcome])
        scores = (scores - scores.mean(axis=0)) / len(self.y)
        scores[:, len(theta) :] += self._q[:, None] * via_fitted
        influence = self._by_cluster @ scores
        influence[:, len(theta) :] += self.weights.influence(via_fitted)
        return influence

    def _gap(self, outcome: Complex, fitted: Complex) -> tuple[Array, Array]:
        """R and dR/dtheta at each frequency, from the means of the waves times (1, A)."""
        product = outcome[..., None] * fitted
        return product[..., 0].imag, self._frequencies[:, None] * product[..., 1:].real

    def _linear_scores(self, theta: Array) -> Array:
        count = self.error.shape[1]
        scores = self.design * (self.design @ theta - self.y)[:, None]
        scores[:, :count] -= self.error @ theta[:count]
        return scores

    def _fitted_waves(self, theta: Array) -> Waves:
        return Waves(self.design @ theta, self._frequencies)

    @cached_property
    def _outcome(self) -> Waves:
        return Waves(-self.y, self._frequencies)

    @cached_property
    def _frequencies(self) -> Array:
        return self.limit * (_NODES + 1) / 2

    @cached_property
    def _kernel(self) -> Array:
        return self.limit / 2 * _NODE_WEIGHTS * (1 - self._frequencies / self.limit) ** 2

    @cached_property
    def _outcome_mean(self) -> Complex:
        return self._outcome.mean()

    @cached_property
    def _with_outcome(self) -> Array:
        return self.y @ self.design / len(self.y)

    @cached_property
    def _gram(self) -> Array:
        gram, count = self.design.T @ self.design / len(self.y), self.error.shape[1]
        gram[:count, :count] -= self.error.mean(axis=0)
        return gram

    @cached_property
    def _extended(self) -> Array:
        return np.column_stack([np.ones(len(self.y)), self.design])

    @cached_property
    def _q(self) -> Array:
        return self.weights.values

    @cached_property
    def _by_cluster(self) -> sparse.csc_array:
        return group_matrix(self.cluster)
