import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk.data.arrays.times import maps_per_year
from sphere_dk.data.tables.covariates import read_covariates

MONTHS = pd.date_range("1990-01-01", periods=60, freq="MS")
INDEX = np.random.default_rng(0).normal(size=60).round(3)
LON, LAT = np.arange(160.0, 201, 5), np.arange(-20.0, 21, 5)


@pytest.fixture
def files(command):
    maps = INDEX[:, None, None] * LAT[:, None] / 10 + np.random.default_rng(1).normal(0, 0.1, (60, 9, 9))
    maps[:, 0, 0] = np.nan
    coords = {"time": MONTHS + pd.Timedelta(days=14), "lat": LAT, "lon": LON}
    xr.Dataset({"t": (tuple(coords), maps)}, coords).drop_isel(time=[20, 21]).to_netcdf("maps.nc")
    pd.DataFrame({"date": MONTHS.strftime("%b %Y"), "soi": INDEX, "twice": 2 * INDEX})[:4:-1].to_csv(
        "z.csv", index=False
    )


def test_covariates_are_matched_by_date_and_the_overlap_reported(command, files):
    status, out, _ = command("regress", "maps.nc", "covariates=z.csv", "columns=[soi]")
    assert status == 0 and "53 of 58, matched by date, 1990-06-15 to 1994-12-15" in out
    with xr.open_dataset("run/prediction.nc") as result:
        np.testing.assert_allclose(result["mean"][:, 1], LAT / 10, atol=0.05)
        assert result["mean"][0, 0].isnull() and result["significant"][-1].all()
    assert (
        Path("run/memory.png").exists() and json.loads(Path("run/metrics.json").read_text())["n_maps"] == 53
    )
    Path("sites.csv").write_text("lon,lat,soi\n180,10,2\n180,-10,1\n")
    assert command("predict", "run", "sites.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("predicted.csv")["mean"], [2, -1], atol=0.1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "collinear: 'soi', 'twice'"),
        ("soi\n1\n2\n3\n", "3 rows of soi cannot be matched to 58 maps"),
        ("date,soi\n2020-01-01,1\n2020-02-01,2\n", "soi runs from 2020-01"),
        ("date,soi\n1990-01-01,1\n1990-01-02,2\n", "several rows for 1990-01"),
    ],
)
def test_covariates_that_cannot_be_used_are_named(command, files, table, message):
    if table:
        Path("z.csv").write_text(table)
    status, _, err = command("regress", "maps.nc", "covariates=z.csv")
    assert status == 1 and message in err[-1] and not Path("run").exists()


@pytest.mark.parametrize(
    "text",
    [
        "date;soi\n15.01.1990;0,5\n15.02.1990;-1,25\n",
        "# an index\nmonth,soi\n1990-01,0.5\n1990-02,-1.25\n",
    ],
)
def test_the_usual_spellings_of_dates(text, tmp_path):
    (tmp_path / "z.csv").write_text(text)
    table = read_covariates(tmp_path / "z.csv")
    assert table.matched(np.array(["1990-01-16T12:00:00", "1990-02-15T00:00:00"]), 2).tolist() == [
        [0.5],
        [-1.25],
    ]


def write_maps(signal):
    maps = signal[:, None, None] + np.random.default_rng(1).normal(0, 0.02, (len(signal), 4, 4))
    coords = {"time": MONTHS[-len(signal) :], "lat": LAT[:4], "lon": LON[:4]}
    xr.Dataset({"t": (tuple(coords), maps, {"units": "K"})}, coords).drop_isel(time=20).to_netcdf("maps.nc")


def test_without_covariates_it_maps_the_trend_per_year_and_removes_the_cycle(command):
    write_maps(0.01 * np.arange(60) + 5 * np.sin(np.arange(60) * np.pi / 6))
    status, out, _ = command("regress", "maps.nc", "interval=simultaneous")
    assert status == 0 and "cycle of 12 maps is removed" in out and "K per year" in out
    with xr.open_dataset("run/prediction.nc") as result:
        np.testing.assert_allclose(result["mean"], 0.12, atol=0.01)
        assert result["significant"].all() and (result["upper"] - result["mean"] > 2.7 * result["std"]).all()
    Path("sites.csv").write_text("lon,lat\n165,-15\n170,-10\n")
    assert command("predict", "run", "sites.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("predicted.csv")["mean"], 0.295, atol=0.02)


def test_lags_use_the_dates_that_only_the_covariates_have(command):
    write_maps((INDEX + 2 * np.roll(INDEX, 2))[10:])
    xr.Dataset({"soi": ("time", INDEX)}, {"time": MONTHS}).isel(time=slice(None, None, -1)).to_netcdf("z.nc")
    status, out, _ = command("regress", "maps.nc", "covariates=z.nc", "lags=2", "trend=true")
    assert status == 0 and "49 of 49, matched by date" in out and "least squares" not in out
    with xr.open_dataset("run/prediction.nc") as total, xr.open_dataset("run/response.nc") as each:
        found = [total["mean"], total["mean_trend"], *(each[f"mean_lag{lag}"] for lag in range(3))]
        np.testing.assert_allclose(np.mean(found, (1, 2)), [3, 0, 1, 0, 2], atol=0.01)


def test_a_covariate_that_is_the_cycle_keeps_its_effect(command):
    sun = np.sin(np.arange(60) * np.pi / 6)
    write_maps(2 * sun)
    pd.DataFrame({"date": MONTHS, "sun": sun}).to_csv("z.csv", index=False)
    status, out, _ = command("regress", "maps.nc", "covariates=z.csv")
    assert status == 0 and "no cycle is removed, since the covariates follow the seasons" in out
    with xr.open_dataset("run/prediction.nc") as result:
        np.testing.assert_allclose(result["mean"], 2, atol=0.02)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("lags=2", "lags needs covariates"),
        ("trend=false", "nothing to map"),
        ("+model.period=12", "use seasonal="),
        ("covariates=maps.nc", "vary in time alone"),
    ],
)
def test_terms_that_cannot_be_fitted_are_named(command, files, word, message):
    status, _, err = command("regress", "maps.nc", word)
    assert status == 1 and message in err[-1]


@pytest.mark.parametrize(
    ("step", "count", "wanted"), [("MS", 30, 12), ("YS", 30, 1), ("7D", 500, 52.18), ("D", 4000, 365.25)]
)
def test_the_length_of_a_year_comes_from_the_dates(step, count, wanted):
    dates = pd.date_range("1990-01-01", periods=count, freq=step).strftime("%Y-%m-%dT%H:%M:%S")
    assert maps_per_year(np.delete(np.array(dates, str), range(9, 15))) == pytest.approx(wanted, abs=0.05)


def test_the_pacific_follows_the_southern_oscillation(command, data_dir):
    covariates = f"covariates={data_dir}/pacific-soi.csv"
    status, out, _ = command("regress", data_dir / "pacific-sst-anomalies.nc", covariates, "model.degree=10")
    assert status == 0 and "try lags=6" in out
    with xr.open_dataset("run/prediction.nc") as result:
        tongue = result.sel(lat=slice(-1, 1), lon=slice(190, 240))
        assert (tongue["upper"] < 0).all() and tongue["mean"].mean() < 2 * result["mean"].mean()
