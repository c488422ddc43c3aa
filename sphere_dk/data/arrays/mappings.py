"""A dataset's projection or rotated pole: from its grid mapping, or as the options state it."""

import warnings
from typing import TYPE_CHECKING, Any

import xarray as xr

from sphere_dk.data.arrays.coordinates import (
    attribute,
    candidates,
    find_coordinates,
    is_plane_axis,
    mapping_name,
    plane_candidates,
)
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.checks import check_radians, clean_lengths
from sphere_dk.data.grid import CF_ATTRIBUTES
from sphere_dk.data.names import AXES, find_name, matches, only_coordinate, stated_units
from sphere_dk.data.options import Options
from sphere_dk.data.projections import (
    axis_attributes,
    check_not_degrees,
    crs_named,
    crs_of_mapping,
    in_units,
    is_plain,
    mapping_of,
    unprojected,
)

if TYPE_CHECKING:
    from pyproj import CRS


def projection_of(dataset: xr.Dataset, axes: tuple[str, str], name: str | None) -> "CRS | None":
    """The projection of the ``axes`` of variable ``name``; None if they are longitude and latitude."""
    mapping = mapping_name(dataset, name)
    x, y = (dataset.variables[key] for key in axes)
    if mapping is None:
        if attribute(x, "standard_name").startswith(("grid_", "projection_")):
            warnings.warn(
                f"{axes[0]!r} is a {attribute(x, 'standard_name')}, but is read as a true longitude: "
                "there is no grid mapping. Give the projection with crs=.",
                stacklevel=2,
            )
        return None
    attrs = dataset.variables[mapping].attrs
    if not all(
        is_plane_axis(key, dataset.variables[key], axis) for key, axis in zip(axes, AXES, strict=True)
    ):
        if x.ndim == 1 and x.dims != y.dims and "rotated" in str(attrs.get("grid_mapping_name")):
            warnings.warn(
                f"{axes[0]!r} and {axes[1]!r} are read as true degrees, though {mapping!r} is a rotated pole. "
                "If they are rotated, give them the standard names grid_longitude and grid_latitude.",
                stacklevel=2,
            )
        return None
    if attrs.get("grid_mapping_name") == "latitude_longitude" and "crs_wkt" not in attrs:
        return None
    crs = crs_of_mapping(mapping, attrs, attribute(x, "units"))
    return None if is_plain(crs) else crs


def true_places(
    crs: "CRS", plane: dict[str, xr.Variable], sizes: dict[str, int], missing: Any
) -> dict[str, xr.Variable]:
    """The longitude and latitude of every cell, under names that the ``plane``'s x and y leave free."""
    spread = []
    for key, part in plane.items():
        values = unpacked(part, key)
        # The axis of a grid has no gaps.
        values = values if part.ndim < len(sizes) else clean_lengths(values, key, missing)
        spread.append(xr.Variable(part.dims, values).set_dims(sizes).values)
    x, y = spread
    east, north = (attribute(part, "units") for part in plane.values())
    degrees = unprojected(crs, x, y, (east, north))
    names = list(AXES) if not set(AXES) & {*plane, *sizes} else ["true_lon", "true_lat"]
    return {
        key: xr.Variable(list(sizes), values, {"long_name": AXES[axis], **CF_ATTRIBUTES[axis]})
        for key, axis, values in zip(names, AXES, degrees, strict=True)
    }


def as_stated(dataset: xr.Dataset, options: Options) -> tuple[xr.Dataset, str | None, str | None]:
    """The dataset with the attributes that ``crs`` or ``radians`` stand in for, and its ``lon`` and ``lat``."""
    value, lon, lat, crs, radians = options.value, options.lon, options.lat, options.crs, options.radians
    if crs is None and not radians:
        return dataset, lon, lat
    dataset = dataset.copy()
    names = [str(key) for key in dataset.variables]
    name = next(iter(matches(value, names)), None) if value is not None else None
    if crs is not None:
        return _with_crs(dataset, name, {"lon": lon, "lat": lat}, crs_named(crs), radians)
    # Cells, edges and vertices may each have coordinates, and the variable may not be known yet.
    owners: list[str | None] = [name] if name else [None, *map(str, dataset.data_vars)]
    for owner in owners:
        for axis, given in zip(AXES, (lon, lat), strict=True):
            for key in candidates(dataset, axis, owner) if given is None else [find_name(given, names, axis)]:
                _in_radians(dataset.variables[key], key)
    return dataset, lon, lat


def _describes(key: str, mapping: xr.Variable, units: str, crs: "CRS") -> bool:
    try:
        return crs_of_mapping(key, mapping.attrs, units).equals(crs, ignore_axis_order=True)
    except ValueError:
        return False


def _in_radians(variable: xr.Variable, key: str) -> None:
    if attribute(variable, "units") != "radians":
        check_radians(unpacked(variable, key), key, attribute(variable, "units"))
        variable.attrs["units"] = "radians"


def _with_crs(
    dataset: xr.Dataset, name: str | None, given: dict[str, str | None], crs: "CRS", radians: bool
) -> tuple[xr.Dataset, str, str]:
    names = [str(key) for key in dataset.variables]
    for axis, option in given.items():
        if option is None:
            plane, true = plane_candidates(dataset, axis, name), candidates(dataset, axis, name)
            found = (true or plane) if is_plain(crs) else (plane or true)
            given[axis] = only_coordinate(found, names, axis)
        else:
            wanted, units = stated_units(option, names)
            given[axis] = find_name(wanted, names, axis)
            dataset.variables[given[axis]].attrs.update({"units": units} if units else {})
    axes = find_coordinates(dataset, name, **given)
    x, y = (dataset.variables[key] for key in axes)
    if radians:
        for key in axes:
            _in_radians(dataset.variables[key], key)
    if not attribute(x, "units"):
        check_not_degrees(crs, unpacked(x, axes[0]), unpacked(y, axes[1]), axes)
    own = mapping_name(dataset, name)
    if own and not _describes(own, dataset.variables[own], attribute(x, "units"), crs):
        warnings.warn(f"crs= replaces the file's own grid mapping, {own!r}.", stacklevel=2)
    mapping = own or next(key for key in ("crs", "crs_stated") if key not in dataset.variables)
    if not is_plain(crs):
        for variable, cf in zip((x, y), axis_attributes(crs), strict=True):
            variable.attrs = cf | variable.attrs | {"standard_name": cf["standard_name"]}
    elif attribute(x, "standard_name").startswith(("grid_", "projection_")):
        raise ValueError(f"{axes[0]!r} is projected, and {crs.name} is no projection; check crs=.")
    for field in dataset.data_vars.values():
        if {*x.dims, *y.dims} <= set(field.dims) and field.name not in axes:
            field.attrs["grid_mapping"] = mapping
    dataset[mapping] = xr.Variable((), 0, mapping_of(in_units(crs, attribute(x, "units"))))
    return dataset, *axes
