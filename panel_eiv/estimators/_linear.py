"""linearmodels' least squares and 2SLS, with influence values added."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panel_eiv.core.arrays import Array, group_matrix
from panel_eiv.core.formula import INTERCEPT
from panel_eiv.core.model_data import Effects, ModelData
from panel_eiv.inference.partialling import Partialled, partial_out, require_full_rank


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
    # Rank checks, linearmodels' included, depend on the units unless the columns are scaled.
    scale = np.sqrt((columns**2).mean(axis=0))
    scale[scale == 0] = 1.0
    split = 1 + len(data.x_names)
    y, x, exogenous, excluded = np.split(columns / scale, [1, split, 1 + len(names)], axis=1)
    ordered = [*range(split, 1 + len(names)), *range(1, split)]
    floor = 1e-13 * (columns[:, ordered] ** 2).sum(axis=0)
    in_order = [names[k - 1] for k in ordered]
    require_full_rank(columns[:, ordered], floor, in_order, effects, controls=len(names))
    regressors = projected = np.column_stack([x, exogenous])
    if excluded.size:
        fit = _two_stage(y, exogenous, x, excluded)
        params = np.roll(fit.params.to_numpy(), x.shape[1])
        instruments = np.column_stack([exogenous, excluded])
        projected = instruments @ np.linalg.lstsq(instruments, regressors)[0]
    else:
        fit = _two_stage(y, regressors, x[:, :0], excluded)
        params = fit.params.to_numpy()
    residuals = y[:, 0] - regressors @ params
    scores = group_matrix(data.cluster, data.n_clusters) @ (projected * residuals[:, None])
    units = scale[0] / scale[1 : 1 + len(names)]
    influence = np.linalg.solve(projected.T @ projected, scores.T).T * units
    return LinearFit(
        names, params * units, influence, residuals * scale[0], float(fit.rsquared), absorbed
    )


def _two_stage(*blocks: Array) -> Any:
    """The outcome, then the exogenous, endogenous and excluded columns."""
    from linearmodels.iv import IV2SLS

    # Given arrays, linearmodels builds each one's index from a list, which takes most of its time.
    frames = [pd.DataFrame(block).add_prefix(f"{k}_") for k, block in enumerate(blocks)]
    return IV2SLS(*frames).fit(cov_type="unadjusted")
