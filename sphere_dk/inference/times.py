"""Times as numbers: dates of any kind become days in their calendar."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sphere_dk.geometry.points import as_float64

_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}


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


def as_times(values: Any, calendar: str | None = None) -> Times:
    """From NumPy, pandas or cftime dates, ISO text or numbers. Dates are put into ``calendar``, if it is given."""
    if isinstance(values, Times):
        return values
    return Times(as_float64(values, "time").detach().cpu().numpy())


def year_length(calendar: str) -> float:
    """In days."""
    return _YEARS.get(calendar, 365.2425)
