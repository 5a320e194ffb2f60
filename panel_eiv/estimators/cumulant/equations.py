"""The cumulant estimator of Erickson, Jiang and Whited (2014).

The equations K(s + e_y) = sum_j beta_j K(s + e_j) are linear in beta. Their efficient weight
depends on beta, so minimum distance is iterated from beta = 0.
"""

from functools import partial

import numpy as np

from panel_eiv.core.arrays import Array
from panel_eiv.estimators.higher_moments.equation import Linearised, Slopes
from panel_eiv.inference.cumulants import sample_moments
from panel_eiv.inference.gmm import j_test, sensitivity, weight_leverage, whitener
from panel_eiv.inference.partialling import Partialled

_TOLERANCE = 1e-9
_MOST_STEPS = 2000
_FULL_STEPS = 50


def solve_cumulants(
    part: Partialled, order: int, scale: Array | None = None, centre: Array | float = 0.0
) -> Slopes:
    """A bootstrap sample is given the original's ``scale``, and its misfit as ``centre``."""
    sample = sample_moments(part, order, scale)
    cumulants, derivative = sample.basis.cumulants(sample.values)
    columns = sample.basis.equations.T
    target, regressors = cumulants[columns[:, 0]] - centre, cumulants[columns[:, 1:]]
    root = (sample.root @ derivative.T)[:, columns]
    beta, settled = _iterate(target, regressors, root)

    weights = np.concatenate([[1.0], -beta])
    misfit, whiten = target - regressors @ beta, whitener(root @ weights)
    in_moments = weights @ derivative[columns]
    response = sensitivity(-regressors, whiten) @ in_moments
    units = sample.scale[0] / sample.scale[1:]
    return Slopes(
        beta=Linearised(beta, sample.influence @ response.T).scaled(units),
        objective=float(np.sum((whiten @ misfit) ** 2)),
        overidentification=j_test(misfit, -regressors, whiten, root @ weights),
        moments=len(target),
        leverage=weight_leverage(sample.influence @ in_moments.T),
        resolve=partial(solve_cumulants, order=order, scale=sample.scale, centre=misfit),
        failure=None
        if settled
        else f"The iteration on the weights did not settle in {_MOST_STEPS:,} steps, a "
        "sign that the equations disagree or barely identify the slopes. Use a lower order.",
    )


def _iterate(target: Array, regressors: Array, root: Array) -> tuple[Array, bool]:
    beta, previous = np.zeros((2, regressors.shape[1]))
    length = 1.0
    for count in range(_MOST_STEPS):
        whiten = whitener(root @ np.concatenate([[1.0], -beta]))
        step = sensitivity(-regressors, whiten) @ target - beta
        if np.abs(step).max() <= _TOLERANCE * (1 + np.abs(beta).max()):
            return beta + step, True
        # Shorter steps reach a fixed point that full ones jump back and forth across.
        if count >= _FULL_STEPS and step @ previous < -0.9 * previous @ previous:
            length /= 2
        beta, previous = beta + length * step, step
    return beta, False
