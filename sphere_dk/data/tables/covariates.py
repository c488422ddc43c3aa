"""A table of covariates, one row for each time, and its match to a series of maps."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import clean_values
from sphere_dk.data.dates.parts import date_columns, joined_times
from sphere_dk.data.formats import open_data
from sphere_dk.data.names import as_list, find_name, listing, naming
from sphere_dk.data.options import Options
from sphere_dk.data.selection import in_order
from sphere_dk.data.tables.cells import holds_numbers, to_numbers
from sphere_dk.data.tables.shapes import melted, month_headers
from sphere_dk.inference.times import from_elapsed

# Where ISO text to the second is cut to leave its year, month, day, hour and second.
_PRECISIONS = (-15, -12, -9, -6, None)
# Without a name that says so, numbers in this range are taken for years.
_YEARS = (1500, 2500)
_HEADLESS = (("year", _YEARS[1]), ("month", 12), ("day", 31))


@dataclass(frozen=True, eq=False)
class Covariates:
    """``values`` ``(rows, p)`` under their ``names``, and each row's ISO date if the table has dates."""

    names: list[str]
    values: np.ndarray
    dates: np.ndarray | None

    def matched(self, dates: np.ndarray | None, count: int) -> np.ndarray:
        """``(count, p)``: a row for each map, NaN where there is none. By date if both have dates, else by row."""
        names = listing(self.names)
        if dates is None or self.dates is None:
            if len(self.values) != count:
                lacking = "the maps' times do not decode" if dates is None else "the table has no dates"
                raise ValueError(
                    f"{len(self.values)} rows of {names} cannot be matched to {count} maps, since {lacking}; "
                    "give one row for each map, or dates to both."
                )
            if self.dates is None:
                return self.values
            return self.values[in_order(self.dates)]  # as the maps are, earliest first
        rows = self._rows(dates)
        return np.where(rows[:, None] >= 0, self.values[rows], np.nan)

    def spaced(self, dates: np.ndarray | None, steps: np.ndarray, before: int) -> np.ndarray:
        """A row for each step in time from ``-before`` to the last of the maps' ``steps``, NaN if unknown.

        A dated table that keeps the maps' pace also supplies the steps that have no map.
        """
        spread = np.full((before + steps[-1] + 1, len(self.names)), np.nan)
        spread[before + steps] = self.matched(dates, len(steps))
        if dates is None or self.dates is None:
            return spread
        from sphere_dk.data.arrays.times import time_steps

        order = np.flatnonzero(self.dates != "")
        order = order[in_order(self.dates[order])]
        own = np.zeros(len(self.dates), dtype=int)
        own[order] = time_steps(self.dates[order])
        rows = self._rows(dates)
        offsets = np.unique((steps - own[rows])[rows >= 0])
        if len(offsets) == 1:
            places = before + offsets[0] + own[order]
            inside = (places >= 0) & (places < len(spread))
            spread[places[inside]] = self.values[order[inside]]
        return spread

    def _rows(self, dates: np.ndarray) -> np.ndarray:
        """The row of each of the maps' dates, or -1."""
        assert self.dates is not None
        names = listing(self.names)
        # A monthly map may be stamped on any day of its month: compare no finer than the maps differ.
        depth = next((depth for depth in _PRECISIONS if len(set(_cut(dates, depth))) == len(dates)), None)
        dated = self.dates != ""
        keys = pd.Index(_cut(self.dates[dated], depth))
        if keys.has_duplicates:
            raise ValueError(
                f"{names} has several rows for {keys[keys.duplicated()][0]}, which is one map; average them first."
            )
        wanted = _cut(dates, depth)
        rows = keys.get_indexer(wanted)
        if (rows < 0).all():
            first, last = keys[in_order(self.dates[dated])[[0, -1]]]
            raise ValueError(
                f"{names} runs from {first} to {last} and the maps from {wanted[0]} to {wanted[-1]}, "
                "with no date in common; check the files."
            )
        return np.where(rows >= 0, np.flatnonzero(dated)[rows], -1)


def read_covariates(
    path: str | os.PathLike[str], columns: Any = (), missing: Any = None, date_format: str | None = None
) -> Covariates:
    """The named columns of a table, or all its numeric ones; or likewise a NetCDF file's series in time.

    Dates come from a column of them in any usual spelling, or from columns of the year, month and day. A year
    with twelve columns of months is one covariate, named after the file unless ``columns`` names it.
    """
    with naming(path), open_data(Path(path).expanduser(), Options(), as_text=True) as frame:
        wanted = as_list(columns)
        if not isinstance(frame, pd.DataFrame):
            from sphere_dk.data.arrays.indices import indices_of

            return Covariates(*indices_of(frame, wanted, missing))
        frame = _one_row_a_month(frame.rename(columns=str), str(wanted[0]) if wanted else Path(path).stem)
        headers = list(frame.columns)
        dates, used = _row_dates(frame, date_format)
        names = [find_name(name, headers, "columns") for name in wanted]
        free = (name for name in headers if name not in used and name.strip())
        names = names or [name for name in free if holds_numbers(frame[name])]
        if not names:
            raise ValueError(f"none of {listing(headers)} holds a covariate; name one with columns=.")
        values = [clean_values(to_numbers(frame[name], missing), name, missing) for name in names]
        return Covariates(names, np.column_stack(values), dates)


def _one_row_a_month(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The table with names for a year and its parts if it has no header, and twelve months as twelve rows."""
    headless = list(frame.columns) == [str(at + 1) for at in range(frame.shape[1])]
    if headless and frame.shape[1] in (13, 14):
        frame = frame.iloc[:, :13].set_axis(["0", *frame.columns[:12]], axis=1)
    first = frame.columns[0]
    years = pd.to_numeric(frame[first], errors="coerce").isin(range(*_YEARS)).all()
    if months := month_headers(frame) if "0" in frame or not headless else []:
        year = next((way[0] for way in date_columns(frame.drop(columns=months))), first)
        if year not in months and (years or year != first):
            return melted(frame[[year, *months]].rename(columns={year: "year"}), months, "month", name)
    for key, (part, most) in zip(frame.columns[:-1] if headless and years else (), _HEADLESS, strict=False):
        if not pd.to_numeric(frame[key], errors="coerce").isin(range(1, most + 1)).all():
            break
        frame = frame.rename(columns={key: part})
    return frame


def _row_dates(frame: pd.DataFrame, form: str | None) -> tuple[np.ndarray | None, list[str]]:
    """Each row's ISO date, empty if it has none, and the columns that date the table."""
    sure = date_columns(frame)
    for way in date_columns(frame, plain=True):
        columns = [frame[name] for name in way]
        try:
            times = joined_times(columns, Options(date_format=form))
        except ValueError:
            # An index from a climate model may have a 30th of February.
            times = joined_times(columns, Options(date_format=form, calendar="360_day"))
        if times.calendar is None and (way in sure or _YEARS[0] <= np.median(times.values) <= _YEARS[1]):
            # A decimal year marks its month's start or middle; 1990.08 is February, though a little short.
            times = from_elapsed(np.floor(12 * times.values + 0.1) - 12 * 1970, "months since 1970-01-01")
        if times.calendar:
            return np.array(times.labels(full=True)), [name for each in (way, *sure) for name in each]
    return None, []


def _cut(dates: np.ndarray, depth: int | None) -> list[str]:
    return [date[:depth] for date in dates.tolist()]
