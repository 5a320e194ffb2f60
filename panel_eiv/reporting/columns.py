"""What a table needs to know of a fit, whichever library made it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from panel_eiv.core.errors import SpecificationError, listing
from panel_eiv.core.formula import INTERCEPT
from panel_eiv.core.hypothesis import Z_95, HypothesisTest
from panel_eiv.core.result import Result
from panel_eiv.core.terms import outcome_term
from panel_eiv.reporting.terms import break_years, joined

WARNED, UNUSABLE, DOUBTED = "†", "‡", "§"


class Coefficient(NamedTuple):
    estimate: float
    std_error: float = np.nan
    tstat: float = np.nan
    pvalue: float = np.nan
    lower: float = np.nan
    upper: float = np.nan

    @classmethod
    def normal(cls, estimate: float, std_error: float) -> "Coefficient":
        estimate, std_error = float(estimate), float(std_error)
        if not std_error > 0:
            return cls(estimate)
        tstat, half = estimate / std_error, Z_95 * std_error
        pvalue = float(2 * ndtr(-abs(tstat)))
        return cls(estimate, std_error, tstat, pvalue, estimate - half, estimate + half)


def coefficients_of(
    terms: Iterable[object], estimates: Iterable[float], std_errors: Iterable[float]
) -> dict[str, Coefficient]:
    triples = zip(terms, estimates, std_errors, strict=True)
    return {str(term): Coefficient.normal(estimate, error) for term, estimate, error in triples}


@dataclass(frozen=True, kw_only=True)
class Column:
    """A fit or its ``failure``; or, if ``quoted``, figures that were not estimated here."""

    label: str
    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)
    outcome: str = ""
    nobs: float | None = None
    n_clusters: float | None = None
    span: tuple[int, int] | None = None
    effects: str = ""
    cov_type: str = ""
    tests: Mapping[str, HypothesisTest] = field(default_factory=dict)
    measures: Mapping[str, float] = field(default_factory=dict)
    converged: bool = True
    warnings: tuple[str, ...] = ()
    failure: str = ""
    searched_breaks: tuple[int, ...] = ()
    quoted: bool = False

    @property
    def status(self) -> str:
        if self.failure:
            return "failed"
        if not self.converged:
            return "not converged"
        return "warning" if self.warnings else "ok"

    @property
    def mark(self) -> str:
        return {"ok": "", "warning": WARNED}.get(self.status, UNUSABLE)

    @property
    def reasons(self) -> str:
        return self.failure or " ".join(self.warnings)


def trouble_notes(named: Iterable[tuple[str, Column]]) -> list[str]:
    """A note for each reason to distrust a fit, naming all the fits that share it."""
    verdicts = {"warning": "warning", "failed": "failed", "not converged": "did not converge"}
    sharing: dict[tuple[str, str, str], list[str]] = {}
    for name, column in named:
        if column.mark:
            key = column.mark, verdicts[column.status], column.reasons
            sharing.setdefault(key, []).append(name)
    return [
        f"{mark} {'; '.join(dict.fromkeys(names))} ({verdict}): {reasons}"
        for (mark, verdict, reasons), names in sharing.items()
    ]


def mark_of_test(test: HypothesisTest) -> str:
    return DOUBTED if test.caution else ""


def caution_notes(named: Iterable[tuple[str, HypothesisTest]]) -> list[str]:
    sharing: dict[str, list[str]] = {}
    for name, test in named:
        if test.caution:
            sharing.setdefault(test.caution, []).append(name)
    return [f"{DOUBTED} {listing(dict.fromkeys(names))}: {why}" for why, names in sharing.items()]


def search_note(columns: Iterable[Column]) -> str:
    found = [f"{c.label} ({joined(c.searched_breaks)})" for c in columns if c.searched_breaks]
    if not found:
        return ""
    return (
        f"The break year was found by searching these data for {joined(dict.fromkeys(found))}. "
        "A search gives a best year even where there is no break: the test of no break allows for "
        "that, but the standard errors treat the year as known."
    )


def _searched_breaks(result: Result) -> tuple[int, ...]:
    candidates = result.details.get("candidates")
    by_bic = candidates is not None and candidates["breaks"].nunique() > 1
    searched = by_bic or "break_search" in result.details
    return tuple(break_years(result.params.index)) if searched else ()


def _measures(result: Result) -> dict[str, float]:
    first_stage = result.details.get("first_stage")
    if first_stage is None or "f_stat" not in first_stage:
        return {}
    return {"First-stage F" + " (lowest)" * (len(first_stage) > 1): first_stage["f_stat"].min()}


def read_column(label: str, fit: object) -> Column:
    if isinstance(fit, Result):
        return _from_result(label, fit)
    if isinstance(fit, str | BaseException):
        unnamed = "No reason was given." if isinstance(fit, str) else type(fit).__name__
        return Column(label=label, failure=str(fit).strip() or unnamed, converged=False)
    if hasattr(fit, "params") and np.ndim(fit.params) == 1:
        if hasattr(fit, "std_errors") and hasattr(fit, "nobs"):
            return _from_linearmodels(label, fit)
        if hasattr(fit, "bse") and hasattr(fit, "model"):
            return _from_statsmodels(label, fit)
    raise SpecificationError(
        f"Cannot put '{label}' ({type(fit).__name__}) in a table. Give a fitted single equation "
        "from panel_eiv, linearmodels or statsmodels (call .fit() on a model), or the reason "
        "that a fit failed."
    )


def _from_result(label: str, result: Result) -> Column:
    with np.errstate(invalid="ignore"):
        errors = result.std_errors
    return Column(
        label=label,
        coefficients=coefficients_of(result.params.index, result.params, errors),
        outcome=outcome_term(result.formula),
        nobs=result.nobs,
        n_clusters=result.n_clusters,
        span=result.span,
        effects=result.effects or "none",
        cov_type=result.cov_type,
        tests=result.tests,
        converged=result.converged,
        warnings=result.warnings,
        measures=_measures(result),
        searched_breaks=_searched_breaks(result),
    )


def _foreign(label: str, names: Iterable[object], *arrays: Any, **fields: Any) -> Column:
    """The library's own p-values and intervals are kept, since they may use Student's t."""
    values = np.column_stack([np.asarray(array, dtype=float) for array in arrays])
    warnings: tuple[str, ...] = ()
    if not fields.get("converged", True):
        values[:, 1:] = np.nan
        warnings = ("The optimiser stopped early. Do not use these estimates.",)
    elif not np.isfinite(values[:, :2]).all():
        warnings = ("Some estimates or standard errors are undefined. Simplify the model.",)
    terms = [str(name) for name in names]
    if INTERCEPT not in terms:
        terms = [INTERCEPT if term == "const" else term for term in terms]
    pairs = zip(terms, values.tolist(), strict=True)
    coefficients = {term: Coefficient(*line) for term, line in pairs}
    return Column(label=label, coefficients=coefficients, warnings=warnings, **fields)


def _from_linearmodels(label: str, fit: Any) -> Column:
    included = [name.split()[0].lower() for name in getattr(fit, "included_effects", [])]
    effects = "both" if included == ["entity", "time"] else ", ".join(included) or "none"
    special = {"RandomEffects": "random", "FirstDifferenceOLS": "differenced"}
    dependent = getattr(fit.model, "dependent", None)
    periods = pd.Index(getattr(dependent, "time", []))
    yearly = len(periods) > 0 and pd.api.types.is_integer_dtype(periods)
    tests = {}
    overidentification = getattr(fit, "j_stat", None)
    if overidentification is not None and np.isfinite(overidentification.pval):
        test = overidentification
        tests["overidentification"] = HypothesisTest(test.null, test.stat, test.df, test.pval)
    return _foreign(
        label,
        fit.params.index,
        *(fit.params, fit.std_errors, fit.tstats, fit.pvalues, fit.conf_int()),
        outcome=str(next(iter(getattr(dependent, "vars", getattr(dependent, "cols", []))), "")),
        nobs=fit.nobs,
        span=(int(periods.min()), int(periods.max())) if yearly else None,
        effects="absorbed"
        if hasattr(fit, "absorbed_effects")
        else special.get(type(fit.model).__name__, effects),
        # Panel results have no public name for the kind of covariance.
        cov_type=str(getattr(fit, "cov_type", getattr(fit, "_cov_type", "not stated"))).lower(),
        tests=tests,
    )


def _from_statsmodels(label: str, fit: Any) -> Column:
    optimiser = getattr(fit, "mle_retvals", None) or {}
    groups = getattr(fit, "n_groups", None)
    cov_type = str(getattr(fit, "cov_type", "not stated"))
    return _foreign(
        label,
        fit.params.index if hasattr(fit.params, "index") else fit.model.data.param_names,
        *(fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()),
        outcome=str(fit.model.endog_names),
        nobs=getattr(fit, "nobs", None),
        n_clusters=groups if isinstance(groups, int) else None,
        effects="random" if hasattr(fit, "random_effects") else "none",
        cov_type={"nonrobust": "unadjusted", "cluster": "clustered"}.get(cov_type, cov_type),
        converged=bool(optimiser.get("converged", getattr(fit, "converged", True))),
    )
