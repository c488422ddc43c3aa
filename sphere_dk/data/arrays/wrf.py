"""The dates of WRF's output, which are text beside a dimension without a coordinate."""

import numpy as np
import pandas as pd
import xarray as xr

from sphere_dk.data.conditions import as_text


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with ``Times`` as a CF coordinate of ``Time``. Static files, dated the year 0, get none."""
    times = dataset.variables.get("Times")
    if times is None or times.dims != ("Time",) or "Time" in dataset.variables:
        return dataset
    dates = pd.to_datetime(as_text(times.values), format="%Y-%m-%d_%H:%M:%S", errors="coerce")
    if dates.isna().any():
        return dataset
    seconds = dates.to_numpy().astype("datetime64[s]").astype(np.float64)
    attrs = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    return dataset.assign_coords(Time=("Time", seconds, attrs))
