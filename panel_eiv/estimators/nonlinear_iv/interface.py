"""The public function."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from annotated_types import Interval

from panel_eiv.core.errors import EstimationError, counted, listing
from panel_eiv.core.model_data import Effects, ModelData
from panel_eiv.core.options import estimator
from panel_eiv.core.panel import Panel
from panel_eiv.core.result import Result
from panel_eiv.estimators.nonlinear_iv.density import Smoothing
from panel_eiv.estimators.nonlinear_iv.fit import corrected_fit, naive_fit
from panel_eiv.estimators.nonlinear_iv.specification import (
    Method,
    ModelName,
    Specification,
    read_sample,
)
from panel_eiv.inference.partialling import partial_out
from panel_eiv.inference.regression import first_dependent, independent_columns


@estimator
def nonlinear_iv(
    formula: str,
    data: Panel | pd.DataFrame,
    *,
    model: ModelName = "linear",
    instruments: tuple[str, ...] = (),
    degree: Annotated[int, Interval(ge=1, le=6)] | None = None,
    function: str | Callable[..., Any] | None = None,
    start: dict[str, float] | None = None,
    effects: Effects = None,
    cluster: str | None = None,
    method: Method = "residual",
    order: Annotated[int, Interval(ge=2, le=8)] | None = None,
    first_stage: Literal["flexible", "linear"] = "flexible",
    bandwidth: Annotated[float, Interval(ge=0.02, le=2)] | None = None,
    trimming: Annotated[float, Interval(gt=0, le=0.3)] | None = None,
) -> Result:
    """y = g(x*) + e, where x* is mismeasured and there is an instrument (Schennach, 2004).

    The true regressor must be its prediction z from the ``instruments`` and controls, less a part
    u that is independent of them. Then E[y | z] and E[x y | z] identify g, however large the
    measurement error is. A second measurement, ``me(q, q2)``, serves as an instrument.

    The equation: ``model``; ``degree`` for a polynomial; and a ``function`` with its parameters'
    ``start``, which is the whole of model "nonlinear" or is added to a polynomial.

    ``method="residual"`` is our variant of the paper's estimator. It is exact for polynomials, and
    otherwise frees the moments of u up to ``order`` (4). "paper" is the paper's estimator of a
    polynomial, or its exact moments for logit and probit. "naive" ignores the error.

    ``first_stage="flexible"`` chooses among splines by AIC. ``bandwidth`` and ``trimming``, for
    the density of the standardised z, follow the sample size unless given. docs/nonlinear-iv.md
    has the details.
    """
    specification = Specification(
        model=model,
        method=method,
        degree=degree,
        function=function,
        start=start,
        order=order,
        effects=effects,
    )
    sample = read_sample(formula, data, specification, instruments, cluster)
    _require_distinct(sample, effects)
    # A search passes through values that overflow; convergence is judged at its end.
    with np.errstate(all="ignore"):
        if method == "naive":
            return naive_fit(sample, specification)
        smoothing = Smoothing(bandwidth, trimming)
        return corrected_fit(sample, specification, first_stage == "flexible", smoothing)


def _require_distinct(data: ModelData, effects: Effects) -> None:
    names = [*data.instrument_names, *data.x_names, data.y_name]
    if data.nobs <= len(names) + len(data.w_names):
        raise EstimationError(
            f"Too few observations: {counted(data.nobs, 'row')} for "
            f"{len(names) + len(data.w_names)} variables. Use more data."
        )
    values = np.column_stack([data.instruments, data.x, data.y])
    net = partial_out(values, names, data, effects).residuals
    if (repeated := first_dependent(independent_columns(net), len(names))) is not None:
        raise EstimationError(
            f"'{names[repeated]}' is an exact combination of {listing(names[:repeated])} "
            "and the controls. An instrument must differ from the other variables: remove it."
        )
