"""Dates as people write them, respelled as ISO text in one way for a whole column."""

import re
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from sphere_dk.inference.times import from_text

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_FORMATS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}
_CLOCK = re.compile(
    r"(?<![\d:+-])(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]m\b)) ?(?:([ap])\.?m\.?)? ?"
    r"\(?(?:z|utc|gmt)? ?([+-]\d\d?:?(?:\d\d)?)?(?: \(.*\))?"
)
_FILLER = re.compile(
    r"t|z|m|utc|gmt|st|nd|rd|th|of|at|[年月日년월일]|(mon|tue?|wed|thu|fri|sat|sun)(s|rs)?|.+day"
)
# Digits alone are a date only within these years, and within fewer where they could be a count of seconds.
_COMPACT = re.compile(r"(1[5-9]|2[0-4])\d{4}(\d\d)?|(1[89]|2[01])\d{5}(\d{3}(\d\d){0,2})?")
# A number with decimals is no date, unless it is a month and a year of our times, as 10.1998 is.
_DECIMAL = re.compile(r"(?!(0?[1-9]|1[0-2])\.(1[89]|2[01])\d\d$)[+−-]?\d*[.,]\d+")


@dataclass(frozen=True)
class Spelling:
    """How a column's dates are written.

    Attributes:
        order: That of day, month and year, where a cell leaves it open.
        last_year: Two-digit years lie in the hundred that end with this.
        pattern: The user's ``date_format``, if any.
        swapped: Whether a spreadsheet has exchanged day and month in the cells that are ISO already.
    """

    order: str
    last_year: int
    pattern: str | None = None
    swapped: bool = False

    def iso(self, cell: str) -> str:
        """The cell as ISO text, no finer than it is written; empty if it is no date."""
        text = readings(cell, self.pattern).get(self.order, "")
        if self.swapped and cell[:4].isdigit():
            return text[:5] + text[8:10] + text[4:7] + text[10:]
        if text[2:3] != "-":
            return text
        return f"{self.last_year - (self.last_year - int(text[:2])) % 100}{text[2:]}"


def readings(cell: str, pattern: str | None = None) -> dict[str, str]:
    """The cell as ISO text in each order of day, month and year that it allows. A short year stays short."""
    if pattern:
        with suppress(ValueError, re.error):
            text = datetime.strptime(cell, pattern).isoformat()
            return dict.fromkeys(_FORMATS, text[2:] if "%y" in pattern else text)
        if pattern.startswith("%Y"):  # or a slip would be read as ISO
            return {}
    text = re.sub(r"(?<=\dt)\d{4,6}", lambda clock: ":".join(re.findall("..", clock[0])), cell.lower())
    text = re.sub(r"^(?=\d{3}-\d\d?-\d)", "0", text)  # a year before 1000
    if _DECIMAL.fullmatch(text):
        return {}
    if not (found := _CLOCK.search(text)):
        return _day_readings(text)
    hour, minute, second, half, zone = found.groups()
    hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock = f"T{hour:02}" + "".join(f":{part.replace(',', '.')}" for part in (minute, second) if part)
    days = _day_readings(f"{text[: found.start()]} {text[found.end() :]}")
    return {order: day + clock + (zone or "") for order, day in days.items() if day.count("-") == 2}


@lru_cache(maxsize=50_000)
def _day_readings(text: str) -> dict[str, str]:
    words = [word for word in re.findall(r"\d+|[^\W\d_]+|\+", text) if not _FILLER.fullmatch(word)]
    if words and len(words[0]) > 4 and _COMPACT.fullmatch(digits := "".join(words)):
        words = [digits[:4], *([digits[4:]] if len(digits) == 7 else re.findall("..", digits[4:]))]
    clock = "".join(word.zfill(2) for word in words[3:])
    if len(words) < 2 or not re.fullmatch(r"(([01]\d|2[0-4])([0-5]\d){0,2})?", clock):
        return {}
    if len(words) == 2:
        year_first = len(words[0]) == 4 or (words[1].isalpha() and words[0] > "31")
        sure = _ordinal(*words) or (year_first and _day(*words)) or _day(words[1], words[0])
        return dict.fromkeys(_FORMATS, sure) if sure else {}
    clock = "T" * bool(clock) + ":".join(re.findall("..", clock))
    found = {order: _day(*(words[order.index(part)] for part in "ymd")) for order in _FORMATS}
    found = {order: day + clock for order, day in found.items() if day}
    if len(words[0]) == 4 or (not "".join(words).isdecimal() and len(words[2]) == 4):
        return {order: day for order in _FORMATS for day in found.values()}
    return found


