"""``crs``, ``where``, ``grid`` and ``radians`` on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from omegaconf import OmegaConf

QUICK = ("model=spline", "model.mesh=20")


def test_a_projected_grid_from_two_files_to_a_masked_fit(command):
    x = 4e6 + 1e5 * np.arange(12)
    flags = np.ones((12, 12))
    flags[:, :3] = 4
    values = np.where(flags > 1, 48, np.random.default_rng(0).normal(x / 1e6, 0.01, (12, 12)))
    xr.Dataset({"v": (("y", "x"), values), "qc": (("y", "x"), flags)}).to_netcdf("values.nc")
    xr.Dataset(coords={"x": x, "y": x - 1e6}).to_netcdf("mesh.nc")
    stated = ("grid=mesh.nc", f"crs={pyproj.CRS(3035).to_wkt()}", "where=(qc <= 2) and not v == 0")
    status, _, errors = command("fit", "values.nc", "value=v", "domain=mask", "fill=true", *stated, *QUICK)
    assert status == 0, errors
    with xr.open_dataset("run/prediction.nc") as out:
        assert (out.x == x).all() and pyproj.CRS.from_cf(
            out[out["mean"].grid_mapping].attrs
        ).to_epsg() == 3035
        np.testing.assert_allclose(out["mean"], np.where(flags > 1, np.nan, x / 1e6), atol=0.05)
    Path("sites.csv").write_text("id,easting,northing\na,4800000,3500000\nb,4500000,3500000\n")
    assert command("predict", "run", "sites.csv", "crs=EPSG:3035", "where=id == 'a'")[0] == 0
    np.testing.assert_allclose(pd.read_csv("predicted.csv")["mean"], [4.8], atol=0.05)


def test_a_config_without_the_keys_runs_and_takes_them(command, table, unmapped):
    assert command("fit", table, "value=temp", *QUICK)[0] == 0
    config = OmegaConf.load("run/config.yaml")
    for key in ("crs", "where", "grid", "radians", "coastlines"):
        del config[key]
    OmegaConf.save(config, "run/config.yaml")
    assert "already finished" in command("fit", table, "value=temp", "resume=true", *QUICK)[1]
    redrawn = command("fit", table, "value=temp", "resume=true", "coastlines=false", *QUICK)
    assert "already exists" in redrawn[2][0]
    stored = ("--config-dir", "run", "--config-name", "config")
    status, _, errors = command("fit", *stored, "out=again", "+where=lat > 0", "stream=true")
    assert status == 0, errors
    assert json.loads(Path("again/metrics.json").read_text())["n_train"] == (pd.read_csv(table).lat > 0).sum()


def test_a_date_in_parts_is_remembered_for_predict(command, monkeypatch):
    monkeypatch.setattr("sphere_dk.cli.stack.write_figures", lambda *_, **__: None)
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-02 23:40", periods=4, freq="10min").repeat(8)
    table = pd.DataFrame(
        {"lon": rng.uniform(10, 30, 32), "lat": rng.uniform(40, 50, 32), "v": rng.normal(size=32)}
    )
    table.assign(Date=times.strftime("%d/%m/%Y"), Time=times.strftime("%H:%M")).to_csv("a.csv", index=False)
    status, _, errors = command("fit", "a.csv", "time=[Date,Time]", "model=kriging", "date_format=%d/%m/%Y")
    assert status == 0, errors
    assert (xr.load_dataset("run/prediction.nc").time == times.unique()).all()
    assert "date_format=" in command("predict", "run", "a.csv")[2][0]
    assert command("predict", "run", "a.csv", "date_format=%d/%m/%Y")[0] == 0
    assert "'times=[2003,2007]'" in command("predict", "run", "a.csv", "times=2003,2007", "out=b.csv")[2][0]
    Path("box.json").write_text(json.dumps(shapely.box(12, 42, 20, 48).__geo_interface__))
    assert command("average", "run", "box.json", "out=means.csv")[0] == 0
    assert pd.read_csv("means.csv")["time"][1] == "2020-01-02T23:50"


def test_advice_names_what_predict_has(command, table, unmapped):
    assert command("fit", table, "value=temp", "covariates=[depth]", *QUICK)[0] == 0
    Path("sites.csv").write_text("lon,lat\n1,2\n")
    (error,) = command("predict", "run", "sites.csv")[2]
    assert "'depth', a covariate of the model" in error and "columns=" not in error
    xr.Dataset({"depth": (("lat", "lon"), [[0.2, 0.8]])}, {"lat": [5.0], "lon": [1.0, 9]}).to_netcdf(
        "grid.nc"
    )
    assert "left out by where=" in command("predict", "run", "grid.nc", "where=depth < 0.5")[1]


def test_an_output_at_a_loop_of_links(command, table):
    Path("loop").symlink_to("loop")
    status, _, errors = command("fit", table, "value=temp", "out=loop", *QUICK)
    assert status == 1 and "loop of links" in errors[0]
