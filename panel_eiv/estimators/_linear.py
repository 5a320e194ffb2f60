"""linearmodels' least squares and 2SLS, with influence values added."""

from dataclasses import dataclass

import numpy as np

from panel_eiv.core.arrays import Array, group_matrix, weighted_sums
from panel_eiv.core.formula import INTERCEPT
from panel_eiv.core.model_data import Effects, ModelData
from panel_eiv.inference.partialling import Partialled, partial_out, require_full_rank
from panel_eiv.inference.regression import independent_columns, triangular_root


@dataclass(frozen=True)
class LinearFit:
    """Estimates in the order mismeasured, intercept, controls."""

    names: list[str]
    params: Array
    influence: Array
    residuals: Array
    r_squared: float
    absorbed: Partialled | None


def fit_linear(data: ModelData, effects: Effects) -> LinearFit:
    """Regress y on x and w, net of the effects; ``data.instruments``, if any, instrument x."""
    constant = [INTERCEPT] if data.intercept and effects is None else []
    names = [*data.x_names, *constant, *data.w_names]
    columns = np.column_stack(
        [data.y, data.x, np.ones((data.nobs, len(constant))), data.w, data.instruments]
    )
    absorbed = None
    if effects is not None:
        labels = [data.y_name, *names, *data.instrument_names]
        absorbed = partial_out(columns, labels, data.without_controls(), effects)
        columns = absorbed.residuals
    # Least squares needs only the cross-products, which this small triangle has too.
    root = triangular_root(columns)
    # Rank checks, linearmodels' included, depend on the units unless the columns are scaled.
    scale = np.linalg.norm(root, axis=0)
    scale[scale == 0] = 1.0
    root /= scale
    split, end = 1 + len(data.x_names), 1 + len(names)
    ordered = [*range(split, end), *range(1, split)]
    in_order, floor = [names[k - 1] for k in ordered], np.full(len(names), 1e-13)
    require_full_rank(root[:, ordered], floor, in_order, effects, len(names), rows=data.nobs)

    y, x, exogenous, excluded = np.split(root, [1, split, end], axis=1)
    regressors, projected = columns[:, 1:end], root[:, 1:end]
    if excluded.size:
        params = np.roll(_two_stage(y, exogenous, x, excluded), x.shape[1])
        first_stage = np.linalg.lstsq(root[:, split:], projected)[0]
        instruments, projected = slice(split, None), root[:, split:] @ first_stage
    else:
        params = _two_stage(y, projected, x[:, :0], excluded)
        instruments, first_stage = slice(1, None), np.eye(len(names))
    units = scale[0] / scale[1:end]
    residuals = columns[:, 0] - regressors @ (params * units)
    by_cluster = group_matrix(data.cluster, data.n_clusters)
    scores = weighted_sums(by_cluster, columns[:, instruments], residuals / scale[0])
    scores = scores / scale[instruments] @ first_stage
    influence = np.linalg.solve(projected.T @ projected, scores.T).T * units
    centred = data.intercept or effects is not None or _spans_constant(regressors)
    total = columns[:, 0] - columns[:, 0].mean() * centred
    r_squared = 1 - residuals @ residuals / (total @ total) if total.any() else 0.0
    return LinearFit(names, params * units, influence, residuals, float(r_squared), absorbed)


def _two_stage(y: Array, *blocks: Array) -> Array:
    """The coefficients, given the exogenous, endogenous and excluded columns."""
    from linearmodels.iv import IV2SLS

    model = IV2SLS(y, *(block if block.size else None for block in blocks))
    return np.asarray(model.fit(cov_type="unadjusted").params)


def _spans_constant(columns: Array) -> bool:
    """As a full set of dummies does."""
    constant = np.ones(len(columns))
    return columns.shape[1] not in independent_columns(np.column_stack([columns, constant]))
