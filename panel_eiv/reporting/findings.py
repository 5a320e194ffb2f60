"""The report's sentences. Each says only what an estimate or a test in the study supports."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import isfinite
from typing import NamedTuple

from panel_eiv.core.errors import counted
from panel_eiv.core.hypothesis import HypothesisTest
from panel_eiv.core.terms import Span
from panel_eiv.reporting.columns import DOUBTED, WARNED, Column, mark_of_test, search_note
from panel_eiv.reporting.content import CrossTest, SampleInfo
from panel_eiv.reporting.numbers import p_phrase
from panel_eiv.reporting.side_by_side import CoefficientFormat
from panel_eiv.reporting.study import LEVEL, Entry, Study, equations_note, key_terms, worst_mark
from panel_eiv.reporting.terms import (
    base_term,
    break_years,
    joined,
    ordered_terms,
    regime,
    true_breaks,
    years_text,
)

READING = (
    f"Tests are at the {LEVEL:.0%} level, with no allowance for their number. "
    "A hypothesis that is not rejected is not thereby shown to hold. "
    f"{WARNED} marks a fit with a warning, and {DOUBTED} a test to be doubted."
)

_HYPOTHESES = {
    "overidentification": "The overidentifying restrictions are",
    "classical_error": "Classical measurement error is",
    "uncorrelated_effects": "The hypothesis that firm effects are unrelated to the regressors is",
    "no_break": "The hypothesis of no break is",
    "constancy": "Constancy of the slopes from year to year is",
}
_UNCORRECTED = ("OLS", "FE", "Naive")
_MOST_P_VALUES = 2


class _Outcome(NamedTuple):
    """Whether something holds for a fit, in one regime if it has several."""

    name: str
    years: Span | None
    holds: bool
    pval: float | None = None


def sample_findings(study: Study, sample: SampleInfo) -> list[str]:
    entries = study.main(sample)
    if not any(entry.column.converged for entry in entries):
        return ["No fit on this sample converged, so it supports no conclusion."]
    terms = key_terms(entries, 2)
    paragraphs = [
        [
            *(_size(study, entries, term) for term in terms),
            _uncorrected(entries),
            equations_note(entries),
        ],
        [_against_truth(study, sample, term) for term in terms],
        [_agreement(study, sample)],
        [_classical_error_assumed(entries)],
        [*(_verdict(study, sample, kind) for kind in _HYPOTHESES), _identification(entries)],
        [study.pooling_note(sample)],
        [search_note(entry.column for entry in entries)],
        [_misplaced_breaks(sample, entries)],
    ]
    return [" ".join(filter(None, sentences)) for sentences in paragraphs if any(sentences)]


def study_findings(study: Study) -> list[str]:
    """What holds across the samples."""
    return list(filter(None, [_truth_across_samples(study), *_differences(study)]))


def tally(entries: Iterable[Entry], whose: str) -> str:
    statuses = [entry.column.status for entry in entries]
    words = {"warning": "ended with a warning", "not converged": "did not converge"}
    troubles = [
        f"{statuses.count(status):,} {words.get(status, status)}"
        for status in ("warning", "not converged", "failed")
        if status in statuses
    ]
    outcome = joined(troubles) or "none failed or raised a warning"
    return f"Of {whose} {counted(len(statuses), 'fit')}, {outcome}."


def _classical_error_assumed(entries: Sequence[Entry]) -> str:
    """A fit cannot warn of an assumption that only another fit can test."""
    tests = [(e.column, e.column.tests.get("classical_error")) for e in entries]
    rejecting = [_name(column) for column, test in tests if test and test.pval < LEVEL]
    assuming = [_name(c) for c, test in tests if test and test.reason and c.converged]
    if not (rejecting and assuming):
        return ""
    return (
        f"Classical measurement error, which {joined(rejecting)} rejects, is assumed by "
        f"{joined(assuming)}. If it fails, such a fit is biased even where it has no warning."
    )


def _name(column: Column) -> str:
    return column.label + column.mark


def _those(outcomes: Sequence[_Outcome], holds: bool) -> str:
    """The fits with this outcome. Regimes are named only where a fit's regimes differ."""
    picked = [outcome for outcome in outcomes if outcome.holds == holds]
    mixed = {outcome.name for outcome in outcomes if outcome.holds != holds}
    with_p = len(picked) <= _MOST_P_VALUES and all(o.pval is not None for o in picked)
    names = []
    for name, years, _, pval in picked:
        remarks = [years_text(years)] if years and (name in mixed or with_p) else []
        remarks += [p_phrase(pval)] if with_p and pval is not None else []
        names.append(f"{name} ({', '.join(remarks)})" if remarks else name)
    return joined(dict.fromkeys(names))


