"""The groups of a NetCDF 4 file as one flat dataset."""

import posixpath
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

# Attributes that name other variables.
_REFERENCES = ("coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables")


def groups_of(group: Any) -> Iterator[Any]:
    """An open file or group, and all the groups within it."""
    yield group
    for inner in group.groups.values():
        yield from groups_of(inner)


def flattened(opened: Mapping[Any, xr.Dataset]) -> xr.Dataset:
    """The datasets of a file's groups, the root's first, as one.

    A name that several groups use gains its group's path, as in ``day.temp``, except in the root.
    """
    variables = _flat_names(
        [(group.path, str(key)) for group, part in opened.items() for key in part.variables]
    )
    dims = _flat_names([(group.path, dim) for group in opened for dim in group.dimensions])
    for path in dims.keys() & variables.keys():  # a dimension and its coordinate keep one name
        dims[path] = variables[path] = max(dims[path], variables[path], key=len)
    found = {}
    coords = set()
    for group, part in opened.items():
        coords |= {variables[posixpath.join(group.path, str(key))] for key in part.coords}
        for key, stored in part.variables.items():
            variable = stored.to_base_variable().copy(deep=False)
            variable.dims = tuple(_resolved(str(dim), group.path, dims) for dim in variable.dims)
            for labels in (variable.attrs, variable.encoding):
                for role in set(_REFERENCES) & set(labels):
                    words = [_resolved(word, group.path, variables) for word in str(labels[role]).split()]
                    labels[role] = " ".join(words)
                    coords |= set(words) if role == "coordinates" else set()
            variable.encoding["group"] = group.path
            found[variables[posixpath.join(group.path, str(key))]] = variable
    root = next(iter(opened.values()))
    dataset = xr.Dataset(found, attrs=root.attrs).set_coords([key for key in found if key in coords])
    dataset.set_close(root.close)
    return dataset


def nearest(dataset: xr.Dataset, keys: list[str], name: str | None) -> list[str]:
    """Those of ``keys`` that are nearest to variable ``name``, or to the root, in the tree of groups."""

    def distance(key: str) -> tuple[int, int]:
        path, own = (
            str((each and dataset.variables[each].encoding.get("group")) or "/") for each in (key, name)
        )
        steps = posixpath.relpath(path, own).split("/")
        return sum(step not in (".", "..") for step in steps) > 0, steps.count("..")

    least = min(map(distance, keys), default=None)
    return [key for key in keys if distance(key) == least]


def _flat_names(entries: list[tuple[str, str]]) -> dict[str, str]:
    """By its path, the flat name of each pair of a group and a name."""
    uses = Counter(name for _, name in entries)
    paths = {posixpath.join(group, name): name for group, name in entries}
    return {path: name if uses[name] == 1 else path[1:].replace("/", ".") for path, name in paths.items()}


def _resolved(name: str, group: str, flat: Mapping[str, str]) -> str:
    """What a name or a path means within a group: CF looks there, and then in each group above."""
    path = posixpath.normpath(posixpath.join(group, name))
    return (
        flat.get(path, name)
        if path in flat or group == "/"
        else _resolved(name, posixpath.dirname(group), flat)
    )
