"""Fitting each year on its own, and pooling each term by minimum distance."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from panel_eiv.core.arrays import Array
from panel_eiv.core.errors import EstimationError, counted, listing
from panel_eiv.core.formula import INTERCEPT
from panel_eiv.core.hypothesis import HypothesisTest
from panel_eiv.core.model_data import Effects, ModelData, has_firm_effects
from panel_eiv.estimators.higher_moments.diagnostics import inadmissible
from panel_eiv.estimators.higher_moments.equation import Fit, Linearised, Solver, partial_checked
from panel_eiv.estimators.higher_moments.findings import Findings, examine
from panel_eiv.inference.gmm import OVERIDENTIFICATION_NULL, cluster_warnings
from panel_eiv.inference.identification import identification_warnings
from panel_eiv.inference.partialling import partial_model, partial_out
from panel_eiv.inference.pooling import CONSTANCY_NULL, constancy_test, pool
from panel_eiv.inference.yearly import yearly_tables

_YEARLY_FAULTS = {
    "clusters": "Too few clusters",
    "identification": "Weak identification",
    "outlier": "One cluster dominates the third moments",
    "minima": "The objective has several minima",
    "variances": "A variance is negative",
}
_DECISIVE_SHARE = 0.5

# Each year's fit, with the labels of the clusters that it has.
YearlyFits = Mapping[int, tuple[pd.Index, Fit]]


def examine_years(data: ModelData, effects: Effects, solver: Solver, order: int) -> Findings:
    time = data.keys("by_period")[1]
    # Faults of the whole sample are raised here, once, and not for every year.
    remarks = partial_model(data, effects).warnings
    years, left_out = _fit_years(data, effects, solver, order)
    fits = {year: (found.data.cluster_labels, found.fit) for year, found in years.items()}
    used = data.take(np.flatnonzero(np.isin(time, list(years))))
    # Firm means span all years, so with firm effects the bootstrap needs every row.
    sample = data if has_firm_effects(effects) else used.with_own_clusters()
    names, yearly = _stack(sample, effects, fits)
    fit = _pooled(sample, effects, fits, names, yearly)
    warnings, notes = _yearly_remarks(years, len(data.x_names))
    tests = [found.identification for found in years.values()]
    identification = _in_any_year("No year identifies the slopes", tests)
    if not any(warning.startswith(_YEARLY_FAULTS["identification"]) for warning in warnings):
        warnings += identification_warnings(identification)
    method = f"Fitted {len(years)} years one by one, and pooled each term by minimum distance."
    return Findings(
        sample,
        used.nobs,
        fit,
        identification,
        warnings={
            "left out": left_out,
            "effects": remarks,
            "clusters": cluster_warnings(sample.n_clusters, len(years)),
            "variances": inadmissible(fit, sample, margin=2.0),
            "yearly": warnings,
        },
        notes=(method, *notes),
        details=yearly_tables(list(years), names, yearly.values, yearly.influence)
        | {"period_tests": _period_tests(years)},
    )


def _cross_sections(data: ModelData, effects: Effects) -> Iterator[tuple[int, ModelData]]:
    """Firm effects come out of the whole panel first; each year then has its own intercept."""
    if has_firm_effects(effects):
        variables = np.column_stack([data.y, data.x, data.w])
        names = (data.y_name, *data.x_names, *data.w_names)
        net = partial_out(variables, names, data.without_controls(), effects).residuals
        y, x, w = np.split(net, [1, 1 + len(data.x_names)], axis=1)
        data = replace(data, y=y[:, 0], x=x, w=w)
    time = data.keys("by_period")[1]
    for year in np.unique(time):
        rows = data.take(np.flatnonzero(time == year))
        yield int(year), replace(rows, intercept=True).with_own_clusters()


def _fit_years(
    data: ModelData, effects: Effects, solver: Solver, order: int
) -> tuple[dict[int, Findings], list[str]]:
    """The years that could be fitted, and a warning that names the others."""
    years, failures = {}, {}
    for year, rows in _cross_sections(data, effects):
        try:
            found = examine(rows, None, partial_checked(rows, None), solver, order)
        except EstimationError as error:
            failures[year] = str(error)
            continue
        if found.fit.failure is None:
            years[year] = found
        else:
            failures[year] = found.fit.failure
    reasons = " ".join(
        f"In {_all_of([year for year in failures if failures[year] == reason])}: {reason}"
        for reason in dict.fromkeys(failures.values())
    )
    if len(years) < 2:
        raise EstimationError(
            f"by_period needs two years or more, but {counted(len(years), 'year')} could be "
            f"fitted. {reasons or 'Drop by_period.'}"
        )
    left_out = f"Left out {counted(len(failures), 'year')} that could not be fitted. {reasons}"
    return years, [left_out] if failures else []


def _all_of(years: Sequence[int]) -> str:
    return listing(years, most=len(years))


def _stack(data: ModelData, effects: Effects, fits: YearlyFits) -> tuple[list[str], Linearised]:
    """The terms; their estimates as years x terms, with influence as clusters x years x terms."""
    names = next(iter(fits.values()))[1].names
    shown = [k for k, name in enumerate(names) if effects is None or name != INTERCEPT]
    influence = np.zeros((data.n_clusters, len(fits), len(shown)))
    for k, (clusters, fit) in enumerate(fits.values()):
        influence[data.cluster_labels.get_indexer(clusters), k] = fit.estimates.influence[:, shown]
    values = np.array([fit.estimates.values[shown] for _, fit in fits.values()])
    return [names[k] for k in shown], Linearised(values, influence)


def _pooled(
    data: ModelData, effects: Effects, fits: YearlyFits, names: list[str], yearly: Linearised
) -> Fit:
    pooled, slopes = Linearised(*pool(yearly.values, yearly.influence)), slice(len(data.x_names))
    constancy = constancy_test(
        CONSTANCY_NULL, yearly.values[:, slopes], yearly.influence[:, :, slopes]
    )
    overidentification = _in_any_year(
        f"{OVERIDENTIFICATION_NULL} in every year",
        [fit.tests["overidentification"] for _, fit in fits.values()],
    )
    return Fit(
        names=tuple(names),
        estimates=pooled,
        tests={"overidentification": overidentification, "constancy": constancy},
        objective=constancy.stat,
        failure=None,
        refit=partial(_refit, effects, fits, yearly.values - pooled.values),
    )


def _refit(effects: Effects, original: YearlyFits, centre: Array, data: ModelData) -> Fit:
    fits = {
        year: (rows.cluster_labels, original[year][1].refit(rows))
        for year, rows in _cross_sections(data, effects)
        if year in original
    }
    if len(fits) < len(original) or any(fit.failure for _, fit in fits.values()):
        raise EstimationError("A year could not be fitted.")
    names, yearly = _stack(data, effects, fits)
    return _pooled(data, effects, fits, names, replace(yearly, values=yearly.values - centre))


def _in_any_year(null: str, tests: Sequence[HypothesisTest]) -> HypothesisTest:
    """The years share firms, so their statistics do not add up; Bonferroni's bound holds."""
    available = [test for test in tests if test.reason is None]
    if not available:
        return tests[0]
    strongest = min(available, key=lambda test: test.pval)
    return replace(
        strongest,
        null=null,
        pval=min(1.0, len(available) * strongest.pval),
        method=f"largest of {len(available)} yearly statistics, Bonferroni",
    )


