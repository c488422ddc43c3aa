"""From an xarray Dataset or DataArray to observations or sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.axes import FurtherAxes
from sphere_dk.data.arrays.choosing import apply_selection, unchosen
from sphere_dk.data.arrays.coordinates import attribute, candidates, cell_bounds, find_coordinates
from sphere_dk.data.arrays.description import stamp
from sphere_dk.data.arrays.layout import cell_layout, fixed_in_place
from sphere_dk.data.arrays.mappings import as_stated
from sphere_dk.data.arrays.packing import VERSIONS, merged, unpacked
from sphere_dk.data.arrays.ragged import as_points
from sphere_dk.data.arrays.screening import Screen, flags_of
from sphere_dk.data.checks import check_places, clean_values
from sphere_dk.data.dates.variables import with_dates, with_own_times
from sphere_dk.data.names import NothingFound, as_list, find_name, no_values, only_value
from sphere_dk.data.options import Options, reader
from sphere_dk.data.plausible import plausible, unknown_places
from sphere_dk.data.records import Observations, Sites
from sphere_dk.inference.times import Times

# Values of a stack that are unpacked at a time.
_BLOCK = 1_000_000


@reader(Options, without="calendar grid")
def observations_from_xarray(data: xr.Dataset | xr.DataArray, options: Options) -> Observations:
    """One map of a dataset, or a stack of them. Options are those of ``read_observations``."""
    missing = options.missing
    dataset, name, axes, screen = located(data, options)
    extra = _extra(dataset, options)
    dataset = fixed_in_place(screen.points(apply_selection(dataset, options, axes), axes), axes)
    further = FurtherAxes(dataset, options)
    single = further.one_map(dataset, _spatial(dataset, axes))
    dims, east, north, grid = cell_layout(single, axes, name, missing)
    if not set(dims) <= set(dataset.variables[name].dims):
        raise ValueError(f"{name!r} does not vary along {' and '.join(axes)}; check value=, lon= and lat=.")
    placed = check_places(east, north) & ~unknown_places(east, north, missing)
    if further.names:
        rows = _stacked(dataset, name, extra, further, dims, placed, missing, screen)
        keep = rows["cells"]
        grid = grid if rows["layers"] else None
    else:
        # A grid keeps its shape: a cell with no place is missing, and borrows a place so that all are finite.
        keep = placed if grid is None else slice(None)
        rows = {
            "values": np.where(placed, flat_values(dataset, name, dims, missing, screen), np.nan)[keep],
            "columns": {
                key: flat_values(dataset, column, dims, missing)[keep] for key, column in extra.items()
            },
        }
        east[~placed] = east[placed.argmax()]
        north[~placed] = north[placed.argmax()]
    if np.isnan(rows["values"]).all():
        raise no_values(name, options.where)
    screen.warn()
    variable = dataset.variables[name]
    heights = further.variables.get("height")
    found = Observations(
        lon=east[keep],
        lat=north[keep],
        name=name,
        long_name=attribute(variable, "long_name") or None,
        units=attribute(variable, "units") or None,
        standard_name=attribute(variable, "standard_name") or None,
        grid=grid,
        unplaced=int((~placed).sum()),
        stamp=stamp(single, name, axes, dims) if grid is None else None,
        height_units=None if heights is None else attribute(heights, "units") or None,
        **rows,
    )
    return plausible(found, missing)


@reader(Options, without="value groups grid")
def sites_from_xarray(data: xr.Dataset | xr.DataArray, options: Options) -> Sites:
    """Every cell of a dataset's grid as a site. Options are those of ``read_sites``."""
    missing = options.missing
    dataset = _as_dataset(data, options)
    # A ragged array's sites are its stations, unless something is wanted of each sample.
    screen = Screen(dataset, options)
    further_names = [*options.time_names(), *as_list(options.height)]
    if wanted_of := [*options.columns, *options.select, *further_names, *screen.names]:
        dataset = as_points(dataset, wanted_of[0])
    dataset, lon, lat = as_stated(dataset, options)
    axes = find_coordinates(dataset, None, lon, lat)
    dataset = fixed_in_place(screen.points(apply_selection(dataset, options, axes), axes), axes)
    spatial = {dim for axis in axes for dim in dataset.variables[axis].dims}
    further = FurtherAxes(dataset, options)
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
    extra = {key: flat_values(dataset, name, dims, missing) for key, name in _extra(dataset, options).items()}
    layers = further.layers(dims) if further.names else None
    for role, axis in (("time", layers and layers.times), ("height", layers and layers.heights)):
        if axis is not None:
            del further.variables[role]
    own = further.flat({dim: dataset.sizes[dim] for dim in dims}, {})
    times = Times(own["time"], further.calendar) if "time" in own else None
    return Sites(east, north, extra, grid, time=times, height=own.get("height"), layers=layers)


def located(
    data: xr.Dataset | xr.DataArray, options: Options
) -> tuple[xr.Dataset, str, tuple[str, str], Screen]:
    """The dataset as the options describe it, the names of its value and of its coordinates, and its ``where``."""
    dataset, lon, lat = as_stated(as_points(_as_dataset(data, options), options.value), options)
    screen = Screen(dataset, options)
    value = options.value
    if value is None:
        # Of several fields it is the only one that `where` does not compare: with a warning, unless its flag is.
        taken = [*_extra(dataset, options).values(), *options.time_names(), options.height, options.groups]
        free = [key for key in _fields(dataset, lon, lat) if key not in taken]
        judged = [key for key in free if set(flags_of(dataset, key)) & set(screen.names) - {key}]
        others = [key for key in free if key not in screen.names]
        value = only_value(judged if judged and judged == others else free, screen.names)
    name = find_name(value, [str(key) for key in dataset.data_vars], "value")
    return with_own_times(dataset, name), name, find_coordinates(dataset, name, lon, lat), screen


def _extra(dataset: xr.Dataset, options: Options) -> dict[str, str]:
    return {str(key): find_name(key, list(map(str, dataset.variables)), "columns") for key in options.columns}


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
        values = flat_values(part, name, order, missing, screen)
        kept = np.flatnonzero((bool(described) | ~np.isnan(values)).reshape(-1, placed.size) & placed)
        found: dict[Any, np.ndarray] = {
            (key,): flat_values(part, each, order, missing) for key, each in extra.items()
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


def _as_dataset(data: xr.Dataset | xr.DataArray, options: Options) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None else str(data.name))
    packed = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    if any(packed & set(variable.attrs) for variable in data.variables.values()):
        data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    return with_dates(data, options)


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


def flat_values(
    dataset: xr.Dataset, name: str, dims: list[str], missing: Any, screen: Screen | None = None
) -> np.ndarray:
    """A variable's checked values in the order of ``dims``, NaN where missing or screened out."""
    variable = dataset.variables[name]
    others = [str(dim) for dim in variable.dims if dim not in (*dims, VERSIONS)]
    if varying := [dim for dim in others if variable.sizes[dim] != 1]:
        raise unchosen(dataset, name, varying, stackable=True)
    values = screen.values(dataset, name) if screen else xr.Variable(variable.dims, unpacked(variable, name))
    values = merged(values).squeeze(others).set_dims({dim: dataset.sizes[dim] for dim in dims})
    return clean_values(values.values.ravel(), name, missing)
