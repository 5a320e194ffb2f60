"""Figures of one table: a fit's details, or the panel's coverage."""

from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from panel_eiv.core.hypothesis import Z_95
from panel_eiv.reporting.columns import Column
from panel_eiv.reporting.figures.canvas import (
    GREY,
    HOLLOW_POINT,
    PALE,
    SOLID_POINT,
    legend,
    panels,
    plain,
    year_axis,
)
from panel_eiv.reporting.terms import term_label

Labels = Mapping[str, str]

_MOST_VARIABLES = 4
_LINE: dict[str, Any] = {"color": "black"}
_DASHED: dict[str, Any] = {"color": GREY, "linestyle": "--"}
_JOINED: dict[str, Any] = HOLLOW_POINT | {"linestyle": "-"}
_CHOSEN: dict[str, Any] = SOLID_POINT | {"markersize": 7}
_BAND: dict[str, Any] = {"color": PALE, "linewidth": 7}
_VARIANCE_PARTS: dict[str, tuple[str, dict[str, Any]]] = {
    "fitted": ("Fitted variance", _LINE),
    "sample": ("Sample variance", HOLLOW_POINT),
    "true_variance": ("Variance of the true value", _DASHED | {"marker": "s"}),
    "error_variance": ("Variance of the error", {"color": GREY, "linestyle": ":", "marker": "^"}),
    "covariance": ("Their covariance", {"color": GREY, "linestyle": "-.", "marker": "x"}),
}


def _term_panels(
    figure: Figure, frame: pd.DataFrame, labels: Labels, along: str
) -> Iterator[tuple[Axes, str, pd.DataFrame]]:
    parts = list(frame.groupby("term", sort=False))
    for axes, (term, part) in zip(panels(figure, len(parts), 2, 2.3), parts, strict=True):
        axes.set_title(plain(term_label(str(term), labels)))
        yield axes, str(term), part.sort_values(along)


def _zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=1)


def sup_wald_search(figure: Figure, frame: pd.DataFrame) -> None:
    (axes,) = panels(figure, 1, 1, 2.3)
    axes.plot(frame["year"], frame["stat"], **_JOINED)
    chosen = frame.nlargest(1, "stat")
    axes.plot(chosen["year"], chosen["stat"], **_CHOSEN)
    axes.set(xlabel="First year of the new regime", ylabel="Wald statistic")
    year_axis(axes, 15)
    legend(figure, [("Candidate", HOLLOW_POINT), ("Chosen", _CHOSEN)])


def bic_search(figure: Figure, frame: pd.DataFrame) -> None:
    (axes,) = panels(figure, 1, 1, 2.3)
    usable = frame[frame["converged"] & frame["bic"].notna()]
    searched = frame["break_year"].dropna().unique()
    best = usable.groupby("break_year")["bic"].min().reindex(np.sort(searched))
    axes.plot(best.index, best, **_JOINED)
    keys = [("Best model with that break", _JOINED)]
    unbroken = usable[usable["break_year"].isna() & ~usable["breaks"].map(str).str.contains(r"\d")]
    if len(unbroken):
        axes.axhline(unbroken["bic"].min(), **_DASHED)
        keys.append(("No break (chosen)" if unbroken["chosen"].any() else "No break", _DASHED))
    chosen = usable[usable["chosen"]].dropna(subset="break_year")
    if len(chosen):
        axes.plot(chosen["break_year"], chosen["bic"], **_CHOSEN)
        keys.append(("Chosen", _CHOSEN))
    if len(lost := best.index[best.isna()]):
        where = axes.get_xaxis_transform()
        axes.plot(lost, [0.03] * len(lost), "kx", transform=where)
        keys.append(("Not converged", SOLID_POINT | {"marker": "x"}))
    axes.set(xlabel="First year of the new regime", ylabel="BIC (lower is better)")
    year_axis(axes, 15)
    legend(figure, keys)


def profile(figure: Figure, frame: pd.DataFrame, column: Column, labels: Labels) -> None:
    for axes, term, part in _term_panels(figure, frame, labels, "value"):
        axes.plot(part["value"], part["objective"], **_LINE, marker=".")
        if found := column.coefficients.get(term):
            axes.axvline(found.estimate, **_DASHED)
        axes.set(xlabel="Coefficient", ylabel="Lowest objective")
    legend(figure, [("Profile", _LINE | {"marker": "."}), ("Estimate", _DASHED)])


