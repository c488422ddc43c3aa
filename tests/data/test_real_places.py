"""Each value of a published file is where xarray or pandas finds it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk.data import read_observations


@pytest.mark.parametrize(
    ("file", "names", "steps"),
    [
        ("A1B_north_america.nc", "air_temperature longitude latitude", {"time": 7}),
        ("Tstorm.cdf", "t lon lat", {"timestep": 1}),
        ("air-temperature-1890-1999-run57.nc", "TREFHT lon lat", {"time": 3}),
        ("air-temperature-1890-1999-run59.nc", "TREFHT lon lat", {"time": -1}),
        ("camse_unstructured_grid.nc", "T850 lon lat", {}),
        ("eraint_uvz.nc", "u longitude latitude", {"month": 1, "level": 2}),
        ("etopo20.cdf", "ROSE ETOPO20X1_1081 ETOPO20Y", {}),
        ("fice.nc", "fice hlon hlat", {"time": 5}),
        ("oisst-20211025.nc", "sst lon lat", {}),
        ("ostia_monthly.nc", "surface_temperature longitude latitude", {"time": 3}),
        ("pacific-sst-anomalies.nc", "sst_anomaly lon lat", {"time": 5}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(_FillValue|fill values)")
def test_datasets(data_dir, file, names, steps):
    select = {dim: f"@{step}" for dim, step in steps.items()}
    read = read_observations(data_dir / file, value=names.split()[0], select=select)
    with xr.open_dataset(data_dir / file, decode_times=False) as stored:
        expected = xr.broadcast(*(stored.isel(steps)[name] for name in names.split()))
        for found, own in zip((read.values, read.lon, read.lat), expected, strict=True):
            np.testing.assert_array_equal(found, own.values.ravel())


@pytest.mark.parametrize(
    ("file", "value"),
    [
        ("airs-co2-2003-05.csv.gz", "co2avgret"),
        ("argo2016.csv", "temp100"),
        ("canada-stations-2014.csv", "Tm"),
        ("germany-pm10-2005.csv", "pm10"),
        ("heaton-satellite.csv", "temp"),
        ("heaton-simulated.csv", "temp"),
        ("loaloa-prevalence.csv", "NO_INF"),
        ("noaa-precip-1993-07.csv", "precip"),
        ("noaa-tmax-1993-07.csv", "tmax"),
        ("pacific-cod.csv", "density"),
        ("texas-wind.csv", "air_temperature_c"),
        ("usgs-earthquakes.csv", "mag"),
        ("yelloweye-counts.csv", "catch_count"),
    ],
)
def test_tables(data_dir, file, value):
    read = read_observations(data_dir / file, value=value)
    table = pd.read_csv(data_dir / file)
    lon, lat = (table.filter(regex=f"(?i)^{axis}").iloc[:, 0] for axis in ("lon", "lat"))
    np.testing.assert_allclose([read.values, read.lon, read.lat], [table[value], lon, lat])


def test_fixed_width(data_dir):
    read = read_observations(data_dir / "ELEMENTS.COMET", lon="Node", lat="i", value="e", where="i <= 90")
    rows = (data_dir / "ELEMENTS.COMET").read_text().splitlines()[2:]
    e, i, _, node = np.array([row[63:105].split() for row in rows], dtype=float).T
    np.testing.assert_allclose([read.values, read.lon, read.lat], np.array([e, node, i])[:, i <= 90])
