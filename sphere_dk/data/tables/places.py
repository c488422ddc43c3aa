"""A table's columns of coordinates as degrees east and north."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import METRES, check_places, check_radians, clean_lengths, to_degrees
from sphere_dk.data.names import (
    AXES,
    LETTER,
    best_named,
    coordinate_rank,
    find_name,
    only_coordinate,
    plane_named,
    split_units,
    stated_units,
    words_of,
)
from sphere_dk.data.options import Options
from sphere_dk.data.plausible import unknown_places
from sphere_dk.data.projections import check_not_degrees, crs_named, is_plain, unprojected
from sphere_dk.data.tables.cells import decimal_mark, to_angles, to_numbers

_DEGREES = {"deg", "degree", "degrees", "°"}
_SIDES = {"lon": ({"e", "east"}, {"w", "west"}), "lat": ({"n", "north"}, {"s", "south"})}
_RIGHT_ASCENSION = re.compile(r"_?(ra|r a|raj|rab|radeg|alpha|α|right ?ascension)\b.*")
_SUBDIVISIONS = (({"min", "mins", "minute", "minutes"}, 60), ({"sec", "secs", "second", "seconds"}, 3600))


def coordinate_columns(
    frame: pd.DataFrame, lon: str | None, lat: str | None, crs: Any = None
) -> dict[str, str | None]:
    """The names of the longitude and the latitude, each with its units if anything states them."""
    names = list(frame.columns)
    projected = crs is not None and not is_plain(crs_named(crs))
    found: dict[str, str | None] = {}
    for axis, option in zip(AXES, (lon, lat), strict=True):
        if option is None:
            plane = plane_named(names, axis) if projected else []
            name = only_coordinate(plane or best_named(names, axis), names, axis)
            units = None
        else:
            wanted, units = stated_units(option, names)
            name = find_name(wanted, names, axis)
        if name in found:
            raise ValueError(f"{name!r} cannot be both coordinates; name two columns with lon= and lat=.")
        found[name] = units or units_of(frame, name) or _units_in_name(name)
    east, north = found
    if lon is None and crs is None and coordinate_rank(east, "lon") == LETTER:
        warnings.warn(
            f"Reading {east!r} and {north!r} as degrees of longitude and latitude; "
            "set lon= and lat= to confirm or change this.",
            stacklevel=3,
        )
    return found


def places(
    frame: pd.DataFrame, axes: dict[str, str | None], options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude from the ``coordinate_columns``, both NaN where either is missing."""
    missing = options.missing
    if options.radians:
        for name, stated in axes.items():
            check_radians(to_numbers(frame[name], missing), name, stated)
        axes = dict.fromkeys(axes, "radians")
    projection = None if options.crs is None else crs_named(options.crs)
    if projection is None or is_plain(projection):
        east, north = (
            _degrees(frame, name, axis, units, missing)
            for axis, (name, units) in zip(AXES, axes.items(), strict=True)
        )
    else:
        first, second = axes
        decimal = decimal_mark(frame[first], frame[second])
        x, y = (clean_lengths(to_numbers(frame[name], missing, decimal), name, missing) for name in axes)
        units = [axes[name] or next(iter(set(words_of(name)) & set(METRES)), None) for name in axes]
        if not any(units):
            check_not_degrees(projection, x, y, (first, second))
        east, north = unprojected(projection, x, y, (units[0], units[1]))
    placed = check_places(east, north, frame.index) & ~unknown_places(east, north, missing)
    return np.where(placed, east, np.nan), np.where(placed, north, np.nan)


def units_of(frame: pd.DataFrame, name: str) -> str | None:
    """Units from the row below the header, or from brackets in the name."""
    units = frame.attrs.get("units")
    return (units.get(name) if isinstance(units, dict) else None) or split_units(name)[1]


def _units_in_name(name: str) -> str | None:
    """Units that end a name without brackets, as in ``lat_rad`` or ``Longitude °W``."""
    words = words_of(name)
    known = _DEGREES | {"rad", "radian", "radians", "h", "hr", "hrs", "hour", "hours", "hms"}
    return next((" ".join(words[at:]) for at in range(1, len(words)) if words[at] in known), None)


