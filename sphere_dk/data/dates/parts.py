"""Which columns date a table, and dates that are split over several."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import is_code
from sphere_dk.data.dates.columns import DATE_NAME, are_dates, clock_seconds, column_times, date_text
from sphere_dk.data.dates.spelling import MONTHS, last_year, readings
from sphere_dk.data.names import listing, split_units
from sphere_dk.data.options import Options
from sphere_dk.inference.times import Times, calendar_name, dated, from_elapsed, from_text

_PARTS = {
    "year": "year|years|yr|yyyy|yy|jahr|año|ano|année|annee|anno",
    "month": "month|mon|mo|mm|mn|mth|monat|mes|mois|mese|seas|season",
    "day": "day|dy|dd|da|tag|día|dia|jour|doy|yday|jday|day.?of.?year|julian.?day",
    "hour": "hour|hr|hh|hhmm|((utc|gmt|local).?)?time(.?(utc|gmt|local))?|(uhr)?zeit|stunde|hora|heure",
    "minute": "minute|minutes|min|mi|mm|mn",
    "second": "second|seconds|sec|ss",
}
# Their numbers would pass for those of months or of days.
_NO_PARTS = re.compile(r"week|woche|semaine|semana|quart|trimest|de[ck]ad|pentad|^(wk|qtr|q)$", re.IGNORECASE)
# A running season such as DJF is dated by its middle month.
_SEASONS = tuple("djfmamjjasondj"[at : at + 3] for at in range(12))


def joined_times(columns: list[pd.Series], options: Options, attrs: Mapping[str, Any] | None = None) -> Times:
    """Dates from a year, a month, a day, an hour and so on, or from a date and a clock.

    Each column is the part that its name says, or else the next finer one. A day without a month is of the year.
    One column alone is read by ``column_times``, with its ``attrs``.
    """
    if len(columns) == 1:
        return column_times(columns[0], options, attrs)
    parts: dict[str, pd.Series] = {}
    finer = "year"
    for column in columns:
        quarters = str(column.name).lower().startswith("seas") and set(_numbers(column.dropna())) <= {
            1,
            2,
            3,
            4,
        }
        if quarters or _NO_PARTS.search(str(column.name)):
            raise ValueError(f"{column.name!r} counts neither months nor days; give time= a column of dates.")
        part = next((key for key in _PARTS if _is_part(column, key) and key not in parts), finer)
        if "day" not in parts and holds_dates(column):
            part = "day"
            parts |= dict.fromkeys(("date", "year", "month"), column)
        parts[part] = column
        finer = next((key for key in list(_PARTS)[list(_PARTS).index(part) :] if key not in parts), part)
    needed = {"year", "day"} if "hour" in parts else {"year"}
    if not needed <= set(parts) or len({id(column) for column in parts.values()}) < len(columns):
        raise ValueError(
            f"{listing(column.name for column in columns)} make no date; give time=[year,month,day]."
        )
    seconds = sum(_seconds(parts[key], key) for key in ("hour", "minute", "second") if key in parts)
    days = column_times(parts["date"], options) if "date" in parts else _days(parts, options)
    start = np.floor(days.values) if "hour" in parts else days.values
    absent = np.any([_absent(column, options) for column in columns], axis=0)
    values = np.where(absent, np.nan, start + seconds / 86_400)
    if (wrong := np.flatnonzero(np.isnan(values) & ~absent)).size:
        cells = listing(column.iloc[wrong[0]] for column in columns)
        raise ValueError(
            f"row {columns[0].index[wrong[0]]} is dated {cells}, which is no date; correct or drop it."
        )
    return dated(values, str(days.calendar))


def date_columns(frame: pd.DataFrame, plain: bool = False) -> list[list[str]]:
    """The ways in which a table is dated, best first: a date with any clock, and a year with its finer parts.

    With ``plain``, there follow the columns that only their name shows to be a time.
    """
    columns = [column for _, column in frame.items()]
    wholes = sorted(filter(holds_dates, columns), key=lambda column: not DATE_NAME.search(str(column.name)))
    ways = [_with_finer([], columns, list(_PARTS))]
    if wholes:
        clocks = (text.partition("T")[2] for cell in _head(wholes[0]) for text in readings(cell).values())
        finer = [] if any(clock.strip("0:+") for clock in clocks) else ["hour", "minute", "second"]
        ways.insert(0, _with_finer([str(wholes[0].name)], columns, finer))
    named = [[name] for name in frame.columns if re.fullmatch("(date|datum|time|day|month)s?", name, re.I)]
    return [way for way in ways + named * plain if way]


def month_numbers(column: pd.Series) -> np.ndarray:
    """Numbers or names of months as 1 to 12; NaN for anything else."""
    known = {word[:3]: at for words in (MONTHS, _SEASONS) for at, word in enumerate(words, 1)}
    known |= {form: at for at in range(1, 13) for form in (str(at), f"{at:02}")}
    return pd.Series(date_text(column)).str.lower().str[:3].map(known).to_numpy(dtype=float)


def _with_finer(names: list[str], columns: list[pd.Series], parts: list[str]) -> list[str]:
    """A part needs the one above it, since "mm" beside a year may be rainfall; but a day needs no month."""
    for part in parts:
        found = [str(column.name) for column in columns if _fits(column, part) and column.name not in names]
        if not found and part != "month":
            break
        names = names + found[:1]
    return names


def _days(parts: dict[str, pd.Series], options: Options) -> Times:
    year = _numbers(parts["year"])
    if all(len(cell) == 2 for cell in _head(parts["year"])) and np.nanmax(year) < 100:
        last = last_year(year[~np.isnan(year)].astype(int))
        year = last - (last - year) % 100
        warnings.warn(
            f"Two-digit years are taken to be {last} at the latest; or write four digits.", stacklevel=2
        )
    calendar = options.calendar or "standard"
    day = _numbers(parts["day"]) if "day" in parts else 1
    # Each month's start and end, or each year's, within which the day must lie.
    month, length = (month_numbers(parts["month"]), 1) if "month" in parts else (1, 12)
    count = np.where(year % 1 == 0, 12 * (year - 1970) + month - 1, np.nan)
    start, end = (from_elapsed(count + more, "months since 1970", calendar).values for more in (0, length))
    return Times(
        np.where((day >= 1) & (start + day - 1 < end), start + day - 1, np.nan), calendar_name(calendar)
    )


def _seconds(column: pd.Series, part: str) -> np.ndarray:
    """Into the day. Hours may be written as 6, 0600, 060000, 06:00 or 6 AM, or be a spreadsheet's share of a day."""
    numbers = _numbers(column)
    if part != "hour":
        return np.where((numbers >= 0) & (numbers <= 60), numbers * (60 if part == "minute" else 1), np.nan)
    if np.isnan(numbers).all():
        codes, cells = pd.factorize(date_text(column))
        # A spreadsheet may put a date of its own before the clock.
        texts = ("1970-01-01 " + re.sub(r"^\d{4}-\d\d-\d\d ", "", cell) for cell in cells)
        return 86_400 * from_text([readings(text).get("ymd", "") for text in texts]).values[codes]
    digits = max((len(cell) for cell in _head(column) if cell.isdecimal()), default=0)
    if np.nanmax(numbers) >= 100 or digits >= 4:
        return clock_seconds(numbers * (1 if digits > 4 else 100))
    if np.nanmax(numbers) < 1:
        numbers = 24 * numbers
    return np.where((numbers >= 0) & (numbers <= 24), np.round(3600 * numbers), np.nan)


