"""Grids: the link between flat arrays of cells and labelled datasets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

CF_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
# A half-degree globe: finer than a printed map shows.
DEFAULT_CELLS = 360 * 720
# A global grid of two arc minutes still fits; each float64 field then takes 0.8 GB.
MAX_CELLS = 100_000_000
# Margin round regional data, as a share of its longer side.
_PADDING = 0.05
# Data that leaves less than a quarter of the longitudes free goes round the globe...
_ROUND_THE_GLOBE = 270.0
# ...and is global if it also spans this many degrees of latitude, as the ice-free oceans do.
_GLOBAL_LATITUDES = 110.0
# A lone site still gets a box, about 100 m across.
_MIN_PADDING = 5e-4


@dataclass(frozen=True, eq=False)
class Grid:
    """A rectilinear or curvilinear grid. A flat array of its cells reshapes to ``shape``.

    Attributes:
        lon: Degrees east: the axis ``(nx,)`` of a rectilinear grid, or ``(ny, nx)`` for a curvilinear one.
        lat: Degrees north, ``(ny,)`` or ``(ny, nx)``. Axes keep the input's direction.
        dims: The names of the two dimensions in flat order: latitude's first, if rectilinear.
        stored_dims: The same names in the input's order, which ``to_dataset`` restores, with the input's
            axis of time if that has length 1.
        coords: The input's coordinates, each as ``(dims, values, attributes)``.
        extras: The input's cell bounds and grid mappings, in the same form.
        grid_mapping: The attribute by which a field names its mapping; None if the input has none.
    """

    lon: np.ndarray
    lat: np.ndarray
    dims: tuple[str, ...]
    stored_dims: tuple[str, ...]
    coords: Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]
    extras: Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]] = field(default_factory=dict)
    grid_mapping: str | None = None

    @classmethod
    def from_axes(cls, *, lon: Any, lat: Any) -> "Grid":
        """The rectilinear grid with these axes, in degrees."""
        axes = {"lat": np.asarray(lat, dtype=np.float64), "lon": np.asarray(lon, dtype=np.float64)}
        if any(axis.ndim != 1 for axis in axes.values()):
            raise ValueError(f"Axes must be 1-D, not {axes['lon'].shape} and {axes['lat'].shape}.")
        coords = {name: ((name,), axis, dict(CF_ATTRIBUTES[name])) for name, axis in axes.items()}
        return cls(axes["lon"], axes["lat"], ("lat", "lon"), ("lat", "lon"), coords)

    @classmethod
    def covering(cls, lon: Any, lat: Any, cells: int = DEFAULT_CELLS) -> "Grid":
        """A regular grid of about ``cells`` cells: global if the points are, else a padded box.

        Both axes ascend, so a box across the date line has longitudes beyond 180.
        """
        if not 4 <= cells <= MAX_CELLS:
            raise ValueError(f"A grid takes from 4 to {MAX_CELLS:,} cells, not {cells:,}.")
        lon, lat = (np.asarray(part, dtype=np.float64).ravel() for part in (lon, lat))
        if lon.size != lat.size:
            raise ValueError(f"lon has {lon.size} entries and lat has {lat.size}; they must match.")
        placed = np.isfinite(lon) & np.isfinite(lat)
        if not placed.any():
            raise ValueError("A covering grid needs at least one point with coordinates.")
        west, east, south, north = box_of(lon[placed], lat[placed])
        # Cells are square on the ground along the box's middle parallel.
        aspect = (east - west) * math.cos(math.radians((south + north) / 2)) / (north - south)
        rows = min(max(round(math.sqrt(cells / aspect)), 2), int(cells) // 2)
        return cls.from_axes(lon=_centres(west, east, int(cells) // rows), lat=_centres(south, north, rows))

    def stamped(self, stamp: Mapping[str, Any] | None) -> "Grid":
        """This grid with the date and level in the ``stamp`` of some observations."""
        if stamp is None:
            return self
        stored = (*stamp["stored_dims"], *self.stored_dims)
        return replace(
            self, stored_dims=stored, coords={**stamp["coords"], **self.coords}, extras=stamp["extras"]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of ``dims``."""
        return (self.lat.size, self.lon.size) if self.lon.ndim == 1 else self.lon.shape

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude of every cell, flat."""
        if self.lon.ndim == 1:
            return np.tile(self.lon, self.lat.size), np.repeat(self.lat, self.lon.size)
        return self.lon.flatten(), self.lat.flatten()

    def to_dataset(self, fields: Mapping[str, Any]) -> "xr.Dataset":
        """Flat arrays of cells as a dataset with the input's coordinates and order of dimensions.

        Those that :func:`are_draws` gain a first dimension, ``sample``.
        """
        import xarray as xr

        attrs = {"grid_mapping": self.grid_mapping} if self.grid_mapping else {}
        time = [dim for dim in self.stored_dims if dim not in self.dims]
        dims = (*time, *self.dims)
        shape = (1,) * len(time) + self.shape
        variables = {}
        for name, given in fields.items():
            flat = np.asarray(given)
            drawn = are_draws(name, flat)
            outer = {"sample": len(flat)} if drawn else {}
            if outer and "sample" in (*dims, *self.coords):
                raise ValueError("The grid has a coordinate named sample, as the draws do; rename it.")
            variable = xr.Variable((*outer, *dims), flat.reshape(*outer.values(), *shape), attrs)
            variables[name] = variable.transpose(*outer, *self.stored_dims)
        return xr.Dataset({**self.extras, **variables}, coords=self.coords)


def regular_grid(west: float, east: float, south: float, north: float, step: float) -> Grid:
    """Square cells of ``step`` degrees that cover a box from its north-west corner, in rows from the north."""
    columns, rows = (max(math.ceil(side / step - 1e-9), 1) for side in (east - west, north - south))
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"That is {rows * columns:,} cells, more than {MAX_CELLS:,}; raise resolution=, or narrow bounds=."
        )
    lat = north - (np.arange(rows) + 0.5) * step
    # A last row whose centre is past the pole is left out.
    lat = np.append(max(lat[0], -90), lat[1:][lat[1:] >= -90])
    return Grid.from_axes(lon=west + (np.arange(columns) + 0.5) * step, lat=lat)


def are_draws(name: str, field: np.ndarray) -> bool:
    """Whether a field is ``(draws, places)``, as ``samples`` and ``samples_*`` may be."""
    return field.ndim == 2 and name.partition("_")[0] == "samples"


def domain_of(choice: Any, grid: Grid | None, known: np.ndarray) -> Any:
    """A model's ``domain``: the grid's ``known`` cells if the choice is ``"mask"``, and otherwise the choice."""
    if choice != "mask":
        return choice
    if grid is None:
        raise ValueError("domain=mask needs a grid; use domain=data or a GeoJSON file.")
    return grid.lon, grid.lat, known.reshape(grid.shape)


def box_of(lon: np.ndarray, lat: np.ndarray) -> tuple[float, float, float, float]:
    """West, east, south and north edges of the padded region that holds the points."""
    off_pole = np.abs(lat) < 90  # a pole's longitude says nothing
    meridians = np.unique((lon[off_pole] + 180) % 360 - 180)
    west = -180.0
    width = 360.0
    if meridians.size:
        gaps = np.diff(meridians, prepend=meridians[-1] - 360)
        west = float(meridians[gaps.argmax()])
        width = 360 - float(gaps.max())
    south = float(lat.min())
    north = float(lat.max())
    height = north - south
    shrink = max(math.cos(math.radians((south + north) / 2)), 1e-9)
    if width > _ROUND_THE_GLOBE:
        if height > _GLOBAL_LATITUDES:
            return -180.0, 180.0, -90.0, 90.0
        pad = max(_PADDING * height, _MIN_PADDING)
        # A ring wider than its hole is a cap.
        if south > 0 and 90 - north < height:
            north = 90.0
        if north < 0 and 90 + south < height:
            south = -90.0
        return -180.0, 180.0, max(south - pad, -90.0), min(north + pad, 90.0)
    pad = max(_PADDING * max(height, width * shrink), _MIN_PADDING)
    side = min(pad / shrink, (360 - width) / 2)
    return west - side, west + width + side, max(south - pad, -90.0), min(north + pad, 90.0)


def _centres(start: float, stop: float, count: int) -> np.ndarray:
    return start + (np.arange(count) + 0.5) * (stop - start) / count
