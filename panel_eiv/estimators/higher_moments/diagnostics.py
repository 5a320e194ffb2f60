"""Reasons to distrust a fit that rests on higher moments."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtri

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import listing
from panel_eiv.core.model_data import ModelData
from panel_eiv.estimators.higher_moments.equation import Fit
from panel_eiv.inference.gmm import REJECTION_LEVEL
from panel_eiv.inference.outliers import dominant_cluster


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
