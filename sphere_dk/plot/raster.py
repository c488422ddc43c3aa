"""Which cell or site each pixel shows. Looking values up costs far less than drawing polygons."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter
from scipy.spatial import KDTree

from sphere_dk.plot.view import View

# A step this many times longer than its neighbours is a gap between bands, not a wide cell.
_GAP = 3.0
# A cell of a grid has four; the furthest is a cell's longer side away.
_NEIGHBOURS = 4


def grid_cells(view: View, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """For each pixel, the flat index of its cell in a ``(lat.size, lon.size)`` grid; -1 outside it.

    The axes are in degrees, in any order and longitude convention, and may be unevenly spaced.
    """
    pixel_lon, pixel_lat = view.pixels
    turns = np.concatenate([lon % 360 + shift for shift in (-360, 0, 360)])
    column = _cells_on_axis(turns, pixel_lon % 360)
    row = _cells_on_axis(lat, pixel_lat)
    return np.where((column >= 0) & (row >= 0), row * lon.size + column % lon.size, -1)


def pixel_cells(view: View, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """As :func:`grid_cells`, also for a single row or column, and for a curvilinear grid's ``(rows, columns)``."""
    if lon.ndim == 1 and min(lon.size, lat.size) > 1:
        return grid_cells(view, lon, lat)
    lon, lat = map(np.ravel, np.meshgrid(lon, lat) if lon.ndim == 1 else (lon, lat))
    placed = np.flatnonzero(np.isfinite(lon + lat))
    nearest = nearest_sites(view, lon[placed], lat[placed], site_spacing(view, lon[placed], lat[placed]))
    return np.where(nearest >= 0, placed[nearest], -1)


def sampled(
    view: View,
    shown: np.ndarray,
    fields: Callable[[np.ndarray, np.ndarray], Any],
    stride: int,
    cyclic: bool = False,
) -> np.ndarray:
    """Two smooth ``fields`` of longitude and latitude at the ``shown`` pixels, ``(2, rows, columns)``.

    They are computed at every ``stride``-th pixel and interpolated, but exactly along any edge of NaN.
    If ``cyclic``, the first is in degrees and is interpolated round the circle.
    """
    images = np.full((2, *shown.shape), np.nan)
    lattice = np.zeros_like(shown)
    lattice[::stride, ::stride] = True

    def compute(where: np.ndarray) -> None:
        if where.any():
            images[:, where] = fields(view.pixels[0][where], view.pixels[1][where])

    compute(shown & lattice)
    if stride > 1:
        near = maximum_filter(np.isfinite(images[0]), 2 * stride + 1)
        at = np.indices(shown.shape) / stride

        def spread(image: np.ndarray) -> np.ndarray:
            return map_coordinates(image[::stride, ::stride], at, order=1, cval=np.nan)

        first = (
            np.angle(spread(np.exp(1j * np.radians(images[0]))), deg=True) % 360
            if cyclic
            else spread(images[0])
        )
        between = [first, spread(images[1])]
        images = np.where(lattice | ~shown, images, between)
        compute(shown & near & np.isnan(images[0]))
    return images


def nearest_sites(view: View, lon: np.ndarray, lat: np.ndarray, radius: float) -> np.ndarray:
    """For each pixel, the index of the nearest site within ``radius`` on the map's plane; else -1."""
    tree = KDTree(np.column_stack(view.projection.forward(lon, lat)), balanced_tree=False)
    distance, index = tree.query(np.stack(view.plane, axis=-1), distance_upper_bound=radius)
    return np.where(np.isfinite(distance) & np.isfinite(view.pixels[0]), index, -1)


def site_spacing(view: View, lon: np.ndarray, lat: np.ndarray) -> float:
    """A radius on the map's plane within which the sites' discs leave no gaps between neighbours."""
    sites = np.unique(np.column_stack(view.projection.forward(lon, lat)), axis=0)
    if len(sites) <= _NEIGHBOURS:
        return (view.extent[1] - view.extent[0]) / 20
    return float(np.median(KDTree(sites).query(sites, k=[_NEIGHBOURS + 1])[0]))


def _cells_on_axis(axis: np.ndarray, at: np.ndarray) -> np.ndarray:
    # Rounding merges a repeated column, such as 0° and 360°, whose two spellings differ in float32.
    centres, first = np.unique(axis.round(6), return_index=True)
    steps = np.diff(centres)
    before = np.append(np.inf, steps)
    after = np.append(steps, np.inf)
    usual = np.maximum(np.minimum(before, after), np.median(steps))
    below, above = (np.where(side > _GAP * usual, usual, side) / 2 for side in (before, after))
    nearest = np.searchsorted(centres[:-1] + steps / 2, at)
    offset = at - centres[nearest]
    return np.where((offset >= -below[nearest]) & (offset <= above[nearest]), first[nearest], -1)
