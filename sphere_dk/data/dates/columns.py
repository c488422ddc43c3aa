"""One column of text, numbers or dates as times."""

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import clean_values
from sphere_dk.data.dates.spelling import Spelling, readings, settled
from sphere_dk.data.names import matches, split_units
from sphere_dk.data.options import Options
from sphere_dk.data.tables.cells import as_text, cell_text, holds_numbers, is_missing, to_numbers
from sphere_dk.inference.times import Times, as_times, dated, from_elapsed, from_text

DATE_NAME = re.compile(r"date|datum|fecha|stamp", re.IGNORECASE)
# Enough cells to tell numbers from dates.
_SAMPLE = 200
_SERIAL = "days since 1899-12-30"
# strptime passes over a week that has no weekday.
_FORMAT = re.compile(r"^number$| since |^(?!.*%[UW]).*%[YyF]|^(?=.*%[aAuw]).*%[Yy]")


def column_times(
    column: pd.Series, options: Options, attrs: Mapping[str, Any] | None = None, strict: bool = True
) -> Times:
    """Dates, or plain numbers. A cell that is neither is refused by its row, or is NaN unless ``strict``.

    ``attrs`` are those that CF gives a time: its ``units`` and ``calendar``.
    """
    codes, unique = pd.factorize(column, use_na_sentinel=False)
    # Each value once, labelled with the first row that holds it.
    cells = pd.Series(unique, column.index[np.unique(codes, return_index=True)[1]], name=column.name)
    known = cells.dropna()
    if cells.dtype.kind in "Mm" or (len(known) and hasattr(known.iloc[0], "strftime")):
        return as_times(column, options.calendar)
    form = options.date_format
    if isinstance(form, str) and not _FORMAT.search(form):
        raise ValueError(
            f"date_format={form} is not known; give a pattern with a year, and a weekday beside any week, such as "
            f"%d/%m/%Y, units such as '{_SERIAL}', or number."
        )
    attrs = attrs or {}
    name = str(column.name)
    counts = form == "number" or " since " in str(form)
    units = _with_iso_origin(form if counts else str(attrs.get("units") or split_units(name)[1]))
    worded = are_dates(known) or not holds_numbers(known[:_SAMPLE])
    if not counts and (worded or (isinstance(form, str) and (strict or " since " not in units))):
        return _spelled(cells, options, strict)[codes]
    remedy = "give times as plain numbers" if form == "number" else "check time= and date_format="
    numbers = to_numbers(cells, options.missing, attrs.get("decimal"), remedy)
    numbers = clean_values(numbers, name, options.missing if strict else [])
    if not counts and " since " not in units:
        numbers = numbers // 1 if units.startswith("month as %Y%m") else numbers  # CDO's
        return _from_numbers(pd.Series(numbers, cells.index, name=column.name), options, strict)[codes]
    times = from_elapsed(numbers, units, str(attrs.get("calendar", "")))
    if not times.calendar and form != "number":
        if counts:
            raise ValueError(f"date_format={form} gives no dates; write it as in '{_SERIAL}'.")
        if strict:
            _warn_of_numbers(f"{name!r}, in {units},", _SERIAL)
    return as_times(times, options.calendar)[codes]


def iso_dates(
    column: pd.Series, options: Options, attrs: Mapping[str, Any] | None = None
) -> np.ndarray | None:
    """A column as ISO text to the second, empty where it has no date; None if it holds no dates at all."""
    timed = options.time_names([column.name])
    if timed and not any(matches(name, [str(column.name)]) for name in timed):
        # Units, and the order that the cells of ``time`` showed, say nothing of another column.
        form = getattr(options.date_format, "pattern", options.date_format)
        options = replace(options, date_format=form if "%" in str(form) else None)
    times = column_times(column, options, attrs, strict=False)
    if times.calendar is None or np.isnan(times.values).all():
        return None
    unique, rows = np.unique(times.values, return_inverse=True)
    return np.array(Times(unique, times.calendar).labels(full=True))[rows]


def are_dates(column: pd.Series) -> bool:
    """Whether a column is mostly dates that no one would take for numbers."""
    cells = column.dropna()[:_SAMPLE]
    if cells.dtype.kind in "fiub":
        return False
    text = date_text(cells)
    dates = [not cell.isdecimal() and bool(readings(cell)) for cell in text[text != ""]]
    return 2 * sum(dates) >= len(dates) > 0


def date_text(cells: pd.Series, missing: Any = None) -> np.ndarray:
    """Trimmed text, empty where missing."""
    text = cell_text(cells).str.strip().str.lstrip("'").str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    return text.where(~is_missing(text, missing), "").to_numpy(dtype=object)


def with_spelling(options: Options, columns: Iterable[pd.Series]) -> Options:
    """The options with ``date_format`` settled for all of these columns together, if their cells leave a doubt."""
    form = options.date_format
    columns = [column.drop_duplicates() for column in columns if are_dates(column)]
    if (form is None or (isinstance(form, str) and "%" in form)) and any(map(are_doubtful, columns)):
        text = pd.unique(np.concatenate([date_text(column, options.missing) for column in columns]))
        return replace(options, date_format=settled(text, str(columns[0].name), form))
    return options


def are_doubtful(column: pd.Series) -> bool:
    """Whether a column holds dates that do not start with their year."""
    cells = as_text(column.to_numpy()) if are_dates(column) else ()
    return any(not cell[:4].isdigit() and readings(cell) for cell in cells)


