"""The date of a whole file, in an attribute or in its name."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sphere_dk.data.dates.spelling import readings

# Under any other name, a time that a file lacks is a slip.
GENERIC = re.compile(r"time|date|datetime|day", re.IGNORECASE)
_ATTRIBUTES = ("timecoveragestart", "rangebeginningdate", "startdate", "starttime")
_IN_NAME = (
    r"\d{4}-?\d\d-?\d\d(?:[T-]?(?!\d{4}-\d\d-\d\d)\d\d(?:[:-]?\d\d){0,2}(?![ck]?m|deg|hPa))?",
    r"\d\d-\d\d-\d{4}",
    r"(?:1[89]|2[01])\d\d-?\d{2,3}",
)


def file_date(time: Any, attrs: Mapping[Any, Any], path: Any) -> str | None:
    """The date of a file that has nothing called ``time``, from its global attributes or else its name."""
    if not GENERIC.fullmatch(str(time)):
        return None
    held = {str(key).lower().replace("_", ""): str(entry).strip() for key, entry in attrs.items()}
    if stated := [held[key] for key in _ATTRIBUTES if readings(held.get(key, ""))]:
        return stated[0]
    name = re.sub("[_.]", "-", Path(path or "").name)
    found = (cell for form in _IN_NAME for cell in re.findall(rf"(?<!\d){form}(?!\d)", name))
    if date := next(filter(readings, found), None):
        warnings.warn(f"There is no {time!r} within, so a file is dated by its name.", stacklevel=2)
    return date
