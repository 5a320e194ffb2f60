"""Nonlinear least squares on the observed regressor: the start, and the fit to improve on."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from panel_eiv.core.arrays import Array, row_blocks
from panel_eiv.core.errors import EstimationError, counted
from panel_eiv.estimators.nonlinear_iv.curve import Curve
from panel_eiv.inference.least_squares import minimise
from panel_eiv.inference.regression import independent_columns, regress, triangular_root

_SATURATED = 1e-8  # a response of the probabilities that is all but zero


def least_squares(curve: Curve, y: Array, t: Array) -> Array:
    """theta. The search sees only a small triangle, which has the rows' cross-products."""
    unit = y.std()

    def blocks(theta: Array) -> Iterator[Array]:
        return (np.column_stack(_linearised(curve, y, t, theta, b)) for b in row_blocks(len(y)))

    def condensed(theta: Array) -> tuple[Array, Array]:
        root = triangular_root(np.vstack([*map(triangular_root, blocks(theta))])) / unit
        return root[:, 0], root[:, 1:]

    theta, converged = curve.start, True
    residual, design = condensed(theta)
    if not np.isfinite(residual + design.sum(axis=1)).all():
        undefined = sum(int(np.sum(~np.isfinite(block.sum(axis=1)))) for block in blocks(theta))
        raise EstimationError(
            f"The function is undefined in {counted(undefined, 'row')} at the values in start. "
            "Change them, or take logs and roots in the formula, as in me(log(q))."
        )
    if curve.function or curve.model in ("logit", "probit"):
        end = minimise(condensed, theta)
        theta, converged = end.params, end.converged
        residual, design = condensed(theta)
    _require_fit(curve, design / np.sqrt(len(y)), converged)
    scale = np.linalg.norm(design, axis=0)
    return theta - np.linalg.lstsq(design / scale, residual)[0] / scale


def least_squares_influence(
    curve: Curve, y: Array, t: Array, theta: Array, by_cluster: sparse.csc_array
) -> Array:
    residual, design = _linearised(curve, y, t, theta, slice(None))
    return regress(-residual, design, by_cluster)[1]


def _linearised(curve: Curve, y: Array, t: Array, theta: Array, rows: slice) -> tuple[Array, Array]:
    values, slopes = curve.linearise(theta, t[None, rows], rows, np.ones((1, 1)))
    return values[0] - y[rows], slopes[0].T


def _require_fit(curve: Curve, design: Array, converged: bool) -> None:
    distinct = len(independent_columns(design)) == design.shape[1]
    if curve.model in ("logit", "probit"):
        flat = np.linalg.eigvalsh(design.T @ design)[0] < _SATURATED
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
