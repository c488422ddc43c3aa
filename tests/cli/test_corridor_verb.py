import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

QUICK = "model.mesh=20"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Ten years of noisy months, and land; ``step`` gains a northern bump halfway, ``warm`` always has it."""
    folder, rng = tmp_path_factory.mktemp("series"), np.random.default_rng(0)
    coords = {"time": pd.date_range("2000-01-01", periods=120, freq="MS")}
    coords |= {"lat": np.arange(-82.5, 90, 15), "lon": np.arange(0.0, 360, 15)}
    zero = xr.DataArray(np.zeros((120, 12, 24)), coords)
    zero = zero.where((zero.lon > 40) | (abs(zero.lat) > 20))
    bump, trend = np.maximum(np.sin(np.radians(zero.lat)), 0) ** 3, 0.2 * (zero.time.dt.year - 2000)

    def noise():
        return zero + rng.normal(0, 0.3, zero.shape)

    series = {
        "step": noise() + bump * (zero.time.dt.year >= 2005),
        "warm": noise() + bump + trend,
        "cool": (noise() + trend).sortby("lat", ascending=False),
        "seasons": noise() + 2 + 5 * np.sin(np.pi * zero.time.dt.month / 6),
        "south": noise().sel(lat=slice(-90, 0)),
        "bump": zero[0].drop_vars("time") + bump,
    }
    series["cells"] = series["step"].stack(cell=["lat", "lon"]).reset_index("cell")
    for name, values in series.items():
        values.assign_attrs(units="K").to_dataset(name="t").to_netcdf(folder / f"{name}.nc")
    return folder


@pytest.fixture
def corridor(command, files):
    def run(line):
        words = (word.replace("@", f"{files}/") for word in line.split())
        status, _, errors = command("corridor", *words, QUICK)
        assert status == 0, errors
        return xr.load_dataset("run/prediction.nc"), json.loads(Path("run/metrics.json").read_text())

    return run


def finds_the_bump(result):
    north, south = result.where(result.lat > 50), result.where(result.lat < -20)
    error = abs(result["mean"] - np.maximum(np.sin(np.radians(result.lat)), 0) ** 3).max()
    return north.significant.min() == 1 and south.significant.max() == 0 and error < 0.15


@pytest.mark.parametrize("domain", ["null", "mask"])
def test_two_periods(corridor, domain):
    result, metrics = corridor(f"@step.nc period=2005:2009 baseline=:2004 domain={domain}")
    assert finds_the_bump(result) and metrics["p_value"] < 0.01
    assert (metrics["comparison"], metrics["n_maps"], metrics["n_baseline"]) == ("independent", 60, 60)
    assert all(int(result[name].isnull().sum()) == 6 for name in result.data_vars)
    assert ((result.significant == 1) == ((result.lower > 0) | (result.upper < 0))).all()
    assert metrics["share_significant"] == pytest.approx(float(result.significant.mean()))
    assert result.lower.units == "K" and "units" not in result.significant.attrs
    written = {"model.ckpt", "baseline.ckpt", "prediction.nc", "map.png", "metrics.json", "config.yaml"}
    assert {path.name for path in Path("run").iterdir()} == written


def test_false_discovery_control_finds_more_and_says_so(corridor):
    strict = corridor("@step.nc period=2005:2009 baseline=:2004")[1]
    result, metrics = corridor("@step.nc period=2005:2009 baseline=:2004 control=fdr overwrite=true")
    assert metrics["n_significant"] > strict["n_significant"]
    assert (strict["control"], metrics["control"], result.control) == ("simultaneous", "fdr", "fdr")
    assert ((result.significant == 1) == ((result.lower > 0) | (result.upper < 0))).all()


def test_paired_files_cancel_a_trend_and_predict_agrees(corridor, command, files):
    result, metrics = corridor("@warm.nc @cool.nc")
    assert finds_the_bump(result) and metrics["comparison"] == "paired" and not metrics["model"]["warning"]
    assert command("predict", "run", files / "bump.nc", "out=again.nc")[0] == 0
    again = xr.load_dataset("again.nc").where(result["mean"].notnull())
    for name in ("mean", "std"):
        np.testing.assert_allclose(again[name], result[name], atol=1e-9)


def test_another_grid_is_tested_only_where_it_has_values(corridor):
    result, metrics = corridor("@step.nc @south.nc")
    assert metrics["comparison"] == "independent" and metrics["n_significant"] == 0
    assert result["mean"].sel(lat=slice(0, 90)).isnull().all()
    assert result["mean"].sel(lat=slice(-90, -20)).notnull().all()


def test_against_a_map(corridor):
    result, metrics = corridor("@step.nc period=60: against=@bump.nc level=0.99")
    assert metrics["n_significant"] == 0 and abs(result["mean"]).max() < 0.15


def test_seasons_and_a_number(corridor):
    result, metrics = corridor("@seasons.nc seasonal=true against=2 period=2000:2009-06")
    assert metrics["seasonal"] == 12 and abs(result["mean"]).max() < 0.1 and metrics["mean_width"] < 0.3


def test_unstructured_cells(corridor):
    result, _ = corridor("@cells.nc period=2005:")
    assert result["mean"].shape == (288,) and finds_the_bump(result)


MISTAKES = {
    "": "Usage",
    "@step.nc @warm.nc @cool.nc": "cool.nc",
    "@step.nc @step.nc": "period= and baseline=",
    "@step.nc baseline=2000": "period= and baseline=",
    "@step.nc period=2000:2005 baseline=2005:2009": "overlap",
    "@step.nc period=1970:1980": "2000-01-01:2009-12-01",
    "@step.nc period=0:3": "at least",
    "@step.nc level=95": "0.95",
    "@step.nc control=holm": "simultaneous or fdr",
    "@step.nc seasonal=yearly": "seasonal",
    "@step.nc against=nan": "finite",
    "@step.nc against=@warm.nc": "one map",
    "@step.nc against=absent.nc": "absent.nc",
    "@step.nc model.method=blocks": "method",
    "@bump.nc": "not a series",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_one_line_and_leaves_nothing(command, files, tmp_path, line):
    status, out, errors = command("corridor", *(word.replace("@", f"{files}/") for word in line.split()))
    assert (status, out, len(errors)) == (1, "", 1)
    assert MISTAKES[line] in errors[0]
    assert not any(tmp_path.iterdir())
