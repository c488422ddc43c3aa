"""Read observations or sites from a file of any supported format."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from sphere_dk.data.formats import open_data
from sphere_dk.data.names import naming, split_units
from sphere_dk.data.options import Options, reader
from sphere_dk.data.projections import crs_named, in_units
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.second_file import grid_path, joined
from sphere_dk.data.tables.frames import observations_from_frame, sites_from_frame


@reader(Options, without="calendar")
def read_observations(path: str | os.PathLike[str], options: Options) -> Observations:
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
        time: The column, variable or dimension that gives each value a date or a plain number; or a list
            of the parts of a date, such as ``["year", "month", "day"]`` or ``["Date", "Time"]``.
        height: Likewise, a height or depth.
        groups: Likewise, the id of a station, a float or a pass.
        crs: The projection of x and y, such as ``"EPSG:3035"``, where the file does not say.
        where: The rows or cells to keep, such as ``"TEMP_QC <= 2 and PRES < 10"``: comparisons joined
            by ``and``, ``or`` and ``not``. It is parsed, and never run as code.
        grid: A second file that holds the coordinates.
        radians: Whether the coordinates are radians, where the file does not say.
        date_format: How dates are written, where the file leaves a doubt: a pattern such as ``"%d/%m/%Y"``, units
            such as ``"days since 1899-12-30"``, or ``"number"`` for plain numbers.

    Raises:
        ValueError: In one line that names the file, the cause and the option that settles it.
    """
    with open_placed(Path(path).expanduser(), options) as data:
        return record_of(data, options)


@reader(Options, without="value groups")
def read_sites(path: str | os.PathLike[str], options: Options) -> Sites:
    """Read places to predict at; no value is needed. Options are those of ``read_observations``.

    Dates are read in ``calendar``, such as a model's, if it is given.
    """
    with open_placed(Path(path).expanduser(), options, as_text=True) as data:
        return record_of(data, options, sites=True)


def record_of(data: Any, options: Options, sites: bool = False) -> Any:
    """The observations, or the sites, of an open table or dataset."""
    if isinstance(data, pd.DataFrame):
        return (sites_from_frame if sites else observations_from_frame)(data, **options.given)
    # Tables need not wait for xarray.
    from sphere_dk.data.arrays.datasets import observations_from_xarray, sites_from_xarray

    record = (sites_from_xarray if sites else observations_from_xarray)(data, **options.given)
    if (origin := _origin(data)) is None:
        return record
    if options.crs is not None:
        origin = origin.stated(in_units(crs_named(options.crs), split_units(options.lon or "")[1]))
    return replace(record, origin=origin, earth=origin.frame is None)


@contextmanager
def open_placed(path: Path, options: Options, as_text: bool = False) -> Iterator[Any]:
    """As ``open_data``, with the coordinates of the file ``grid`` if there is one."""
    with ExitStack() as stack:
        data = stack.enter_context(open_data(path, options, as_text))
        if options.grid is not None:
            second = grid_path(options.grid, path)
            with naming(f"grid={second}"):
                places = stack.enter_context(
                    open_data(second, Options(lon=options.lon, lat=options.lat), as_text)
                )
            if origin := _origin(data):
                origin.check_grid(_origin(places))
            data = joined(data, places, options)
        elif (origin := _origin(data)) and options.lon is None:
            origin.check_alone()
        (data.attrs if isinstance(data, pd.DataFrame) else data.encoding)["source"] = str(path)
        yield data


def _origin(data: Any) -> Any:
    return None if isinstance(data, pd.DataFrame) else data.encoding.get("origin")