def _yearly_remarks(years: Mapping[int, Findings], slopes: int) -> tuple[list[str], list[str]]:
    """Notes of single years' faults, and warnings where they affect most years or precision."""
    influences = [found.fit.estimates.influence[:, :slopes] for found in years.values()]
    precision = np.array([1 / np.sum(influence**2, axis=0) for influence in influences])
    warnings, notes = [], []
    for kind, fault in _YEARLY_FAULTS.items():
        affected = np.array([bool(found.warnings.get(kind)) for found in years.values()])
        share = (precision[affected].sum(axis=0) / precision.sum(axis=0)).max()
        if max(share, affected.mean()) > _DECISIVE_SHARE:
            warnings.append(
                f"{fault} in {affected.sum()} of {len(years)} years, which hold {share:.0%} of the "
                "precision, so the pooled estimate and its standard error may be far off. Compare "
                "with one fit to all years."
            )
        if affected.any():
            notes.append(f"{fault} in {_all_of(list(compress(years, affected)))}.")
    return warnings, notes


def _period_tests(years: Mapping[int, Findings]) -> pd.DataFrame:
    rows = [
        (year, key, test.stat, test.df, test.pval, found.nobs)
        for year, found in years.items()
        for key, test in {**found.fit.tests, "identification": found.identification}.items()
        if test.reason is None
    ]
    return pd.DataFrame(rows, columns=["period", "test", "stat", "df", "pval", "nobs"])
