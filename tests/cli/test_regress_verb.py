import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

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
        "Year,Month,soi\n1990,1,0.5\n1990,2,-1.25\n",
        "date;soi\n15.01.1990;0,5\n15.02.1990;-1,25\n",
        "time\tsoi\n199001\t0.5\n199002\t-1.25\n",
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


def test_the_pacific_follows_the_southern_oscillation(command, data_dir):
    assert (
        command(
            "regress",
            data_dir / "pacific-sst-anomalies.nc",
            f"covariates={data_dir}/pacific-soi.csv",
            "model.degree=10",
        )[0]
        == 0
    )
    with xr.open_dataset("run/prediction.nc") as result:
        tongue = result.sel(lat=slice(-1, 1), lon=slice(190, 240))
        assert (tongue["upper"] < 0).all() and tongue["mean"].mean() < 2 * result["mean"].mean()
