"""Files in and out. Names load on first use, so that importing this package costs nothing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sphere_dk.data.arrays.datasets import observations_from_xarray, sites_from_xarray
    from sphere_dk.data.arrays.series import Series, read_series
    from sphere_dk.data.grid import Grid
    from sphere_dk.data.read import read_observations, read_sites
    from sphere_dk.data.records import Observations, Sites
    from sphere_dk.data.relief import demo_relief
    from sphere_dk.data.tables.frames import observations_from_frame, sites_from_frame
    from sphere_dk.data.write import write_netcdf, write_table

_MODULES = {
    "arrays.datasets": ("observations_from_xarray", "sites_from_xarray"),
    "tables.frames": ("observations_from_frame", "sites_from_frame"),
    "grid": ("Grid",),
    "relief": ("demo_relief",),
    "read": ("read_observations", "read_sites"),
    "records": ("Observations", "Sites"),
    "arrays.series": ("Series", "read_series"),
    "write": ("write_netcdf", "write_table"),
}

__all__ = [
    "Grid",
    "Observations",
    "Series",
    "Sites",
    "demo_relief",
    "observations_from_frame",
    "observations_from_xarray",
    "read_observations",
    "read_series",
    "read_sites",
    "sites_from_frame",
    "sites_from_xarray",
    "write_netcdf",
    "write_table",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
