"""The time axis of a series: which dimension it is, its periods and its seasonal cycle."""

import re

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.choosing import unchosen
from sphere_dk.data.arrays.coordinates import attribute, is_vertical
from sphere_dk.data.arrays.packing import VERSIONS
from sphere_dk.data.dates.spelling import date_prefix
from sphere_dk.data.dates.variables import dates_of, valid_time
from sphere_dk.data.options import Options
from sphere_dk.data.selection import compared, date_parts, in_order

_TIME_NAME = re.compile(r"^t$|time|date|year|month|day|step|record", re.IGNORECASE)
# In years. Leap days move a daily cycle of 365 maps this far in 40 years: still the same season.
_DRIFT = 10 / 365


def time_axis(
    dataset: xr.Dataset, name: str, spatial: list[str], options: Options
) -> tuple[str, np.ndarray, np.ndarray | None]:
    """The dimension of time of variable ``name``, its steps in order of time, and their dates if any."""
    sizes = dataset.variables[name].sizes
    if not set(spatial) <= set(sizes):
        raise ValueError(
            f"{name!r} does not vary along {' and '.join(spatial)}; check value=, lon= and lat=."
        )
    others = [str(dim) for dim, size in sizes.items() if dim not in (*spatial, VERSIONS) and size != 1]
    if not all(sizes[dim] for dim in others):
        raise unchosen(dataset, name, others)
    dated = {dim: _dates(dataset, dim, options) for dim in others if not is_vertical(dataset[dim].variable)}
    if not dated:
        along = f" at each {' and '.join(others)}" if others else ""
        raise ValueError(f"{name!r} holds one map{along}, not a series in time; check value= and select=.")
    time = max(dated, key=lambda dim: (dated[dim] is not None, bool(_TIME_NAME.search(dim))))
    if rest := [dim for dim in others if dim != time]:
        raise unchosen(dataset, name, rest, "one series")
    if (dates := dated[time]) is None:
        variable = dataset[time].variable
        elapsed = variable.dtype.kind in "fiu" and " since " in attribute(variable, "units")
        return time, variable.values.argsort(kind="stable") if elapsed else np.arange(sizes[time]), None
    if (dates == "").any():
        raise ValueError(f"step {(dates == '').argmax()} of {time} has no date; drop that map.")
    steps = in_order(dates)
    dates = dates[steps]
    if (repeated := dates[1:][dates[1:] == dates[:-1]]).size:
        raise ValueError(f"{time} holds {repeated[0]} more than once; drop the repeated maps.")
    return time, steps, dates


def positions_in(period: str, dates: np.ndarray | None, count: int) -> np.ndarray:
    """The positions of ``first:last``, both included. The ends are dates if they can be, else positions."""
    parts = [part.strip() for part in period.split(":")]
    ends = [end for end in parts if end]
    first = parts[0]
    last = parts[-1]
    usable = f"positions within 0:{count - 1}"
    if dates is not None:
        usable = f"dates within {dates[0].partition('T')[0]}:{dates[-1].partition('T')[0]}, or {usable}"
    found = np.arange(0)
    if len(parts) > 2 or not ends:
        raise ValueError(f"The period {period!r} is not first:last; give {usable}.")
    if dates is not None and all(map(date_prefix, ends)):
        within = np.ones(count, dtype=bool)
        for end, side in ((first, -1), (last, 1)):
            if prefix := date_prefix(end):
                within &= compared(dates, prefix) != side
        found = np.flatnonzero(within)
    elif all(end.isdecimal() and int(end) < count for end in ends):
        found = np.arange(int(first or 0), int(last or count - 1) + 1)
    if not found.size:
        why = "" if dates is not None else " (the file's times do not decode as dates)"
        raise ValueError(f"The period {period!r} does not fit the series{why}; give {usable}.")
    return found


def cycle_length(dates: np.ndarray | None, given: int | None = None) -> int:
    """The number of maps in a year, or the ``given`` length of a cycle, checked against the dates."""
    if dates is None or len(dates) <= (given or 1):
        if given is None:
            raise ValueError(
                "There are no dates to find the seasons by; give maps per year, as in seasonal=12."
            )
        return given
    years = _in_years(dates)
    step = float(np.median(np.diff(years)))
    if given is not None:
        spans = years[given:] - years[:-given]
        if np.ptp(spans) > max(0.75 * step, _DRIFT):
            raise ValueError(f"The dates do not repeat every {given} maps; put empty maps in their gaps.")
        return given
    length = round((len(years) - 1) / (years[-1] - years[0]))
    if length < 2:
        raise ValueError("The maps are a year or more apart, so they have no seasonal cycle; drop seasonal=.")
    if np.ptp(years - np.arange(len(years)) / length) > max(0.75 / length, _DRIFT):
        raise ValueError(
            "The dates do not divide each year evenly; put empty maps in any gaps, "
            "or give maps per year, as in seasonal=12."
        )
    return length


def maps_per_year(dates: np.ndarray | None) -> float | None:
    """How many :func:`time_steps` make a year, such as 12 or 52.18; None unless the dates are regular."""
    if dates is None or len(dates) < 3:
        return None
    steps = time_steps(dates)
    years = _in_years(dates)
    step = float(np.polyfit(steps, years, 1)[0])
    if np.ptp(years - step * steps) > max(0.75 * step, _DRIFT):
        return None
    whole = round(1 / step)
    # A whole number serves if it drifts by under half a map over the record.
    return (
        whole
        if whole and abs(1 / step - whole) * max(np.ptp(years), 1) < 0.5 * min(whole / 4, 1)
        else 1 / step
    )


def time_steps(dates: np.ndarray) -> np.ndarray:
    """Each date's number of regular steps since the first, so that skipped dates show as jumps."""
    if len(dates) < 3:
        return np.arange(len(dates))
    gaps = np.diff(_in_years(dates))
    usual = float(np.median(gaps))
    # Months differ by up to three days, which in daily data would pass for skipped steps.
    skipped = np.where(gaps > max(1.5 * usual, 4.5 / 365), np.round(gaps / max(usual, 1e-9)), 1)
    return np.r_[0, skipped.cumsum()].astype(int)


def _in_years(dates: np.ndarray) -> np.ndarray:
    """Dates as years with twelve equal months, which is within two days in every calendar."""
    year, month, day, hour = date_parts(dates)[:, :4].T
    return year + (month - 1 + (day - 1 + hour / 24) / 31) / 12


def _dates(dataset: xr.Dataset, dim: str, options: Options) -> np.ndarray | None:
    dataset, valid = valid_time(dataset, dim)
    for key in (valid, dim, *map(str, dataset.coords)):
        if dataset[key].dims == (dim,) and (dates := dates_of(dataset, key, options)) is not None:
            return dates
    years = dataset[dim].values
    labelled = dim in dataset.variables and dim.lower() in ("year", "years") and years.dtype.kind in "fiu"
    if labelled and (years % 1 == 0).all() and len(set(years)) == len(years):
        return np.array([f"{int(year):0{4 + (year < 0)}d}-01-01T00:00:00" for year in years])
    return None
