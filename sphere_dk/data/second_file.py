"""Values in one file, joined with their coordinates from another: the ``grid=`` option."""

import re
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sphere_dk.data.dates.parts import date_columns
from sphere_dk.data.names import AXES, USUAL, axis_names, best_named, listing, plane_named
from sphere_dk.data.options import Options
from sphere_dk.data.tables.cells import holds_numbers, to_numbers
from sphere_dk.data.tables.places import units_of
from sphere_dk.data.tables.shapes import melted

if TYPE_CHECKING:
    import xarray as xr

_TILE = re.compile(r"tile(\d+)")


def grid_path(grid: Any, path: Path) -> Path:
    """The file that ``grid`` names for the values in ``path``: ``tile*`` in its name is their own tile."""
    found = Path(grid).expanduser()
    if own := _TILE.search(path.name):
        found = found.with_name(found.name.replace("tile*", own[0]))
        if (other := _TILE.search(found.name)) and int(other[1]) != int(own[1]):
            raise ValueError(f"it is {own[0]}, and the grid is {other[0]}; write tile* in the name in grid=.")
    return found


def joined(data: Any, grid: Any, options: Options) -> "pd.DataFrame | xr.Dataset":
    """A table or dataset with the coordinates of ``grid``, which is either too, in place of any of its own."""
    lon, lat = options.lon, options.lat
    if isinstance(data, pd.DataFrame):
        return _joined_table(data, grid if isinstance(grid, pd.DataFrame) else _as_table(grid), options)
    if isinstance(grid, pd.DataFrame):
        import xarray as xr

        columns = _coordinate_columns(grid, lon, lat)
        grid = xr.Dataset({name: ("row", to_numbers(grid[name], None)) for name in columns})
    return _joined_dataset(data, grid, lon, lat)


def _as_table(grid: "xr.Dataset") -> pd.DataFrame:
    from sphere_dk.data.arrays.coordinates import attribute, find_coordinates

    axes = find_coordinates(grid)
    if len({grid.variables[key].dims for key in axes}) > 1 or grid.variables[axes[0]].ndim != 1:
        raise ValueError(
            "a table's rows cannot be matched to the cells of a grid; give grid= a list of points."
        )
    table = pd.DataFrame({axis: grid[key].values for axis, key in zip(AXES, axes, strict=True)})
    table.attrs["units"] = {
        axis: attribute(grid.variables[key], "units") for axis, key in zip(AXES, axes, strict=True)
    }
    return table


def _coordinate_columns(table: pd.DataFrame, lon: str | None, lat: str | None) -> list[str]:
    names = [str(name) for name in table.columns]
    found = axis_names(names, lon, lat, lambda axis: best_named(names, axis) + plane_named(names, axis))
    return list(dict.fromkeys(chain(*found)))


def _joined_table(data: pd.DataFrame, grid: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Rows are matched by the columns that both tables have, such as a station's id, or else in order."""
    columns = _coordinate_columns(grid, options.lon, options.lat)
    _check_offered(columns, grid.columns)
    own = [name for axis in AXES for name in best_named(list(data.columns), axis, USUAL)]
    data = data.drop(columns=[*own, *columns], errors="ignore")
    ids = {key: set(grid[key].map(_key)) for key in grid.columns.difference(columns)}
    stations = {key: [name for name in data.columns if _key(name) in held] for key, held in ids.items()}
    key = max(stations, key=lambda key: len(stations[key]), default="")
    if len(stations.get(key, ())) > 1 and not {*grid.columns, options.value} & set(data.columns):
        # A column for each station. One that grid= lacks gives rows without a place, which are counted.
        beside = {
            *options.columns,
            *options.time_names(),
            options.height,
            *chain(*date_columns(data, plain=True)),
        }
        headers = [name for name in data.columns if name not in beside and holds_numbers(data[name])]
        data = melted(data, headers, key, options.value)
        options.value = data.columns[-1]
    if keys := [name for name in data.columns if name in grid.columns]:
        wanted, held = (pd.MultiIndex.from_frame(table[keys].map(_key)) for table in (data, grid))
        if not held.is_unique:
            raise ValueError(f"grid= has several rows for one {listing(keys)}; keep one row for each place.")
        rows = held.get_indexer(wanted)
        if (rows < 0).all():
            raise ValueError(f"no {listing(keys)} is in grid= too; check the two files.")
    elif len(data) == len(grid):
        rows = pd.RangeIndex(len(data)).to_numpy()
    else:
        raise ValueError(
            f"it has {len(data):,} rows and grid= has {len(grid):,}; give both a column of ids, or the same rows."
        )
    places = grid[columns].reset_index(drop=True).reindex(rows).set_axis(data.index)
    table = pd.concat([data, places], axis=1)
    table.attrs = {"units": {name: units_of(part, name) for part in (data, grid) for name in part.columns}}
    return table


def _check_offered(coordinates: list[str], names: Any) -> None:
    if len(coordinates) < 2:
        raise ValueError(f"grid= has no coordinates among {listing(names)}; name them with lon= and lat=.")


def _key(cell: Any) -> Any:
    """An id, alike whether its column was read as numbers or as text."""
    return str(cell).strip().removesuffix(".0").lstrip("0")


def _joined_dataset(data: "xr.Dataset", grid: "xr.Dataset", lon: str | None, lat: str | None) -> "xr.Dataset":
    from sphere_dk.data.arrays.coordinates import candidates, mapping_name, plane_candidates

    def coordinates(dataset: "xr.Dataset", owners: list[str], plane: bool) -> list[str]:
        def guess(axis: str) -> list[str]:
            found = (
                candidates(dataset, axis, owner) or plane_candidates(dataset, axis, owner) * plane
                for owner in (None, *owners)
            )
            return list(chain(*found))

        return list(dict.fromkeys(chain(*axis_names(list(map(str, dataset.variables)), lon, lat, guess))))

    grid = grid.squeeze(drop=True)
    offered = coordinates(grid, [str(key) for key in grid.variables if grid[key].ndim], plane=True)
    _check_offered(offered, grid.variables)
    places = {}
    for key in offered:
        variable = grid.variables[key].to_base_variable().copy(deep=False)
        if dims := _own_dims(dict(variable.sizes), data):
            variable.dims = dims
            places[key] = variable
    if len(places) < 2:
        shapes = (
            listing(f"{dim} ({size:,})" for dim, size in part.sizes.items()) for part in (data, grid[offered])
        )
        raise ValueError(
            f"its dimensions are {next(shapes)}, and the coordinates in grid= lie along {next(shapes)}; "
            "give the grid that these values were made on."
        )
    own = coordinates(data, [str(key) for key in data.data_vars], plane=False)
    data = data.drop_vars([*own, *places], errors="ignore").assign_coords(places)
    if mapping := mapping_name(grid, None):
        data[mapping] = grid.variables[mapping]
    return data


def _own_dims(sizes: dict[Any, int], data: "xr.Dataset") -> tuple[Any, ...]:
    """The dimensions of the values that those of a coordinate are: by name, or else as their last by length."""
    if sizes.keys() <= data.sizes.keys():
        return tuple(sizes) if all(data.sizes[dim] == size for dim, size in sizes.items()) else ()
    found = set()
    for variable in data.data_vars.values():
        alike = [dim for dim, size in variable.sizes.items() if size != 1][-len(sizes) :]
        if [data.sizes[dim] for dim in alike] == list(sizes.values()):
            found.add(tuple(alike))
    return found.pop() if len(found) == 1 else ()
