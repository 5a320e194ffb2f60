"""The outcome of a Monte Carlo run: every draw, and the tables made from them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from panel_eiv.core.files import PathLike, write_file
from panel_eiv.core.result import Summary
from panel_eiv.simulation import display
from panel_eiv.simulation.design import Design
from panel_eiv.simulation.replication import Outcome
from panel_eiv.simulation.scores import LEVEL, average, term_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ["replication", "estimator"]
_NUMBER = re.compile(r"-?\b\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MonteCarlo:
    """A finished run. Scores use the fits that converged, with or without warnings.

    The long frames open with ``replication`` and ``estimator``. ``draws`` adds term, estimate,
    std_error and truth; ``test_draws`` adds test, stat, df and pval; ``fits`` has a row for every
    fit, failed or not, with its ``failure`` (empty if none) and its ``warnings``.
    """

    description: str
    parameters: Mapping[str, Any]
    truth: Mapping[str, float]
    nulls: Mapping[str, bool]
    seed: int
    replications: int
    fits: pd.DataFrame
    draws: pd.DataFrame
    test_draws: pd.DataFrame

    @classmethod
    def from_outcomes(
        cls,
        design: Design,
        parameters: Mapping[str, Any],
        seed: int,
        outcomes: Sequence[Mapping[str, Outcome]],
    ) -> Self:
        flat = [(k, label, fit) for k, fits in enumerate(outcomes) for label, fit in fits.items()]

        def long(part: Literal["terms", "tests"], name: str, numbers: list[str]) -> pd.DataFrame:
            rows = [(k, label, key, *v) for k, label, fit in flat for key, v in fit[part].items()]
            frame = pd.DataFrame(rows, columns=[*_KEYS, name, *numbers])
            return frame.astype(dict.fromkeys(numbers, float))

        draws = long("terms", "term", ["estimate", "std_error"])
        fits = [(k, label, fit["failure"] or "", tuple(fit["warnings"])) for k, label, fit in flat]
        return cls(
            description=design.description,
            parameters=dict(parameters),
            truth=dict(design.truth),
            nulls=dict(design.nulls),
            seed=seed,
            replications=len(outcomes),
            fits=pd.DataFrame(fits, columns=[*_KEYS, "failure", "warnings"]),
            draws=draws.assign(truth=draws["term"].map(dict(design.truth)).astype(float)),
            test_draws=long("tests", "test", ["stat", "df", "pval"]),
        )

    @cached_property
    def counts(self) -> pd.DataFrame:
        """By estimator, the fits ``used`` and ``failed``, and those used that ``warned``."""
        failed = self.fits["failure"] != ""
        flags = {"used": ~failed, "failed": failed, "warned": self.fits["warnings"].map(bool)}
        return pd.DataFrame(flags).groupby(self.fits["estimator"], sort=False).sum()

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each estimator and term. An estimator that always failed keeps its rows."""
        rows = []
        for label, counts in self.counts.iterrows():
            own = self.draws[self.draws["estimator"] == label]
            for term in list(own["term"].unique()) or list(self.truth) or [""]:
                values = own.loc[own["term"] == term, ["estimate", "std_error"]].to_numpy()
                scores = term_scores(values[:, 0], values[:, 1], self.truth.get(term, np.nan))
                tally = counts[["failed", "warned"]]
                rows.append({"estimator": label, "term": term, **scores, **tally})
        return pd.DataFrame(rows)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Rejection rates at 5%. ``kind`` is "size", "power", or "" if the design does not say."""
        rows = []
        for label in self.counts.index:
            own = self.test_draws[self.test_draws["estimator"] == label]
            for test, draws in own.groupby("test", sort=False)["pval"]:
                kind = {True: "size", False: "power", None: ""}[self.nulls.get(test)]
                pvalues = draws.dropna().to_numpy()
                rate = average(pvalues < LEVEL)
                rows.append((label, test, kind, *rate, len(pvalues), len(draws) - len(pvalues)))
        columns = ["test", "kind", "rejection", "rejection_mcse", "used", "unavailable"]
        return pd.DataFrame(rows, columns=["estimator", *columns])

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Why fits failed: estimator, reason, count, and the first such replication."""
        return _tally(self.fits[self.fits["failure"] != ""], "failure")

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """What the fits that were used warned of, in the form of ``failures``."""
        return _tally(self.fits.explode("warnings").dropna(subset="warnings"), "warnings")

    @property
    def summary(self) -> Summary:
        return Summary(display.text(self))

    def __repr__(self) -> str:
        return str(self.summary)

    def to_csv(self, path: PathLike | None = None) -> str:
        """``table`` as CSV at full precision, also written to ``path`` if one is given."""
        text = self.table.to_csv(index=False, lineterminator="\n")
        if path is not None:
            write_file(path, text)
        return text

    def plot(self, path: PathLike | None = None, *, terms: Sequence[str] = ()) -> "Figure":
        """The estimates' spread about the truth, also saved to ``path`` if one is given."""
        return display.figure(self, terms, path)


def _tally(fits: pd.DataFrame, column: str) -> pd.DataFrame:
    """Messages that differ only in their figures count as one, shown by its first instance."""
    kinds = [_NUMBER.sub("#", message) for message in fits[column]]
    groups = fits.assign(kind=kinds).groupby(["estimator", "kind"], sort=False)
    table = groups.agg(
        reason=(column, "first"), count=(column, "size"), replication=("replication", "first")
    )
    table = table.droplevel("kind").reset_index()
    return table.sort_values("count", ascending=False, kind="stable", ignore_index=True)
