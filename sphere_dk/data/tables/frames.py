"""From a pandas DataFrame to observations or sites."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import clean_values, is_code
from sphere_dk.data.conditions import Column, Condition, as_text
from sphere_dk.data.names import NothingFound, as_list, find_name, no_values, only_value, split_units
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.selection import as_selection, is_date, iso_dates, pick
from sphere_dk.data.tables.cells import decimal_mark, holds_numbers, is_missing, to_numbers
from sphere_dk.data.tables.places import coordinate_columns, places, units_of
from sphere_dk.data.tables.times import column_times, group_names, unused_dates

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
    time: str | None = None,
    height: str | None = None,
    groups: str | None = None,
    crs: Any = None,
    where: str | None = None,
    radians: bool = False,
) -> Observations:
    """The rows of a table that have coordinates. Options are those of ``read_observations``."""
    frame, selected = _rows(frame, select)
    names = list(frame.columns)
    axes = coordinate_columns(frame, lon, lat, crs)
    frame, compared = _meeting(frame, where, axes, missing)
    extra = {str(wanted): find_name(wanted, names, "columns") for wanted in as_list(columns)}
    further = _named(names, time=time, height=height, groups=groups)
    taken = {*axes, *extra.values(), *selected, *further.values(), *_ROW_LABELS}
    if value is None:
        free = [(name, cells) for name, cells in frame.items() if not {name, name.lower()} & taken]
        value = only_value([name for name, cells in free if holds_numbers(cells)], compared)
    name = find_name(value, names, "value")
    east, north = places(frame, axes, missing, crs, radians)
    placed = ~np.isnan(east)
    frame = frame if placed.all() else frame[placed]
    values = _numbers(frame, name, axes, missing)
    if np.isnan(values).all():
        raise no_values(name, where)
    return Observations(
        lon=east[placed],
        lat=north[placed],
        values=values,
        columns={key: _numbers(frame, column, axes, missing) for key, column in extra.items()},
        name=split_units(name)[0],
        units=units_of(frame, name),
        unplaced=int((~placed).sum()),
        undated=None if time else unused_dates(frame, east[placed], north[placed], {*taken, name}),
        lines=frame.index,
        **_further(frame, further, axes, missing),
    )


def sites_from_frame(
    frame: pd.DataFrame,
    *,
    lon: str | None = None,
    lat: str | None = None,
    select: Any = None,
    missing: Any = None,
    columns: Any = (),
    time: str | None = None,
    height: str | None = None,
    calendar: str | None = None,
    crs: Any = None,
    where: str | None = None,
    radians: bool = False,
) -> Sites:
    """Every row of a table as a site. Options are those of ``read_sites``."""
    frame, _ = _rows(frame, select)
    names = list(frame.columns)
    axes = coordinate_columns(frame, lon, lat, crs)
    frame, _ = _meeting(frame, where, axes, missing)
    east, north = places(frame, axes, missing, crs, radians)
    extra = {
        str(wanted): _numbers(frame, find_name(wanted, names, "columns"), axes, missing)
        for wanted in as_list(columns)
    }
    further = _further(frame, _named(names, time=time, height=height), axes, missing, calendar)
    table = frame.astype(str).where(frame.notna(), "").reset_index(drop=True)
    return Sites(east, north, extra, table=table, **further)


def _named(names: list[str], **wanted: str | None) -> dict[str, str]:
    return {role: find_name(name, names, role) for role, name in wanted.items() if name is not None}


def _further(
    frame: pd.DataFrame, named: dict[str, str], axes: Iterable[str], missing: Any, calendar: str | None = None
) -> dict[str, Any]:
    """A record's time, height and groups."""
    found: dict[str, Any] = {}
    if "time" in named:
        decimal = decimal_mark(*(frame[axis] for axis in axes))
        found["time"] = column_times(frame[named["time"]], missing, decimal, calendar)
    if "height" in named:
        found["height"] = _numbers(frame, named["height"], axes, missing)
    if "groups" in named:
        found["groups"] = group_names(frame[named["groups"]])
    return found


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
        spelled = not pd.api.types.is_numeric_dtype(column) and (column.astype(str) == str(wanted)).any()
        dates = _dates(column) if is_date(wanted) and not spelled else None
        if dates is not None and (unread := column[(dates == "") & ~is_missing(column)]).size:
            warnings.warn(
                f"{unread.size} rows are left out, since their {name!r} is no date, as in row "
                f"{unread.index[0]}: {unread.iloc[0]!r}. Save dates as YYYY-MM-DD.",
                stacklevel=3,
            )
        frame = frame[pick(name, wanted, column.to_numpy(), dates)]
        selected.append(name)
    return frame, selected


def _meeting(
    frame: pd.DataFrame, where: str | None, axes: Iterable[str], missing: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The rows that meet ``where``, and the columns that it compares."""
    if where is None:
        return frame, []

    def column(name: str) -> Column:
        cells = frame[name]

        def numbers() -> np.ndarray:
            values = to_numbers(cells, missing, decimal_mark(*(frame[axis] for axis in axes)))
            values = np.where(is_code(values, missing), np.nan, values)
            return values.astype(np.float32) if cells.dtype == np.float32 else values

        def text() -> np.ndarray:
            if pd.api.types.is_numeric_dtype(cells) and cells.notna().any():
                raise ValueError(f"{name!r} holds numbers; in where=, compare it with one, without quotes.")
            return as_text(cells.to_numpy())

        return Column(numbers, text, lambda: _dates(cells))

    condition = Condition(where, list(frame.columns))
    kept = condition.holds(column)
    if not kept.any():
        raise NothingFound("no row meets where=; loosen it.")
    return frame[kept], condition.names


def _dates(column: pd.Series) -> np.ndarray | None:
    if not pd.api.types.is_numeric_dtype(column):
        return iso_dates(column)
    # Numbers are dates only in the form 20200131.
    compact = column.dropna().between(1e7, 1e8).all() and not (column % 1 > 0).any()
    return iso_dates(column.astype("Int64")) if compact else None


def _numbers(frame: pd.DataFrame, name: str, axes: Iterable[str], missing: Any) -> np.ndarray:
    parsed = pd.api.types.is_numeric_dtype(frame[name])
    decimal = None if parsed else decimal_mark(*(frame[axis] for axis in axes))
    return clean_values(to_numbers(frame[name], missing, decimal), name, missing)
