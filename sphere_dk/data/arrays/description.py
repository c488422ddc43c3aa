"""What an output inherits from its input's grid: coordinates, cell bounds, the grid mapping and the date."""

from typing import Any

import xarray as xr

from sphere_dk.data.arrays.coordinates import attribute, mapping_name, reference
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.checks import degrees_per_unit
from sphere_dk.data.names import AXES

# Attributes of a coordinate that stay true without the rest of its file.
_KEPT_ATTRIBUTES = ("standard_name", "long_name", "units", "units_metadata", "calendar", "axis", "positive")
# CF asks whether these count leap seconds.
_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian", "julian")


def description(
    dataset: xr.Dataset, name: str | None, places: dict[str, xr.Variable], dims: list[str], scalars: bool
) -> dict[str, Any]:
    """The fields of a ``Grid`` that label variable ``name``.

    Args:
        dataset: The input, with ``select`` applied.
        name: The variable; None for a file of coordinates alone.
        places: The longitude and then the latitude, in degrees, by name.
        dims: The two dimensions of a map.
        scalars: Whether to keep the date and level, which describe observations but not mere sites.
    """
    source = dataset[name] if name else dataset
    time = next((str(dim) for dim in source.dims if scalars and _is_one_time(dataset, str(dim), dims)), None)
    stored = [str(dim) for dim in source.dims if dim in dims or dim == time] if name else dims
    kept = {
        str(key): coord.variable.squeeze([dim for dim in coord.dims if dim not in stored])
        for key, coord in source.coords.items()
        if all(dim in dims or size == 1 for dim, size in coord.sizes.items())
        and (scalars or set(coord.dims) & set(dims))
        and "grid_mapping_name" not in coord.attrs
    }
    coords = {}
    extras = {}
    for key, variable in (kept | places).items():
        attrs = {label: variable.attrs[label] for label in _KEPT_ATTRIBUTES if label in variable.attrs}
        if variable.dtype.kind == "M" or " since " in attribute(variable, "units"):
            if key == time or key.lower() == "time":
                attrs.setdefault("standard_name", "time")
            if attribute(variable, "calendar").lower() in _REAL_CALENDARS:
                attrs.setdefault("units_metadata", "leap_seconds: unknown")
            if variable.dtype.kind != "M":
                attrs.setdefault("calendar", "standard")
        if "standard_name" not in attrs:
            attrs.setdefault("long_name", key)
        axis = dict(zip(places, AXES, strict=False)).get(key)
        for role in ("bounds", "climatology"):
            label = reference(dataset.variables[key], role)
            if (edges := _edges(dataset, key, label, variable, axis)) is not None:
                attrs[role] = label
                extras[label] = _plain(edges, {})
        coords[key] = _plain(variable, attrs)
    mapping = reference(dataset.variables[name], "grid_mapping") if name else ""
    mapping = mapping or (mapping_name(dataset, name) if places else None) or ""
    # The long form, "crs: x y", names coordinates after each mapping.
    words = mapping.split()
    mappings = [word[:-1] for word in words if word.endswith(":")] or words
    if not {word.rstrip(":") for word in words} <= {*coords, *(set(mappings) & set(dataset.variables))}:
        mapping = ""
        mappings = []
    for key in mappings:
        attrs = {label: entry for label, entry in dataset.variables[key].attrs.items() if label[0] != "_"}
        extras[key] = _plain(xr.Variable((), 0).astype("int32"), attrs)  # only its attributes mean anything
        coords.pop(key, None)
    return {"stored_dims": tuple(stored), "coords": coords, "extras": extras, "grid_mapping": mapping or None}


def stamp(dataset: xr.Dataset, name: str, axes: tuple[str, str], dims: list[str]) -> dict[str, Any]:
    """The part of an unstructured map's ``description`` that is true of any grid: its date and level."""
    spatial = {key for key, coord in dataset.coords.items() if set(coord.dims) & set(dims)}
    bare = dataset.drop_vars({*spatial, *axes} - {name})
    found = description(bare, name, {}, [], scalars=True)
    extras = {key: part for key, part in found["extras"].items() if "grid_mapping_name" not in part[2]}
    stored = tuple(dim for dim in found["stored_dims"] if dim not in dims)
    return {"stored_dims": stored, "coords": found["coords"], "extras": extras}


def _is_one_time(dataset: xr.Dataset, dim: str, spatial: list[str]) -> bool:
    if dim in spatial or dataset.sizes[dim] != 1:
        return False
    variable = dataset[dim].variable
    declared = attribute(variable, "axis") == "T" or " since " in attribute(variable, "units")
    return declared or dim.lower() == "time" or variable.dtype.kind == "M"


def _edges(
    dataset: xr.Dataset, key: str, label: str, kept: xr.Variable, axis: str | None
) -> xr.Variable | None:
    """The bounds ``label`` of coordinate ``key``, in the shape and units in which that is ``kept``."""
    if label not in dataset.variables:
        return None
    edges = dataset.variables[label]
    coordinate = dataset.variables[key]
    if edges.ndim != coordinate.ndim + 1 or not set(coordinate.dims) <= set(edges.dims):
        return None
    edges = edges.squeeze([dim for dim in coordinate.dims if dim not in kept.dims]).transpose(*kept.dims, ...)
    if axis is None:
        return edges
    scale = degrees_per_unit(axis, attribute(coordinate, "units"))
    return xr.Variable(edges.dims, scale * unpacked(edges, label))


def _plain(variable: xr.Variable, attrs: dict[str, Any]) -> tuple[tuple[str, ...], Any, dict[str, Any]]:
    return tuple(map(str, variable.dims)), variable.values, attrs
