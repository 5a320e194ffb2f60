"""A panel that knows where it came from and which rows it lost on the way."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panel_eiv.core.arrays import Array, Codes, earlier_values
from panel_eiv.core.errors import DataError
from panel_eiv.core.panel import Panel, Rows, lag_positions

FORMAT_VERSION = 1


class Stage(NamedTuple):
    """What is left after a rule."""

    rule: str
    rows_left: int
    firms_left: int


class BuiltPanel(Panel):
    """A Panel with its ``attrition`` table, ``notes`` on what was done, and ``metadata``.

    ``history`` holds the rows as they were before any was dropped for a sample, so that a later
    rule can still look back to a year that the sample no longer has.
    """

    def __init__(
        self, frame: pd.DataFrame, entity: str | None = None, time: str | None = None
    ) -> None:
        super().__init__(frame, entity, time)
        self.history = self.frame
        self.stages: tuple[Stage, ...] = (self._stage("rows read"),)
        self.notes: tuple[str, ...] = ()
        self.source_paths: tuple[Path, ...] = ()
        self.metadata: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "definitions": {},
            "zero_if_missing": [],
            "samples": [],
            "sources": [],
        }

    @property
    def attrition(self) -> pd.DataFrame:
        """A row for each rule: the rows and firms that it dropped, and those left after it."""
        table = pd.DataFrame(self.stages)
        for position, unit in enumerate(("rows", "firms"), start=1):
            left = table[f"{unit}_left"]
            table.insert(position, f"{unit}_dropped", left.shift(fill_value=left[0]) - left)
        return table

    def where(self, keep: ArrayLike, rule: str = "selected rows") -> Self:
        """The rows where ``keep`` is true; the attrition table lists the rest under ``rule``."""
        part = super().where(keep)
        part.stages = (*self.stages, part._stage(rule))
        return part

    def note(self, *notes: str) -> None:
        self.notes = tuple(dict.fromkeys((*self.notes, *notes)))

    def _stage(self, rule: str) -> Stage:
        return Stage(rule, len(self), self.frame[self.entity].nunique())


def as_built(panel: Panel | pd.DataFrame) -> BuiltPanel:
    if isinstance(panel, BuiltPanel):
        return panel
    checked = Rows(panel).require_panel("This")
    return BuiltPanel(checked.frame, checked.entity, checked.time)


class MoneyRows(Rows):
    """Rows whose lags do not cross a change of the reporting currency, ``curcd``."""

    def __init__(self, data: Panel) -> None:
        super().__init__(data)
        self._earlier: dict[int, Codes] = {}

    def lag(self, values: Array, years: int) -> Array:
        if years not in self._earlier:
            self._earlier[years] = self._comparable_rows(years)
        return earlier_values(values, self._earlier[years])

    def _comparable_rows(self, years: int) -> Codes:
        position = lag_positions(*self._keys, years)
        if "curcd" not in self.frame:
            return position
        currency = pd.factorize(self.frame["curcd"])[0]
        known = (currency >= 0) & (currency[position] >= 0)
        return np.where(known & (currency != currency[position]), -1, position)


def with_history(panel: BuiltPanel, columns: Sequence[str]) -> tuple[MoneyRows, np.ndarray]:
    """The panel's rows among those that it has dropped, and the positions of its own."""
    keys = [panel.entity, panel.time]
    past = panel.history
    position = pd.MultiIndex.from_frame(past[keys]).get_indexer(
        pd.MultiIndex.from_frame(panel.frame[keys])
    )
    if (position < 0).any():
        raise DataError("The panel's firms or years were edited. Make a new Panel of its frame.")
    whole = Panel.__new__(Panel)
    whole.entity, whole.time = keys
    whole.frame = past[[*keys, *(["curcd"] if "curcd" in past else [])]].copy()
    for name in columns:
        current = Rows(panel).column(name)
        values = np.full(len(past), np.nan)
        if name in past and past[name].dtype.kind in "biuf":
            before = past[name].to_numpy(dtype=float, na_value=np.nan, copy=True)
            # The past of a column that the user has since changed would be in other units.
            if np.array_equal(before[position], current, equal_nan=True):
                values = before
        values[position] = current
        if name not in keys:
            whole.frame[name] = values
    return MoneyRows(whole), position


def replace_column(panel: BuiltPanel, name: str, values: Array) -> None:
    """Change some of a column's values, in the panel's history too."""
    rows, position = with_history(panel, [name])
    whole = rows.column(name).copy()
    whole[position] = values
    panel.frame = panel.frame.assign(**{name: values})
    panel.history = panel.history.assign(**{name: whole})
