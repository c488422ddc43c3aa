import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sphere_dk as sdk
from sphere_dk.cli.run_folder import write_record
from sphere_dk.cli.verbs import fit
from sphere_dk.inference.holdout import split

RUN = {"model.ckpt", "prediction.nc", "map.png", "metrics.json", "config.yaml"}
SPLINE = ["model=spline", "model.mesh=20"]


@pytest.fixture
def grid(tmp_path):
    lon, lat = np.arange(5.0, 360, 10), np.arange(85.0, -90, -10)
    values = np.sin(np.radians(lat))[:, None] + np.random.default_rng(0).normal(0, 0.01, (18, 36))
    values[5:8, 3:7] = np.nan
    field = xr.DataArray(values, coords={"lat": lat, "lon": lon}, name="t", attrs={"units": "K"})
    field.to_netcdf(tmp_path / "grid.nc")
    return field


def test_the_saved_model_is_the_one_scored(command, table, tmp_path):
    name, path, out = "${t}, é [K]", tmp_path / "a=b, [1] ~ ${x}.csv", tmp_path / "rün, $ ${y} [2]"
    frame = pd.read_csv(table).rename(columns={"temp": name})
    frame.to_csv(path, index=False)
    status, summary, _ = command("fit", path.name, f"value={name}", *SPLINE, "holdout=0.2", f"out={out.name}")
    assert status == 0 and f"{out.name}/map.png" in summary and "Ranges" not in summary
    assert set(tmp_path.iterdir()) == {path, out} and {file.name for file in out.iterdir()} == RUN | {
        "calibration.png"
    }

    metrics = json.loads((out / "metrics.json").read_text())
    assert (metrics["format"], metrics["n_train"], metrics["n_holdout"]) == (1, 400, 100)
    assert metrics["mae"] < metrics["rmse"] < 0.07 and metrics["coverage95"] > 0.85
    assert 0 < metrics["crps"] < metrics["mae"] < metrics["interval_score"]
    assert f"CRPS {metrics['crps']:.4g}, interval score {metrics['interval_score']:.4g}" in summary
    assert sdk.load(out / "model.ckpt").summary()["observations"] == 400

    assert command("predict", out, path)[0] == 0
    predicted = pd.read_csv("predicted.csv")
    pd.testing.assert_frame_equal(predicted.drop(columns=["mean", "std"]), pd.read_csv(path))
    error = (predicted["mean"] - frame[name])[split(frame[name].to_numpy(), 0.2, 0)[1]]
    assert np.sqrt(np.mean(error**2)) == pytest.approx(metrics["rmse"])


@pytest.mark.slow
def test_a_grid_is_predicted_again_in_a_new_process(command, grid):
    assert command("fit", "grid.nc", "model=spline", "model.mesh=40")[0] == 0
    words = ["predict", "run/model.ckpt", "grid.nc", "out=again.nc"]
    subprocess.run([sys.executable, "-m", "sphere_dk", *words], check=True)
    fitted, again = xr.load_dataset("run/prediction.nc"), xr.load_dataset("again.nc")
    np.testing.assert_array_equal(fitted["mean"].isnull(), grid.isnull())
    xr.testing.assert_allclose(fitted, again.where(grid.notnull()), rtol=1e-10)
    assert again["mean"].units == "K" and abs(fitted["mean"] - grid).max() < 0.05

    assert command("fit", "grid.nc", "model=spline", "model.mesh=40", "fill=true", "overwrite=true")[0] == 0
    xr.testing.assert_allclose(xr.load_dataset("run/prediction.nc"), again)


def test_a_sweep_gives_each_run_a_folder_and_gets_its_score(command, grid, tmp_path, monkeypatch):
    scores, verb = [], fit.run
    monkeypatch.setattr(fit, "run", lambda config: scores.append(verb(config)))
    assert (
        command("fit", "-m", "grid.nc", *SPLINE, "seed=0,1", "holdout=0.1", "logger=csv", "out=a,b")[0] == 0
    )
    runs = sorted((tmp_path / "a,b").iterdir())
    assert [run.name for run in runs] == ["0", "1", "summary.csv"] and len(list(tmp_path.iterdir())) == 2
    errors = [json.loads((run / "metrics.json").read_text())["rmse"] for run in runs[:2]]
    assert errors[0] != errors[1] and scores == errors
    assert pd.read_csv(runs[1] / "logs/metrics.csv")["rmse"].item() == pytest.approx(errors[1])


def test_the_demo_finds_its_noise_level(command, tmp_path):
    assert command("fit", "data=demo", "data.n=2000", "model=spline", "model.mesh=200", "holdout=0.2")[0] == 0
    assert 0.7 < json.loads((tmp_path / "run/metrics.json").read_text())["rmse"] < 1.2


def test_kriging_adds_its_ranges_and_its_variogram(command, table, tmp_path):
    pd.read_csv(table)[:60].to_csv("few.csv", index=False)
    status, summary, _ = command("fit", "few.csv", "value=temp", "model=kriging", "model.smoothness=1.5")
    assert status == 0 and {file.name for file in (tmp_path / "run").iterdir()} == RUN | {"variogram.png"}
    assert (tmp_path / "run/variogram.png").read_bytes().startswith(b"\x89PNG")
    (line,) = (line for line in summary.splitlines() if line.startswith("Ranges:"))
    shown = [float(number.replace(",", "")) for number in re.findall(r"(\S+) km", line)]
    components = json.loads((tmp_path / "run/metrics.json").read_text())["model"]["components"]
    assert shown == pytest.approx([part["range_km"] for part in components], rel=0.005)


def test_metrics_are_strict_json(tmp_path):
    write_record(tmp_path, {}, {"rmse": np.nan, "model": {"strength": np.inf}}, None)
    expected = {"format": 1, "rmse": None, "model": {"strength": None}}
    assert json.loads((tmp_path / "metrics.json").read_text()) == expected


def test_a_real_regional_table(command, data_dir, tmp_path):
    assert command("fit", data_dir / "texas-wind.csv", "value=air_temperature_c", "holdout=0.2")[0] == 0
    spread = pd.read_csv(data_dir / "texas-wind.csv")["air_temperature_c"].std()
    assert json.loads((tmp_path / "run/metrics.json").read_text())["rmse"] < spread / 2
