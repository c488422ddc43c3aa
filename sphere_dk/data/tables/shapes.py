"""Wide tables as one row for each value."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from sphere_dk.data.dates.parts import date_columns, month_numbers
from sphere_dk.data.dates.spelling import readings
from sphere_dk.data.dates.whole_file import file_date
from sphere_dk.data.names import Choice, listing, matches, words_of
from sphere_dk.data.options import Options
from sphere_dk.data.tables.geometries import with_places


def long_table(frame: pd.DataFrame, options: Options, wide: bool = True) -> tuple[pd.DataFrame, Options]:
    """The table with text for names, a column for the time and one for each coordinate; and its options."""
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    frame = with_places(frame.rename(columns=str), options)
    if options.lon is None and options.lat is None and frame.attrs.get("placed") is True:
        options = replace(options, lon="lon", lat="lat")
    names = list(frame.columns)
    lacking = [name for name in (*options.time_names(names), *options.select) if not matches(name, names)]
    named = options.value is not None and matches(options.value, names)
    months = month_headers(frame) if "1" not in names else []
    dated = (
        {}
        if named or not wide
        else dict(zip(months, months, strict=True)) or _dated_headers(frame, options.value)
    )
    if dated and not lacking and options.value is None:
        raise Choice(
            f"it has a column for each date, {listing(dated, 4)}; add time=date, or choose one with value=.",
            time="date",
        )
    if dated and lacking:
        frame = melted(frame, list(dated), lacking[0], options.value)
        frame[lacking[0]] = frame[lacking[0]].map(dated)
        if months and options.time == lacking[0]:
            options = replace(options, time=[*(way[0] for way in date_columns(frame)[-1:]), lacking[0]])
        return frame, replace(options, value=options.value or frame.columns[-1])
    if options.time in lacking and not date_columns(frame):
        date = file_date(options.time, {}, frame.attrs.get("source"))
        frame = frame.assign(**{options.time: date}) if date else frame
    return frame, options


def melted(frame: pd.DataFrame, headers: list[str], key: str, name: str | None) -> pd.DataFrame:
    """A row for each cell of these columns: its header as ``key``, and last the cell itself as ``name``."""
    long = frame.drop(columns=headers).iloc[np.arange(len(frame)).repeat(len(headers))]
    name = "value" if name in (None, key, *long.columns) else str(name)
    return long.assign(**{key: np.tile(headers, len(frame)), name: frame[headers].to_numpy().ravel()})


def month_headers(frame: pd.DataFrame) -> list[str]:
    """The columns of January to December, if the table has them all."""
    numbers = month_numbers(pd.Series(frame.columns))
    months = [header for month in range(1, 13) for header in frame.columns[numbers == month]]
    return months if len(months) == len(set(numbers[numbers > 0])) == 12 else []


def _dated_headers(frame: pd.DataFrame, value: str | None) -> dict[str, str]:
    """The columns that are each a date, a year or a spreadsheet's day, with that. R, for one, puts an X before it.

    Among ``temp_2000``, ``rain_2000`` and so on, they are those of ``value``.
    """
    dated: dict[str, dict[str, str]] = {}
    for name in frame.columns:
        prefix, date = ("", name) if readings(name) else re.split(r"(?=\d)|$", name, maxsplit=1)
        if readings(date) or re.fullmatch(r"(1[5-9]|2[01])\d\d|[2-6]\d{4}", date):
            dated.setdefault(prefix, {})[name] = date
    found = [headers for prefix, headers in dated.items() if value and words_of(prefix) == words_of(value)]
    found = found or [headers for headers in dated.values() if len(headers) > 1]
    return found[0] if len(found) == 1 else {}
