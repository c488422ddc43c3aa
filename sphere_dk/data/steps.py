"""The times at which maps are made: the data's own, round ones, or those of a range."""

import math
import re
from collections.abc import Sequence

import numpy as np

from sphere_dk.data.records import Observations
from sphere_dk.inference.times import Times, dated, from_text

MAX_STEPS = 100_000
# Times are continuous if a table has more of them than this, or more than a few dozen with few rows each.
_MOST_OWN = 2500
_ROUND_STEPS = 48
_ROWS_A_STEP = 3
_MINUTES = np.array([1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440])
_DATE = r"-?\d{4,}[-/]\d\d?(?:[-/]\d\d?(?:[T ]\d\d?(?::\d\d(?![\da-z.])){0,2}Z?)?)?"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_DAYS = {"min": 1 / 1440, "h": 1 / 24, "d": 1.0, "": 1.0, "w": 7.0}
_MONTHS = {"mo": 1, "y": 12}


def steps_of(data: Observations) -> Times:
    """The data's own times in order, or a few dozen round ones if it has no common steps."""
    assert data.time is not None
    if data.layers and data.layers.times and (data.grid or len(data.layers.times) <= _MOST_OWN):
        return data.layers.times
    calendar = data.time.calendar
    own = np.unique(data.time.values)
    own = own[~np.isnan(own)]
    if len(own) <= max(_ROUND_STEPS, min(_MOST_OWN, len(data.time) / _ROWS_A_STEP)):
        return Times(own, calendar)
    least = (own[-1] - own[0]) / _ROUND_STEPS
    if calendar and least < 1:
        ladder = _MINUTES / 1440
    else:
        ladder = 10.0 ** math.floor(math.log10(least)) * np.array([1, 2, 5, 10])
    step = ladder[np.searchsorted(ladder[:-1], least)]
    values = step * np.arange(math.ceil(own[0] / step), math.floor(own[-1] / step) + 1)
    values = values if values.size else own[:1]
    return dated(values, calendar) if calendar else Times(values)


def usual_step(steps: Times) -> str:
    """The median step as a range spells it, such as ``1mo``."""
    gaps = np.diff(steps.values)
    step = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if gaps.size else 1.0
    step = float(dated(step, steps.calendar).values) if steps.calendar else step
    months = round(step / 30.4)
    monthly = steps.calendar and months and abs(step - 30.4 * months) < 2.5 + 0.02 * months
    # Steps of exactly 30 days are no months, except in the calendar of 360.
    return f"{months}mo" if monthly and (np.ptp(gaps) or gaps.size < 4 or months >= 12) else repr(step)


def asked_steps(entries: Sequence[str], calendar: str | None, step: str, key: str = "times") -> Times:
    """The times of ``entries``, in order: each is one time, or ``first:last[:step]`` with both ends included."""
    one = _DATE if calendar else _NUMBER
    units = "|".join([*_MONTHS, *_DAYS]) if calendar else ""
    found = []
    for entry in (entry.strip() for entry in entries):
        if "," in entry:
            raise ValueError(
                f"{key}={entry} gives several; write a list in brackets, as in '{key}=[{entry}]'."
            )
        if span := re.fullmatch(rf"({one}):({one})(?::(.+))?", entry):
            first, last = (_one(end, calendar, key) for end in span.groups()[:2])
            size = re.fullmatch(rf"({_NUMBER}) ?({units})", span[3] or step)
            if not size or not 0 < float(size[1]) < math.inf or last < first:
                example = "2005-03-01:2005-03-31:7d (or min, h, w, mo, y)" if calendar else "0:100:10"
                raise ValueError(f"{key}={entry} is no range; give first:last:step, rising, as in {example}.")
            found.append(_range(first, last, float(size[1]), size[2], calendar, key))
        else:
            found.append(np.array([_one(entry, calendar, key)]))
    return Times(np.unique(np.concatenate(found)), calendar)


def _one(text: str, calendar: str | None, key: str) -> float:
    if calendar is None:
        if not re.fullmatch(_NUMBER, text) or not math.isfinite(float(text)):
            raise ValueError(
                f"{key} holds {text!r}, but the data's are plain numbers; give numbers, or first:last."
            )
        return float(text)
    if math.isnan(day := float(from_text([text], calendar).values[0])):
        raise ValueError(
            f"{key} holds {text!r}, which is no date in the {calendar} calendar; "
            "give dates such as 2005-03-01, or first:last."
        )
    return day


def _range(first: float, last: float, size: float, unit: str, calendar: str | None, key: str) -> np.ndarray:
    step = size * (28 * _MONTHS[unit] if unit in _MONTHS else _DAYS[unit])
    count = (last - first) / step + 1 + 1e-6
    if count > MAX_STEPS:
        raise ValueError(f"{key} has more than {MAX_STEPS:,} steps; shorten the range, or lengthen its step.")
    if unit not in _MONTHS:
        values = first + step * np.arange(int(count))
        return dated(values, calendar).values if calendar else values
    if size * _MONTHS[unit] % 1:
        raise ValueError(f"{key} takes whole months as a step; give a shorter one in days.")
    months = size * _MONTHS[unit] * np.arange(int(count))
    values = Times(np.array(first), calendar).months_later(months).values
    return values[values <= last]
