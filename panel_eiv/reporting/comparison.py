"""``compare``: fits side by side, in any format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panel_eiv.core.errors import SpecificationError, listing, suggest
from panel_eiv.core.files import PathLike, write_file
from panel_eiv.core.options import check_options
from panel_eiv.reporting.columns import Coefficient, Column, read_column
from panel_eiv.reporting.formats.delimited import to_csv
from panel_eiv.reporting.formats.excel import to_excel
from panel_eiv.reporting.formats.html import to_styled_html
from panel_eiv.reporting.formats.latex import to_latex
from panel_eiv.reporting.formats.markdown import to_markdown
from panel_eiv.reporting.formats.text import to_text
from panel_eiv.reporting.formats.word import to_word
from panel_eiv.reporting.side_by_side import side_by_side
from panel_eiv.reporting.style import Digits, ReportStyle, Statistic
from panel_eiv.reporting.table import Table
from panel_eiv.reporting.terms import base_term, ordered_terms


def compare(
    results: Mapping[str, Any],
    *,
    labels: Mapping[str, str] | None = None,
    digits: Digits | None = None,
    stars: bool = True,
    statistic: Statistic = "se",
    terms: Sequence[str] | None = None,
    title: str = "",
    notes: Sequence[str] = (),
) -> "Comparison":
    """Put fits side by side.

    ``results`` maps each column's heading to a panel_eiv, linearmodels or statsmodels result, or
    to the exception or reason of a fit that failed. ``labels`` renames variables. ``digits`` fixes
    the decimals, which otherwise follow the standard errors. ``statistic`` puts standard errors
    ("se") or t statistics ("t") beneath the estimates. ``terms`` picks and orders the rows.
    """
    given = {"labels": labels, "digits": digits, "stars": stars, "statistic": statistic}
    checked = check_options(compare, given | {"terms": terms, "title": title, "notes": notes})
    if not isinstance(results, Mapping) or not results:
        raise SpecificationError(
            "compare needs a mapping from each column's heading to its fit, "
            "as in compare({'OLS': first, 'CUMD': second})."
        )
    columns = [read_column(str(label), fit) for label, fit in results.items()]
    style = ReportStyle(**{key: checked[key] for key in given if checked[key] is not None})
    every = ordered_terms(term for column in columns for term in column.coefficients)
    kept = every if terms is None else _chosen(checked["terms"], every)
    if hidden := [term for term in every if term not in kept]:
        notes = [f"Estimated but not shown: {listing(hidden, most=4)}.", *notes]
    return Comparison(side_by_side(title, columns, style, notes, kept), tuple(columns))


def _chosen(wanted: Sequence[str], every: list[str]) -> list[str]:
    kept = []
    for name in wanted:
        found = [term for term in every if name in (term, base_term(term))]
        if not found:
            raise SpecificationError(f"No fit has the term '{name}'. {suggest(name, every)}")
        kept += found
    return list(dict.fromkeys(kept))


def tidy_records(column: Column) -> list[dict[str, Any]]:
    """A record for each term. A fit that failed has one, with no term."""
    facts = {
        "nobs": column.nobs,
        "n_clusters": column.n_clusters,
        "first_year": column.span[0] if column.span else None,
        "last_year": column.span[1] if column.span else None,
        "effects": column.effects,
        "cov_type": column.cov_type,
        "status": column.status,
        "converged": column.converged,
        "warnings": " ".join(column.warnings),
        "reason": column.failure,
    }
    return [
        {"estimator": column.label, "term": term, **coefficient._asdict(), **facts}
        for term, coefficient in (column.coefficients or {"": Coefficient(np.nan)}).items()
    ]


def _delivered(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_file(path, text)
    return text


@dataclass(frozen=True, repr=False)
class Comparison:
    """The table that ``compare`` makes. Text formats are returned, and written to ``path`` too."""

    _table: Table
    _columns: tuple[Column, ...]

    def to_text(self, path: PathLike | None = None) -> str:
        return _delivered(to_text(self._table), path)

    def to_latex(self, path: PathLike | None = None, *, label: str = "") -> str:
        """A table float that needs booktabs, dcolumn and graphicx. ``label`` is for ``\\ref``."""
        return _delivered(to_latex(self._table, label), path)

    def to_markdown(self, path: PathLike | None = None) -> str:
        return _delivered(to_markdown(self._table), path)

    def to_html(self, path: PathLike | None = None) -> str:
        return _delivered(to_styled_html(self._table), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """The table's layout with numbers at full precision, and no stars or parentheses."""
        return _delivered(to_csv(self._table), path)

    def to_excel(self, path: PathLike) -> None:
        write_file(path, to_excel({"comparison": self._table}))

    def to_word(self, path: PathLike) -> None:
        write_file(path, to_word([self._table]))

    def to_frame(self) -> pd.DataFrame:
        """The cells as printed. The notes are in ``attrs["notes"]``."""
        rows = self._table.rows
        frame = pd.DataFrame(
            [[str(cell) for cell in line.cells[1:]] for line in rows],
            index=[line.name or line.cells[0].text for line in rows],
            columns=[replace(heading, mark="").name for heading in self._table.headings[1:]],
        )
        frame.attrs["notes"] = list(self._table.notes)
        return frame

    def tidy(self) -> pd.DataFrame:
        """A row for each fit and term, at full precision, with each fit's status."""
        return pd.DataFrame([record for c in self._columns for record in tidy_records(c)])

    def __repr__(self) -> str:
        return self.to_text().rstrip("\n")

    def _repr_html_(self) -> str:
        return self.to_html()
