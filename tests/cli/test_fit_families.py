import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sphere_dk as sdk
from sphere_dk.cli.arguments import hydra_arguments
from sphere_dk.cli.hints import family_hint
from sphere_dk.cli.verbs import VERBS
from sphere_dk.data.records import Observations
from sphere_dk.data.streaming import stream
from sphere_dk.inference.holdout import split
from sphere_dk.inference.scores import assessed

SPLINE = ["model=spline", "model.mesh=20", "model.degree=2", "model.smoothness=0", "model.strength=1"]
COUNTS = ["value=catch", "family=poisson", "exposure=hooks"]


def small(family):
    return sdk.SplineSmoother(mesh=20, degree=2, smoothness=0, strength=1, family=family)


@pytest.fixture
def survey(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"lon": rng.uniform(0, 360, 300), "lat": rng.uniform(-80, 80, 300)})
    rows["depth"] = rng.normal(size=300)
    rows["hooks"] = rng.integers(1, 30, 300)
    rows["catch"] = rng.poisson(rows.hooks * np.exp(rows.depth / 2))
    rows["wind"] = rng.normal(0, 15, 300) % 360
    rows.to_csv(tmp_path / "survey.csv", index=False)
    return rows


def test_counts_are_scored_by_their_mean_times_the_exposure(command, survey):
    status, out, errors = command("fit", "survey.csv", *COUNTS, "covariates=[depth]", "holdout=0.3", *SPLINE)
    assert status == 0 and not any("sphere-dk:" in line for line in errors)
    assert "on the log scale" in out and "log probability" in out and "CRPS" not in out
    metrics = json.loads(Path("run/metrics.json").read_text())
    model = sdk.load("run/model.ckpt")
    held = survey.iloc[split(survey.catch.to_numpy(float), 0.3, 0)[1]]
    x = sdk.to_xyz(lon=held.lon, lat=held.lat)
    error = model.predict(x, held.depth).numpy() * held.hooks - held.catch
    assert metrics["mae"] == pytest.approx(error.abs().mean()) and "crps" not in metrics
    log_prob = model.log_prob(x, held.catch, held.depth, exposure=held.hooks)
    assert metrics["log_prob"] == pytest.approx(float(log_prob.mean()))
    assert Path("run/calibration.png").exists()
    with xr.open_dataset("run/prediction.nc") as stored:
        assert "catch per unit of hooks" in stored["mean"].long_name
        assert float(stored["mean"].median()) == pytest.approx(1, abs=0.2)


def test_the_name_of_the_exposure_is_plain_text():
    assert hydra_arguments(VERBS["fit"], ["exposure=Fläche (m²)"]) == ["exposure='Fläche (m²)'"]


def test_a_stream_and_a_table_in_python_give_one_fit(command, survey, monkeypatch):
    monkeypatch.setattr(stream, "SAMPLE_ROWS", 100)
    assert command("fit", "survey.csv", *COUNTS, "stream=true", *SPLINE)[0] == 0
    x = sdk.to_xyz(lon=survey.lon, lat=survey.lat)
    whole = small("poisson").fit(survey, "catch", exposure="hooks")
    np.testing.assert_allclose(sdk.load("run/model.ckpt").predict(x), whole.predict(x), rtol=1e-3)
    with pytest.raises(ValueError, match="exposure by its name"):
        small("poisson").fit(survey, "catch", exposure=survey.hooks)


def test_angles_are_scored_round_the_circle(survey):
    x = sdk.to_xyz(lon=survey.lon, lat=survey.lat)
    figures, transforms = assessed(small("angle").fit(x, survey.wind), x, survey.wind.to_numpy())
    assert figures["rmse"] < 17 and figures["coverage95"] > 0.9
    assert transforms.std() == pytest.approx(12**-0.5, abs=0.03)


@pytest.mark.parametrize("words", [[], ["stream=true"], ["survey.csv", "time=depth"]])
def test_a_bad_value_is_named_by_its_line_in_the_file(command, survey, words):
    survey.loc[2, "lon"] = np.nan
    survey.loc[7, "catch"] = -1
    survey.to_csv("bad.csv", index=False)
    status, _, (error,) = command("fit", "bad.csv", *words, *COUNTS, "model=kriging")
    assert status == 1 and "bad.csv: family=poisson" in error and "row 9 has -1" in error


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("family=poisson model=bayes", "use model=auto"),
        ("family=counts", "family must be one of"),
        ("exposure=hooks", "family=gaussian has no exposure"),
        ("+model.family=poisson", "use family="),
        ("family=poisson exposure=catch model=kriging", "another role"),
    ],
)
def test_what_cannot_be_honoured_is_refused(command, survey, words, message):
    status, _, (error,) = command("fit", "survey.csv", "value=catch", *words.split())
    assert status == 1 and message in error


@pytest.mark.parametrize(
    ("labels", "values", "means", "family"),
    [
        ({}, [0, 0, 3, 40], [-1, 30], "negative_binomial"),
        ({}, [0, 0, 0.3, 4.5], [-1, 3], "tweedie"),
        ({}, [0.1, 0.2, 0.3, 4.5], [-1, 3], "gamma"),
        ({}, [0, 1, 1], [0.1, 1.2], "binomial"),
        ({}, [0, 0.4, 1], [-0.1, 0.9], "fraction"),
        ({"units": "%"}, [0, 40, 98], [0, 110], "fraction"),
        ({"units": "degrees"}, [2, 350], [150, 170], "angle"),
        ({"standard_name": "wind_from_direction", "units": "degree"}, [20, 50], [30, 40], "angle"),
        ({}, [0] * 50 + [7000.5], [-3, 900], "tweedie"),
        ({}, [0, 0, 3, 40], [0.1, 30], None),
        ({}, [0.4, 15, 22, 30], [-2, 30], None),
        ({"units": "degC"}, [0, 0, 3, 30], [-2, 30], None),
        ({"name": "temp", "units": "degrees"}, [0, 1, 3, 30], [-2, 30], None),
    ],
)
def test_hints(labels, values, means, family):
    values = np.array(values, dtype=float)
    hint = family_hint(Observations(values, values, values, **labels), np.array([*means, np.nan]))
    assert hint is None if family is None else hint.endswith(f"family={family}.")


def test_a_gaussian_fit_is_hinted_at_and_has_a_log_probability(command, survey):
    survey.rename(columns={"wind": "wind_dir"}).to_csv("winds.csv", index=False)
    status, out, errors = command("fit", "winds.csv", "value=wind_dir", "holdout=0.2", *SPLINE)
    assert status == 0 and "family=angle" in errors[-1] and "CRPS" in out and "log probability" in out


def test_angles_are_not_drawn_through_the_opposite_direction():
    def north(lon, lat):
        return lon % 360, np.ones_like(lon)

    lon, lat = np.array([[-9.0, 0, 9], [0, 9, -9]])
    image = sdk.plot.fit_map(lon, lat, lon, north, family="angle").axes[1].images[-1]
    assert np.cos(np.radians(image.get_array())).min() > 0.9
    assert (image.norm.vmin, image.norm.vmax) == (0, 360)


def test_the_regressor_keeps_a_family_and_names_the_callers_row(survey):
    from sklearn.base import clone

    from sphere_dk.sklearn import SphereRegressor

    regressor = clone(SphereRegressor(small("poisson")))
    X = survey[["lon", "lat", "depth"]]
    assert regressor.fit(X, survey.catch).predict(X).min() > 0
    with pytest.raises(ValueError, match="row 5 has -1"):
        regressor.fit(X, survey.catch.mask(survey.index == 5, -1))
