"""What reads well and is still likely a mistake. Each sign gives one warning, with the remedy."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import is_code, is_sentinel, spell
from sphere_dk.data.records import Observations
from sphere_dk.geometry.crs import degrees_from
from sphere_dk.inference.times import Times

if TYPE_CHECKING:
    from pyproj import CRS

# With fewer places, values or times than this, none can be said to stand apart.
_FEW = 8
# Enough places to tell where the data lies.
_SAMPLE = 1000
# Degrees by which a projection is commonly used beyond its area, as a UTM zone is for a whole country.
_BEYOND = 15


def plausible(data: Observations, missing: Any) -> Observations:
    """The data, after a warning of any code among its numbers and of a lone date."""
    if missing is None or np.size(missing):
        _warn_of_codes(data.name, data.values)
        for name, column in (data.columns | ({} if data.height is None else {"height": data.height})).items():
            _warn_of_codes(name, column, data)
    warn_of_lone_time(data)
    return data


def warn_of_lone_time(data: Observations) -> None:
    """Of a few rows that lie further from the others in time than those span, and by a year at least."""
    if data.time is None:
        return
    rows = pd.Series(data.time.values, copy=False).value_counts().sort_index()
    times, counts = rows.index.to_numpy(), rows.to_numpy()
    if counts.sum() < _FEW or len(times) < 2:
        return
    split = int(np.diff(times).argmax()) + 1
    lone, rest = sorted((slice(split), slice(split, None)), key=lambda side: counts[side].sum())
    few = counts[lone].sum() <= max(1, counts.sum() / 50) or len(times[lone]) == 1 < len(times) // 3
    span = np.ptp(times[rest])
    if few and np.diff(times).max() > (max(2 * span, 364) if data.time.calendar else 10 * span or np.inf):
        odd, first, last = Times(np.r_[times[lone][0], times[rest][[0, -1]]], data.time.calendar).labels()
        row = (
            ""
            if data.lines is None
            else f" of row {data.lines[(data.time.values == times[lone][0]).argmax()]}"
        )
        warnings.warn(
            f"The time {odd}{row} lies far from the others, {first} to {last}; correct it, or drop it with where=.",
            stacklevel=2,
        )


def unknown_places(lon: np.ndarray, lat: np.ndarray, missing: Any) -> np.ndarray:
    """Which points are a heap at 0, 0 that ``missing=0`` drops. Without that, a heap gets a warning."""
    zero = (lon == 0) & (lat == 0)
    others = ~zero & ~np.isnan(lon + lat)
    if not zero.any() or others.sum() < _FEW:
        return np.zeros_like(zero)
    east, north = (lon[others] + 180) % 360 - 180, lat[others]
    amid = east.min() <= 0 <= east.max() and north.min() <= 0 <= north.max()
    if amid and (zero.sum() == 1 or zero.sum() <= np.unique(east + 1j * north, return_counts=True)[1].max()):
        return np.zeros_like(zero)
    if is_code(np.zeros(1), missing)[0]:
        return zero
    warnings.warn(
        f"{zero.sum():,} of the places are 0, 0, which often stands for unknown; drop them with missing=0, or, "
        "if a value can be 0, with a condition such as 'where=lon != 0 or lat != 0'.",
        stacklevel=2,
    )
    return np.zeros_like(zero)


def warn_outside_area(crs: "CRS", x: np.ndarray, y: np.ndarray) -> None:
    """Of places outside a projection's area of use, and of what would bring them in."""
    known = np.flatnonzero(np.isfinite(x + y))
    if crs.area_of_use is None or not crs.is_projected or not known.size:
        return
    west, south, east, north = crs.area_of_use.bounds
    x, y = (np.ravel(part)[known[:: known.size // _SAMPLE + 1]] for part in (x, y))

    def within(x: np.ndarray, y: np.ndarray, margin: float = 0) -> float:
        lon, lat = np.nan_to_num(degrees_from(crs).transform(x, y), posinf=1e9)
        along = (lon - west + margin) % 360 <= ((east - west) % 360 or 360) + 2 * margin
        return float(np.mean(along & (lat >= south - margin) & (lat <= north + margin)))

    astray = within(x, y) < 0.1
    # As metres, kilometres fall within 20 km of the origin, which may well lie in the area.
    small = np.abs([x, y]).max() < 2e4
    kilometres = "state kilometres, as in 'lon=x (km)' 'lat=y (km)'"
    swap = "x and y may be exchanged, so name the easting with lon= and the northing with lat="
    if small and within(1000 * x, 1000 * y, 1) > 0.5:
        remedy = kilometres
    elif astray and within(y, x, 1) > 0.5 > within(x, y, 1):
        remedy = swap
    elif astray and within(x, y, _BEYOND) < 0.1:
        remedy = (
            f"{swap}, and {kilometres}" if small and within(1000 * y, 1000 * x, 1) > 0.5 else "check crs="
        )
    else:
        return
    where = "outside the area of" if astray else "within 20 km of the origin of"
    warnings.warn(
        f"The places lie {where} {crs.name}, which is for longitudes {west:g} to {east:g} and latitudes "
        f"{south:g} to {north:g}; {remedy}.",
        stacklevel=2,
    )


def _warn_of_codes(name: str, values: np.ndarray, sites: Observations | None = None) -> None:
    """Of an extreme that recurs, and lies further from the next value than that does from the median.

    What describes ``sites``, as a height does, is repeated at every time, and recurs only at several.
    """
    sample = values[:: values.size // (100 * _SAMPLE) + 1]
    for extreme in (np.fmin, np.fmax):
        held = values == (code := extreme.reduce(values))
        if code == 0 or held.sum() < 2 or (sites and not np.ptp(sites.lon[held]) + np.ptp(sites.lat[held])):
            continue
        rest = sample[(sample != code) & ~np.isnan(sample)]
        if len(np.unique(rest)) < _FEW:
            continue
        nearest = extreme.reduce(values, where=~held, initial=np.nan)
        reach = abs(nearest - np.median(rest)) or np.ptp(rest)
        if abs(code - nearest) > (1 if is_sentinel(code) else 3) * reach:
            warnings.warn(
                f"{spell(code)} recurs in {name!r}, far from its other values; if it is a code for missing data, "
                f"drop it with missing={spell(code)}, and otherwise keep it with missing=[].",
                stacklevel=2,
            )
