"""Which labels a ``select=`` entry picks: by date, number or text."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.names import NothingFound, listing

_ISO = re.compile(
    r"(-?\d{4}|-?\d{5,}(?=-))(?:[-/.](\d\d?)(?:[-/.](\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?)?)?"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
# A label stored as float32 matches its decimal spelling this closely.
_FLOAT32_TOLERANCE = 2e-7


def as_selection(select: Any) -> dict[str, Any]:
    """The ``select=`` option as a plain dict."""
    if select is not None and not isinstance(select, Mapping):
        raise ValueError(f"select= takes names and values, such as select={{level:850}}, not {select!r}.")
    return {str(name): wanted for name, wanted in (select or {}).items()}


def pick(name: str, wanted: Any, labels: np.ndarray, dates: np.ndarray | None = None) -> np.ndarray:
    """Mask of the labels that equal ``wanted``, or whose ISO ``dates`` fall in that year, month or day."""
    if dates is not None and (period := date_prefix(wanted)):
        found = compared(dates, period) == 0
        if found.any():
            return found
    if labels.dtype.kind in "fiu":
        tolerance = _FLOAT32_TOLERANCE if labels.dtype == np.float32 else 1e-12
        number = pd.to_numeric(str(wanted), errors="coerce")
        found = np.isclose(labels.astype(np.float64), number, rtol=tolerance, atol=0)
    else:
        text = pd.Series(labels.astype(str)).str.strip()
        found = (text == str(wanted)).to_numpy()
        if not found.any() and isinstance(wanted, int | float):
            found = (pd.to_numeric(text.str.replace(",", "."), errors="coerce") == wanted).to_numpy()
    if not found.any():
        raise NothingFound(f"{name} has no {str(wanted)!r}; select= can take {choices(labels, dates)}.")
    return found


def date_parts(dates: np.ndarray) -> np.ndarray:
    """ISO dates as ``(n, 6)`` numbers, year to second, NaN where there are none.

    Dates are ordered by these: as text, the year 10000 comes before 9999, and -0001 before -0002.
    """
    unique, rows = np.unique(dates, return_inverse=True)
    parts = np.full((len(unique), 6), np.nan)
    for row, date in zip(parts, unique, strict=True):
        numbers = re.findall(r"^-\d+|\d+", date)[:6]
        row[: len(numbers)] = numbers
    return parts[rows]


def compared(dates: np.ndarray, period: str) -> np.ndarray:
    """-1, 0 or 1 for ISO dates before, within or after a ``date_prefix``; NaN for empty ones."""
    wanted = date_parts(np.array([period]))[0]
    signs = np.sign(date_parts(dates) - wanted)[:, ~np.isnan(wanted)]
    return signs[np.arange(len(signs)), (signs != 0).argmax(1)]


def choices(labels: np.ndarray, dates: np.ndarray | None) -> str:
    """A few of the labels, spelled as ``select=`` takes them."""
    shown = pd.unique((labels if dates is None else dates).astype(str))
    # A day alone would match that day's later steps too.
    midnight = "T00:00:00" * (len({label.partition("T")[0] for label in shown}) == len(shown))
    return listing((label.removesuffix(midnight) for label in shown), most=6)


def iso_dates(column: pd.Series) -> np.ndarray | None:
    """A column of dates in any usual spelling as ISO text, empty where missing; None if it holds none."""
    codes, unique = pd.factorize(column.astype(str).where(column.notna(), "").str.strip())
    cells = list(unique)
    year_last = [found for cell in cells if (found := _YEAR_LAST.fullmatch(cell))]
    day_first = any(int(found[1]) > 12 or found[2] == "." for found in year_last)
    month_first = [found[0] for found in year_last if int(found[3]) > 12]
    if month_first and (others := [found[0] for found in year_last if int(found[1]) > 12]):
        raise ValueError(
            f"{column.name!r} holds both {others[0]!r} and {month_first[0]!r}, day first and month first; "
            "save dates as YYYY-MM-DD."
        )
    day_first = day_first and not month_first
    if not day_first and not month_first:
        for found in year_last:
            if int(found[1]) != int(found[3]):
                raise ValueError(
                    f"{column.name!r} holds {found[0]!r}, which could be day or month first; "
                    "save dates as YYYY-MM-DD, or give select= the date as the file spells it."
                )
    # The calendar's order is the same for the whole column, but dayfirst would also turn ISO dates round.
    spelled = [
        f"{found[3]}/{found[1]}/{found[4]}{found[5]}"
        if day_first and (found := _YEAR_LAST.fullmatch(c))
        else c
        for c in cells
    ]
    dates = pd.to_datetime(pd.Series(spelled, dtype=object), format="mixed", errors="coerce", utc=True)
    if dates.isna().all():
        return None
    return dates.dt.strftime("%Y-%m-%dT%H:%M:%S").fillna("").to_numpy(dtype=str)[codes]


def is_date(wanted: Any) -> bool:
    """Whether ``wanted`` can name a year, a month, a day or a moment."""
    return date_prefix(wanted) is not None


def date_prefix(wanted: Any) -> str | None:
    """The start that ISO dates within ``wanted`` share. Plain text, so it serves every calendar."""
    text = re.sub(r"(:\d\d)(\.0+)?(Z|\+00:00)?$", r"\1", str(wanted).strip())
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    # 1970.5 is a number, not May.
    if (found := _ISO.fullmatch(text)) and text.count(".") != 1:
        parts = [part.zfill(2) for part in found.groups() if part]
        return "".join(mark + part for mark, part in zip(("", "-", "-", "T", ":", ":"), parts, strict=False))
    if _MONTH.search(text) and re.search(r"\d{4}", text):
        date = pd.to_datetime(text, errors="coerce")
        if not pd.isna(date):
            return date.isoformat()[: {1: 7, 2: 10}.get(len(re.findall(r"\d+", text)), 19)]
    return None
