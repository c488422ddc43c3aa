"""From a pandas DataFrame to observations or sites."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import check_places, clean_values, to_degrees
from sphere_dk.data.names import (
    LETTER,
    NothingFound,
    as_list,
    best_named,
    coordinate_rank,
    find_name,
    only_coordinate,
    only_value,
    split_units,
)
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.selection import as_selection, is_date, iso_dates, pick
from sphere_dk.data.tables.cells import decimal_mark, holds_numbers, to_angles, to_numbers

# Row labels as pandas, R and spreadsheets save them: numbers, but never the field.
_ROW_LABELS = ("", "unnamed: 0", "index", "id", "fid", "objectid")


def observations_from_frame(
    frame: pd.DataFrame,
    *,
    value: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    select: Any = None,
    missing: Any = None,
    columns: Any = (),
) -> Observations:
    """The rows of a table that have coordinates. Options are those of ``read_observations``."""
    frame, selected = _rows(frame, select)
    names = list(frame.columns)
    axes = _coordinate_names(names, lon, lat)
    extra = {str(wanted): find_name(wanted, names, "columns") for wanted in as_list(columns)}
    if value is None:
        taken = {*axes, *extra.values(), *selected, *_ROW_LABELS}
        free = [(name, cells) for name, cells in frame.items() if not {name, name.lower()} & taken]
        value = only_value([name for name, cells in free if holds_numbers(cells)])
    name = find_name(value, names, "value")
    east, north = _places(frame, axes, missing)
    placed = ~np.isnan(east)
    frame = frame if placed.all() else frame[placed]
    values = _numbers(frame, name, axes, missing)
    if np.isnan(values).all():
        raise NothingFound(f"every value of {name!r} is missing; choose another with value= or select=.")
    return Observations(
        lon=east[placed],
        lat=north[placed],
        values=values,
        columns={key: _numbers(frame, column, axes, missing) for key, column in extra.items()},
        name=split_units(name)[0],
        units=_units(frame, name),
        unplaced=int((~placed).sum()),
    )


def sites_from_frame(
    frame: pd.DataFrame,
    *,
    lon: str | None = None,
    lat: str | None = None,
    select: Any = None,
    missing: Any = None,
    columns: Any = (),
) -> Sites:
    """Every row of a table as a site. Options are those of ``read_sites``."""
    frame, _ = _rows(frame, select)
    names = list(frame.columns)
    axes = _coordinate_names(names, lon, lat)
    east, north = _places(frame, axes, missing)
    extra = {
        str(wanted): _numbers(frame, find_name(wanted, names, "columns"), axes, missing)
        for wanted in as_list(columns)
    }
    return Sites(east, north, extra, table=frame.astype(str).where(frame.notna(), "").reset_index(drop=True))


def _rows(frame: pd.DataFrame, select: Any) -> tuple[pd.DataFrame, list[str]]:
    """The selected rows, with text for column names, and the columns that selected them."""
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    frame = frame.rename(columns=str)
    if frame.empty:
        raise NothingFound("the table has no rows of data.")
    selected = []
    for key, wanted in as_selection(select).items():
        name = find_name(key, list(frame.columns), "select")
        column = frame[name]
        if pd.api.types.is_numeric_dtype(column):
            # Numbers are dates only in the form 20200131.
            compact = column.dropna().between(1e7, 1e8).all() and not (column % 1 > 0).any()
            text = column.astype("Int64") if compact else None
        else:
            text = None if (column.astype(str) == str(wanted)).any() else column
        dates = iso_dates(text) if text is not None and is_date(wanted) else None
        frame = frame[pick(name, wanted, column.to_numpy(), dates)]
        selected.append(name)
    return frame, selected


def _coordinate_names(names: list[str], lon: str | None, lat: str | None) -> list[str]:
    found = [
        only_coordinate(best_named(names, axis), names, axis)
        if given is None
        else find_name(given, names, axis)
        for axis, given in (("lon", lon), ("lat", lat))
    ]
    if found[0] == found[1]:
        raise ValueError(f"{found[0]!r} cannot be both coordinates; name two columns with lon= and lat=.")
    if lon is None and coordinate_rank(found[0], "lon") == LETTER:
        warnings.warn(
            f"Reading {found[0]!r} and {found[1]!r} as degrees of longitude and latitude; "
            "set lon= and lat= to confirm or change this.",
            stacklevel=3,
        )
    return found


def _places(frame: pd.DataFrame, axes: list[str], missing: Any) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude, both NaN where either is missing."""
    east, north = (
        to_degrees(to_angles(frame[name], axis, missing), axis, _units(frame, name), missing)
        for axis, name in zip(("lon", "lat"), axes, strict=True)
    )
    placed = check_places(east, north)
    return np.where(placed, east, np.nan), np.where(placed, north, np.nan)


def _numbers(frame: pd.DataFrame, name: str, axes: list[str], missing: Any) -> np.ndarray:
    parsed = pd.api.types.is_numeric_dtype(frame[name])
    decimal = None if parsed else decimal_mark(*(frame[axis] for axis in axes))
    return clean_values(to_numbers(frame[name], missing, decimal), name, missing)


def _units(frame: pd.DataFrame, name: str) -> str | None:
    """Units from the row below the header, or from brackets in the name."""
    units = frame.attrs.get("units")
    return (units.get(name) if isinstance(units, dict) else None) or split_units(name)[1]
