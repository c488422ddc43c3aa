"""Which labels a ``select=`` entry picks: by date, number or text."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.dates.spelling import date_prefix
from sphere_dk.data.names import NothingFound, listing
from sphere_dk.data.tables.cells import as_text

# A label stored as float32 matches its decimal spelling this closely.
_FLOAT32_TOLERANCE = 2e-7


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
        text = pd.Series(as_text(labels))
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


def in_order(dates: np.ndarray) -> np.ndarray:
    """The positions of ISO dates, earliest first."""
    return np.lexsort(date_parts(dates).T[::-1])


def compared(dates: np.ndarray, period: str) -> np.ndarray:
    """-1, 0 or 1 for ISO dates before, within or after a ``date_prefix``; NaN for empty ones."""
    wanted = date_parts(np.array([period]))[0]
    signs = np.sign(date_parts(dates) - wanted)[:, ~np.isnan(wanted)]
    return signs[np.arange(len(signs)), (signs != 0).argmax(1)]


def choices(labels: np.ndarray, dates: np.ndarray | None, at: int | None = None) -> str:
    """A few of the labels, or the one ``at`` a position, spelled as ``select=`` takes them."""
    text = as_text(labels if dates is None else dates)
    shown = pd.unique(text)
    # A day alone would match that day's later steps too.
    midnight = "T00:00:00" * (len({label.partition("T")[0] for label in shown}) == len(shown))
    return listing((label.removesuffix(midnight) for label in (shown if at is None else text[[at]])), most=6)
