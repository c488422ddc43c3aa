"""Several files as one set of observations: a day each, say."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sphere_dk.data.checks import METRES
from sphere_dk.data.names import AXES, NothingFound
from sphere_dk.data.plausible import warn_of_lone_time
from sphere_dk.data.read import read_sites
from sphere_dk.data.records import Layers, Observations
from sphere_dk.data.streaming.parts import Part, spelled_alike
from sphere_dk.inference.times import Times, as_times

_ROWS = ("lon", "lat", "values", "height", "groups", "cells")
_PASCALS = {"pa": 1, "hpa": 100, "mb": 100, "mbar": 100, "millibar": 100, "millibars": 100, "kpa": 1000}


Check = Callable[[Observations, str], object]


def read_alike(
    parts: Sequence[Part], options: dict[str, Any], check: Check | None
) -> Iterator[Observations | None]:
    """Each part's rows, made :func:`alike` and shown to ``check``; None for one without values, unless all are so."""
    first = None
    empty = None
    for part in parts:
        try:
            data = part.read(**options)
        except NothingFound as error:  # a band of land, or a file of other dates
            empty = empty or str(error)
            yield None
            continue
        first = first or data
        data = alike(part.path, data, first)
        if check:
            check(data, part.label)
        yield replace(data, grid=first.grid if _same_grid(data, first) else None)
    if first is None:
        raise ValueError(empty or "The files hold no rows.")


def read_joined(paths: Sequence[Path], check: Check | None = None, **options: Any) -> Observations:
    """All the rows of the files, on their grid if they share one. ``check`` sees each; options are the reader's."""
    files = [Part(path) for path in paths]
    options = spelled_alike(files, options)
    read = list(read_alike(files, options, check))
    steps = [_steps(path, part, options) for path, part in zip(paths, read, strict=True)]
    parts = [part for part in read if part]
    first = parts[0]
    layers = [part.layers for part in parts]
    grid = first.grid if all(part.grid and part.layers for part in parts) else None
    levels = [each.heights for each in layers if each and each.heights is not None]
    times = _joined_times([part.time for part in parts])
    dates = _joined_times([each for each in steps if each], times.calendar if times else None)
    stacked = replace(
        layers[0] or Layers(),
        times=dates and Times(np.unique(dates.values), dates.calendar),
        heights=np.array(list(dict.fromkeys(np.concatenate(levels)))) if levels else None,
    )
    rows = {key: _joined([getattr(part, key) for part in parts]) for key in _ROWS}
    counted = (each and not each.calendar and (each.values == np.arange(len(each))).all() for each in steps)
    if len(parts) > 1 and all(counted):
        raise ValueError(
            "Each file counts its times from 0, so they would fall on each other; give time= a coordinate with "
            "dates, or give each map a file with its date in the name."
        )
    data = replace(
        first,
        **rows,
        columns={key: _joined([part.columns[key] for part in parts]) for key in first.columns},
        grid=grid,
        stamp=None,
        lines=None,
        time=times,
        layers=stacked if all(layers) else None,
        unplaced=sum(part.unplaced for part in parts),
        omitted=sum(part.omitted for part in parts),
    )
    warn_of_lone_time(data)
    return data


def as_one_map(data: Observations) -> Observations:
    """A dataset that was read with groups alone, with a row for every cell of its grid again."""
    if data.grid is None or data.cells is None:
        return data
    lon, lat = (
        np.where(np.isnan(axis), own[0], axis)
        for axis, own in zip(data.grid.points(), (data.lon, data.lat), strict=True)
    )
    if np.bincount(data.cells).max() > 1:  # several files
        return replace(data, grid=None)

    def spread(rows: Any, blank: Any = np.nan) -> np.ndarray:
        whole = np.full(lon.size, blank, dtype=rows.dtype)
        whole[data.cells] = rows
        return whole

    columns = {key: spread(column) for key, column in data.columns.items()}
    rows: dict[str, Any] = {"values": spread(data.values), "groups": spread(data.groups, "")}
    return replace(data, lon=lon, lat=lat, cells=None, layers=None, omitted=0, columns=columns, **rows)


def alike(path: Path, data: Observations, first: Observations) -> Observations:
    """The data in the first's calendar and units of height. Another variable, unit or kind of time is refused."""
    if (data.name, data.units) != (first.name, first.units):
        raise ValueError(
            f"{path} holds {data.name} in {data.units or 'no units'}, and an earlier file "
            f"{first.name} in {first.units or 'no units'}; give files of one variable in one unit."
        )
    if data.time and first.time and (data.time.calendar is None) != (first.time.calendar is None):
        raise ValueError(f"Of {path} and an earlier file, only one has dates as its times; make them alike.")
    data = replace(data, time=data.time and first.time and as_times(data.time, first.time.calendar))
    own, wanted = (str(each.height_units).lower() for each in (data, first))
    if own == wanted or data.height is None or None in (data.height_units, first.height_units):
        return data
    sizes = next((sizes for sizes in (METRES, _PASCALS) if {own, wanted} <= set(sizes)), None)
    if sizes is None:
        raise ValueError(
            f"{path} has heights in {own}, and an earlier file in {wanted}; convert them to one unit."
        )
    layers = data.layers
    if layers and layers.heights is not None:
        layers = replace(layers, heights=layers.heights * sizes[own] / sizes[wanted])
    return replace(data, height=data.height * sizes[own] / sizes[wanted], layers=layers)


def _steps(path: Path, data: Observations | None, options: dict[str, Any]) -> Times | None:
    """The dates of a file's maps, even of an image that is all cloud, which is still to be filled."""
    keys = {"lon", "lat", "select", "time", "crs", "grid", "radians", "date_format"} & set(options)
    try:
        layers = (data or read_sites(path, **{key: options[key] for key in keys})).layers
    except ValueError:
        return None
    return layers.times if layers else None


def _same_grid(data: Observations, first: Observations) -> bool:
    if data.grid is None or first.grid is None:
        return False
    return all(np.array_equal(getattr(data.grid, axis), getattr(first.grid, axis), True) for axis in AXES)


def _joined(arrays: list[Any]) -> Any:
    return None if any(array is None for array in arrays) else np.concatenate(arrays)


def _joined_times(parts: list[Any], calendar: str | None = None) -> Times | None:
    if not parts or parts[0] is None:
        return None
    calendar = calendar or parts[0].calendar
    return Times(np.concatenate([as_times(part, calendar).values for part in parts]), calendar)
