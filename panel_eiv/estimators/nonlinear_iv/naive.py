"""Nonlinear least squares on the observed regressor: the start, and the fit to improve on."""

import numpy as np
from scipy import sparse

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import EstimationError, counted
from panel_eiv.estimators.nonlinear_iv.curve import Curve
from panel_eiv.inference.least_squares import minimise
from panel_eiv.inference.regression import independent_columns, regress

_SATURATED = 1e-8  # a response of the probabilities that is all but zero


def least_squares(
    curve: Curve, y: Array, t: Array, by_cluster: sparse.csc_array
) -> tuple[Array, Array]:
    """theta and its influence values."""
    unit = y.std()

    def linearised(theta: Array) -> tuple[Array, Array]:
        values, slopes = curve.linearise(theta, t[None], slice(None), np.ones((1, 1)))
        slopes /= unit
        return (values[0] - y) / unit, slopes[0].T

    residual, design = linearised(curve.start)
    if undefined := int(np.sum(~np.isfinite(residual + design.sum(axis=1)))):
        raise EstimationError(
            f"The function is undefined in {counted(undefined, 'row')} at the values in start. "
            "Change them, or take logs and roots in the formula, as in me(log(q))."
        )
    theta, converged = curve.start, True
    if curve.function or curve.model in ("logit", "probit"):
        end = minimise(linearised, theta)
        theta, converged = end.params, end.converged
        residual, design = linearised(theta)
    _require_fit(curve, design, converged)
    step, influence = regress(-residual, design, by_cluster)
    return theta + step, influence


def _require_fit(curve: Curve, design: Array, converged: bool) -> None:
    distinct = len(independent_columns(design)) == design.shape[1]
    if curve.model in ("logit", "probit"):
        flat = np.linalg.eigvalsh(design.T @ design / len(design))[0] < _SATURATED
        if flat or not converged:
            raise EstimationError(
                "The fit runs off to infinity: a regressor, or a year, predicts the outcome "
                "perfectly. Drop that regressor, or the rows that it decides."
            )
    elif curve.function and not (distinct and converged):
        cause = "stalled" if distinct else "found a parameter with no effect of its own"
        raise EstimationError(
            f"Least squares, which gives the start, {cause}. Try other values in start, or "
            "simplify the function."
        )
    elif not distinct:
        raise EstimationError(
            f"The powers of '{curve.names[0]}' are collinear: it takes too few values, or one "
            "outlier dominates. Lower the degree, or winsorise it."
        )
