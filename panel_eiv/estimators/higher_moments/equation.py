"""From a solver's slopes to the whole equation: the controls, rho2, tau2 and the tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import EstimationError
from panel_eiv.core.hypothesis import HypothesisTest
from panel_eiv.core.model_data import Effects, ModelData
from panel_eiv.inference.partialling import Partialled, partial_model, require_distinct


@dataclass(frozen=True)
class Linearised:
    """Estimates, and each cluster's influence on them."""

    values: Array
    influence: Array

    def scaled(self, factors: Array) -> "Linearised":
        return Linearised(self.values * factors, self.influence * factors)


@dataclass(frozen=True)
class Slopes:
    """A solver's answer, in the units of the data.

    ``resolve`` fits a bootstrap sample, with the moments recentred at this answer. ``variances``
    splits the residual variances of (y, x) into signal and noise, where the solver estimates that
    split itself. ``minima`` has a row for each local minimum, best first: slopes, then objective.
    ``leverage`` is the sum of the clusters' squared leverages on the weight matrix, where known.
    """

    beta: Linearised
    objective: float
    overidentification: HypothesisTest
    moments: int
    resolve: "Solver"
    failure: str | None = None
    variances: tuple[Linearised, Linearised] | None = None
    minima: Array | None = None
    leverage: float = 0.0
    notes: tuple[str, ...] = ()


Solver = Callable[[Partialled], Slopes]


@dataclass(frozen=True)
class Fit:
    """The slopes, the controls' coefficients, then rho2 and each tau2.

    ``refit`` fits a bootstrap sample. ``failure`` says why the fit did not converge.
    ``negative_variances`` names the true regressors whose variance, given the controls, is so.
    """

    names: tuple[str, ...]
    estimates: Linearised
    tests: Mapping[str, HypothesisTest]
    objective: float
    failure: str | None
    refit: "Callable[[ModelData], Fit]"
    negative_variances: tuple[str, ...] = ()


def partial_checked(data: ModelData, effects: Effects) -> Partialled:
    """Partial out the controls, and refuse residuals that are exactly related."""
    part = partial_model(data, effects)
    require_distinct(part, (data.y_name, *data.x_names))
    return part


def complete(data: ModelData, effects: Effects, part: Partialled, slopes: Slopes) -> Fit:
    beta = slopes.beta
    signal, noise = slopes.variances or _split_variances(part, beta)
    coefficients = Linearised(*part.with_controls(beta.values, beta.influence))
    pieces = (coefficients, _signal_shares(data, effects, part, signal, noise))
    return Fit(
        names=(*data.x_names, *part.names, "rho2", *(f"tau2[{name}]" for name in data.x_names)),
        estimates=Linearised(
            np.concatenate([piece.values for piece in pieces]),
            np.hstack([piece.influence for piece in pieces]),
        ),
        tests={"overidentification": slopes.overidentification},
        objective=slopes.objective,
        failure=slopes.failure,
        refit=partial(_refit, effects, slopes.resolve),
        negative_variances=tuple(compress(data.x_names, signal.values[1:] <= 0)),
    )


def _refit(effects: Effects, solver: Solver, data: ModelData) -> Fit:
    part = partial_checked(data, effects)
    return complete(data, effects, part, solver(part))


def _mean(part: Partialled, values: Array) -> Linearised:
    """For products of residuals, on which the partialling step has no first-order effect."""
    return Linearised(values.mean(axis=0), part.mean_influence(values, ()))


def _signal_shares(
    data: ModelData, effects: Effects, part: Partialled, signal: Linearised, noise: Linearised
) -> Linearised:
    """rho2 and tau2: the shares of the variances of (y, x), net of effects, that are not noise."""
    if effects is None:
        variables = np.column_stack([data.y, data.x])
        net = variables - variables.mean(axis=0)
    else:
        net = partial_model(data.without_controls(), effects).residuals
    explained = _mean(part, net**2 - part.residuals**2)
    total = explained.values + signal.values + noise.values
    share = 1 - noise.values / total
    gain = (1 - share) * (explained.influence + signal.influence) - share * noise.influence
    return Linearised(share, gain / total)


def _split_variances(part: Partialled, beta: Linearised) -> tuple[Linearised, Linearised]:
    """With g = (1, -beta) and uncorrelated errors, cov(v, g'(y, x)) = g_v var(error of v)."""
    residuals = part.residuals
    weights = np.concatenate([[1.0], -beta.values])
    if not weights.all():
        raise EstimationError(
            "A slope is exactly zero, so higher moments cannot identify the model. Check the data."
        )
    moved = np.pad(-beta.influence, ((0, 0), (1, 0)))
    with_error = _mean(part, residuals * (residuals @ weights)[:, None])
    noise = with_error.values / weights
    cov = residuals.T @ residuals / len(residuals)
    influence = (with_error.influence + moved @ cov - moved * noise) / weights
    total = _mean(part, residuals**2)
    signal = Linearised(total.values - noise, total.influence - influence)
    return signal, Linearised(noise, influence)
