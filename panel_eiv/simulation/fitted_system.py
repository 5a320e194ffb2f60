"""A CUMD fit as loadings on uncorrelated shocks.

    y = slopes (x*, w) + eta + P_y v        x = x* + P_x e        x* = free + X inv(E) e

E holds a year's covariances of the errors' shocks e, and X their covariances with x*. The free
parts of x*, w and eta have whatever covariance makes up the regressors' fitted one. A fit may imply
negative variances, which no data can have. They are raised, which leaves the slopes true.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from panel_eiv.core.arrays import Array, Codes
from panel_eiv.core.terms import split_regime
from panel_eiv.simulation.arma import arma_filter

_LEAST_SHARE = 0.01  # of a shock's typical variance
_MOST_CORRELATION = 0.9  # between x* and its error's shock


@dataclass(frozen=True)
class FittedSystem:
    """``estimates`` are a fit's parameters and auxiliary ones, and ``cov`` its fitted covariance.

    ``variables`` are the outcome, the ``mismeasured`` regressors and the controls.
    """

    estimates: pd.Series
    cov: Array
    variables: tuple[str, ...]
    mismeasured: int
    years: range

    def loadings(self) -> tuple[Array, list[Codes]]:
        """The (variables * years) x shocks loadings, and the shocks' kinds in ``ShockPools``.

        The kinds come in three groups: the free parts' shocks, e and v.
        """
        count, years = self.mismeasured, len(self.years)
        errors = self._error_cov()
        in_true, in_error = self._error_parts(errors, self._links(errors))
        free, free_kinds = self._free_part(in_true + in_error)
        error_kinds = 2 * np.arange(1, count + 1) + 1
        true = np.hstack([free[:-1], in_true, np.zeros((len(in_true), years))])
        outcome = np.einsum("jt,jts->ts", self._slopes(), true.reshape(-1, years, true.shape[1]))
        outcome[:, : len(free)] += free[-1]
        residual = np.sqrt(self._residual_variances(errors))
        outcome[:, -years:] = self._filter("residual") * residual
        true[:, len(free) : -years] += in_error
        kinds = [free_kinds, np.tile(error_kinds, years), np.ones(years, dtype=np.intp)]
        return np.vstack([outcome, true]), kinds

    def arma(self, process: str) -> tuple[list[float], list[float]]:
        def terms(kind: str) -> list[float]:
            names = (f"{kind}{lag}({process})" for lag in range(1, len(self.years)))
            return [self.estimates[name] for name in names if name in self.estimates]

        return terms("ar"), terms("ma")

    @property
    def _proxies(self) -> tuple[str, ...]:
        return self.variables[1 : 1 + self.mismeasured]

    @property
    def _variances(self) -> Array:
        return np.diag(self.cov).reshape(len(self.variables), -1)

    def _filter(self, process: str) -> Array:
        return arma_filter(len(self.years), *self.arma(process))

    def _slopes(self) -> Array:
        slopes = np.zeros((len(self.variables) - 1, len(self.years)))
        for name, value in self.estimates.items():
            term, span = (name, None) if name in self.variables else split_regime(name)
            if term in self.variables:
                inside = [span is None or span[0] <= year <= span[1] for year in self.years]
                slopes[self.variables.index(term) - 1, inside] = value
        return slopes

    def _early(self, name: str) -> Array:
        return self.estimates[[f"{name}[{year}]" for year in self.years[:-1]]].to_numpy()

    def _carried_forward(self, name: str, first: int, second: int) -> Array:
        """The last year's value is not identified: it keeps its share of the proxies' variance."""
        growth = (
            self._variances[[1 + first, 1 + second], -1]
            / (self._variances[[1 + first, 1 + second], -2])
        )
        early = self._early(name)
        return np.r_[early, early[-1] * np.sqrt(growth.prod())]

    def _error_cov(self) -> Array:
        """E: years x mismeasured x mismeasured."""
        names = [f"{name}_error_shock" for name in self._proxies]
        cov = np.empty((len(self.years), len(names), len(names)))
        for k, name in enumerate(names):
            cov[:, k, k] = self._carried_forward(f"var({name})", k, k)
        for k, m in combinations(range(len(names)), 2):
            cov[:, k, m] = cov[:, m, k] = self._carried_forward(
                f"cov({names[k]}, {names[m]})", k, m
            )
        typical = np.sqrt(np.median(np.abs(np.diagonal(cov, axis1=1, axis2=2)), axis=0))
        return _raised(cov, typical, _LEAST_SHARE)

    def _links(self, errors: Array) -> Array:
        """X: years x mismeasured."""
        links = np.zeros(errors.shape[:2])
        for k, name in enumerate(self._proxies):
            if f"{(term := f'cov({name}*, {name}_error)')}[{self.years[0]}]" in self.estimates:
                links[:, k] = self._carried_forward(term, k, k)
        # Var(x*) is at most (sd(x) + sd(error))^2, which bounds what X can be.
        shock_sd = np.sqrt(np.diagonal(errors, axis1=1, axis2=2))
        proxy_sd = np.sqrt(self._variances[1 : 1 + self.mismeasured].T)
        bound = _MOST_CORRELATION * shock_sd * (proxy_sd + shock_sd)
        return np.clip(links, -bound, bound)

    def _residual_variances(self, errors: Array) -> Array:
        slopes = self._slopes()[: self.mismeasured, -1]
        last = self.estimates["last_year_variance"] - slopes @ errors[-1] @ slopes
        variances = np.r_[self._early("var(residual_shock)"), last]
        return np.maximum(variances, _LEAST_SHARE * np.median(np.abs(variances)))

    def _error_parts(self, errors: Array, links: Array) -> tuple[Array, Array]:
        """The loadings of the true regressors, and of their errors, on the errors' shocks."""
        years, count = links.shape
        roots = np.linalg.cholesky(errors)
        on_true = links[:, :, None] * np.linalg.inv(roots).mT
        in_true, in_error = np.zeros((2, len(self.variables) - 1, years, years, count))
        for k, name in enumerate(self._proxies):
            in_true[k] = np.eye(years)[:, :, None] * on_true[:, k]
            in_error[k] = self._filter(f"{name}_error")[:, :, None] * roots[:, k]
        return in_true.reshape(-1, years * count), in_error.reshape(-1, years * count)

    def _free_part(self, on_errors: Array) -> tuple[Array, Codes]:
        """A root of the covariance of the free parts and then eta, triangular in time."""
        years, regressors = len(self.years), len(self.variables) - 1
        names = [f"{x}*" if x in self._proxies else x for x in self.variables[1:]]
        terms = [f"cov({name}, firm_effect)[{year}]" for name in names for year in self.years]
        cov = np.empty((len(terms) + 1,) * 2)
        cov[:-1, :-1] = self.cov[years:, years:] - on_errors @ on_errors.T
        cov[-1] = cov[:, -1] = self.estimates[[*terms, "var(firm_effect)"]]
        units = np.sqrt(np.r_[self._variances[1:].ravel(), self._variances[0].mean()])
        order = np.r_[np.arange(len(terms)).reshape(regressors, years).T.ravel(), len(terms)]
        root = np.empty_like(cov)
        root[order] = np.linalg.cholesky(_raised(cov, units, 1e-9)[np.ix_(order, order)])
        kinds = 2 * np.arange(1, regressors + 1) + (np.arange(years) > 0)[:, None]
        return root, np.r_[kinds.ravel(), 0]


def _raised(cov: Array, units: Array, least: float) -> Array:
    """The nearest matrix whose eigenvalues, in these units, are at least ``least``."""
    scale = np.outer(units, units)
    spread, axes = np.linalg.eigh(cov / scale)
    return (axes * np.maximum(spread, least)[..., None, :]) @ axes.mT * scale
