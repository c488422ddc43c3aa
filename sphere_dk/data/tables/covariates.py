"""A table of covariates, one row for each time, and its match to a series of maps."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import clean_values
from sphere_dk.data.formats import open_data
from sphere_dk.data.names import as_list, find_name, listing
from sphere_dk.data.read import naming
from sphere_dk.data.selection import iso_dates
from sphere_dk.data.tables.cells import holds_numbers, to_numbers

_DATE_NAME = re.compile(r"date|datum|time|month|period", re.IGNORECASE)
_PARTS = ("year", "month", "day")
# How much of an ISO date names its year, month, day, hour and second.
_PRECISIONS = (4, 7, 10, 13, 19)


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
            return self.values
        # A monthly map may be stamped on any day of its month: compare no finer than the maps differ.
        width = next((w for w in _PRECISIONS if len(set(dates.astype(f"U{w}"))) == count), _PRECISIONS[-1])
        dated = self.dates != ""
        keys = pd.Index(self.dates[dated].astype(f"U{width}"))
        if keys.has_duplicates:
            raise ValueError(
                f"{names} has several rows for {keys[keys.duplicated()][0]}, which is one map; average them first."
            )
        rows = keys.get_indexer(dates.astype(f"U{width}"))
        if (rows < 0).all():
            raise ValueError(
                f"{names} runs from {keys.min()} to {keys.max()} and the maps from {dates[0][:width]} to "
                f"{dates[-1][:width]}, with no date in common; check the files."
            )
        return np.where(rows[:, None] >= 0, self.values[dated][rows], np.nan)


def read_covariates(path: str | os.PathLike[str], columns: Any = (), missing: Any = None) -> Covariates:
    """The named columns of a table, or all its numeric ones.

    Dates come from a column of them in any usual spelling, or from columns ``year``, ``month`` and ``day``.
    """
    with naming(path), open_data(Path(path).expanduser(), None, None, {}, as_text=True) as frame:
        if not isinstance(frame, pd.DataFrame):
            raise ValueError("covariates are read from a table; save them as CSV.")
        headers = [str(name) for name in frame.columns]
        dates, used = _dates(frame.set_axis(headers, axis=1))
        names = [find_name(wanted, headers, "columns") for wanted in as_list(columns)]
        free = (name for name in headers if name not in used and name.strip())
        names = names or [name for name in free if holds_numbers(frame[name])]
        if not names:
            raise ValueError(f"none of {listing(headers)} holds a covariate; name one with columns=.")
        values = [clean_values(to_numbers(frame[name], missing), name, missing) for name in names]
        return Covariates(names, np.column_stack(values), dates)


def _dates(frame: pd.DataFrame) -> tuple[np.ndarray | None, list[str]]:
    """Each row's ISO date, empty if it has none, and the columns it came from."""
    lower = {name.strip().lower(): name for name in frame.columns}
    parts = [lower[part] for part in _PARTS if part in lower]
    for name in frame.columns:
        cells = frame[name].dropna().astype(str).str.strip()
        numeric = holds_numbers(frame[name])
        if _DATE_NAME.search(name) and len(cells) and cells.str.fullmatch(r"\d{4}(\d\d){0,2}").all():
            digits = frame[name].astype(str).str.strip().str.extract(r"(\d{4})(\d\d)?(\d\d)?")
            return _joined(digits[0], digits[1].fillna("1"), digits[2].fillna("1")), [name, *parts]
        spelled = cells.str.contains(r"\d[-/.]\d+[-/.]\d" + ("" if numeric else r"|\d{4}")).any()
        if spelled and (dates := iso_dates(frame[name])) is not None:
            return dates, [name, *parts]
    if "year" not in lower:
        return None, []
    return _joined(
        *(frame[lower[part]] if part in lower else pd.Series("1", frame.index) for part in _PARTS)
    ), parts


def _joined(year: pd.Series, month: pd.Series, day: pd.Series) -> np.ndarray | None:
    return iso_dates(year.astype(str) + "-" + month.astype(str) + "-" + day.astype(str))
