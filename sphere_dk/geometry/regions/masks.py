"""Reading a gridded mask as the region that its cells cover."""

from typing import Any

import numpy as np
import shapely

from sphere_dk.geometry.points import as_float64
from sphere_dk.geometry.regions.curvilinear import curved_cells, index_cells
from sphere_dk.geometry.regions.polygons import folded, rounded

# Longitudes closer than this, in degrees, are one column: float32 axes are off by 3e-5 at 360°.
_SAME_COLUMN = 1e-4
# A gap under this many times the widest step is one more step, so the grid goes round the globe.
_CLOSING_GAP = 1.5
_EAST = ("lon", "x")
_NORTH = ("lat", "y")


def mask_region(value: Any, planar: bool) -> shapely.Geometry:
    """The whole cells that are inside, from ``(lon, lat, mask)`` or from a 2-D ``DataArray``."""
    lon, lat, inside = _checked(*(value if isinstance(value, tuple) else _labelled(value, planar)))
    if lon.ndim == 2:
        if planar or (np.abs(lat) > 90 + _SAME_COLUMN).any() or min(lon.shape) < 2:
            raise ValueError(
                "A curvilinear mask needs degrees, longitude first, in at least two rows and columns."
            )
        return curved_cells(lon, lat, inside)
    north, inside = _sorted(lat, inside, 0.0)
    if planar:
        east, columns = _sorted(lon, inside.T, 0.0)
        return index_cells(_edges(east), _edges(north), columns.T)
    if np.abs(lat).max() > 90 + _SAME_COLUMN or np.abs(lon).max() > 720:
        raise ValueError("The mask's axes are not degrees; give (lon, lat, mask), longitude first.")
    east, columns = _sorted((lon + _SAME_COLUMN) % 360 - _SAME_COLUMN, inside.T, _SAME_COLUMN)
    gaps = np.diff(east, append=east[0] + 360)
    closed = gaps.max() < _CLOSING_GAP * np.sort(gaps)[-2]
    first = np.searchsorted(east, 180) if closed else gaps.argmax() + 1
    east = np.append(east[first:] - 360, east[:first])
    columns = np.roll(columns, -first, 0)
    across = rounded(_edges(east), 180)
    up = rounded(_edges(north).clip(-90, 90), 90)
    if closed:
        across[0] = rounded((east[0] + east[-1] - 360) / 2, 180)
        across[-1] = across[0] + 360
        for end, inner, pole in ((0, 1, -90), (-1, -2, 90)):  # Gaussian grids stop short of the poles
            if abs(pole - north[end]) < 0.9 * abs(north[end] - north[inner]):
                up[end] = pole
    return folded(index_cells(across, up, columns.T))


def _labelled(array: Any, planar: bool) -> tuple[Any, Any, Any]:
    array = array.squeeze()
    curved = [
        [part for key, part in array.coords.items() if part.ndim == 2 and axis in str(key).lower()]
        for axis in ("lon", "lat")
    ]
    if not planar and array.ndim == 2 and all(len(found) == 1 for found in curved):
        return (
            curved[0][0].transpose(*array.dims).values,
            curved[1][0].transpose(*array.dims).values,
            array.values,
        )
    east, north = (
        [dim for dim in array.dims if dim in array.coords and str(dim).lower().startswith(names)]
        for names in (_EAST, _NORTH)
    )
    if array.ndim != 2 or len(east) != 1 or len(north) != 1:
        raise ValueError(
            f"A mask needs just the coordinates lon and lat, not the dimensions {array.dims}; select one "
            "map, or give (lon, lat, mask)."
        )
    return array[east[0]].values, array[north[0]].values, array.transpose(*north, *east).values


def _checked(*parts: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(parts) != 3:
        raise ValueError(f"A mask is a tuple (lon, lat, mask), not a tuple of {len(parts)}.")
    lon, lat, values = (as_float64(part, "The mask").detach().cpu().numpy() for part in parts)
    curved = values.ndim == 2 and lon.shape == lat.shape == values.shape
    if not curved and (lon.ndim != 1 or lat.ndim != 1 or values.shape != (lat.size, lon.size)):
        raise ValueError(
            f"The mask has shape {values.shape}, lon {lon.shape} and lat {lat.shape}; "
            "give two 1-D axes and a mask of shape (lat.size, lon.size), or three 2-D arrays."
        )
    if not curved and not (np.isfinite(lon).all() and np.isfinite(lat).all()):
        raise ValueError("The mask's axes have missing or infinite values; drop those rows and columns.")
    return lon, lat, values == 1 if ((values == 0) | (values == 1)).all() else np.isfinite(values)


def _sorted(axis: np.ndarray, rows: np.ndarray, same: float) -> tuple[np.ndarray, np.ndarray]:
    """The axis ascending and its rows; a repeated row is inside where any of its copies is."""
    order = axis.argsort()
    starts = np.flatnonzero(np.diff(axis[order], prepend=-np.inf) > same)
    if len(starts) < 2:
        raise ValueError("A mask needs at least two rows and two columns, to give its cells a size.")
    return axis[order][starts], np.logical_or.reduceat(rows[order], starts)


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