def _degrees(frame: pd.DataFrame, name: str, axis: str, units: str | None, missing: Any) -> np.ndarray:
    angles = to_angles(frame[name], axis, missing)
    if axis == "lon" and _in_hours(frame[name], angles, units):
        units = "hours"
    after = list(frame.columns).index(name) + 1
    following = [frame.iloc[:, at] for at in range(after, min(after + 3, frame.shape[1]))]
    for words, parts in _SUBDIVISIONS:
        if not (following and _subdivides(str(following[0].name), words, name)):
            break
        # The sign is the degrees' even where they are -0, which only their text can show.
        angles = np.copysign(np.abs(angles) + to_numbers(following.pop(0), missing) / parts, angles)
    degrees = to_degrees(angles, axis, units, missing)
    if following and (signs := _hemispheres(following[0], axis)) is not None:
        return np.where((signs < 0) & ~(degrees < 0), -degrees, degrees)
    last = "".join(words_of(split_units(name)[0])[1:][-1:])
    said = set(words_of(units or "")) & set.union(*_SIDES[axis])
    if last in _SIDES[axis][1] and not said and not (degrees < 0).any():
        plus, minus = "EW" if axis == "lon" else "NS"
        bare = split_units(name)[0]
        raise ValueError(
            f"{name!r} has no negative values, so it may count degrees {minus} or {plus}; "
            f"say which with '{axis}={bare} (deg {minus})' or '{axis}={bare} (deg {plus})'."
        )
    return degrees


def _in_hours(column: pd.Series, angles: np.ndarray, units: str | None) -> bool:
    """Whether a longitude counts hours, as its cells or the custom for a right ascension show."""
    numeric = pd.api.types.is_numeric_dtype(column)
    text = pd.Series([], dtype=str) if numeric else column[~np.isnan(angles)].astype(str).str.strip()
    marked = text.str.contains(r"\d\s*[hHʰ]")
    if marked.any():
        if text.str.contains("[°º˚d]").any():
            raise ValueError(f"{column.name!r} mixes hours and degrees; write all its rows in one of them.")
        return True
    name = str(column.name)
    if not _RIGHT_ASCENSION.fullmatch(" ".join(words_of(name))) or (angles > 24).any() or (angles < 0).any():
        return False
    stated = _DEGREES | {"d", "dms", "radeg", "rad", "radian", "radians", "h", "hr", "hrs", "hour", "hours"}
    if stated & {*words_of(units or ""), *words_of(name)} or text.str.contains("[°º˚d]").any():
        return False  # to_degrees goes by the units
    if text.str.contains(r"\d[: ]+\d").any() or units in ("hms", "hh:mm:ss"):
        return True
    bare = split_units(name)[0]
    raise ValueError(
        f"{name!r} stays within 0 to 24, so it may count hours or degrees; "
        f"say which with 'lon={bare} (hours)' or 'lon={bare} (deg)'."
    )


def _subdivides(name: str, kind: set[str], degrees: str) -> bool:
    """Whether a column such as ``lat_min`` goes on from ``lat_deg``. Beside a plain ``lat`` it is a minimum."""
    words = set(words_of(name))
    whole = set(words_of(degrees))
    return bool(whole & _DEGREES and words & kind) and words - kind <= whole


def _hemispheres(column: pd.Series, axis: str) -> np.ndarray | None:
    """1 or -1 for each row, if the column holds nothing but the axis's two hemispheres."""
    if pd.api.types.is_numeric_dtype(column) or re.search("wind|aspect|head", str(column.name), re.I):
        return None
    plus, minus = _SIDES[axis]
    sides = {cell: str(cell).strip().lower() for cell in column.dropna().astype(str).unique()}
    if not set(sides.values()) & minus or not set(sides.values()) <= plus | minus | {"", "na"}:
        return None
    return np.where(column.isin([cell for cell, side in sides.items() if side in minus]), -1, 1)
