"""Find the longitude, latitude and dates of a dataset: by CF attributes, then by name."""

from collections.abc import Collection

import xarray as xr

from sphere_dk.data.arrays.groups import nearest
from sphere_dk.data.checks import direction
from sphere_dk.data.names import AXES, LETTER, PART, best_named, find_name, only_coordinate, plane_named
from sphere_dk.data.projections import is_mapping

_DIRECTIONS = {"lon": ("east", "west"), "lat": ("north", "south")}
_PLANE = {"lon": ("projection_x_", "grid_longitude"), "lat": ("projection_y_", "grid_latitude")}
_PLAIN = "latitude_longitude"
_VERTICAL_UNITS = {"pa", "hpa", "mb", "mbar", "millibar", "millibars", "m", "km", "meters", "metres"}


def find_coordinates(
    dataset: xr.Dataset, name: str | None = None, lon: str | None = None, lat: str | None = None
) -> tuple[str, str]:
    """The names of the longitude and latitude of variable ``name``, or of the whole dataset."""
    names = [str(key) for key in dataset.variables]
    if (
        lon is None
        and not candidates(dataset, "lon", name)
        and (plane := plane_candidates(dataset, "lon", name))
    ):
        raise ValueError(
            f"no longitude found, and no grid mapping for {plane[0]!r}; give its projection with crs=, "
            "as in crs=EPSG:3035, or name coordinates in degrees with lon= and lat=, or their file with grid=."
        )
    east, north = (
        only_coordinate(candidates(dataset, axis, name), names, axis)
        if given is None
        else find_name(given, names, axis)
        for axis, given in (("lon", lon), ("lat", lat))
    )
    if east == north:
        raise ValueError(f"{east!r} cannot be both coordinates; name two variables with lon= and lat=.")
    return east, north


def candidates(dataset: xr.Dataset, axis: str, name: str | None = None) -> list[str]:
    """The variables that are most surely the ``"lon"`` or ``"lat"`` of variable ``name``.

    With a grid mapping and no true coordinates of its cells, they are its x or y.
    """
    usable = {
        key: variable
        for key, variable in _usable(dataset, name).items()
        # The axes of a rotated pole are degrees, but not of the Earth.
        if not attribute(variable, "standard_name").startswith(("grid_", "projection_"))
    }
    in_degrees = [key for key, variable in usable.items() if attribute(variable, "units").startswith("deg")]
    found = (
        [key for key, variable in usable.items() if _declares(variable, axis)]
        or best_named(list(usable), axis, PART)
        or best_named(in_degrees, axis, LETTER)
    )
    if not any(usable[key].ndim for key in found) and mapping_name(dataset, name):
        found = plane_candidates(dataset, axis, name) or found
        usable = _usable(dataset, name)
    if name is not None:
        variable = dataset.variables[name]
        listed = str(variable.encoding.get("coordinates") or attribute(variable, "coordinates")).split()
        found = [key for key in found if key in listed] or found
    found = [key for key in found if usable[key].ndim] or found
    found = nearest(dataset, found, name)
    found = best_named(found, axis, PART) or found
    # A cubed sphere's files label their indices as degrees too.
    return [key for key in found if usable[key].ndim > 1] or found


def plane_candidates(dataset: xr.Dataset, axis: str, name: str | None = None) -> list[str]:
    """The variables that are most surely the projected x (for ``"lon"``) or y of variable ``name``."""
    usable = {key: variable for key, variable in _usable(dataset, name).items() if variable.ndim}
    found = [key for key, variable in usable.items() if is_plane_axis(key, variable, axis)]
    declared = [key for key in found if attribute(usable[key], "standard_name").startswith(_PLANE[axis])]
    return nearest(dataset, declared or found, name)


def is_plane_axis(key: str, variable: xr.Variable, axis: str) -> bool:
    """Whether a coordinate is an x (for ``"lon"``) or a y that a grid mapping applies to."""
    if attribute(variable, "standard_name").startswith(_PLANE[axis]):
        return True
    if _declares(variable, axis):
        return False
    lettered = attribute(variable, "axis").upper() == ("X" if axis == "lon" else "Y")
    return bool(plane_named([key], axis)) or (lettered and not best_named([key], axis, PART))


def mapping_name(dataset: xr.Dataset, name: str | None) -> str | None:
    """The grid mapping that variable ``name`` refers to, or else the dataset's only one."""
    mappings = [str(key) for key, variable in dataset.variables.items() if is_mapping(variable.attrs)]
    mappings = [key for key in mappings if dataset.variables[key].size <= 1]
    owners = dataset.variables.values() if name is None else [dataset.variables[name]]
    stated = " ".join(reference(owner, "grid_mapping") for owner in owners) if mappings else ""
    named = [key for key in mappings if key in stated.replace(":", " ").split()] or mappings
    # The long form, "crs: x y wgs84: lon lat", may add one for the true coordinates.
    projected = [key for key in named if attribute(dataset.variables[key], "grid_mapping_name") != _PLAIN]
    return found[0] if len(found := projected or named) == 1 else None


def reference(variable: xr.Variable, role: str) -> str:
    """An attribute that names other variables, which xarray may have moved to the encoding."""
    return attribute(variable, role) or str(variable.encoding.get(role, ""))


def _usable(dataset: xr.Dataset, name: str | None) -> dict[str, xr.Variable]:
    """The variables that could be coordinates of variable ``name``."""
    dims = set(dataset.dims if name is None else dataset.variables[name].dims)
    bounds = cell_bounds(dataset)
    return {
        str(key): variable
        for key, variable in dataset.variables.items()
        if set(variable.dims) <= dims and key not in bounds and variable.dtype.kind in "fiu"
    }


def cell_bounds(dataset: xr.Dataset) -> Collection[str]:
    """The variables that hold the corners of cells."""
    declared = {v.attrs.get("bounds") or v.encoding.get("bounds") for v in dataset.variables.values()}
    return {
        str(key) for key in dataset.variables if key in declared or str(key).endswith(("_bnds", "_bounds"))
    }


def attribute(variable: xr.Variable, key: str) -> str:
    """An attribute as trimmed text; empty if absent."""
    return str(variable.attrs.get(key, "")).strip()


def is_vertical(variable: xr.Variable) -> bool:
    """Whether a coordinate is a height, a depth or a pressure."""
    declared = attribute(variable, "axis").upper() == "Z" or "positive" in variable.attrs
    return declared or attribute(variable, "units").lower() in _VERTICAL_UNITS


def _declares(variable: xr.Variable, axis: str) -> bool:
    units = attribute(variable, "units")
    in_units = units.lower().startswith("deg") and direction(units) in _DIRECTIONS[axis]
    return in_units or attribute(variable, "standard_name") == AXES[axis]
