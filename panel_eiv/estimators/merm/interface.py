"""The public function."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import pandas as pd
from annotated_types import Gt, Interval

from panel_eiv.core.model_data import Effects
from panel_eiv.core.options import Count, Seed, estimator
from panel_eiv.core.panel import Panel
from panel_eiv.core.result import Result
from panel_eiv.estimators.merm.fit import fit_sample
from panel_eiv.estimators.merm.resampling import bootstrapped
from panel_eiv.estimators.merm.sample import read_sample
from panel_eiv.estimators.merm.settings import ModelName, Settings
from panel_eiv.inference.bootstrap import Draws


@estimator
def merm(
    formula: str,
    data: Panel | pd.DataFrame,
    *,
    model: ModelName = "linear",
    order: Annotated[int, Interval(ge=1, le=12)] = 4,
    instruments: tuple[str, ...] = (),
    effects: Effects = None,
    cluster: str | None = None,
    degree: Annotated[int, Interval(ge=1, le=6)] | None = None,
    function: str | Callable[..., Any] | None = None,
    moments: tuple[str, ...] | Callable[..., Any] | None = None,
    start: dict[str, float] | None = None,
    averages: dict[str, str | Callable[..., Any]] | None = None,
    attributes: dict[str, dict[str | int, str]] | None = None,
    base: str | int | None = None,
    symmetric: bool = False,
    correlated: bool = False,
    error_scale: Literal["constant", "exponential"] = "constant",
    true_moments: dict[str, tuple[float, Annotated[float, Gt(0)]]] | None = None,
    next_moment: tuple[float, float] | None = None,
    weights: Literal["two-step", "cue"] = "two-step",
    regularised: bool = True,
    starts: Count = 4,
    cov_type: Literal["analytic", "bootstrap"] = "analytic",
    draws: Draws = 499,
    seed: Seed = 0,
    jobs: int = 1,
) -> Result:
    """Measurement error robust moments (Evdokimov and Zeleneev, 2023).

    Where E g(x*, theta) = 0 at the true x*, GMM is applied at the observed x to

        g - gamma_2 g'' - ... - gamma_K g^(K),

    and gamma, which stands for the error's moments, is estimated with theta. ``order`` is K; with
    1, nothing is corrected.

    The equation: ``model``; ``degree`` for a polynomial; ``function`` (nonlinear regression) or
    ``moments`` (your own g), each with its parameters' ``start`` and any ``averages`` to report;
    ``attributes`` and ``base`` for a multinomial logit. Linear and polynomial equations can rest
    on higher moments; the others need ``instruments`` or a second measurement, ``me(q, q2)``.

    The error: ``symmetric``; ``correlated`` across regressors; an ``error_scale`` exponential in
    x*; or a proxy of unknown origin and scale, given ``true_moments``, the mean and variance of
    x*. ``next_moment`` is the range assumed for the bound on the remaining bias.

    The search: ``weights``, from the uncorrected moments if ``regularised``; and ``starts``.
    ``cov_type='bootstrap'`` refits ``draws`` samples of clusters from ``seed``, on ``jobs`` cores.
    docs/merm.md has the moments of each model, and examples.
    """
    settings = Settings(
        model=model,
        order=order,
        effects=effects,
        cluster=cluster,
        instruments=instruments,
        degree=degree,
        function=function,
        moments=moments,
        start=start,
        averages=averages,
        attributes=attributes,
        base=base,
        symmetric=symmetric,
        correlated=correlated,
        varying_error=error_scale == "exponential",
        true_moments=true_moments,
        next_moment=next_moment,
        cue=weights == "cue",
        regularised=regularised,
        starts=starts,
        bootstrap=cov_type == "bootstrap",
    )
    sample = read_sample(formula, data, settings)
    fit = fit_sample(sample, settings)
    if settings.bootstrap and fit.converged:
        return bootstrapped(fit, sample, settings, draws, seed, jobs)
    return fit
