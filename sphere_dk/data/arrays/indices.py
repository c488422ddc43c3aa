"""Series in time without a map, such as a climate index, as a dataset holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.arrays.times import time_axis
from sphere_dk.data.checks import clean_values
from sphere_dk.data.names import find_name, listing
from sphere_dk.data.options import Options


def indices_of(
    dataset: xr.Dataset, wanted: Sequence[Any], missing: Any
) -> tuple[list[str], np.ndarray, np.ndarray | None]:
    """The names, values ``(T, p)`` in order of time, and dates of the ``wanted`` variables, or of all series."""
    variables = [str(key) for key in dataset.data_vars]
    series = [
        name
        for name in variables
        if dataset[name].dtype.kind in "fiub"
        and sum(size != 1 for size in dataset[name].shape) == 1
        and " since " not in str(dataset[name].attrs.get("units"))
    ]
    names = [find_name(name, variables, "columns") for name in wanted] or series
    if others := [name for name in names or variables if name not in series]:
        raise ValueError(
            f"{listing(others)} must be numbers that vary in time alone; "
            "average a field over a region first, or name a series with columns=."
        )
    if not names:
        raise ValueError("it holds no variables; check the file.")
    axes = [time_axis(dataset, name, [], Options()) for name in names]
    if len({time for time, _, _ in axes}) > 1:
        raise ValueError(f"{listing(names)} lie along different dimensions; choose with columns=.")
    _, steps, dates = axes[0]
    values = [clean_values(unpacked(dataset.variables[name], name).ravel(), name, missing) for name in names]
    return names, np.column_stack(values)[steps], dates