def _day(year: str, month: str, day: str | None = None) -> str:
    named = [at for at, name in enumerate(MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    number = named[0] if named else int(month) if re.fullmatch(r"\d\d?", month) else 0
    sound = re.fullmatch(r"\d\d(\d\d)?", year) and re.fullmatch(r"0?[1-9]|[12]\d|3[01]", day or "1")
    return f"{year}-{number:02}" + (f"-{day:0>2}" if day else "") if sound and 1 <= number <= 12 else ""


def _ordinal(year: str, day: str) -> str:
    if not re.fullmatch(r"[12]\d{3} \d{3}", f"{year} {day}"):
        return ""
    found = date.fromordinal(date(int(year), 1, 1).toordinal() + int(day) - 1)
    return found.isoformat() if found.year == int(year) else ""


def settled(cells: Collection[str], name: str, pattern: str | None = None) -> Spelling:
    """The one spelling of all the cells that are dates, or a refusal that asks for ``date_format``."""
    found = {cell: each for cell in cells if (each := readings(cell, pattern))}
    orders = [order for order in _FORMATS if all(order in each for each in found.values())]
    if pattern:
        stated = "".join(re.findall("%([dmy])", pattern.lower().replace("%b", "%m")))[:3]
        orders = [stated if stated in _FORMATS else "ymd"]
    if not orders:
        first, second = (next(cell for cell in found if order not in found[cell]) for order in ("mdy", "dmy"))
        raise ValueError(
            f"{name!r} holds both {first!r} and {second!r}, day first and month first; save dates as YYYY-MM-DD."
        )
    ways = []
    for order in orders:
        short = (each[order][:2] for each in found.values() if each.get(order, "")[2:3] == "-")
        ways.append(Spelling(order, last_year(map(int, short)), pattern))
    doubtful = [cell for cell, each in found.items() if len({*map(each.get, orders)}) > 1]
    spelling = _likeliest(ways, doubtful, name)
    if cell := next((cell for cell in found if found[cell].get(spelling.order, "")[2:3] == "-"), ""):
        warnings.warn(
            f"{name!r} has two-digit years, taken to be {spelling.last_year} at the latest: {cell!r} is read as "
            f"{spelling.iso(cell)}. For another century write four digits, and for another order give date_format=.",
            stacklevel=2,
        )
    if spelling.order == "ymd" or not _half_converted(found, spelling):
        return spelling
    if not pattern:
        raise ValueError(
            f"{name!r} holds ISO dates only for days up to 12, so a spreadsheet has likely swapped their day and "
            f"month; swap them back with date_format={_FORMATS[spelling.order]}, or save all as YYYY-MM-DD."
        )
    warnings.warn(f"Day and month are swapped back where a spreadsheet converted {name!r}.", stacklevel=2)
    return replace(spelling, swapped=True)


def last_year(short: Iterable[int]) -> int:
    """The last of some two-digit years, if they lie as close together as they can and none is after next year."""
    years = np.unique([*short] or [0])
    latest = date.today().year + 1
    return int(latest - (latest - years[np.diff(years, append=years[0] + 100).argmax()]) % 100)


def _likeliest(ways: list[Spelling], doubtful: list[str], name: str) -> Spelling:
    """Custom settles dotted dates. Where a short year stands is settled if custom and the shorter span agree."""
    if not doubtful:
        return ways[0]
    cell = doubtful[0]
    if re.match(r"\d+\.", cell) and ways[0].order == "dmy":
        ways = [way for way in ways if way.order != "mdy"]
    if ways[-1].order == "ymd" and len(ways) > 1:
        *others, own = (_span(map(way.iso, doubtful)) for way in ways)
        dashed = re.match(r"\d+-\d", cell)
        if dashed and own < min(others):
            return ways[-1]
        if min(others) < own or (min(others) == own and not dashed):
            ways = ways[:-1]
    if len(ways) > 1:
        dates = " or ".join(dict.fromkeys(way.iso(cell) for way in ways))
        formats = " or ".join(f"date_format={_FORMATS[way.order]}" for way in ways)
        raise ValueError(
            f"{name!r} holds {cell!r}, which could be {dates}, and no row shows whether it is year, "
            f"day or month first; give {formats}."
        )
    return ways[0]


def _half_converted(found: dict[str, dict[str, str]], spelling: Spelling) -> bool:
    """Whether just those cells are ISO that a spreadsheet of the other custom could take for dates."""
    converted = [cell for cell in found if re.match(r"\d{4}-\d\d-\d\d", cell)]
    left = [cell for cell in found if not cell[:4].isdigit()]
    swapped = replace(spelling, swapped=True)
    return (
        bool(left)
        and all(cell[8:10] <= "12" for cell in converted)
        and any(cell[5:7] != cell[8:10] for cell in converted)
        and not any({"dmy", "mdy"} <= set(readings(cell)) for cell in left)
        and _span(map(swapped.iso, found)) <= _span(map(spelling.iso, found))
    )


def _span(dates: Iterable[str]) -> float:
    days = from_text(list(dates)).values
    return np.inf if np.isnan(days).any() else float(np.ptp(days))


def date_prefix(wanted: object) -> str | None:
    """The start that ISO dates within ``wanted`` share: a year, a month, a day or a moment, in any calendar."""
    text = str(wanted).strip()
    if re.fullmatch(r"-?\d{4}|(-\d{4,}|\d{5,})(-\d\d){1,2}(T[\d:]+)?", text):
        return text
    # A short number is a level or a count, and a moment in another zone has no start in common with any.
    found = set() if re.fullmatch(r"\d{5,7}|\d+\.\d+", text) else set(readings(text).values())
    sure = re.fullmatch(r"(\d{4}-[\d-]+(?:T[\d:]+)?)(\.0+)?(\+00:?00)?", " ".join(found))
    return sure[1] if sure else None
