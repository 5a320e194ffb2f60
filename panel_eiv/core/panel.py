"""A long table of firm-years with unique keys."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panel_eiv.core.arrays import Array, Codes, earlier_values, renumbered
from panel_eiv.core.columns import numeric_column, require_columns
from panel_eiv.core.errors import DataError, counted, listing


class Panel:
    """Firm-years, sorted by firm and year.

    ``entity`` and ``time`` name columns or index levels; they may be left out when the frame has an
    (entity, time) MultiIndex. Periods are whole numbers one apart; dates stand for their year.
    ``frame`` is a copy with both keys as columns. Build a new Panel to change its keys.
    """

    def __init__(
        self, frame: pd.DataFrame, entity: str | None = None, time: str | None = None
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"A Panel is made from a pandas DataFrame, not from {type(frame).__name__}. "
                "For a file, use read_panel() or build_panel()."
            )
        frame, self.entity, self.time = _keys_as_columns(frame, entity, time)
        if frame.empty:
            raise DataError("The panel has no rows. Check the input and the sample rules.")
        frame = frame.reset_index(drop=True)
        for key in (self.entity, self.time):
            _require_present(frame, key)
        frame[self.time] = _whole_periods(frame, self.time)
        frame[self.entity] = _plain_labels(frame[self.entity])
        _require_unique(frame, self.entity, self.time)
        self.frame = frame.sort_values([self.entity, self.time], ignore_index=True)

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        years = self.periods
        return (
            f"<Panel: {counted(len(self), 'row')}, {counted(len(self.entities), 'firm')}, "
            f"{years[0]}-{years[-1]}; columns {listing(self.frame.columns, most=12)}>"
        )

    @property
    def entities(self) -> pd.Index:
        """The firms, sorted."""
        return pd.Index(self.frame[self.entity].unique(), name=self.entity)

    @property
    def periods(self) -> list[int]:
        """The years that have a row, sorted."""
        return [int(period) for period in np.unique(self.frame[self.time])]

    def where(self, keep: ArrayLike) -> Self:
        """The rows where ``keep``, one Boolean for each row of ``frame``, is true."""
        if isinstance(keep, pd.Series) and len(keep) == len(self):
            keep = keep.reindex(self.frame.index)
        mask = np.asarray(keep)
        if mask.dtype != bool or mask.shape != (len(self),):
            raise DataError(
                "where() needs one True or False for each row of the panel's own frame, "
                "such as panel.where(panel.frame['size'] > 100)."
            )
        if not mask.any():
            raise DataError("The selection leaves no rows. Widen it.")
        part = copy(self)
        part.frame = self.frame[mask].reset_index(drop=True)
        return part

    def between(self, first: int, last: int) -> Self:
        """The years from ``first`` to ``last``, both included."""
        keep = self.frame[self.time].between(first, last)
        if not keep.any():
            raise DataError(
                f"The panel has no rows in {first}-{last}. "
                f"Choose years within {self.periods[0]}-{self.periods[-1]}."
            )
        return self.where(keep)


class Rows:
    """One view of a Panel or a plain DataFrame: numeric columns, lags by key, and places."""

    def __init__(self, data: Panel | pd.DataFrame) -> None:
        if isinstance(data, pd.DataFrame) and data.index.nlevels == 2:
            data = Panel(data)
        if not isinstance(data, Panel | pd.DataFrame):
            raise DataError(
                f"The data must be a Panel or a DataFrame, not {type(data).__name__}. "
                "For a file, use read_panel() or build_panel()."
            )
        self.panel = data if isinstance(data, Panel) else None
        self.frame: pd.DataFrame = data.frame if isinstance(data, Panel) else data

    def require_panel(self, purpose: str) -> Panel:
        if self.panel is None:
            raise needs_panel(purpose)
        return self.panel

    def place(self, row: int) -> str:
        if self.panel is None:
            return f"row {self.frame.index[row]}"
        keys = (self.panel.entity, self.panel.time)
        return ", ".join(f"{key} {self.frame[key].iloc[row]}" for key in keys)

    def column(self, name: str) -> Array:
        return numeric_column(self.frame, name, self.place)

    def lag(self, values: Array, years: int) -> Array:
        """Each row's value ``years`` earlier in the same firm; missing where there is none."""
        return earlier_values(values, lag_positions(*self._keys, years))

    @cached_property
    def _keys(self) -> tuple[Codes, Codes]:
        panel = self.require_panel("lag()")
        return pd.factorize(self.frame[panel.entity])[0], self.frame[panel.time].to_numpy()


