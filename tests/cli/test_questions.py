"""``above``, ``gradient``, ``samples`` and ``average``, from file to file."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import sphere_dk as sdk
from sphere_dk.data import layered, questions
from sphere_dk.geometry.points import EARTH_RADIUS_KM

ASKED = ("samples=3", "above=0", "gradient=true")
LON = np.arange(0.0, 360, 60)
LAT = np.array([-90.0, -30, 30, 90])
DATES = ["2005-01-01", "2005-01-02", "2005-01-03"]


@pytest.fixture(autouse=True)
def _unrendered(monkeypatch):
    """Rendering costs more than all the rest; tests/plot does it."""
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).write_bytes(b"png"))


@pytest.fixture(scope="module")
def models(table, tmp_path_factory):
    """A folder with ``pair``, a spline of two maps and a covariate, and ``dated``, kriging in time."""
    folder = tmp_path_factory.mktemp("models")
    data = pd.read_csv(table)
    x = sdk.to_xyz(lon=data.lon, lat=data.lat).numpy()
    y = np.column_stack([data.temp + data.depth, x[:, 1] + data.temp - x[:, 2]])
    pair = sdk.SplineSmoother(mesh=20).fit(x, y, covariates=data[["depth"]])
    pair.metadata.update(name="temp", units="m/s", others=["v"], covariates={"depth": 0.5})
    pair.save(folder / "pair")  # a checkpoint needs no suffix
    days = np.arange(60) % 3
    dated = sdk.Kriging(smoothness=1.5, scale=1.0, nugget=0.01)
    dated.fit(x[:60], data.temp[:60] + days / 10, time=np.array(DATES)[days]).save(folder / "dated")
    depth = (("lon", "lat"), np.full((LON.size, LAT.size), 0.5))
    xr.Dataset({"depth": depth}, coords={"lon": LON, "lat": LAT}).to_netcdf(folder / "grid.nc")
    return folder


def box(west, south, east, north, **properties):
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }


def regions(*features):
    Path("regions.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return "regions.json"


def test_a_grid_gains_each_answer_for_each_map(command, models):
    assert command("predict", models / "pair", models / "grid.nc", *ASKED, "seed=4", "out=p.nc")[0] == 0
    out = xr.load_dataset("p.nc")
    assert out["samples"].dims == out["samples_v"].dims == ("sample", "lon", "lat")
    assert (out["gradient_east"].units, out["probability"].units) == ("(m/s) km-1", "1")
    assert ((out["probability"] > 0.5) == (out["mean"] > 0)).all()
    # The maps are z and y, so the slopes are known, at the poles too.
    slopes = out * EARTH_RADIUS_KM
    assert abs(slopes["gradient_north"] - np.cos(np.radians(out.lat))).max() < 0.2
    assert abs(slopes["gradient_east_v"] - np.cos(np.radians(out.lon))).max() < 0.2
    x = sdk.to_xyz(lon=np.repeat(LON, LAT.size), lat=np.tile(LAT, LON.size))
    draws = sdk.load(models / "pair").sample(x, 3, 4, covariates=np.full((len(x), 1), 0.5))
    assert np.allclose(out["samples_v"].values.reshape(3, -1), draws[..., 1])
    assert len(list(Path().glob("p-*.png"))) == 6 and Path("p-gradient-2.png").exists()
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.checkers = {"cf": pytest.importorskip("compliance_checker.cf.cf_1_11").CF1_11Check}
    out.transpose("sample", "lat", "lon").to_netcdf(
        "ordered.nc", encoding={k: {"_FillValue": None} for k in out.coords}
    )
    with netCDF4.Dataset("ordered.nc") as file:
        results, errors = suite.run_all(file, ["cf"])["cf"]
    assert not errors and [result.msgs for result in results if result.msgs] == []


def test_a_stack_has_the_same_draws_in_either_format(command, models, monkeypatch):
    monkeypatch.setattr(layered, "_DRAWN_BLOCK", 20)
    Path("sites.csv").write_text("lon,lat,sample_1\n10,20,a\n,,b\n50,-40,c\n")
    words = ("predict", models / "dated", "sites.csv", "samples=3", "times=2005-01-01:2005-01-03")
    assert command(*words, "out=a.nc")[0] == command(*words, "out=b.csv")[0] == 0
    draws = xr.load_dataset("a.nc")["samples"]
    rows = pd.read_csv("b.csv")
    assert draws.dims == ("sample", "time", "point") and "sample_1_input" in rows
    columns = rows[["sample_1", "sample_2", "sample_3"]].T
    assert np.allclose(draws.values.reshape(3, -1), columns, equal_nan=True)
    assert draws.isnull().all(["sample", "time"]).values.tolist() == [False, True, False]
    last = sdk.load(models / "dated").sample(sdk.to_xyz(lon=[10, 50], lat=[20, -40]), 3, time=DATES[2])
    assert np.allclose(draws[:, 2, ::2], last)


def test_a_figure_is_replaced_only_on_request(command, models):
    Path("p-probability.png").write_text("mine")
    words = ("predict", models / "pair", models / "grid.nc", "above=1", "out=p.csv")
    status, _, (line,) = command(*words)
    assert status == 1 and "p-probability.png already exists" in line and not Path("p.csv").exists()
    assert command(*words, "overwrite=true")[0] == 0 and Path("p-probability.png").read_text() == "png"


def test_fit_answers_too_and_a_new_threshold_is_a_new_run(command, table):
    words = ("fit", table, "value=temp", "model=spline", "model.mesh=20", "resume=true")
    assert command(*words, *ASKED)[0] == 0
    found = set(xr.load_dataset("run/prediction.nc"))
    assert found == {"mean", "std", "probability", "gradient_east", "gradient_north", "samples"}
    assert {path.stem for path in Path("run").glob("*.png")} == {"map", "probability", "gradient", "samples"}
    assert "already finished" in command(*words, *ASKED)[1]
    assert "already exists" in command(*words, "samples=3", "gradient=true")[2][0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit TABLE value=temp family=angle above=1", "drop above="),
        ("fit TABLE value=temp model=deepkriging samples=2", "DeepKriging"),
        ("fit TABLE value=temp samples=50", "too many to hold; ask for samples=5 or fewer"),
        ("predict PAIR GRID samples=50", "too many to hold"),
        ("predict PAIR GRID samples=0", "samples must be"),
        ("predict PAIR GRID above=nan", "above must be"),
        ("predict PAIR GRID seed=1", "without samples"),
        ("average PAIR times=2005-01-01", "fitted without time"),
        ("average PAIR out=means.nc", "must name a .csv"),
        ("average PAIR std=false level=0.9", "with std=false"),
        ("average DATED", "give times="),
    ],
)
def test_what_cannot_be_answered_is_one_line(command, models, table, monkeypatch, words, cause):
    monkeypatch.setattr(questions, "_MOST_HELD", 1000)
    files = {"TABLE": table, "PAIR": models / "pair", "DATED": models / "dated", "GRID": models / "grid.nc"}
    status, _, (line,) = command(*(files.get(word, word) for word in words.split()))
    assert status == 1 and cause in line and not list(Path().iterdir())


def test_average_writes_a_row_for_each_feature(command, models):
    unplaced = {"type": "Feature", "id": "x", "properties": None, "geometry": None}
    path = regions(
        box(0, 0, 90, 90, name="=1+1", Depth=2, mean="007"), unplaced, box(170, -90, 190, 0, tags=[1])
    )
    status, printed, notes = command("average", models / "pair", path)
    rows = pd.read_csv("means.csv", dtype={"mean_input": str})
    assert status == 0 and "=1+1" in printed and "0.5 in 2 of the 3 regions" in notes[0]
    assert list(rows)[:9] == [
        "id",
        "name",
        "Depth",
        "mean_input",
        "area_km2",
        "mean",
        "std",
        "lower",
        "upper",
    ]
    assert rows.id.tolist() == ["1", "x", "3"] and rows.name[0] == "'=1+1" and rows.mean_input[0] == "007"
    assert np.allclose(rows.area_km2 / EARTH_RADIUS_KM**2, [np.pi / 2, 0, np.pi / 9])
    assert np.allclose(
        rows[["mean", "mean_v"]].T, [[2.5, np.nan, 0], [0.5, np.nan, 0]], atol=0.06, equal_nan=True
    )
    assert np.allclose((rows.upper - rows["mean"]) / rows["std"], [1.96, np.nan, 1.96], 1e-3, equal_nan=True)


def test_average_takes_its_dates_from_the_run(command, models):
    Path("run").mkdir()
    Path("run/model.ckpt").write_bytes((models / "dated").read_bytes())
    words = ("run", models / "grid.nc", "times=2005-01-02:2005-01-03", "out=run/prediction.nc")
    assert command("predict", *words)[0] == 0
    features = box(0, 30, 20, 50), box(0, -50, 20, -30)
    assert command("average", "run", regions(*features), "std=false")[0] == 0
    rows = pd.read_csv("means.csv")
    assert rows.time.tolist() == np.repeat(DATES[1:], 2).tolist() and rows.id.tolist() == [1, 2, 1, 2]
    assert np.allclose(
        rows["mean"], sdk.load("run/model.ckpt").average(list(features), time=DATES[1:]).ravel()
    )


def test_a_model_without_errors_gives_the_domains_mean_alone(command, models, monkeypatch):
    monkeypatch.setattr(sdk.SplineSmoother, "_no_draws", "Refit it.")
    status, _, notes = command("average", models / "pair")
    rows = pd.read_csv("means.csv")
    assert status == 0 and "no std or bounds. Refit it." in notes[0]
    assert "std" not in rows and rows["mean"].item() == pytest.approx(0.5, abs=0.02)
