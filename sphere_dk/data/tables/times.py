"""A column as the times of its rows, or as the names of their groups."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import clean_values
from sphere_dk.data.names import as_list
from sphere_dk.data.selection import iso_dates
from sphere_dk.data.tables.cells import MISSING_WORDS, holds_numbers, is_missing, to_numbers
from sphere_dk.inference.times import Times, as_times, from_text

_TIME_NAME = re.compile(r"(date|datum|time|datetime|timestamp|day|month|year)s?", re.IGNORECASE)
# What pandas may be trusted with. From less, such as "12:30" or "May", it would make up the rest.
_WHOLE_DATE = r"\d[-/.]\d+[-/.]\d|\d[ -]?[^\W\d_]{3,}[ .,-]*\d|[^\W\d_]{3}.*\d{4}|^\d{8}T\d"
_COMPACT = r"(1[5-9]\d\d|2[0-4]\d\d)(0[1-9]|1[0-2])(\d\d)?"
# Enough cells to tell numbers from dates.
_SAMPLE = 200
# With this share of rows at a site that came before, a table is a series.
_REPEATED = 0.2


def column_times(
    column: pd.Series, missing: Any = None, decimal: str | None = None, calendar: str | None = None
) -> Times:
    """Dates, or plain numbers unless all are like 20050301. A cell that is neither is refused by its row."""
    codes, unique = pd.factorize(column, use_na_sentinel=False)
    # Each value once, labelled with the first row that holds it.
    cells = pd.Series(unique, column.index[np.unique(codes, return_index=True)[1]], name=column.name)
    known = cells.dropna()
    if cells.dtype.kind in "Mm" or (len(known) and hasattr(known.iloc[0], "strftime")):
        return as_times(column, calendar)
    if not holds_numbers(known[:_SAMPLE]) or known[:1].astype(str).str.contains(_WHOLE_DATE).any():
        return _spelled(cells, missing, calendar)[codes]
    numbers = Times(clean_values(to_numbers(cells, missing, decimal), str(column.name), missing))
    if all(re.fullmatch(_COMPACT, f"{number:.12g}") for number in numbers.values if not np.isnan(number)):
        text = [re.sub(_COMPACT, r"\1-\2-\3", label).rstrip("-") for label in numbers.labels()]
        return _spelled(pd.Series(text, cells.index, name=column.name), None, calendar)[codes]
    return numbers[codes]


def group_names(column: Any) -> np.ndarray:
    """Ids as shared strings, empty where missing. ``7`` and ``7.0`` are one id."""
    codes, unique = pd.factorize(column)
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in unique)
    names = [label.strip().removesuffix(".0") for label in text]
    return np.array([*("" if name.lower() in MISSING_WORDS else name for name in names), ""], object)[codes]


def unused_dates(frame: pd.DataFrame, lon: np.ndarray, lat: np.ndarray, taken: Collection[str]) -> str | None:
    """The column that looks like the dates of a table whose sites repeat, if there is one."""
    for name, column in frame.items():
        dates = column.dtype.kind not in "fiub" and column[:5].astype(str).str.contains(_WHOLE_DATE).all()
        if name not in taken and (dates or _TIME_NAME.fullmatch(str(name))) and column.nunique() > 1:
            return str(name) if pd.Series(lon + 1j * lat).duplicated().mean() >= _REPEATED else None
    return None


def _spelled(cells: pd.Series, missing: Any, calendar: str | None) -> Times:
    text = cells.astype(str).where(cells.notna(), "").str.strip().str.lstrip("'")
    text = text.where(~text.isin([str(code) for code in as_list(missing)]), "")
    times = from_text(text, calendar)
    rest = np.flatnonzero(np.isnan(times.values))
    rest = rest[~is_missing(text.iloc[rest])]
    others = text.iloc[rest]
    # pandas would read the slip 2005-13-01 as the 13th of January.
    slips = others.str.contains(r"^\d{4}[-/.](?:1[3-9]|[2-9]\d)")
    if (dates := iso_dates(others.where(others.str.contains(_WHOLE_DATE) & ~slips))) is not None:
        times.values[rest] = from_text(dates, calendar).values
    if len(unread := others[np.isnan(times.values[rest])]):
        cell = unread.iloc[0][:40]
        raise ValueError(
            f"row {unread.index[0]} of {cells.name!r} holds {cell!r}, which is not a date; write it as "
            f"YYYY-MM-DD, drop it with missing={cell!r}, or choose another column with time=."
        )
    return times
