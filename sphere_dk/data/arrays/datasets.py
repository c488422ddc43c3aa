"""From an xarray Dataset or DataArray to observations or sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.axes import FurtherAxes
from sphere_dk.data.arrays.coordinates import (
    attribute,
    candidates,
    cell_bounds,
    dates_of,
    find_coordinates,
    is_vertical,
)
from sphere_dk.data.arrays.description import description, stamp
from sphere_dk.data.arrays.mappings import as_stated, projection_of, true_places
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.arrays.ragged import as_points
from sphere_dk.data.arrays.screening import Screen
from sphere_dk.data.checks import check_places, clean_values, to_degrees
from sphere_dk.data.grid import CF_ATTRIBUTES, MAX_CELLS, Grid
from sphere_dk.data.names import AXES, NothingFound, as_list, find_name, no_values, only_value
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.selection import as_selection, choices, pick
from sphere_dk.inference.times import Times

# Values of a stack that are unpacked at a time.
_BLOCK = 1_000_000


def observations_from_xarray(
    data: xr.Dataset | xr.DataArray,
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
    """One map of a dataset, or a stack of them. Options are those of ``read_observations``."""
    dataset, lon, lat = as_stated(as_points(_as_dataset(data), value), value, lon, lat, crs, radians)
    screen = Screen(dataset, where, missing)
    names = [str(key) for key in dataset.variables]
    extra = {str(wanted): find_name(wanted, names, "columns") for wanted in as_list(columns)}
    taken = [*extra.values(), *filter(None, (time, height, groups))]
    name = value_name(dataset, value, lon, lat, taken, screen.names)
    axes = find_coordinates(dataset, name, lon, lat)
    dataset = screen.points(apply_selection(dataset, select, axes), axes)
    further = FurtherAxes(dataset, {"time": time, "height": height, "groups": groups}, missing)
    single = further.one_map(dataset, _spatial(dataset, axes))
    dims, east, north, grid = cell_layout(single, axes, name, missing)
    if not set(dims) <= set(dataset.variables[name].dims):
        raise ValueError(f"{name!r} does not vary along {' and '.join(axes)}; check value=, lon= and lat=.")
    placed = check_places(east, north)
    if further.names:
        rows = _stacked(dataset, name, extra, further, dims, placed, missing, screen)
        keep = rows["cells"]
        grid = grid if rows["layers"] else None
    else:
        # A grid keeps its shape: a cell with no place is missing, and borrows a place so that all are finite.
        keep = placed if grid is None else slice(None)
        rows = {
            "values": np.where(placed, _flat(dataset, name, dims, missing, screen), np.nan)[keep],
            "columns": {key: _flat(dataset, column, dims, missing)[keep] for key, column in extra.items()},
        }
        east[~placed] = east[placed.argmax()]
        north[~placed] = north[placed.argmax()]
    if np.isnan(rows["values"]).all():
        raise no_values(name, where)
    screen.warn()
    variable = dataset.variables[name]
    return Observations(
        lon=east[keep],
        lat=north[keep],
        name=name,
        long_name=attribute(variable, "long_name") or None,
        units=attribute(variable, "units") or None,
        standard_name=attribute(variable, "standard_name") or None,
        grid=grid,
        unplaced=int((~placed).sum()),
        stamp=stamp(single, name, axes, dims) if grid is None else None,
        **rows,
    )


def sites_from_xarray(
    data: xr.Dataset | xr.DataArray,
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
    """Every cell of a dataset's grid as a site. Options are those of ``read_sites``."""
    dataset = _as_dataset(data)
    # A ragged array's sites are its stations, unless something is wanted of each sample.
    screen = Screen(dataset, where, missing)
    if wanted_of := [*as_list(columns), *as_selection(select), *filter(None, (time, height)), *screen.names]:
        dataset = as_points(dataset, wanted_of[0])
    dataset, lon, lat = as_stated(dataset, None, lon, lat, crs, radians)
    axes = find_coordinates(dataset, None, lon, lat)
    dataset = screen.points(apply_selection(dataset, select, axes), axes)
    names = [str(key) for key in dataset.variables]
    spatial = {dim for axis in axes for dim in dataset.variables[axis].dims}
    further = FurtherAxes(dataset, {"time": time, "height": height}, missing, calendar)
    maps = (str(key) for key, part in dataset.data_vars.items() if spatial <= set(part.dims))
    others = {*axes, *cell_bounds(dataset), *further.names.values()}
    model = next((key for key in maps if key not in others), None)
    dims, east, north, grid = cell_layout(dataset, axes, model, missing, scalars=False)
    placed = (
        check_places(east, north) & screen.kept(dataset, {dim: dataset.sizes[dim] for dim in dims}).ravel()
    )
    if not placed.any():
        raise NothingFound("no cell meets where=; loosen it.")
    east[~placed] = north[~placed] = np.nan
    extra = {
        str(wanted): _flat(dataset, find_name(wanted, names, "columns"), dims, missing)
        for wanted in as_list(columns)
    }
    layers = further.layers(dims) if further.names else None
    for role, axis in (("time", layers and layers.times), ("height", layers and layers.heights)):
        if axis is not None:
            del further.variables[role]
    own = further.flat({dim: dataset.sizes[dim] for dim in dims}, {})
    times = Times(own["time"], further.calendar) if "time" in own else None
    return Sites(east, north, extra, grid, time=times, height=own.get("height"), layers=layers)