def _both_ways(outcomes: Sequence[_Outcome], yes: str, no: str) -> str:
    clauses = ((yes, _those(outcomes, True)), (no, _those(outcomes, False)))
    return "; and ".join(f"{verb} for {names}" for verb, names in clauses if names)


def _rejections(named: Iterable[tuple[str, Span | None, HypothesisTest]]) -> list[_Outcome]:
    return [
        _Outcome(
            name + mark_of_test(test) * (WARNED not in name), years, test.pval < LEVEL, test.pval
        )
        for name, years, test in named
        if isfinite(test.pval)
    ]


def _decision(subject: str, named: Iterable[tuple[str, Span | None, HypothesisTest]]) -> str:
    clauses = _both_ways(_rejections(named), "rejected", "not rejected")
    return f"{subject} {clauses}." if clauses else ""


def _size(study: Study, entries: Sequence[Entry], base: str) -> str:
    printer = CoefficientFormat(study.style, [entry.column.coefficients for entry in entries])
    sound = [entry.column for entry in entries if not entry.column.mark]
    terms = ordered_terms(t for c in sound for t in c.coefficients if base_term(t) == base)
    subject = f"the coefficient on {study.label(base)}"
    if not terms:
        return f"Every estimate of {subject} comes from a fit that needs care."
    clauses = []
    for term in terms:
        found = [(c.coefficients[term].estimate, c.label) for c in sound if term in c.coefficients]
        low, high = (f"{printer.value(base, v).text} ({n})" for v, n in (min(found), max(found)))
        where = f" in {years_text(regime(term))}" if regime(term) else ""
        clauses.append((f"runs from {low} to {high}" if len(found) > 1 else f"is {low}") + where)
    pvalues = [c.coefficients[t].pvalue for c in sound for t in terms if t in c.coefficients]
    significant = sum(pvalue < LEVEL for pvalue in pvalues)
    if len(pvalues) == 1:
        share = "it is" if significant else "it is not"
    else:
        words = {0: "no estimate is", 1: "one estimate is", len(pvalues): "each estimate is"}
        share = words.get(significant, f"{significant} of the {len(pvalues)} estimates are")
    text = f"{subject} {', and '.join(clauses)}; {share} significant."
    return f"Among fits with no warning, {text}" if len(sound) < len(entries) else "T" + text[1:]


def _uncorrected(entries: Sequence[Entry]) -> str:
    names = [e.label for e in entries if e.result and e.result.estimator in _UNCORRECTED]
    verb = "does" if len(names) == 1 else "do"
    return f"{joined(names)} {verb} not correct for measurement error." if names else ""


def _misplaced_breaks(sample: SampleInfo, entries: Sequence[Entry]) -> str:
    true = true_breaks(sample.truth)
    wrong = [
        f"{_name(entry.column)} ({joined(years)})"
        for entry in entries
        if (years := break_years(entry.column.coefficients)) and years != true
    ]
    if not (true and wrong):
        return ""
    return (
        f"The true break is in {joined(true)}, so the regimes of {joined(wrong)} are not the "
        "true ones."
    )


