"""From an xarray Dataset or DataArray to observations or sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.coordinates import attribute, candidates, cell_bounds, dates_of, find_coordinates
from sphere_dk.data.arrays.description import description, stamp
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.arrays.ragged import as_points
from sphere_dk.data.checks import check_places, clean_values, to_degrees
from sphere_dk.data.grid import CF_ATTRIBUTES, MAX_CELLS, Grid
from sphere_dk.data.names import AXES, NothingFound, as_list, find_name, only_value
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.selection import as_selection, choices, pick


def observations_from_xarray(
    data: xr.Dataset | xr.DataArray,
    *,
    value: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    select: Any = None,
    missing: Any = None,
    columns: Any = (),
) -> Observations:
    """One map of a dataset. Options are those of ``read_observations``."""
    dataset = as_points(_as_dataset(data), value)
    names = [str(key) for key in dataset.variables]
    extra = {str(wanted): find_name(wanted, names, "columns") for wanted in as_list(columns)}
    name = value_name(dataset, value, lon, lat, list(extra.values()))
    axes = find_coordinates(dataset, name, lon, lat)
    dataset = apply_selection(dataset, select, axes)
    dims, east, north, grid = cell_layout(dataset, axes, name, missing)
    if not set(dims) <= set(dataset.variables[name].dims):
        raise ValueError(f"{name!r} does not vary along {' and '.join(axes)}; check value=, lon= and lat=.")
    placed = check_places(east, north)
    values = _flat(dataset, name, dims, missing)
    # A grid keeps its shape: a cell with no place is missing, and borrows a place so that all are finite.
    keep = placed if grid is None else slice(None)
    values[~placed] = np.nan
    east[~placed] = east[placed.argmax()]
    north[~placed] = north[placed.argmax()]
    if np.isnan(values).all():
        raise NothingFound(f"every value of {name!r} is missing; choose another with value= or select=.")
    variable = dataset.variables[name]
    return Observations(
        lon=east[keep],
        lat=north[keep],
        values=values[keep],
        columns={key: _flat(dataset, column, dims, missing)[keep] for key, column in extra.items()},
        name=name,
        long_name=attribute(variable, "long_name") or None,
        units=attribute(variable, "units") or None,
        grid=grid,
        unplaced=int((~placed).sum()),
        stamp=stamp(dataset, name, axes, dims) if grid is None else None,
    )


def sites_from_xarray(
    data: xr.Dataset | xr.DataArray,
    *,
    lon: str | None = None,
    lat: str | None = None,
    select: Any = None,
    missing: Any = None,
    columns: Any = (),
) -> Sites:
    """Every cell of a dataset's grid as a site. Options are those of ``read_sites``."""
    dataset = _as_dataset(data)
    # A ragged array's sites are its stations, unless something is wanted of each sample.
    if wanted_of := [*as_list(columns), *as_selection(select)]:
        dataset = as_points(dataset, wanted_of[0])
    axes = find_coordinates(dataset, None, lon, lat)
    dataset = apply_selection(dataset, select, axes)
    names = [str(key) for key in dataset.variables]
    spatial = {dim for axis in axes for dim in dataset.variables[axis].dims}
    maps = (str(key) for key, part in dataset.data_vars.items() if spatial <= set(part.dims))
    others = {*axes, *cell_bounds(dataset)}
    model = next((key for key in maps if key not in others), None)
    dims, east, north, grid = cell_layout(dataset, axes, model, missing, scalars=False)
    placed = check_places(east, north)
    east[~placed] = north[~placed] = np.nan
    extra = {
        str(wanted): _flat(dataset, find_name(wanted, names, "columns"), dims, missing)
        for wanted in as_list(columns)
    }
    return Sites(east, north, extra, grid)


def value_name(
    dataset: xr.Dataset, value: str | None, lon: str | None, lat: str | None, taken: Sequence[str] = ()
) -> str:
    """The variable that ``value`` names, or else the only field that is not ``taken``."""
    if value is None:
        value = only_value([key for key in _fields(dataset, lon, lat) if key not in taken])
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
    places = {}
    for axis, key in zip(AXES, axes, strict=True):
        variable = dataset.variables[key]
        variable = variable.squeeze() if variable.ndim > 1 else variable
        if variable.ndim > 2:
            raise unchosen(dataset, key, [str(dim) for dim in variable.dims[:-2]])
        degrees = to_degrees(unpacked(variable, key), axis, attribute(variable, "units"), missing)
        described = {"long_name": attribute(variable, "long_name") or AXES[axis], **CF_ATTRIBUTES[axis]}
        places[key] = xr.Variable(variable.dims, degrees, described)
    east, north = places.values()
    sizes = {str(dim): size for part in (north, east) for dim, size in part.sizes.items()}
    dims = list(sizes)
    if np.prod(list(sizes.values()), dtype=float) > MAX_CELLS:
        raise ValueError(f"its grid has more than {MAX_CELLS:,} cells; coarsen it or cut out a region.")
    lon, lat = (part.set_dims(sizes).values for part in (east, north))
    if len(dims) != 2:
        return dims, lon.flatten(), lat.flatten(), None
    grid_lon, grid_lat = (east.values, north.values) if east.ndim == north.ndim == 1 else (lon, lat)
    grid = Grid(grid_lon, grid_lat, tuple(dims), **description(dataset, name, places, dims, scalars))
    return dims, lon.flatten(), lat.flatten(), grid


def _flat(dataset: xr.Dataset, name: str, dims: list[str], missing: Any) -> np.ndarray:
    variable = dataset.variables[name]
    others = [str(dim) for dim in variable.dims if dim not in dims]
    if varying := [dim for dim in others if variable.sizes[dim] != 1]:
        raise unchosen(dataset, name, varying)
    variable = variable.squeeze(others)
    values = xr.Variable(variable.dims, unpacked(variable, name))
    return clean_values(
        values.set_dims({dim: dataset.sizes[dim] for dim in dims}).values.ravel(), name, missing
    )


def _sure_dates(variable: xr.Variable) -> np.ndarray | None:
    try:
        return dates_of(variable)
    except ValueError:  # text that may be day or month first is selected as it is spelled
        return None


def unchosen(dataset: xr.Dataset, name: str, dims: Sequence[str], wanted: str = "one map") -> ValueError:
    """The error for a variable that varies along ``dims`` too."""
    if empty := [dim for dim in dims if not dataset.sizes[dim]]:
        return ValueError(f"{name!r} holds no data: its dimension {empty[0]} is empty.")
    labels = {dim: choices(dataset[dim].values, _sure_dates(dataset[dim].variable)) for dim in dims}
    firsts = {dim: shown.split(", ")[0] for dim, shown in labels.items()}
    example = ",".join(f"{dim}:{first}" for dim, first in firsts.items())
    extra = " and ".join(f"{dim} ({shown})" for dim, shown in labels.items())
    return ValueError(f"{name!r} also varies along {extra}; choose {wanted}, as in 'select={{{example}}}'.")