def clock_seconds(clock: Any) -> np.ndarray:
    """Into the day, from numbers such as 63000 for 06:30:00; NaN for those that no clock shows."""
    hour, minute, second = clock // 1e4, clock // 100 % 100, clock % 100
    sound = (clock >= 0) & (clock <= 240_000) & (minute < 60) & (second < 60)
    return np.where(sound, 3600 * hour + 60 * minute + second, np.nan)


def _with_iso_origin(units: str) -> str:
    """Units such as Ferret's ``days since 01-JAN-2000`` as CF has them, if their date has one reading."""
    found = re.fullmatch(r"(.+) since +(.+)", units, re.IGNORECASE)
    if not found:
        return units
    days = set() if re.match(r"-|\d{3}", found[2]) else set(readings(found[2]).values())
    sure = len(days) == 1 and min(days)[:4].isdigit()
    return f"{found[1]} since {min(days) if sure else found[2]}"


def _with_zeros(text: np.ndarray, cells: pd.Series, form: Any) -> np.ndarray:
    """Dates with the zero that they lost as numbers: 10220 was 010220, and 2020.1 beside 2020.09 is October."""
    if form == "%Y.%m" and (cells.dtype.kind == "f" or any(".0" in cell for cell in text)):
        return np.array([cell and cell.ljust(len("2020.10"), "0") for cell in text], object)
    if re.fullmatch("%[dmyjH](%[dmyYjHMS])+", str(form)):
        width = len(datetime(2000, 1, 1).strftime(form))
        return np.array([cell.zfill(width) if len(cell) == width - 1 else cell for cell in text], object)
    return text


def _warn_of_numbers(name: str, example: str) -> None:
    warnings.warn(
        f"{name} is read as plain numbers; confirm it with date_format=number, or say what dates they are, "
        f"as in 'date_format={example}'.",
        stacklevel=3,
    )


def _spelled(cells: pd.Series, options: Options, strict: bool) -> Times:
    form = options.date_format
    text = _with_zeros(date_text(cells, options.missing), cells, form)
    form = form if isinstance(form, Spelling) or "%" in str(form) else None
    times = from_text(np.where(form is None, text, ""), options.calendar)
    if (rest := np.isnan(times.values) & (text != "")).any():
        spelling = form if isinstance(form, Spelling) else settled(text, str(cells.name), form)
        times.values[rest] = from_text([spelling.iso(cell) for cell in text[rest]], options.calendar).values
    if strict and (unread := np.flatnonzero(np.isnan(times.values) & (text != ""))).size:
        cell = text[unread[0]][:40]
        raise ValueError(
            f"row {cells.index[unread[0]]} of {cells.name!r} holds {cell!r}, which is not a date; write it as "
            f"YYYY-MM-DD, say how to read it with date_format=, or drop it with missing={cell!r}."
        )
    return times


def _from_numbers(cells: pd.Series, options: Options, strict: bool) -> Times:
    """Dates such as 20050301, a spreadsheet's under the name of a date, or else plain numbers."""
    name = str(cells.name)
    known = cells.dropna().to_numpy()
    if not known.size:
        return Times(cells.to_numpy())
    named = DATE_NAME.search(name)
    middle = np.median(known)
    if _compact_share(known[:_SAMPLE]) >= 0.5 and (named or middle >= 1e7 or _compact_share(known) == 1):
        return _from_compact(cells, options, strict)
    serial = 1e4 < middle < 8e4  # the years 1927 to 2119
    if serial and named:
        warnings.warn(
            f"{name!r} is read as a spreadsheet's dates; confirm it with 'date_format={_SERIAL}', give an old "
            "Mac's 'days since 1904-01-01', or keep plain numbers with date_format=number.",
            stacklevel=2,
        )
        return as_times(from_elapsed(np.round(cells * 86_400) / 86_400, _SERIAL), options.calendar)
    monthly = np.isin(np.round(known % 1 * 100, 6), range(1, 13)).all()
    if strict and monthly and known.size > 1 and 1000 < middle < 3000:
        raise ValueError(f"{name!r} could be decimal years or year.month; give date_format=number or %Y.%m.")
    if strict and (serial or middle > (1e4 if named else 1e8)):
        example = _SERIAL if serial else "seconds since 1970-01-01" if middle > 1e8 else "%y%m%d"
        _warn_of_numbers(repr(name), example)
    return Times(cells.to_numpy())


def _compact_share(numbers: np.ndarray) -> float:
    """The share that are dates without separators. Only a whole day may have a fraction, as CDO writes it."""
    whole = np.where((numbers >= 1e7) & (numbers < 1e8), numbers // 1, numbers)
    return float(np.mean([number % 1 == 0 < number and bool(readings(f"{number:.0f}")) for number in whole]))


def _from_compact(cells: pd.Series, options: Options, strict: bool) -> Times:
    """Each day is parsed once, and its hours, minutes and seconds are found by arithmetic."""
    scale = np.select([cells >= 1e13, cells >= 1e11, cells >= 1e9], [1e6, 1e4, 1e2], 1)
    seconds = clock_seconds(np.where(scale > 1, cells % scale * (1e6 / scale), 0))
    days = (cells // scale).where(~np.isnan(seconds), cells)
    seconds += np.round(cells.to_numpy() % 1 * 86_400)
    found = _spelled(days.drop_duplicates(), Options(calendar=options.calendar), strict)
    return dated(
        found.values[pd.factorize(days, use_na_sentinel=False)[0]] + seconds / 86_400, str(found.calendar)
    )
