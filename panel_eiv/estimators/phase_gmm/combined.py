"""GMM on both blocks of equations, weighted by the estimating-function bootstrap."""

from dataclasses import dataclass

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import EstimationError, SpecificationError
from panel_eiv.core.hypothesis import HypothesisTest, inverse_root
from panel_eiv.estimators.phase_gmm.equations import Equations
from panel_eiv.inference.gmm import OVERIDENTIFICATION_NULL, sensitivity
from panel_eiv.inference.least_squares import minimise

_SINGULAR = 1e-10
_DRAWS_PER_EQUATION = 10
_MOST_COUNTS = 2**27  # bytes held at once


@dataclass(frozen=True)
class Combined:
    params: Array
    cov: Array
    influence: Array
    objective: float
    converged: bool
    overidentification: HypothesisTest


def combine(equations: Equations, start: Array, draws: int, seed: int, centred: bool) -> Combined:
    """``start`` is the corrected estimate. Resamples are evaluated there, and never refitted.

    First-order influence values would not do for the weight: their covariance is nearly singular,
    and the second-order terms that the bootstrap keeps decide it.
    """
    _require_room(2 * len(start), int(equations.cluster.max()) + 1, draws)
    resampled = _resample(equations, start, draws, seed)
    if centred:
        resampled = (resampled - resampled.mean(axis=0)) * np.sqrt(draws / (draws - 1))
    whiten = _whitener(resampled.T @ resampled / draws)

    def whitened(theta: Array) -> tuple[Array, Array]:
        values, jacobian = equations.evaluate(theta)
        return whiten @ values, whiten @ jacobian

    end = minimise(whitened, start)
    slope = whitened(end.params)[1]
    response = sensitivity(slope, np.eye(len(slope)))
    influence = equations.influence(end.params) @ (response @ whiten).T
    test = _j_test(end.objective, len(whiten) - len(start), centred)
    return Combined(
        end.params, response @ response.T, influence, end.objective, end.converged, test
    )


def _require_room(size: int, clusters: int, draws: int) -> None:
    if draws < _DRAWS_PER_EQUATION * size:
        raise SpecificationError(
            f"Too few draws: {draws} cannot weight {size} equations. Set draws to "
            f"{_DRAWS_PER_EQUATION * size} or more, or use fewer controls."
        )
    if clusters <= size:
        raise EstimationError(
            f"Too few clusters: {clusters} cannot weight {size} equations. Use "
            "method='corrected', or finer clusters."
        )


def _resample(equations: Equations, theta: Array, draws: int, seed: int) -> Array:
    clusters, rng = int(equations.cluster.max()) + 1, np.random.default_rng(seed)
    batch, results = max(_MOST_COUNTS // clusters, 1), []
    for done in range(0, draws, batch):
        counts = np.empty((min(batch, draws - done), clusters), dtype=np.uint8)
        for draw in counts:
            draw[:] = np.bincount(rng.integers(clusters, size=clusters), minlength=clusters)
        results.append(equations.resampled(theta, counts))
    return np.vstack(results)


def _whitener(cov: Array) -> Array:
    """Combinations of equations that do not vary across resamples are left out."""
    if not len(whiten := inverse_root(cov, _SINGULAR)):
        raise EstimationError(
            "The phase equations do not vary across resamples, so they cannot be weighted. Use "
            "method='corrected'."
        )
    return whiten


def _j_test(objective: float, df: int, centred: bool) -> HypothesisTest:
    if not centred:
        reason = "With centred=False the statistic cannot reject, however wrong the model is."
    elif df < 1:
        reason = "The phase equations add no restriction on this sample."
    else:
        return HypothesisTest.chi2(OVERIDENTIFICATION_NULL, objective, df, "J, chi-square")
    return HypothesisTest.unavailable(OVERIDENTIFICATION_NULL, reason)
