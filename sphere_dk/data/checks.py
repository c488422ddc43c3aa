"""Missing-value codes and coordinate ranges, the same for every format."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from sphere_dk.data.names import Choice, NothingFound, as_list, words_of

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999)
_SENTINELS = np.array([*_NINES, 999.25, 8888, 32767, 32768, 65535, 2**31])
# Codes such as 1e20, -1e34 and 9.97e36 start here.
_HUGE = 1e19
# A code stored as float32 matches its decimal spelling this closely.
_TOLERANCE = 2e-7
# A code that recurs is suspect once it lies this share of the other values' range beyond them.
_RECURRING_GAP = 0.2
# Degrees: wider than the cells of any grid.
_LEAP = 30
METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
}
# The words of units that are radians.
RADIANS = (["rad"], ["radian"], ["radians"])
_HOUR = 15.0
_HOURS = ("h", "hh", "hr", "hrs", "hour", "hours", "hms", "hourangle")
_DEGREE_WORD = re.compile("°|deg(s|rees?)?|dd|dec|decimal|positive|wgs")


def clean_values(values: np.ndarray, name: str, missing: Any) -> np.ndarray:
    """Values with NaN for the codes in ``missing``. Unless that is ``[]``, a likely code is refused."""
    values = np.where(is_code(values, missing), np.nan, values)
    if infinite := int(np.isinf(values).sum()):
        raise ValueError(f"{name!r} has {infinite} infinite values; drop them with missing=[inf,-inf].")
    declared = as_list(missing)
    if (missing is None or declared) and (codes := _likely_codes(values[~np.isnan(values)])):
        spelled = ",".join(map(spell, codes))
        remedy = ",".join([*map(str, declared), spelled])
        raise Choice(
            f"{name!r} holds {spelled}, far from its other values and likely a code for missing data; drop "
            f"it with missing={f'[{remedy}]' if ',' in remedy else remedy}, or keep it with missing=[].",
            missing=[*declared, *(float(spell(code)) for code in codes)],
        )
    return values


def to_degrees(values: np.ndarray, axis: str, units: str | None, missing: Any) -> np.ndarray:
    """A ``"lon"`` or ``"lat"`` coordinate in degrees east or north, with NaN where it is missing."""
    # A code that is also a place stays a place: 99°W runs through Texas.
    impossible = np.abs(values) > (90 if axis == "lat" else 360)
    values = np.where(impossible & is_code(values, missing), np.nan, values)
    if (found := _ends(values[impossible])) and all(map(is_sentinel, found)):
        code = spell(found[0])
        raise Choice(
            f"{axis} holds {code}, likely a code for missing data; drop it with missing={code}.",
            missing=[*as_list(missing), float(code)],
        )
    scale = degrees_per_unit(axis, units)
    if scale == _HOUR and (np.abs(values) > 24).any():
        raise ValueError(f"lon is in hours yet reaches {np.nanmax(np.abs(values)):g}; correct the units.")
    if scale < 0 and (values < 0).any():
        raise ValueError(f"{axis} is in {units} yet has negative values; correct the units or the signs.")
    return scale * values


def clean_lengths(values: np.ndarray, name: str, missing: Any) -> np.ndarray:
    """A projected x or y with NaN for its codes. Any number may be a place, so a code must lie well apart."""
    coded = is_code(values, missing)
    if ends := _ends(values[~coded]):
        margin = _RECURRING_GAP * (ends[1] - ends[0])
        coded &= (values < ends[0] - margin) | (values > ends[1] + margin)
    return clean_values(np.where(coded, np.nan, values), name, None if missing is None else [])


def check_radians(values: np.ndarray, name: str, units: str | None) -> None:
    """Refuse ``radians=true`` for a coordinate that is not. Its values overrule units of degrees."""
    # Larger values are codes for missing data, which are dealt with later.
    sizes = np.abs(values[np.abs(values) <= 360])
    if sizes.size and sizes.max() > 2 * np.pi + 0.1:
        raise ValueError(f"{name!r} reaches {sizes.max():g}, so it is not in radians; drop radians=true.")
    if units and words_of(units)[:1] not in ([], *RADIANS):
        warnings.warn(f"{name!r} is read as radians, though the file says {units}.", stacklevel=2)


def degrees_per_unit(axis: str, units: str | None) -> float:
    """The factor that takes a ``"lon"`` or ``"lat"`` in these units to degrees east or north."""
    words = words_of(units or "")
    if words in RADIANS:
        return 180 / np.pi
    if len(words) == 1 and words[0] in METRES:
        raise ValueError(
            f"{axis} is in {units}, a map projection; say which with crs=, as in crs=EPSG:3035, "
            f"or name coordinates in degrees with {axis}=."
        )
    if axis == "lon" and words and words[0] in _HOURS:
        return _HOUR
    return -1.0 if direction(units) == ("west" if axis == "lon" else "south") else 1.0


def direction(units: str | None) -> str | None:
    """The way in which units such as ``degrees_east`` or ``°S`` count; None for plain ``degrees``."""
    text = (units or "").strip()
    # In "S: -" the sign is in the values already.
    if re.search("[-−]$|^[-−]|[:=] ?[-−]", text):
        return None
    words = [word for word in words_of(text) if not _DEGREE_WORD.fullmatch(word)]
    side = re.sub("^deg(rees|ree)?(?=.)", "", words[0]) if len(words) == 1 else ""
    return next((name for name in ("east", "west", "north", "south") if side in (name, name[0])), None)


def check_places(lon: np.ndarray, lat: np.ndarray, rows: Any = None) -> np.ndarray:
    """Which points have both coordinates. Those that cannot be degrees are refused, by their label in ``rows``."""
    placed = ~(np.isnan(lon) | np.isnan(lat))
    if not placed.any():
        raise NothingFound("no row has both coordinates; check lon= and lat=.")
    east = _ends(lon[placed])
    north = _ends(lat[placed])
    if max(map(abs, east)) <= 360 and max(map(abs, north)) <= 90:
        return placed
    # Geometry has the last word on ranges; it loads torch, so it is asked only in doubt.
    from sphere_dk.geometry.points import check_ranges

    def name(at: int) -> str:
        index = np.flatnonzero(placed)[at]
        return f"cell {index}" if rows is None else f"row {rows[index]}"

    try:
        check_ranges(lon[placed], lat[placed], name)
    except ValueError as error:
        raise ValueError(
            f"{error} If the wrong columns were read, set lon= and lat=; if they are projected, crs=."
        ) from None
    # An axis may run on past 360°, but it does not leap there.
    beyond = np.abs(lon[placed]) > 360
    if 0 < beyond.mean() < 0.5 and np.abs(lon[placed][beyond]).min() > 360 + _LEAP:
        at = int(beyond.argmax())
        warnings.warn(
            f"The longitude of {name(at)} is {lon[placed][at]:g}°, far from the others; correct it if it is a slip.",
            stacklevel=2,
        )
    return placed


def is_code(values: np.ndarray, missing: Any) -> np.ndarray:
    """Which values are among the codes in ``missing``."""
    found = np.zeros(values.shape, dtype=bool)
    for code in as_list(missing):
        with suppress(ValueError):  # words are matched where text is parsed
            found |= np.isclose(values, float(str(code)), rtol=_TOLERANCE, atol=0)
    return found


def spell(code: float) -> str:
    """The shortest decimal that matches a code: -999.9, not its float32 neighbour -999.90002."""
    spellings = (f"{code:.{digits}g}" for digits in (7, 8))
    return next(text for text in spellings if np.isclose(code, float(text), rtol=_TOLERANCE, atol=0))


def _ends(values: np.ndarray) -> list[float]:
    values = values[~np.isnan(values)]
    return [float(values.min()), float(values.max())] if values.size else []


def is_sentinel(value: float) -> bool:
    """Whether a number is a customary code for missing data."""
    return abs(value) >= _HUGE or bool(np.isclose(abs(value), _SENTINELS, rtol=_TOLERANCE, atol=0).any())


def _likely_codes(values: np.ndarray) -> list[float]:
    """The customary codes among the extreme values that stand apart from all the rest."""
    suspects: list[float] = []
    rest = values
    # Two rounds find two codes on one side, such as -9999 beyond -999.
    for _ in range(2):
        for code in filter(is_sentinel, set(_ends(rest))):
            suspects.append(code)
            rest = rest[rest != code]
    if not rest.size:
        return sorted(code for code in suspects if code <= -999)
    low, high = _ends(rest)
    codes = []
    for code in sorted(suspects):
        recurs = np.count_nonzero(values == code) > 1
        share = _RECURRING_GAP if recurs or code < 0 <= low else 1.0
        apart = max(low - code, code - high) > max(share * (high - low), _RECURRING_GAP * abs(code))
        # Counts of molecules really are huge, but then so are their neighbours.
        if apart and (abs(code) < _HUGE or abs(code) > 1e3 * max(abs(low), abs(high))):
            codes.append(code)
    return codes
