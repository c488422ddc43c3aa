"""Real series of observations, split for each of the three jobs."""

import numpy as np
import pandas as pd
import xarray as xr

from experiments.report import data_file

# The file, its value and its time.
SOURCES = {
    "tmax": ("noaa-tmax-1993-07.csv", "tmax", "date"),
    "pm10": ("germany-pm10-2005.csv", "pm10", "date"),
    "argo": ("argo2016.csv", "temp200", "day"),
    "airs": ("airs-co2-2003-05.csv.gz", "co2avgret", "date"),
}
# Stacks of images: the file, its variable, and the part taken.
STACKS = {
    "storm": ("Tstorm.cdf", "t", {"timestep": slice(20, 50)}),
    "ostia": ("ostia_monthly.nc", "surface_temperature", {"longitude": slice(40, 120)}),
}
# "values" are held out at random, "sites" whole, "clouds" hide a third of each image, and "ahead" is the last day.
SHARES = {"tmax": 0.2, "pm10": 0.2, "argo": 0.1, "airs": 0.1}
WORKLOADS = (
    *(f"{source}-values" for source in SOURCES),
    "tmax-sites",
    "pm10-sites",
    *(f"{source}-clouds" for source in STACKS),
    *(f"{source}-ahead" for source in SOURCES),
)
_MOST_SCORED = 5000


def table(source: str) -> pd.DataFrame:
    """With the columns ``x0`` to ``x2``, ``y``, and ``t``."""
    if source in STACKS:
        name, value, part = STACKS[source]
        stack = xr.open_dataset(data_file(name), decode_times=False)[value].isel(part)
        rows = stack.to_series().rename_axis([time := "day", "lat", "lon"]).reset_index().dropna()
    else:
        name, value, time = SOURCES[source]
        rows = pd.read_csv(data_file(name)).dropna(subset=value)
    lon, lat = np.radians(rows.lon), np.radians(rows.lat)
    days = rows[time] if time == "day" else (pd.to_datetime(rows[time]) - pd.Timestamp(0)).dt.days
    return rows.assign(
        x0=np.cos(lat) * np.cos(lon),
        x1=np.cos(lat) * np.sin(lon),
        x2=np.sin(lat),
        y=rows[value],
        t=days - days.min(),
    )


def workload(name: str, seed: int) -> dict[str, np.ndarray]:
    """``x``, ``y``, ``x_new`` and ``y_new``; the time is the last column of the points."""
    source, job = name.split("-")
    rows = table(source)
    random = np.random.default_rng(seed)
    if job == "ahead":
        held = rows.t > rows.t.max() - 1
    elif job == "clouds":
        sites = np.c_[rows[["x0", "x1", "x2"]] * 12, rows.t.rank(method="dense") * 10]
        cloud = np.cos(sites @ random.normal(size=(4, 20)) + random.uniform(0, 7, 20)).sum(1)
        held = cloud > np.quantile(cloud, 2 / 3)
    elif job == "sites":
        stations = rows.station.unique()
        held = rows.station.isin(random.permutation(stations)[: round(SHARES[source] * len(stations))])
    else:
        held = random.permutation(len(rows)) < SHARES[source] * len(rows)
    x = rows[["x0", "x1", "x2", "t"]].to_numpy(float)
    y = rows.y.to_numpy(float)
    held = np.asarray(held)
    scored = random.permutation(np.flatnonzero(held))[:_MOST_SCORED]
    return {"x": x[~held], "y": y[~held], "x_new": x[scored], "y_new": y[scored]}
