"""Times as numbers: dates of any kind become days in their calendar, and back."""

import datetime
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
# Both count by the Gregorian rule, before 1582 too.
_GREGORIAN = ("standard", "proleptic_gregorian")
_ALIASES = {"gregorian": "standard", "365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}
_REFORM = -141_427  # 1582-10-15
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
# Dates are kept to the millisecond, so that one moment is one number however it was spelled.
_TICKS = 86_400_000
_ISO = re.compile(
    r"(-?\d{4,6})[-/](\d\d?)(?:[-/](\d\d?)(?:[T _]+([01]?\d|2[0-4])(?::?([0-5]\d)(?::((?:[0-5]\d|60)(?:\.\d+)?))?)?"
    r" ?(?:Z|UTC|GMT)? ?(?:([+-])([01]?\d):?([0-5]\d)?)?)?)?"
)
# The units that cftime lacks, in months or in microseconds.
_IN_MONTHS = {"month": 1, "mon": 1, "year": 12, "yr": 12}
_IN_MICROSECONDS = {"nanosecond": 1e-3, "week": 604_800e6}
_NO_DATE = (np.nan,) * 4


@dataclass(frozen=True, eq=False)
class Times:
    """Dates or plain numbers, which every ``time=`` takes.

    Attributes:
        values: Float64 days since 1970-01-01, or the numbers themselves; NaN where missing.
        calendar: Its CF name, or None for plain numbers.
    """

    values: np.ndarray
    calendar: str | None = None

    def __getitem__(self, rows: Any) -> "Times":
        return Times(self.values[rows], self.calendar)

    def __len__(self) -> int:
        return len(self.values)

    def __bool__(self) -> bool:
        return True  # one time has no length

    def labels(self, full: bool = False) -> list[str]:
        """Flat ISO text, ``full`` or as short as all the dates allow; empty where missing."""
        if self.calendar is None:
            return ["" if np.isnan(value) else f"{value:.12g}" for value in np.ravel(self.values)]
        fields = _fields(np.round(np.ravel(self.values) * 86_400) / 86_400, self.calendar)
        seconds = np.nan_to_num(fields[3]).round().astype(int)
        shown = 9 if full or (seconds % 60).any() else 6 if seconds.any() else 0
        clocks = (f"T{at // 3600:02}:{at // 60 % 60:02}:{at % 60:02}"[:shown] for at in seconds)
        return [
            "" if np.isnan(year) else f"{year:0{4 + (year < 0)}.0f}-{month:02.0f}-{day:02.0f}{clock}"
            for year, month, day, clock in zip(*fields[:3], clocks, strict=True)
        ]

    def attributes(self) -> dict[str, str]:
        """Those with which ``values`` are a CF coordinate."""
        if self.calendar is None:
            return {"long_name": "time"}
        early = self.calendar == "standard" and (self.values < _REFORM).any()
        attrs = {"standard_name": "time", "units": "days since 1970-01-01"}
        attrs["calendar"] = "proleptic_gregorian" if early else self.calendar
        real = self.calendar in (*_GREGORIAN, "julian")
        return attrs | ({"units_metadata": "leap_seconds: none"} if real else {})

    def encoded(self) -> tuple[np.ndarray, dict[str, str]]:
        """A CF coordinate that decodes to just these dates: ten minutes are no float number of days."""
        known = self.values[~np.isnan(self.values)]
        if self.calendar is None or not (known % 0.125).any():
            return self.values, self.attributes()
        ticks = np.round(self.values * _TICKS)
        unit, size = ("milliseconds", 1) if (ticks % 1000 > 0).any() else ("seconds", 1000)
        return ticks / size, self.attributes() | {"units": f"{unit} since 1970-01-01"}

    def months_later(self, months: np.ndarray) -> "Times":
        """The same day and hour in other months; a day that a month lacks becomes its last."""
        assert self.calendar is not None
        year, month, day, seconds = _fields(self.values, self.calendar)
        count = (12 * year + month - 1 + months).astype(np.int64)
        start, end = (_month_start(count + more, self.calendar) for more in (0, 1))
        return dated(np.minimum(start + day, end) - 1 + seconds / 86_400, self.calendar)


def as_times(values: Any, calendar: str | None = None) -> Times:
    """From NumPy, pandas, xarray or cftime dates, ISO text or numbers, in their shape.

    Dates with a time zone are taken in UTC, and periods by their start. If ``calendar`` is given, text is
    read in it, and other dates are put into it by their year, month and day. Numbers stay numbers.
    """
    times = values if isinstance(values, Times) else _read(values, calendar)
    if calendar is None or times.calendar is None or times.calendar == (calendar := calendar_name(calendar)):
        return times
    if {calendar, times.calendar} <= set(_GREGORIAN):
        return Times(times.values, calendar)
    moved = _from_fields(_fields(times.values, times.calendar), calendar)
    if (lost := np.isnan(moved.values) & ~np.isnan(times.values)).any():
        date = Times(np.asarray(times.values)[lost][:1], times.calendar).labels()[0]
        raise ValueError(f"{date} is no date in the {calendar} calendar; give dates that it has.")
    return moved


def from_text(text: Any, calendar: str | None = None) -> Times:
    """Flat ISO text as dates; NaN for whatever is not one."""
    calendar = calendar_name(calendar or "standard")
    cells = np.asarray(text, dtype=object).tolist()
    if calendar in _GREGORIAN and all(cell[4:5] == "-" for cell in cells):
        with suppress(ValueError, Warning), warnings.catch_warnings():
            warnings.simplefilter("error")  # NumPy warns of time zones
            return Times(_from_numpy(np.array(cells, dtype="datetime64[us]")).values, calendar)
    return _from_objects(cells, calendar)


def from_elapsed(numbers: np.ndarray, units: str, calendar: str = "") -> Times:
    """From a CF coordinate, such as hours since 1900. Units that are no dates leave plain numbers.

    Months and years are those of the calendar.
    """
    import cftime

    numbers = np.asarray(numbers, dtype=np.float64)
    unit, _, origin = " ".join(units.split()).partition(" since ")
    word = unit.lower().removesuffix("s")
    # cftime drops in silence whatever it does not expect of an origin, such as an hour without minutes.
    year, month, day, seconds = _spelled(_padded(origin))
    if re.match(r"\d+-\d+-\d{3}", origin):  # which it would read as far as the 20 of 2000
        return Times(numbers)
    origin, seconds = (origin, 0) if np.isnan(year) else (f"{year}-{month}-{day}", seconds)
    unit = "microseconds" if word in _IN_MICROSECONDS else unit
    counts = numbers * _IN_MICROSECONDS.get(word, 1) * _IN_MONTHS.get(word, 1)
    known = counts[np.isfinite(counts)]
    start = float(np.floor(known.max())) if known.size else 0.0
    try:
        calendar = calendar_name(calendar or "standard")
        if word in _IN_MONTHS and np.isfinite(year):
            zero = _from_fields(np.array([year, month, day, seconds]), calendar)
            begun, next_ = (zero.months_later(np.nan_to_num(counts) // 1 + more).values for more in (0, 1))
            return dated(begun + counts % 1 * (next_ - begun), calendar)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of years before 1
            first, second = cftime.num2date([int(start), int(start) + 1], f"{unit} since {origin}", calendar)
    except (ValueError, OverflowError, TypeError):
        return Times(numbers)
    size = (second - first) / datetime.timedelta(days=1)
    return dated(
        _from_objects([first], calendar).values[0] + seconds / 86_400 + (counts - start) * size, calendar
    )


def _padded(origin: str) -> str:
    """CF's ``1-1-1 0:0:0``, ``20000101`` or ``2000`` as ISO has them."""
    origin = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", re.sub(r"^(\d{1,4})$", r"\1-01", origin))
    origin = re.sub(r"^\d+", lambda year: year[0].zfill(4), origin)
    return re.sub(r"(?<=:)\d(?!\d)", r"0\g<0>", origin.upper())


def dated(days: Any, calendar: str) -> Times:
    """Days since 1970 as dates, without the error of their arithmetic."""
    return Times(np.asarray(np.round(days * _TICKS) / _TICKS), calendar)


def calendar_name(calendar: str) -> str:
    """The one name of a CF calendar that has several."""
    name = _ALIASES.get(calendar.strip().lower(), calendar.strip().lower())
    if name not in (*_GREGORIAN, *_YEARS):
        raise ValueError(
            f"There is no calendar {calendar!r}; use one of {', '.join([*_GREGORIAN, *_YEARS])}."
        )
    return name


def year_length(calendar: str) -> float:
    """In days."""
    return _YEARS.get(calendar, 365.2425)


def _read(values: Any, calendar: str | None) -> Times:
    attrs = getattr(values, "attrs", {})
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values if values.is_complex() else values.double()
    if hasattr(values, "isna") and hasattr(values, "dtype"):  # pandas, whose own types are slow as objects
        values = getattr(values, "array", values)
        values = values.to_timestamp() if hasattr(values, "to_timestamp") else values
        values = values.tz_convert(None) if getattr(values, "tz", None) else values
    masked = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else False
    array = np.asarray(values)
    if array.dtype.kind == "M":
        times = _from_numpy(array)
    elif array.dtype.kind == "m":
        uneven = np.datetime_data(array.dtype)[0] in "YM"  # which NumPy casts at their mean length
        times = Times((array.astype("m8[s]") if uneven else array) / np.timedelta64(1, "D"))
    elif array.dtype.kind in "fiub":
        times = Times(np.where(masked, np.nan, array.astype(np.float64, copy=False)))
        if " since " in str(attrs.get("units", "")):
            times = from_elapsed(times.values, str(attrs["units"]), str(attrs.get("calendar", "")))
    else:
        cells = (array.astype(str) if array.dtype.kind == "S" else array).ravel().tolist()
        spelled = all(isinstance(cell, str) for cell in cells)
        times = from_text(cells, calendar) if spelled else _from_objects(cells, calendar)
        for at in np.flatnonzero(np.isnan(times.values) & ~np.ravel(masked)):
            if not _is_missing(cells[at]):
                where = f" (row {at})" if array.ndim else ""
                within = f" in the {times.calendar} calendar" if times.calendar != "standard" else ""
                raise ValueError(
                    f"time holds {str(cells[at])[:40]!r}{where}, which is no date{within}; "
                    "give dates such as 2005-03-01T12:00, or plain numbers."
                )
    return Times(np.where(masked, np.nan, np.reshape(times.values, array.shape)), times.calendar)


def _from_numpy(dates: np.ndarray) -> Times:
    ticks = dates.astype("datetime64[ms]")
    # A cast floors, and dates decoded from floats often fall just short of a whole second.
    late = (dates - ticks) >= np.timedelta64(500, "us")
    return Times(np.where(np.isnat(ticks), np.nan, (ticks.astype(np.int64) + late) / _TICKS), "standard")


def _from_objects(cells: list[Any], calendar: str | None) -> Times:
    """Dates in their own calendar, or else in the given one; NaN for anything else, unless all are numbers."""
    undated = not any(isinstance(cell, str) or str(cell) == "NaT" for cell in cells[:1])
    if undated and all(isinstance(cell, int | float | np.number) or _is_missing(cell) for cell in cells):
        return Times(np.array([np.nan if _is_missing(cell) else cell for cell in cells], dtype=float))
    own = {calendar_name(name) for name in {getattr(cell, "calendar", "") for cell in cells} if name}
    if len(own) > 1 and calendar is None:
        raise ValueError(f"time mixes the calendars {' and '.join(sorted(own))}; give dates of one.")
    known: dict[str, tuple[float, ...]] = {}
    rows = [
        known.get(cell) or known.setdefault(cell, _spelled(cell)) if isinstance(cell, str) else _parts(cell)
        for cell in cells
    ]
    name = calendar_name(calendar or next(iter(own), "standard"))
    return _from_fields(np.array(rows, dtype=np.float64).reshape(-1, 4).T, name)


def _is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in ("", "nat", "nan")
    return cell is None or type(cell).__name__ == "NAType" or bool(np.all(cell != cell))


def _spelled(text: str) -> tuple[float, ...]:
    if not (found := _ISO.fullmatch(text.strip())):
        return _NO_DATE
    year, month, day, hour, minute, second, sign, *zone = found.groups()
    ahead = (3600 * int(zone[0]) + 60 * int(zone[1] or 0)) * (-1 if sign == "-" else 1) if sign else 0
    seconds = 3600 * int(hour or 0) + 60 * int(minute or 0) + float(second or 0)
    return int(year), int(month), int(day or 1), seconds - ahead


def _parts(date: Any) -> tuple[float, ...]:
    if isinstance(date, np.datetime64):
        return _spelled(str(date.astype("datetime64[ms]")))
    date = getattr(date, "start_time", date)
    if not hasattr(date, "day") or date.day != date.day:
        return _NO_DATE
    if not hasattr(date, "hour"):
        return date.year, date.month, date.day, 0
    seconds = 3600 * date.hour + 60 * date.minute + date.second + date.microsecond / 1e6
    ahead = date.utcoffset().total_seconds() if getattr(date, "tzinfo", None) else 0
    year = date.year + (date.year < 0 and not date.has_year_zero)
    return year, date.month, date.day, seconds - ahead


def _month_start(months: np.ndarray, calendar: str) -> np.ndarray:
    """The day on which each month begins, given their count since the year 0."""

    def elapsed(months: Any) -> Any:
        if calendar == "360_day":
            return 30 * months
        year, month = np.divmod(months, 12)
        februaries = year + (month > 1)
        leaps = {"noleap": 0, "all_leap": februaries}.get(calendar, (februaries + 3) // 4)
        if calendar in _GREGORIAN:
            leaps = leaps - (februaries + 99) // 100 + (februaries + 399) // 400
        return 365 * year + _MONTH_STARTS[month] + leaps

    return elapsed(months) - elapsed(12 * 1970)


def _from_fields(fields: np.ndarray, calendar: str) -> Times:
    """From year, month, day and seconds, ``(4, ...)``; NaN where the calendar has no such day."""
    year, month, day, seconds = fields
    count = np.nan_to_num(12 * year + month - 1).astype(np.int64)
    days = _month_start(count, calendar) + day - 1
    sound = (month >= 1) & (month <= 12) & (day >= 1) & (days < _month_start(count + 1, calendar))
    return dated(np.where(sound, days + seconds / 86_400, np.nan), calendar)


def _fields(days: np.ndarray, calendar: str) -> np.ndarray:
    """The inverse of :func:`_from_fields`."""
    known = np.isfinite(days)
    days = np.where(known, days, 0)
    count = np.floor(days * 12 / year_length(calendar)).astype(np.int64) + 12 * 1970
    count = count - (days < _month_start(count, calendar)) + (days >= _month_start(count + 1, calendar))
    day, part = np.divmod(days - _month_start(count, calendar), 1)
    return np.where(known, np.stack([count // 12, count % 12 + 1, day + 1, part * 86_400]), np.nan)