def variance_decomposition(figure: Figure, frame: pd.DataFrame, labels: Labels) -> None:
    for axes, _, part in _term_panels(figure, frame, labels, "year"):
        for name, (_, look) in _VARIANCE_PARTS.items():
            axes.plot(part["year"], part[name], **look)
        _zero_line(axes)
        year_axis(axes, 8)
    legend(figure, list(_VARIANCE_PARTS.values()))


def covariances(figure: Figure, frame: pd.DataFrame, labels: Labels, lag: int) -> None:
    """Hayakawa and Yamagata's Figures 1 to 3."""
    sides = {
        f"{a}_{part}": f"{b}_{part}"
        for a, b in (("row", "column"), ("column", "row"))
        for part in ("variable", "year")
    }
    # The table may hold one triangle of the matrix only.
    both = pd.concat([frame, frame.rename(columns=sides)]).drop_duplicates(list(sides))
    lagged = both[both["row_year"] - both["column_year"] == lag].sort_values("row_year")
    names = list(dict.fromkeys(both["row_variable"]))[:_MOST_VARIABLES]
    pairs = list(product(names, repeat=2) if lag else combinations_with_replacement(names, 2))
    for axes, (a, b) in zip(panels(figure, len(pairs), 3, 1.6), pairs, strict=True):
        part = lagged[(lagged["row_variable"] == a) & (lagged["column_variable"] == b)]
        axes.plot(part["row_year"], part["fitted"], **_LINE, marker="_" if len(part) == 1 else "")
        axes.plot(part["row_year"], part["sample"], **HOLLOW_POINT, markersize=3.2)
        first, second = term_label(a, labels), term_label(b, labels)
        if lag:
            title = f"Cov({first}, {second}\xa0at\xa0t−{lag})"
        else:
            title = f"Var({first})" if a == b else f"Cov({first}, {second})"
        axes.set_title(plain(title, 31), size=9)
        year_axis(axes, 4)
    legend(figure, [("Sample", HOLLOW_POINT), ("Fitted", _LINE)])


def nonnormality(figure: Figure, frame: pd.DataFrame, labels: Labels) -> None:
    named = {
        f"{name} ({shape})": f"{label} ({shape})"
        for name, label in labels.items()
        for shape in ("skewness", "kurtosis")
    }
    for axes, _, part in _term_panels(figure, frame, named, "frequency"):
        axes.fill_between(part["frequency"], part["lower"], part["upper"], color=PALE, linewidth=0)
        axes.plot(part["frequency"], part["value"], **_LINE)
        _zero_line(axes)
        axes.set(xlabel="Frequency (per standard deviation)", ylabel="Departure from normality")
    legend(figure, [("Estimate", _LINE), ("95% pointwise band", _BAND)])


def reliability(figure: Figure, frame: pd.DataFrame, labels: Labels) -> None:
    for axes, _, part in _term_panels(figure, frame, labels, "reliability"):
        along, estimate, half = part["reliability"], part["estimate"], Z_95 * part["std_error"]
        axes.fill_between(along, estimate - half, estimate + half, color=PALE, linewidth=0)
        axes.plot(along, estimate, **_LINE)
        _zero_line(axes)
        axes.set(xlabel="Assumed reliability", ylabel="Coefficient")
    legend(figure, [("Estimate", _LINE), ("95% interval", _BAND)])


def missing_data(figure: Figure, coverage: pd.DataFrame) -> None:
    years, firms = coverage.index.to_numpy(dtype=int), coverage.to_numpy(dtype=float)
    counts, overlap = panels(figure, 2, 2, 2.2)
    counts.bar(years, np.diag(firms), color=GREY, width=0.7)
    counts.set_title("Firms observed in each year")
    every = np.arange(years.min(), years.max() + 1)
    filled = np.zeros((len(every), len(every)))
    filled[np.ix_(years - every[0], years - every[0])] = firms
    mesh = overlap.pcolormesh(every, every, filled, cmap="Greys", vmin=0, shading="nearest")
    overlap.set_title("Firms observed in both years")
    overlap.locator_params(axis="y", integer=True)
    figure.colorbar(mesh, ax=overlap).ax.tick_params(labelsize=8.5)
    for axes in (counts, overlap):
        year_axis(axes, 5)
