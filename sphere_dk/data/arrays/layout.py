"""Where the cells of a dataset's map lie, and the grid that they form."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.choosing import unchosen
from sphere_dk.data.arrays.coordinates import attribute
from sphere_dk.data.arrays.description import description
from sphere_dk.data.arrays.mappings import projection_of, true_places
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.checks import to_degrees
from sphere_dk.data.grid import CF_ATTRIBUTES, MAX_CELLS, Grid
from sphere_dk.data.names import AXES

_TILES = re.compile(r"nf|.*(tile|face|panel).*", re.IGNORECASE)


def fixed_in_place(dataset: xr.Dataset, axes: Sequence[str]) -> xr.Dataset:
    """The dataset with one copy of coordinates that are repeated at every time, as WRF's are."""
    parts = {key: dataset.variables[key] for key in axes}
    dims = {part.dims[0] if part.ndim > 2 and part.shape[0] > 1 else None for part in parts.values()}
    if len(dims) > 1 or (dim := dims.pop()) is None:
        return dataset
    firsts = {key: part[0].load() for key, part in parts.items()}
    steps = range(dataset.sizes[dim] - 1, 0, -1)
    if all(part[step].equals(firsts[key]) for step in steps for key, part in parts.items()):
        return dataset.assign_coords(firsts)
    return dataset


def cell_layout(
    dataset: xr.Dataset, axes: tuple[str, str], name: str | None, missing: Any, scalars: bool = True
) -> tuple[list[str], np.ndarray, np.ndarray, Grid | None]:
    """The dimensions in flat order, each cell's longitude and latitude, and the grid if there is one.

    The tiles of a cubed sphere form no grid.
    """
    stored = {}
    for key in axes:
        variable = dataset.variables[key]
        stored[key] = variable.squeeze() if variable.ndim > 1 else variable
        if outer := [str(dim) for dim in stored[key].dims[:-2] if not _TILES.fullmatch(str(dim))]:
            raise unchosen(dataset, key, outer)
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