def _coverage(sample: SampleInfo, column: Column, base: str) -> list[_Outcome]:
    return [
        _Outcome(_name(column), regime(term), found.lower <= sample.truth[term] <= found.upper)
        for term, found in column.coefficients.items()
        if base_term(term) == base and term in sample.truth and isfinite(found.std_error)
    ]


def _against_truth(study: Study, sample: SampleInfo, base: str) -> str:
    checks = [check for e in study.main(sample) for check in _coverage(sample, e.column, base)]
    clauses = _both_ways(checks, "covers the truth", "misses the truth")
    return f"The 95% interval for {study.label(base)} {clauses}." if clauses else ""


def _truth_across_samples(study: Study) -> str:
    known = [sample for sample in study.samples if sample.truth]
    terms = key_terms(study.main(*known), 1)
    if len(known) < 2 or not terms:
        return ""
    checks: dict[str, list[_Outcome]] = {}
    for sample in known:
        for entry in study.main(sample):
            checks.setdefault(entry.label, []).extend(_coverage(sample, entry.column, terms[0]))
    counts = [
        f"{sum(check.holds for check in found)} of {len(found)} for {label}"
        + WARNED * any(check.name != label for check in found)
        for label, found in checks.items()
        if found
    ]
    if not counts:
        return ""
    return (
        f"Over all samples and regimes, the 95% intervals for {study.label(terms[0])} cover the "
        f"truth in {joined(counts)}. These come from one draw of the data, so they are not "
        "coverage rates, and a wide interval covers easily."
    )


def _crosses(study: Study, kind: str, sample: SampleInfo | None = None) -> list[CrossTest]:
    crosses = (cross for cross in study.content.cross_tests if cross.kind == kind)
    return [cross for cross in crosses if sample is None or sample.name in cross.samples]


def _named(study: Study, cross: CrossTest) -> tuple[str, None, HypothesisTest]:
    return cross.labels[-1] + worst_mark(study.tested(cross)), None, cross.test


def _agreement(study: Study, sample: SampleInfo) -> str:
    names = {e.label: _name(e.column) for e in study.main(sample) if e.column.converged}
    if len(names) < 2:
        return ""
    by_reference: dict[str, list[tuple[str, None, HypothesisTest]]] = {}
    for cross in _crosses(study, "agreement", sample):
        reference, other = (names.get(label, label) for label in cross.labels)
        # The reference's own mark says why its tests are in doubt.
        test = replace(cross.test, caution=None) if WARNED in reference else cross.test
        by_reference.setdefault(reference, []).append((other, None, test))
    sentences = (_decision(f"Agreement with {name} is", v) for name, v in by_reference.items())
    untested = "Whether the estimators agree on this sample was not tested."
    return " ".join(filter(None, sentences)) or untested


def _differences(study: Study) -> list[str]:
    crosses = _crosses(study, "difference")
    return [
        _decision(
            f"Equality of the coefficients in {joined(f'“{name}”' for name in samples)} is",
            (_named(study, cross) for cross in crosses if cross.samples == samples),
        )
        for samples in dict.fromkeys(cross.samples for cross in crosses)
    ]


def _own_tests(
    entries: Sequence[Entry], kind: str
) -> list[tuple[str, Span | None, HypothesisTest]]:
    return [
        (_name(entry.column), regime(key), test)
        for entry in entries
        for key, test in entry.column.tests.items()
        if base_term(key) == kind
    ]


def _verdict(study: Study, sample: SampleInfo, kind: str) -> str:
    across = [_named(study, cross) for cross in _crosses(study, kind, sample)]
    return _decision(_HYPOTHESES[kind], [*_own_tests(study.main(sample), kind), *across])


def _identification(entries: Sequence[Entry]) -> str:
    doubtful = _those(_rejections(_own_tests(entries, "identification")), holds=False)
    return f"The data do not show that the slopes are identified for {doubtful}." * bool(doubtful)
