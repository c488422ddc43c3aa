import json
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sphere_dk as sdk
from sphere_dk.cli.progress import Progress


def test_the_suggested_command_works(command):
    axes = {"time": pd.date_range("2001-01-01T06", periods=3), "level": [200, 850]}
    axes |= {"lat": np.arange(-60.0, 61, 20), "lon": np.arange(0.0, 360, 30)}
    values = xr.DataArray(np.random.default_rng(0).normal(280, 1, (3, 2, 7, 12)), axes)
    values[:, :, 0, :5] = -999
    xr.Dataset({"air_qc": values * 0, "air": values}).to_netcdf("two words.nc")
    status, text, _ = command("inspect", "two words.nc")
    assert status == 0 and "dates 2001-01-01 to 2001-01-03" in text and "Missing: 5\n" in text
    assert [path.name for path in Path().iterdir()] == ["two words.nc"]
    words = shlex.split(text.split("Try:")[1])[1:]
    assert command(*words, "model=spline", "model.mesh=8")[0] == 0
    model = sdk.load("run/model.ckpt")
    assert model.metadata["name"] == "air" and model.summary()["observations"] == 79


def test_a_file_without_places_is_listed_and_its_text_stays_text(command):
    Path("in.csv").write_text("a,b\x1b[2Jc\n1,2\n3,\n")
    status, text, _ = command("inspect", "in.csv")
    assert status == 0 and "1 to 3" in text and "lon= and lat=" in text and "\x1b" not in text


@pytest.mark.parametrize(("words", "drawn"), [([], False), (["coastlines=true"], True)])
def test_the_sky_has_no_coastlines_unless_asked(command, words, drawn):
    rows = np.random.default_rng(0).uniform(-60, 60, (40, 3))
    np.savetxt("stars.csv", rows, delimiter=",", header="RA,Dec,mag", comments="")
    assert command("fit", "stars.csv", "lon=RA", "lat=Dec", "model=spline", "model.mesh=8", *words)[0] == 0
    assert sdk.load("run/model.ckpt").metadata["coastlines"] is drawn


def test_ids_and_the_parts_of_a_date_are_not_proposed(command):
    rows = (
        f"{code},{at}.5,50,2020,1,{day},{day + at}\n"
        for at, code in enumerate(["MAR", "SAT", "12N"])
        for day in (1, 2)
    )
    Path("in.csv").write_text("airport,lon,lat,YYYY,MM,DD,tmax\n" + "".join(rows))
    text = command("inspect", "in.csv")[1]
    assert "text, 3 distinct" in text and "2, from 2020-01-01 to 2020-01-02" in text
    assert "value=tmax 'time=[YYYY,MM,DD]'" in text


def test_geojson_is_listed_by_its_properties(command):
    point = {
        "type": "Feature",
        "properties": {"v": 3},
        "geometry": {"type": "Point", "coordinates": [10, 50]},
    }
    Path("in.json").write_text(json.dumps({"type": "FeatureCollection", "features": [point] * 3}))
    listed, described = command("inspect", "in.json")[1].split("\n\n")
    assert [line.split()[0] for line in listed.splitlines()] == ["name", "lon", "lat", "id", "v"]
    assert "3 of v" in described


def test_the_bar_moves_with_the_clock_and_stays_within_its_phase(monkeypatch):
    now, places = [0], []
    monkeypatch.setattr("sphere_dk.cli.progress.time", SimpleNamespace(perf_counter=lambda: now[0]))
    with Progress(phases=2) as progress, progress.phase("fit", 6, 2):
        for now[0] in range(30):
            places.append(progress.step("more") or progress._bar.n)
    steps = np.diff(places)
    assert (steps > 0).all() and steps[2] > 0.7 * steps[0] and 0.74 < places[-1] < 0.75
