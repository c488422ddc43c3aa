"""The date of each row of a table, in the layouts in which climate indices are published."""

import re

import numpy as np
import pandas as pd

from sphere_dk.data.names import listing, split_units
from sphere_dk.data.selection import iso_dates
from sphere_dk.data.tables.cells import holds_numbers, is_missing

_DATE_NAME = re.compile(r"date|datum|time|month|period|^y+m+d*$", re.IGNORECASE)
_PARTS = {
    "year": ("year", "years", "yr", "yyyy", "yy", "jahr", "año", "ano", "année", "annee", "anno"),
    "month": ("month", "mon", "mo", "mm", "mn", "mth", "monat", "mes", "mois", "mese", "seas", "season"),
    "day": ("day", "dy", "dd", "da", "tag", "día", "dia", "jour"),
    "hour": ("hour", "hr", "hh"),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A running season such as DJF is dated by its middle month.
_SEASONS = tuple("djfmamjjasondj"[at : at + 3] for at in range(12))
# Without a header, whole numbers in this range are taken for years.
_YEARS = (1500, 2500)


def one_row_a_month(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A year and twelve months as the columns ``year``, ``month`` and ``name``; any other table as it is."""
    if _is_headless(frame) and frame.shape[1] >= 13:
        # Months headed 1 to 12 look like a row of data.
        if _months(frame.iloc[0, 1:13]).tolist() == list(range(1, 13)):
            frame = frame.iloc[1:]
        months = list(frame.columns[1:13]) if frame.shape[1] <= 14 else []
    else:
        numbers = _months(pd.Series(frame.columns))
        months = [header for month in range(1, 13) for header in frame.columns[numbers == month]]
        months = months if len(set(numbers.dropna())) == 12 else []
    if len(months) != 12:
        return frame
    year = _part_columns(frame).get("year")
    if year is None:
        year = frame.columns[0]
        if year in months or not _holds_years(frame[year]) or frame[year].duplicated().any():
            return frame
    parts = {
        "year": np.repeat(frame[year].to_numpy(), 12),
        "month": np.tile(np.arange(1, 13), len(frame)),
        "value" if name in ("year", "month") else name: frame[months].to_numpy().ravel(),
    }
    return pd.DataFrame(parts, index=frame.index.repeat(12))


def row_dates(frame: pd.DataFrame) -> tuple[np.ndarray | None, list[str]]:
    """Each row's ISO date, empty if it has none, and the columns it came from."""
    parts = _part_columns(frame)
    for name in frame.columns:
        if (dates := _whole_dates(frame[name], in_parts=name in parts.values())) is not None:
            return dates, [name, *parts.values()]
    if "year" not in parts and _is_headless(frame) and frame.shape[1] > 1 and _holds_years(frame["1"]):
        parts = {"year": "1"}
        for part, name, most in (("month", "2", 12), ("day", "3", 31)):
            if name == frame.columns[-1] or not _numbers(frame[name]).isin(range(1, most + 1)).all():
                break
            parts[part] = name
    if "year" not in parts:
        return None, []
    # "mm" beside a year may be rainfall, and "da" anything: a finer part needs the one above it.
    for above, part in zip(_PARTS, list(_PARTS)[1:], strict=False):
        if above not in parts or (
            parts.get(part, "").lower() == "mm" and _months(frame[parts[part]]).isna().any()
        ):
            parts.pop(part, None)
    return _joined(frame, parts), list(parts.values())


def _whole_dates(column: pd.Series, in_parts: bool) -> np.ndarray | None:
    """The dates of a column that holds them by itself."""
    text = column.astype(str).str.strip()
    cells = text[~is_missing(column)]
    named = _DATE_NAME.search(str(column.name)) is not None
    if not len(cells):
        return None
    if named and cells.str.fullmatch(r"\d{4}(\d\d){0,2}").all():
        digits = text.str.extract(r"(?P<year>\d{4})(?P<month>\d\d)?(?P<day>\d\d)?")
        return _joined(digits.fillna({"month": "1", "day": "1"}), {part: part for part in digits.columns})
    if named and not in_parts and cells.str.fullmatch(r"\d{4}[.,]\d+").all():
        return _joined(column.to_frame(), {"year": str(column.name)})
    spelled = cells.str.contains(r"\d[-/.]\d+[-/.]\d" + ("" if holds_numbers(column) else r"|\d{4}")).any()
    return iso_dates(column) if spelled else None


def _joined(frame: pd.DataFrame, parts: dict[str, str]) -> np.ndarray:
    """ISO dates from the columns of their parts, in any calendar."""
    year = _numbers(frame[parts["year"]])
    month = _months(frame[parts["month"]]) if "month" in parts else _month_of_year(year, parts["year"])
    day = _numbers(frame[parts["day"]]) if "day" in parts else 1
    hour = _numbers(frame[parts["hour"]]) if "hour" in parts else 0
    table = pd.DataFrame({"year": np.floor(year), "month": month, "day": day, "hour": hour})
    sound = table.notna().all(axis=1) & table["day"].between(1, 31)
    wrong = ~sound & ~np.any([is_missing(frame[name]) for name in parts.values()], axis=0)
    if wrong.any():
        at = int(wrong.to_numpy().argmax())
        cells = listing(frame[list(parts.values())].iloc[at])
        raise ValueError(f"row {frame.index[at]} is dated {cells}, which is no date; correct or drop it.")
    form = "{:04.0f}-{:02.0f}-{:02.0f}T{:02.0f}:00:00"
    return np.where(sound, [form.format(*row) for row in table.to_numpy()], "")


def _month_of_year(year: pd.Series, name: str) -> pd.Series:
    """The month of a decimal year, which may mark the month's start or its middle."""
    twelfths = year % 1 * 12
    # 1990.08 is February, though rounding has left it a little short.
    month = np.floor(twelfths + 0.1).clip(upper=11) + 1
    hundredths = (year % 1 * 100).dropna()
    if (
        len(hundredths) > 1
        and hundredths.round(6).isin(range(1, 13)).all()
        and hundredths.round().nunique() > 1
    ):
        raise ValueError(f"{name!r} could be decimal years or year.month; save dates as YYYY-MM.")
    return month


def _part_columns(frame: pd.DataFrame) -> dict[str, str]:
    headers = {split_units(name)[0].strip("#. ").lower(): name for name in frame.columns}
    return {
        part: headers[word] for part, words in _PARTS.items() for word in reversed(words) if word in headers
    }


def _is_headless(frame: pd.DataFrame) -> bool:
    return list(frame.columns) == [str(at + 1) for at in range(frame.shape[1])]


def _holds_years(column: pd.Series) -> bool:
    return bool(_numbers(column).isin(range(*_YEARS)).all())


def _numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.astype(str).str.strip().str.replace(",", "."), errors="coerce")


def _months(column: pd.Series) -> pd.Series:
    """Numbers or names of months as 1 to 12; NaN for anything else."""
    known = {word: at + 1 for words in (_MONTHS, _SEASONS) for at, word in enumerate(words)}
    named = column.astype(str).str.strip().str.lower().str[:3].map(known)
    numbers = _numbers(column)
    return numbers.where(numbers.isin(range(1, 13)), named).astype(float)