def holds_dates(column: pd.Series) -> bool:
    """Whether a column is whole dates: as text, or as numbers under a name that says so."""
    if are_dates(column):
        return True
    if DATE_NAME.search(str(column.name)) or re.search("time|month|period|^y+m+d*$", str(column.name), re.I):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            times = column_times(pd.Series(_head(column), name=column.name), Options(), strict=False)
            return bool(times.calendar and not np.isnan(times.values).all())
    return False


def _is_part(column: pd.Series, part: str) -> bool:
    return bool(re.fullmatch(_PARTS[part], split_units(str(column.name))[0].strip("#. ").lower()))


def _fits(column: pd.Series, part: str) -> bool:
    """Whether both its name and its first cells are those of this part."""
    if not _is_part(column, part) or (head := pd.Series(_head(column))).empty:
        return False
    if part == "month":
        return str(column.name).lower() != "mm" or not np.isnan(month_numbers(head)).any()
    numbers = _numbers(head) if part in ("year", "day") else _seconds(head, part)
    return not np.isnan(numbers).all() and not (part == "day" and np.nanmax(numbers) > 366)


def _head(column: pd.Series) -> list[str]:
    return [cell for cell in date_text(column.dropna()[:50]) if cell]


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind not in "fiu":
        column = pd.to_numeric(column.astype(str).str.strip().str.replace(",", "."), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan)


def _absent(column: pd.Series, options: Options) -> np.ndarray:
    """Where a part is missing. A code of 0 for other columns does not make midnight so."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    numbers = _numbers(pd.Series(cells))
    coded = is_code(numbers, options.missing)
    return (((date_text(pd.Series(cells), options.missing) == "") | coded) & (numbers != 0))[codes]