def lag_positions(entity: Codes, time: Codes, years: int) -> Codes:
    """Each row's same-firm row ``years`` earlier, or -1 where there is none."""
    period, periods = renumbered(time)
    earlier = pd.Index(periods).get_indexer(periods - years)[period]
    keys, wanted = entity * len(periods) + period, entity * len(periods) + earlier
    order = np.argsort(keys, kind="stable")  # linear in the rows, as a panel's are sorted already
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where((earlier >= 0) & (keys[found] == wanted), found, -1)


def needs_panel(purpose: str) -> DataError:
    return DataError(
        f"{purpose} needs to know firms and years. "
        "Pass Panel(frame, entity=..., time=...) in place of the DataFrame."
    )


def _keys_as_columns(
    frame: pd.DataFrame, entity: str | None, time: str | None
) -> tuple[pd.DataFrame, str, str]:
    if frame.index.nlevels == 2 and (entity is None or time is None):
        levels = [frame.index.names[0] or "entity", frame.index.names[1] or "time"]
        frame = frame.rename_axis(levels)
        unclaimed = (level for level in levels if level not in (entity, time))
        entity, time = entity or next(unclaimed), time or next(unclaimed)
    if entity is None or time is None or entity == time:
        raise DataError(
            "Name two different columns for the firm and the year, as in "
            "Panel(frame, entity='gvkey', time='fyear')."
        )
    in_index = [key for key in (entity, time) if key in frame.index.names and key not in frame]
    if in_index:
        frame = frame.reset_index(level=in_index)
    require_columns(frame, [entity, time])
    return frame, entity, time


def _require_present(frame: pd.DataFrame, key: str) -> None:
    absent = np.flatnonzero(frame[key].isna())
    if len(absent):
        raise DataError(
            f"Column {key!r} identifies the rows, but is empty in {counted(len(absent), 'row')}, "
            f"first in data row {absent[0] + 1}. Fill in or remove those rows."
        )


def _whole_periods(frame: pd.DataFrame, time: str) -> Sequence[int]:
    column = frame[time]
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.year.astype("int64")
    values = pd.to_numeric(column.astype(object) if column.dtype.kind == "O" else column, "coerce")
    periods = values.to_numpy(dtype=float, na_value=np.nan)
    broken = np.flatnonzero((periods != np.round(periods)) | (np.abs(periods) > 2**53))
    if len(broken):
        raise DataError(
            f"Column {time!r} must hold whole years, but does not in {counted(len(broken), 'row')}"
            f", first '{column.iloc[broken[0]]}' in data row {broken[0] + 1}. Correct those rows, "
            "or name another column as the time."
        )
    return values.astype("int64")


def _plain_labels(column: pd.Series) -> pd.Series:
    """One spelling for each firm, so that results from two files line up by label."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < 2**53:
        return column.astype("int64")
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        return column.astype(str)
    return column


def _require_unique(frame: pd.DataFrame, entity: str, time: str) -> None:
    repeated = frame.loc[frame.duplicated([entity, time]), [entity, time]].drop_duplicates()
    if len(repeated):
        places = (f"{entity} {firm} in {year}" for firm, year in repeated.head(3).to_numpy())
        raise DataError(
            f"The data has {counted(len(repeated), 'duplicate firm-year')}, first "
            f"{listing(places)}. Keep one row for each {entity} and {time}."
        )
