"""Time, height and groups from file to file. A plane stands in for kriging, so that every cell can be checked."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from PIL import Image

import sphere_dk as sdk
from sphere_dk.cli import stack
from sphere_dk.data import layered
from sphere_dk.plot import stack_map


@pytest.fixture(autouse=True)
def _plane(monkeypatch):
    def design(x, covariates):
        return torch.cat([x, covariates, torch.ones_like(x[:, :1])], 1)

    def fit(self, survey):
        data = survey.sample
        self.slopes = torch.linalg.lstsq(design(data.x, data.covariates), data.y, driver="gelsd").solution
        return {}

    def predict(self, x, covariates, errors):
        mean = design(x, covariates) @ self.slopes
        return mean, torch.ones_like(mean), torch.ones_like(mean)

    methods = {
        "_fit": fit,
        "_predict": predict,
        "_takes_axes": True,
        "_state": lambda self: {"b": self.slopes},
    }
    methods["_restore"] = lambda self, state: setattr(self, "slopes", state["b"])
    for name, method in methods.items():
        monkeypatch.setattr(sdk.Kriging, name, method)
    monkeypatch.setattr(layered, "_BLOCK", 100)


@pytest.fixture
def fit(command, monkeypatch):
    def run(*words, figures=False):
        if not figures:
            monkeypatch.setattr(stack, "write_figures", lambda *_, **__: None)
        status, _, errors = command("fit", *words, "model=kriging")
        assert status == 0, errors
        return xr.load_dataset("run/prediction.nc", decode_times=False), errors

    return run


def truth(lat, day, height=0):
    return np.sin(np.radians(lat)) + 0.1 * day + 0.01 * height


@pytest.fixture
def stations(tmp_path):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform(0, 60, (10, 3)), columns=["lon", "lat", "altitude"])
    table = sites.assign(station=[f"s{at}" for at in range(10)]).merge(pd.Series(range(6), name="n"), "cross")
    table["date"] = [f"2005-03-0{day + 1}" for day in table.n]
    table["pm"] = truth(table.lat, table.n, table.altitude)
    table.to_csv(tmp_path / "pm.csv", index=False)
    return table


@pytest.fixture
def days():
    """Five cloudy days about 30 February at two levels, and the whole field."""
    time = ("t", 24.0 * np.arange(5), {"units": "hours since 2005-02-28", "calendar": "360_day"})
    level = ("level", [850.0, 500.0], {"units": "hPa"})
    data = xr.Dataset(coords={"t": time, "level": level, "lat": [50.0, 30, 0], "lon": [0.0, 20, 40, 70]})
    whole = (truth(data.lat, data.t / 24, data.level) + 0 * data.lon).transpose("t", "level", "lon", "lat")
    seen = (np.random.default_rng(0).random(whole.shape) < 0.7) & (np.arange(5) != 2)[:, None, None, None]
    return data.assign(sst=whole.drop_attrs(deep=False).where(seen)), whole


def test_a_table_is_mapped_at_its_dates_and_predicted_at_others(fit, command, stations, monkeypatch):
    monkeypatch.setattr(stack, "_SHOWN", 2)
    monkeypatch.setattr(stack, "_FRAMES", 2)
    monkeypatch.setattr(stack_map, "_ANIMATION_DPI", 30)
    words = ["value=pm", "time=date", "height=altitude", "holdout=0.2", "groups=station", "animate=true"]
    found, errors = fit("pm.csv", *words, figures=True)
    assert any("6 times from 2005-03-01 to 2005-03-06, at height" in line for line in errors)
    assert abs(found["mean"] - truth(found.lat, found.time - found.time[0], found.height)).max() < 1e-6
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert (metrics["n_holdout"], metrics["n_holdout_groups"]) == (12, 2)
    with Image.open("run/animation.gif") as animation:
        assert animation.n_frames == 2

    assert command("predict", "run", "pm.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("predicted.csv")["mean"], stations.pm, atol=1e-6)
    stations[["lon", "lat"]][:1].to_csv("site.csv", index=False)
    assert "times=" in command("predict", "run", "site.csv", "out=a.csv")[2][-1]
    for out in ("out=b.csv", "out=b.nc"):
        assert command("predict", "run", "site.csv", "times=2005-03-06:2005-03-08", "heights=0", out)[0] == 0
    ahead = pd.read_csv("b.csv")
    assert ahead.time.tolist() == ["2005-03-06", "2005-03-07", "2005-03-08"]
    np.testing.assert_allclose(ahead["mean"], truth(stations.lat[0], np.arange(5, 8)), atol=1e-6)
    np.testing.assert_allclose(xr.load_dataset("b.nc")["mean"][:, 0], ahead["mean"])


def test_a_stack_is_filled_in_its_own_calendar_and_order(fit, command, days):
    data, whole = days
    data.to_netcdf("days.nc")
    found, _ = fit("days.nc", "time=t", "height=level", "fill=true")
    assert found["mean"].dims == ("time", "level", "lon", "lat")
    np.testing.assert_allclose(found["mean"], whole, atol=1e-6)
    assert str(xr.decode_cf(found).time.values[2]) == "2005-02-30 00:00:00"
    assert command("predict", "run", "days.nc", "out=again.nc")[0] == 0
    np.testing.assert_allclose(xr.load_dataset("again.nc")["mean"], whole, atol=1e-6)


def test_a_file_a_day_keeps_the_grid_the_gaps_and_a_day_of_cloud(fit, days):
    data = days[0].isel(level=0)
    for at in range(5):
        data.isel(t=[at] if at % 2 else at).to_netcdf(f"day{4 - at}.nc")
    found, _ = fit("day*.nc", "time=t")
    np.testing.assert_allclose(found["mean"], data.sst, atol=1e-6)


def test_a_stream_carries_times(fit, stations):
    found, _ = fit(
        "pm.csv", "value=pm", "time=date", "height=altitude", "stream=true", "times=2005-03-11", "heights=0"
    )
    assert abs(found["mean"] - truth(found.lat, 10)).max() < 1e-6


def test_unused_dates_get_a_hint(command, stations):
    errors = command("fit", "pm.csv", "value=pm", "model=kriging", "holdout=0.001")[2]
    assert "add time=date" in errors[0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("times=2005-03-01", "times has no effect without time"),
        ("groups=station", "groups has no effect without holdout"),
        ("groups=station holdout=0.2 blocks=4", "drop one"),
        ("time=date model=spline", "use model=auto, kriging"),
        ("time=date domain=data", "domain= is for splines"),
        ("time=station model=kriging", "row 2 of 'station' holds 's0'"),
    ],
)
def test_refusals(command, stations, words, message):
    status, _, errors = command("fit", "pm.csv", "value=pm", *words.split())
    assert (status, len(errors)) == (1, 1)
    assert message in errors[0]


def test_labelled_objects_in_python(stations, days):
    with pytest.warns(UserWarning, match="add time='date'"):
        sdk.Kriging().fit(stations, "pm")
    model = sdk.Kriging().fit(stations, "pm", time="date", height="altitude")
    maps = model.predict_grid(lon=[0, 9], lat=[5, 20, 30], time=["2005-03-01", "2005-03-09"], height=10)
    assert abs(maps["mean"].sel(time="2005-03-09") - truth(maps.lat, 8, 10)).max() < 1e-6
    data, whole = days
    model = sdk.Kriging().fit(xr.decode_cf(data).sst, time="t", height="level")
    one = model.predict_grid(data, time="2005-02-30", height=500)
    np.testing.assert_allclose(one["mean"], whole[2, 1], atol=1e-6)
    assert one.time.item().day == 30
