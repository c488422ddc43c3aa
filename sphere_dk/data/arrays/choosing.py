"""One step of each further dimension of a dataset: the ``select=`` option, and the error that asks for it."""

import re
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.coordinates import is_vertical
from sphere_dk.data.dates.spelling import date_prefix
from sphere_dk.data.dates.variables import dates_of
from sphere_dk.data.names import Choice, NothingFound, find_name
from sphere_dk.data.options import Options
from sphere_dk.data.selection import choices, pick
from sphere_dk.data.tables.cells import as_text

_POSITION = re.compile(r"(@?)(-?\d+)")
# So many maps are looked at for one with values, to give as an example.
_TRIED = 100


def apply_selection(dataset: xr.Dataset, options: Options, axes: Sequence[str] = ()) -> xr.Dataset:
    """The dataset at one label of each selected dimension, or at one position: see ``_position``.

    If the coordinates ``axes`` are a list of points, then as in a table every point that matches is kept.
    """
    along = {dataset.variables[axis].dims for axis in axes}
    points = along.pop() if len(along) == 1 else None
    for key, wanted in options.select.items():
        labelled = [
            str(name)
            for name, part in dataset.variables.items()
            if part.ndim <= 1 and (name in dataset.coords or part.dims == points)
        ]
        name = find_name(key, list(dict.fromkeys([*map(str, dataset.dims), *labelled])), "select")
        variable = dataset[name].variable  # a dimension without labels counts from 0
        labels = np.atleast_1d(variable.values)
        dates = None if _spells(labels, wanted) else dates_of(dataset, name, options)
        if variable.ndim == 1 and variable.dims == points:
            dataset = dataset.isel({variable.dims[0]: pick(name, wanted, labels, dates)})
            continue
        try:
            found = pick(name, wanted, labels, dates)
        except NothingFound as error:
            found = np.arange(labels.size) == _position(wanted, labels, dates, error)
        if found.sum() > 1:
            among = choices(labels[found], None if dates is None else dates[found])
            raise ValueError(f"{name}:{wanted} matches {found.sum()} steps; give select= one of {among}.")
        step = int(found.argmax())
        counted = dates is not None and str(wanted).isdecimal() and not date_prefix(wanted)
        if counted and step != int(wanted) < labels.size:
            warnings.warn(
                f"{name}:{wanted} is read as the stored number of step {step}; "
                f"for the position, write {name}:@{wanted}.",
                stacklevel=2,
            )
        dataset = dataset.isel(dict.fromkeys(variable.dims, step))
    return dataset


def _position(wanted: Any, labels: np.ndarray, dates: np.ndarray | None, error: NothingFound) -> int:
    """The step that ``@2`` or ``@-1`` counts to. A bare number will do where it cannot be a mistaken label."""
    count = labels.size
    if not count or not (found := _POSITION.fullmatch(str(wanted))):
        raise error
    plain = not date_prefix(wanted) if dates is not None else labels.dtype.kind in "OSU"
    if (found[1] or plain) and -count <= int(found[2]) < count:
        return int(found[2]) % count
    raise NothingFound(f"{str(error)[:-1]}, or a position from @0 to @{count - 1}.")


def _spells(labels: np.ndarray, wanted: Any) -> bool:
    return labels.dtype.kind in "OSU" and bool((as_text(labels) == str(wanted)).any())


def _sure_dates(dataset: xr.Dataset, name: str) -> np.ndarray | None:
    try:
        return dates_of(dataset, name, Options())
    except ValueError:  # text that may be day or month first is selected as it is spelled
        return None


def unchosen(
    dataset: xr.Dataset, name: str, dims: Sequence[str], wanted: str = "one map", stackable: bool = False
) -> ValueError:
    """The error for a variable that varies along ``dims`` too."""
    if empty := [dim for dim in dims if not dataset.sizes[dim]]:
        return ValueError(f"{name!r} holds no data: its dimension {empty[0]} is empty.")
    dates = {dim: _sure_dates(dataset, dim) for dim in dims}
    labels = {dim: choices(dataset[dim].values, dates[dim]) for dim in dims}
    # GRIB's forecasts leave holes among their starts and steps.
    maps = (dict(zip(dims, at, strict=True)) for at in np.ndindex(*(dataset.sizes[dim] for dim in dims)))
    filled = (at for at in islice(maps, _TRIED) if dataset.variables[name].isel(at).notnull().any())
    first = next(filled, dict.fromkeys(dims, 0))
    firsts = {dim: choices(dataset[dim].values, dates[dim], at) for dim, at in first.items()}
    example = ",".join(f"{dim}:{first}" for dim, first in firsts.items())
    extra = " and ".join(f"{dim} ({shown})" for dim, shown in labels.items())
    timed = [dim for dim in dims if "time" in dim.lower() or dates[dim] is not None]
    keys = [f"time={dim}" for dim in timed[:1]]
    keys += [f"height={dim}" for dim in dims if is_vertical(dataset[dim].variable)]
    whole = f", or fit them all with {' '.join(keys)}" if stackable and keys else ""
    return Choice(
        f"{name!r} also varies along {extra}; choose {wanted}, as in 'select={{{example}}}'{whole}.",
        select=firsts,
    )
