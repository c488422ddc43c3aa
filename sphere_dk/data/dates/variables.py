"""The times of a dataset: its variables', with their bounds, a forecast's, and the date of a whole file."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sphere_dk.data.arrays.coordinates import attribute, reference
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.dates.columns import column_times, iso_dates
from sphere_dk.data.dates.parts import joined_times
from sphere_dk.data.dates.whole_file import GENERIC, file_date
from sphere_dk.data.names import matches
from sphere_dk.data.options import Options
from sphere_dk.inference.times import as_times


def with_dates(dataset: xr.Dataset, options: Options) -> xr.Dataset:
    """The dataset with a coordinate for WRF's ``Times``, or for a ``time`` that only the file as a whole has."""
    text = dataset.variables.get("Times")
    if text is not None and text.dims == ("Time",) and "Time" not in dataset.variables:
        times = column_times(_column(dataset, "Times"), Options(), strict=False)
        if times.calendar and not np.isnan(times.values).any():  # static files are dated the day 0
            dataset = dataset.assign_coords(Time=("Time", *times.encoded()))
    dims = matches(options.time, list(map(str, dataset.dims)))
    held = matches(options.time, list(map(str, dataset.variables)))
    if held or any(dataset.sizes[dim] != 1 for dim in dims):
        return dataset
    date = file_date(options.time, dataset.attrs, dataset.encoding.get("source"))
    return dataset.assign_coords({dims[0]: [date]} if dims else {options.time: date}) if date else dataset


def with_own_times(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """The dataset with the times of variable ``name`` under their plain names, where each field has its own."""
    own = dataset.variables[name].encoding.get("times", {})
    plain = {key: dataset.variables[held] for key, held in own.items() if key not in dataset.dims}
    others = {key for key in dataset.coords if str(key).rstrip("_0123456789") in own} - set(dataset.dims)
    return dataset.drop_vars(others).assign_coords(plain)


def variable_times(dataset: xr.Dataset, names: list[str], options: Options) -> tuple[xr.Variable, str | None]:
    """The values of ``Times`` in the shape of one variable, or of several parts of a date; and their calendar."""
    sizes = {dim: size for name in names for dim, size in dataset[name].sizes.items()}
    if len(names) > 1:
        dataset = xr.Dataset({name: dataset[name].variable.set_dims(sizes) for name in names})
    times = joined_times([_column(dataset, name) for name in names], options, dataset[names[0]].attrs)
    return xr.Variable(list(sizes), times.values.reshape(list(sizes.values()))), times.calendar


def dates_of(dataset: xr.Dataset, name: str, options: Options) -> np.ndarray | None:
    """A variable in any calendar as flat ISO text; None if it is no time, or does not decode."""
    return iso_dates(_column(dataset, name), options, dataset[name].attrs)


def valid_time(dataset: xr.Dataset, name: str) -> tuple[xr.Dataset, str]:
    """The dataset and the name of its time: when a forecast holds, if ``name`` is only when it began."""
    kind = attribute(dataset[name].variable, "standard_name")
    known = {attribute(part, "standard_name"): str(key) for key, part in dataset.variables.items()}
    valid = "valid_time" if "valid_time" in dataset.variables else known.get("time") if kind else None
    if not GENERIC.fullmatch(name) or kind not in ("forecast_reference_time", "" if valid else None):
        return dataset, name
    lead = dataset.variables.get(known.get("forecast_period"))
    if valid is None and lead is not None:
        start, calendar = variable_times(dataset, [name], Options())
        ahead = as_times(xr.DataArray(lead.values, attrs={"units": f"{attribute(lead, 'units')} since 1970"}))
        if not ahead.calendar and lead.dtype.kind != "m" and lead.values.any():
            raise ValueError(
                f"{known['forecast_period']!r} has no units of time; give it some, such as hours."
            )
        valid = "valid_time"
        attrs = {"units": "days since 1970-01-01", "calendar": calendar}
        days = start + xr.Variable(lead.dims, ahead.values)
        dataset = dataset.assign_coords(valid_time=(days.dims, days.values, attrs))
    if valid and (lead is None or lead.values.any()):
        warnings.warn(f"{name!r} is when the forecast began, so values are dated by {valid!r}.", stacklevel=2)
    return dataset, valid or name


def _column(dataset: xr.Dataset, name: str) -> pd.Series:
    """A variable's flat values. A day or more that is stamped at its end is dated by its middle."""
    variable = dataset[name].variable  # a dimension without labels counts from 0
    numeric = variable.dtype.kind in "fiu"
    values: Any = np.ravel(unpacked(variable, name) if numeric else variable.values)
    edges = dataset.variables.get(reference(variable, "bounds"))
    if edges is not None and edges.size == 2 * values.size > 0 and (edges.dtype.kind in "fiu") == numeric:
        first, last = edges.transpose(*variable.dims, ...).values.reshape(-1, 2).T
        days = [column_times(pd.Series(end), Options(), variable.attrs, False) for end in (first, last)]
        if days[0].calendar and (" since " in attribute(variable, "units") or not numeric):
            ends = (values == last) & (days[1].values - days[0].values >= 1)
            values = np.where(ends, first + (last - first) / 2, values)
    return pd.Series(values, name=name)