def _spatial(dataset: xr.Dataset, axes: Sequence[str]) -> list[str]:
    """The dimensions of a map."""
    parts = (dataset.variables[axis] for axis in axes)
    return [str(dim) for part in parts for dim, size in part.sizes.items() if part.ndim == 1 or size != 1]


def _stacked(
    dataset: xr.Dataset,
    name: str,
    extra: dict[str, str],
    further: FurtherAxes,
    dims: list[str],
    placed: np.ndarray,
    missing: Any,
    screen: Screen,
) -> dict[str, Any]:
    """The rows of a stack of maps, as fields of ``Observations``, read a few maps at a time."""
    along = further.dims(dims)
    if idle := [dim for dim in along if dim not in dataset.variables[name].dims and dataset.sizes[dim] > 1]:
        raise ValueError(f"{name!r} does not vary along {idle[0]}; check value=, time= and height=.")
    layers = further.layers(dims)
    # To fill a cell takes its covariates and its own height, so it keeps its row.
    described = extra or ("height" in further.names and layers and layers.heights is None)
    maps = int(np.prod([dataset.sizes[dim] for dim in along]))
    length = dataset.sizes[along[0]] if along else 1
    step = max(_BLOCK * length // (maps * placed.size), 1)
    blocks: dict[Any, list[np.ndarray]] = {}
    for start in range(0, length, step):
        at = {dim: slice(start, start + step) for dim in along[:1]}
        part = dataset.isel(at)
        order = [*along, *dims]
        values = _flat(part, name, order, missing, screen)
        kept = np.flatnonzero((bool(described) | ~np.isnan(values)).reshape(-1, placed.size) & placed)
        found: dict[Any, np.ndarray] = {
            (key,): _flat(part, each, order, missing) for key, each in extra.items()
        }
        found |= further.flat({dim: part.sizes[dim] for dim in order}, at) | {"values": values}
        for key, flat in found.items():
            blocks.setdefault(key, []).append(flat[kept])
        blocks.setdefault("cells", []).append((kept % placed.size).astype(np.int32))
    rows: dict[Any, Any] = {key: np.concatenate(blocks.pop(key)) for key in list(blocks)}
    rows["columns"] = {key: rows.pop((key,)) for key in extra}
    if "time" in rows:
        rows["time"] = Times(rows["time"], further.calendar)
    return rows | {"layers": layers, "omitted": maps * int(placed.sum()) - rows["values"].size}


def value_name(
    dataset: xr.Dataset,
    value: str | None,
    lon: str | None,
    lat: str | None,
    taken: Sequence[str] = (),
    compared: Sequence[str] = (),
) -> str:
    """The variable that ``value`` names, or else the only field that is not ``taken``, nor just ``compared``."""
    if value is None:
        free = [key for key in _fields(dataset, lon, lat) if key not in taken]
        value = only_value(free, compared)
    return find_name(value, [str(key) for key in dataset.data_vars], "value")


def apply_selection(dataset: xr.Dataset, select: Any, axes: Sequence[str] = ()) -> xr.Dataset:
    """The dataset at one label of each selected dimension, or one position where it has no labels.

    If the coordinates ``axes`` are a list of points, then as in a table every point that matches is kept.
    """
    along = {dataset.variables[axis].dims for axis in axes}
    points = along.pop() if len(along) == 1 else None
    for key, wanted in as_selection(select).items():
        labelled = [
            str(name)
            for name, part in dataset.variables.items()
            if part.ndim <= 1 and (name in dataset.coords or part.dims == points)
        ]
        name = find_name(key, list(dict.fromkeys([*map(str, dataset.dims), *labelled])), "select")
        variable = dataset[name].variable  # a dimension without labels counts from 0
        labels = np.atleast_1d(variable.values)
        dates = None if _spells(labels, wanted) else dates_of(variable)
        found = pick(name, wanted, labels, dates)
        if variable.ndim == 1 and variable.dims == points:
            dataset = dataset.isel({variable.dims[0]: found})
            continue
        if found.sum() > 1:
            among = choices(labels[found], None if dates is None else dates[found])
            raise ValueError(f"{name}:{wanted} matches {found.sum()} steps; give select= one of {among}.")
        dataset = dataset.isel(dict.fromkeys(variable.dims, int(found.argmax())))
    return dataset


def _spells(labels: np.ndarray, wanted: Any) -> bool:
    return labels.dtype.kind in "OSU" and bool((labels.astype(str) == str(wanted)).any())


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None else str(data.name))
    packed = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    if any(packed & set(variable.attrs) for variable in data.variables.values()):
        return xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    return data


