"""From an xarray Dataset or DataArray to observations or sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.axes import FurtherAxes
from sphere_dk.data.arrays.choosing import apply_selection, unchosen
from sphere_dk.data.arrays.coordinates import (
    attribute,
    candidates,
    cell_bounds,
    find_coordinates,
)
from sphere_dk.data.arrays.description import stamp
from sphere_dk.data.arrays.layout import cell_layout, fixed_in_place
from sphere_dk.data.arrays.mappings import as_stated
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.arrays.ragged import as_points
from sphere_dk.data.arrays.screening import Screen, flags_of
from sphere_dk.data.arrays.wrf import with_dates
from sphere_dk.data.checks import check_places, clean_values
from sphere_dk.data.names import NothingFound, as_list, find_name, no_values, only_value
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.selection import as_selection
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
    dataset = fixed_in_place(screen.points(apply_selection(dataset, select, axes), axes), axes)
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
    dataset = fixed_in_place(screen.points(apply_selection(dataset, select, axes), axes), axes)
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
    """The variable that ``value`` names, or else the only field that is not ``taken``.

    Of several, it is the only one that ``where`` has not ``compared``: with a warning, unless its flag was.
    """
    if value is None:
        free = [key for key in _fields(dataset, lon, lat) if key not in taken]
        judged = [key for key in free if set(flags_of(dataset, key)) & set(compared) - {key}]
        others = [key for key in free if key not in compared]
        value = only_value(judged if judged and judged == others else free, compared)
    return find_name(value, [str(key) for key in dataset.data_vars], "value")


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None else str(data.name))
    packed = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    if any(packed & set(variable.attrs) for variable in data.variables.values()):
        data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    return with_dates(data)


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
    # The root's own come before any in groups.
    return [key for key in fields if dataset.variables[key].encoding.get("group", "/") == "/"] or fields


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
