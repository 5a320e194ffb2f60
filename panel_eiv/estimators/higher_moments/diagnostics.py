"""Reasons to distrust a fit that rests on higher moments."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtri

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import listing
from panel_eiv.core.model_data import Effects, ModelData, has_firm_effects
from panel_eiv.estimators.higher_moments.equation import Fit
from panel_eiv.inference.cumulants import residual_scale
from panel_eiv.inference.outliers import DOMINANT_SHARE, dominant_cluster
from panel_eiv.inference.partialling import Partialled

REJECTION_LEVEL = 0.01
_UNEVEN_DEMEANING = 0.01


def fit_warnings(fit: Fit, data: ModelData) -> list[str]:
    influence = fit.estimates.influence[:, : len(data.x_names)]
    return [*_rejections(fit), *dominant_cluster(influence, data.x_names, data.cluster_labels.name)]


def _rejections(fit: Fit) -> list[str]:
    messages = {
        "overidentification": "The overidentifying restrictions are rejected (p = {:.2g}): the "
        "errors may depend on the true regressor, or the equation may not be linear or stable, "
        "and then the estimates are biased. Compare orders and subsamples, and see cumd.",
        "constancy": "The slopes differ between years (p = {:.2g}), so the pooled estimate may "
        "describe no common value. Read details['by_period'], and trust the bootstrap's p-value "
        "over the analytic one, which rejects too often in skewed data.",
    }
    return [
        message.format(fit.tests[key].pval)
        for key, message in messages.items()
        if key in fit.tests and fit.tests[key].pval <= REJECTION_LEVEL
    ]


def inadmissible(fit: Fit, data: ModelData, margin: float = 0.0) -> list[str]:
    """Negative variances. A share may stray outside [0, 1] by ``margin`` standard errors."""
    if fit.negative_variances:
        return [
            f"The slopes imply a negative variance for the true {listing(fit.negative_variances)}, "
            "so the model is wrong or weakly identified. Compare with another order or estimator."
        ]
    shares = slice(-1 - len(data.x_names), None)
    slack = margin * np.linalg.norm(fit.estimates.influence[:, shares], axis=0)
    rows = zip(fit.names[shares], fit.estimates.values[shares], slack, strict=True)
    outside = [f"{name} = {value:.3f}" for name, value, by in rows if not -by <= value <= 1 + by]
    if not outside:
        return []
    return [
        f"A share of variance lies outside [0, 1] ({listing(outside)}), so a variance is "
        "negative: the model is wrong or weakly identified, or the proxy has little error. Compare "
        "with least squares and with another order."
    ]


def extreme_cluster(part: Partialled, data: ModelData) -> list[str]:
    """A fit can pass through a far outlier, whose influence value is then deceptively small."""
    cubes = part.by_cluster @ np.abs(part.residuals / residual_scale(part)) ** 3
    shares = (cubes / cubes.sum(axis=0)).max(axis=0)
    if shares.max() <= DOMINANT_SHARE:
        return []
    name = (data.y_name, *data.x_names)[shares.argmax()]
    return [
        f"One {data.cluster_labels.name or 'row'} holds {shares.max():.0%} of the third absolute "
        f"moment of {name}, so the fit rests on it, whatever the standard errors say. Check the "
        f"most extreme values of {name}, and refit without them."
    ]


def minima_frame(minima: Array, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(minima, columns=[*names, "objective"])


def rival_minima(minima: Array, names: Sequence[str]) -> list[str]:
    """Warn of other minima that fit about as well as the best."""
    best = minima[0, -1]
    rivals = minima[1:][minima[1:, -1] < max(2 * best, best + chdtri(len(names), 0.001))]
    if not len(rivals):
        return []
    return [
        f"The objective has several minima that fit about as well: {names[0]} = {minima[0, 0]:.4g} "
        f"is reported, but {listing((f'{value:.4g}' for value in rivals[:, 0]), most=3)} came "
        "close, which the standard errors do not reflect. See details['minima'], and compare "
        "with cumulants of order 3."
    ]


def unbalanced_demeaning(
    data: ModelData, effects: Effects, order: int
) -> tuple[list[str], list[str]]:
    """Warnings and notes. Demeaning T years scales all of a firm's variances by about 1 - 1/T."""
    if not has_firm_effects(effects) or order == 3 or data.entity is None:
        return [], []
    years = np.bincount(data.entity)[data.entity]
    if years.min() == years.max():
        return [], []
    factor = 1 - 1 / years
    message = (
        f"Firms have {years.min()} to {years.max()} years, and removing their means shrinks the "
        "variances of short-lived firms most, which disturbs moment conditions above order 3. "
        "Compare with cumulants of order 3, or keep firms with similar numbers of years."
    )
    severe = factor.var() > _UNEVEN_DEMEANING * factor.mean() ** 2
    return ([message], []) if severe else ([], [message])
