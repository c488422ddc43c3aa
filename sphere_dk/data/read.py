"""Read observations or sites from a file of any supported format."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from sphere_dk.data.formats import open_data
from sphere_dk.data.names import NothingFound
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.second_file import grid_path, joined
from sphere_dk.data.selection import as_selection
from sphere_dk.data.tables.frames import observations_from_frame, sites_from_frame


def read_observations(
    path: str | os.PathLike[str],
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
    grid: str | os.PathLike[str] | None = None,
    radians: bool = False,
) -> Observations:
    """Read one variable and its places from a table, a NetCDF file or a Zarr store.

    Args:
        path: The file. Its format is found from its content.
        value: The column or variable to read; needless if there is only one.
        lon: The name of the longitude, if neither CF attributes nor a usual name show it.
        lat: The name of the latitude.
        select: Names and labels, such as ``{"level": 850, "time": "1970-01"}``. They pick one step of
            a dimension (by position from 0 if it has no coordinate), or the matching rows of a table.
        missing: A code, or a list of codes, for a missing value. A likely code that is not listed, such
            as -999, is refused; an empty list says that there is none.
        columns: Further variables to read at the same places.
        time: The column, variable or dimension that gives each value a date or a plain number.
        height: Likewise, a height or depth.
        groups: Likewise, the id of a station, a float or a pass.
        crs: The projection of x and y, such as ``"EPSG:3035"``, where the file does not say.
        where: The rows or cells to keep, such as ``"TEMP_QC <= 2 and PRES < 10"``: comparisons joined
            by ``and``, ``or`` and ``not``. It is parsed, and never run as code.
        grid: A second file that holds the coordinates.
        radians: Whether the coordinates are radians, where the file does not say.

    Raises:
        ValueError: In one line that names the file, the cause and the option that settles it.
    """
    names = {"value": value, "lon": lon, "lat": lat, "time": time, "height": height, "groups": groups}
    stated = {"crs": crs, "where": where, "radians": radians}
    return _read(path, select, grid, sites=False, missing=missing, columns=columns, **names, **stated)


def read_sites(
    path: str | os.PathLike[str],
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
    grid: str | os.PathLike[str] | None = None,
    radians: bool = False,
) -> Sites:
    """Read places to predict at; no value is needed. Options are those of ``read_observations``.

    Dates are read in ``calendar``, such as a model's, if it is given.
    """
    names = {"lon": lon, "lat": lat, "time": time, "height": height}
    stated = {"crs": crs, "where": where, "radians": radians, "calendar": calendar}
    return _read(path, select, grid, sites=True, missing=missing, columns=columns, **names, **stated)


def _read(path: str | os.PathLike[str], select: Any, grid: Any, *, sites: bool, **options: Any) -> Any:
    with naming(path):
        select = as_selection(select)
        with open_placed(
            Path(path).expanduser(), grid, options["lon"], options["lat"], select, as_text=sites
        ) as data:
            if isinstance(data, pd.DataFrame):
                if grid is None and options["lon"] is None and options["lat"] is None:
                    options |= data.attrs.get("coordinates", {})
                return (sites_from_frame if sites else observations_from_frame)(
                    data, select=select, **options
                )
            # Tables need not wait for xarray.
            from sphere_dk.data.arrays.datasets import observations_from_xarray, sites_from_xarray

            record = (sites_from_xarray if sites else observations_from_xarray)(
                data, select=select, **options
            )
            if (origin := _origin(data)) is None:
                return record
            stated = origin if options["crs"] is None else origin.stated(options["crs"])
            return replace(record, origin=stated, earth=stated.frame is None)


@contextmanager
def open_placed(
    path: Path, grid: Any, lon: str | None, lat: str | None, select: dict[str, Any], as_text: bool = False
) -> Iterator[Any]:
    """As ``open_data``, with the coordinates of the file ``grid`` if there is one."""
    with ExitStack() as stack:
        data = stack.enter_context(open_data(path, lon, lat, select, as_text=as_text))
        if grid is not None:
            second = grid_path(grid, path)
            with naming(f"grid={second}"):
                places = stack.enter_context(open_data(second, lon, lat, {}, as_text=as_text))
            if origin := _origin(data):
                origin.check_grid(_origin(places))
            data = joined(data, places, lon, lat)
        elif (origin := _origin(data)) and lon is None:
            origin.check_alone()
        yield data


def _origin(data: Any) -> Any:
    return None if isinstance(data, pd.DataFrame) else data.encoding.get("origin")


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Give every failure as one line that starts with the file."""
    try:
        yield
    except ValueError as error:
        kind = NothingFound if isinstance(error, NothingFound) else ValueError
        raise kind(f"{path}: {' '.join(str(error).split())}") from None
    except (OSError, RuntimeError) as error:  # netCDF4 reports a damaged chunk as a RuntimeError
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise ValueError(f"{path}: it cannot be read ({cause}); check the file.") from error
