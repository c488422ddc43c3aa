import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sphere_dk as sdk
from sphere_dk.inference import holdout

SPLINE = ["model=spline", "model.mesh=20"]


def test_several_values_with_covariates_and_weights(command, table):
    frame = pd.read_csv(table)
    frame = frame.assign(
        temp=frame.temp + 2 * frame.depth, **{"salt é": 35 - frame.temp}, w=1 + frame.index % 2
    )
    frame.to_csv("in.csv", index=False)
    status, out, _ = command(
        "fit", "in.csv", "value=[temp,salt é]", "covariates=[depth]", "weights=w", *SPLINE, "holdout=0.2"
    )
    assert status == 0 and "Effects:  depth" in out
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["model"]["effects"] == [pytest.approx([2, 0], abs=0.03)]
    assert max(metrics["rmse"], metrics["others"]["salt é"]["rmse"]) < 0.07
    assert Path("run/map-2.png").exists()
    assert command("predict", "run", "in.csv")[0] == 0
    predicted = pd.read_csv("predicted.csv")
    assert np.abs(predicted["mean"] - frame.temp).mean() < 0.05
    assert np.abs(predicted["mean_salt é"] - frame["salt é"]).mean() < 0.05


def test_a_grids_own_mask_keeps_two_basins_apart(command):
    lon, lat = np.arange(100.0, 141), np.arange(-10.0, 11)
    values = np.tile(np.select([lon < 120, lon > 120], [0.0, 10.0], np.nan), (lat.size, 1))
    xr.Dataset({"t": (("lat", "lon"), values)}, {"lon": lon, "lat": lat}).to_netcdf("in.nc")
    assert command("fit", "in.nc", "domain=mask", "fill=true", *SPLINE)[0] == 0
    with xr.open_dataset("run/prediction.nc") as prediction:
        np.testing.assert_allclose(prediction["mean"], values, atol=0.01)


def test_a_geojson_domain_counts_what_lies_outside(command, table):
    ring = [[0, -60], [120, -60], [120, 60], [0, 60], [0, -60]]
    Path("my, box.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    status, out, err = command("fit", table, "value=temp", "domain=my, box.geojson", *SPLINE, "holdout=0.2")
    assert status == 0 and "outside the domain" in out and any("outside the domain" in line for line in err)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["rmse"] < 0.08 and metrics["n_holdout_outside"] > 50


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("domain=mask", "needs a grid"),
        ("domain=sea.geojson", "no file"),
        ("weights=temp", "twice"),
    ],
)
def test_mistakes(command, table, word, message):
    status, _, err = command("fit", table, "value=temp", word)
    assert status == 1 and len(err) == 1 and message in err[0] and not Path("run").exists()


def test_blocks_hold_out_whole_regions(table):
    frame = pd.read_csv(table)
    lon, lat, values = (frame[name].to_numpy() for name in ("lon", "lat", "temp"))
    x = sdk.to_xyz(lon=lon, lat=lat).numpy()
    splits = holdout.split(values, 0.2, 0), holdout.blocked_split(values, lon, lat, 0.2, 0, blocks=15)
    gaps = [np.arccos((x[held] @ x[train].T).max(1)).mean() for train, held in splits]
    assert len(splits[1][1]) == 100 and len(np.union1d(*splits[1])) == 500 and gaps[1] > 2 * gaps[0]


def test_a_model_without_coasts_refuses_a_domain(command, table):
    status, _, err = command("fit", table, "value=temp", "model=kriging", "domain=data")
    assert status == 1 and "model=spline" in err[0]