def _fields(dataset: xr.Dataset, lon: str | None, lat: str | None) -> list[str]:
    """The numeric variables that vary over a longitude and a latitude."""
    names = [str(key) for key in dataset.variables]
    fields = []
    bounds = cell_bounds(dataset)
    for key, variable in dataset.data_vars.items():
        east, north = (
            candidates(dataset, axis, str(key)) if given is None else [find_name(given, names, axis)]
            for axis, given in (("lon", lon), ("lat", lat))
        )
        if east and north and key not in (*east, *north, *bounds) and variable.dtype.kind in "fiub":
            spatial = {*dataset.variables[east[0]].dims, *dataset.variables[north[0]].dims}
            if spatial and spatial <= set(variable.dims):
                fields.append(str(key))
    if not fields:
        find_coordinates(dataset, None, lon, lat)  # lost coordinates are the likelier cause
    return fields


def cell_layout(
    dataset: xr.Dataset, axes: tuple[str, str], name: str | None, missing: Any, scalars: bool = True
) -> tuple[list[str], np.ndarray, np.ndarray, Grid | None]:
    """The dimensions in flat order, each cell's longitude and latitude, and the grid if there is one."""
    stored = {}
    for key in axes:
        variable = dataset.variables[key]
        stored[key] = variable.squeeze() if variable.ndim > 1 else variable
        if stored[key].ndim > 2:
            raise unchosen(dataset, key, [str(dim) for dim in stored[key].dims[:-2]])
    sizes = {str(dim): size for key in axes[::-1] for dim, size in stored[key].sizes.items()}
    dims = list(sizes)
    if np.prod(list(sizes.values()), dtype=float) > MAX_CELLS:
        raise ValueError(f"its grid has more than {MAX_CELLS:,} cells; coarsen it or cut out a region.")
    if (crs := projection_of(dataset, axes, name)) is None:
        places = {}
        for axis, (key, variable) in zip(AXES, stored.items(), strict=True):
            degrees = to_degrees(unpacked(variable, key), axis, attribute(variable, "units"), missing)
            described = {"long_name": attribute(variable, "long_name") or AXES[axis], **CF_ATTRIBUTES[axis]}
            places[key] = xr.Variable(variable.dims, degrees, described)
    else:
        places = true_places(crs, stored, sizes, missing)
        dataset = dataset.set_coords(axes).assign_coords(places)
    east, north = places.values()
    lon, lat = (part.set_dims(sizes).values for part in (east, north))
    if len(dims) != 2:
        return dims, lon.flatten(), lat.flatten(), None
    grid_lon, grid_lat = (east.values, north.values) if east.ndim == north.ndim == 1 else (lon, lat)
    grid = Grid(grid_lon, grid_lat, tuple(dims), **description(dataset, name, places, dims, scalars))
    return dims, lon.flatten(), lat.flatten(), grid


def _flat(
    dataset: xr.Dataset, name: str, dims: list[str], missing: Any, screen: Screen | None = None
) -> np.ndarray:
    variable = dataset.variables[name]
    others = [str(dim) for dim in variable.dims if dim not in dims]
    if varying := [dim for dim in others if variable.sizes[dim] != 1]:
        raise unchosen(dataset, name, varying, stackable=True)
    values = screen.values(dataset, name) if screen else xr.Variable(variable.dims, unpacked(variable, name))
    values = values.squeeze(others)
    return clean_values(
        values.set_dims({dim: dataset.sizes[dim] for dim in dims}).values.ravel(), name, missing
    )


def _sure_dates(variable: xr.Variable) -> np.ndarray | None:
    try:
        return dates_of(variable)
    except ValueError:  # text that may be day or month first is selected as it is spelled
        return None


def unchosen(
    dataset: xr.Dataset, name: str, dims: Sequence[str], wanted: str = "one map", stackable: bool = False
) -> ValueError:
    """The error for a variable that varies along ``dims`` too."""
    if empty := [dim for dim in dims if not dataset.sizes[dim]]:
        return ValueError(f"{name!r} holds no data: its dimension {empty[0]} is empty.")
    labels = {dim: choices(dataset[dim].values, _sure_dates(dataset[dim].variable)) for dim in dims}
    firsts = {dim: shown.split(", ")[0] for dim, shown in labels.items()}
    example = ",".join(f"{dim}:{first}" for dim, first in firsts.items())
    extra = " and ".join(f"{dim} ({shown})" for dim, shown in labels.items())
    timed = [dim for dim in dims if "time" in dim.lower() or _sure_dates(dataset[dim].variable) is not None]
    keys = [f"time={dim}" for dim in timed[:1]] + [
        f"height={dim}" for dim in dims if is_vertical(dataset[dim].variable)
    ]
    whole = f", or fit them all with {' '.join(keys)}" if stackable and keys else ""
    return ValueError(
        f"{name!r} also varies along {extra}; choose {wanted}, as in 'select={{{example}}}'{whole}."
    )
