import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
import xarray as xr
from scipy.special import expit, ndtr

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.regions.cells import area_rule
from sphere_dk.geometry.regions.region import outline_of

RANDOM = np.random.default_rng(0)
X = random_points(300)
Z = RANDOM.normal(size=300)
Y = np.sin(3 * X[:, 0].numpy()) + 0.5 * Z + RANDOM.normal(0, 0.2, 300)
LON, LAT = np.array([[10, 12, 16, 30, 100, -170], [5, 6, 5, 10, 90, -40.0]])
NEW = sdk.to_xyz(lon=LON, lat=LAT)
Z_NEW = np.array([0, 0, 0.5, 4, 4, 0.0])
BOX = shapely.box(0, -20, 60, 30)
STORED = Path(__file__).parents[1] / "stored"
MODELS = {
    "kriging": lambda: sdk.Kriging(smoothness=0.5),
    "spline": lambda: sdk.SplineSmoother(mesh=200),
    "spline of the paper": lambda: sdk.SplineSmoother(mesh=20, degree=3),
    "bayes": lambda: sdk.BayesSmoother(6),
    "bayes with a kernel": lambda: sdk.BayesSmoother(2, remainder="keep"),
    "manifold spline": sdk.ManifoldSpline,
    "blend": lambda: sdk.AutoSmoother([sdk.Kriging(smoothness=1.5, scale=1.0), sdk.SplineSmoother(mesh=40)]),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param]().fit(X, Y, covariates=Z)


def assert_moments(draws, mean, std):
    count = len(draws)
    assert ((draws.mean(0) - mean) / std).abs().max() < 4.5 / count**0.5
    torch.testing.assert_close(draws.std(0), std, rtol=0.02 + 3 / count**0.5, atol=0)


def assert_covariance(draws, wanted):
    std = np.sqrt(np.diag(wanted))
    assert abs((np.cov(draws.T) - wanted) / np.outer(std, std)).max() < 5 / len(draws) ** 0.5


def test_draws_have_the_maps_mean_and_error_and_survive_a_checkpoint(model, tmp_path):
    draws = model.sample(NEW, 2000, covariates=Z_NEW)
    assert_moments(draws, *model.predict(NEW, Z_NEW, return_std=True))
    model.save(tmp_path / "model.ckpt")
    again = sdk.load(tmp_path / "model.ckpt").sample(NEW, 3, covariates=Z_NEW)
    torch.testing.assert_close(again, model.sample(NEW, 3, covariates=Z_NEW))
    assert (again != model.sample(NEW, 3, seed=1, covariates=Z_NEW)).all()


@pytest.mark.parametrize(("count", "smoothness"), [(60, 0.5), (300, 1.5)])
def test_krigings_draws_and_averages_have_the_dense_posterior(count, smoothness):
    model = sdk.Kriging(smoothness=smoothness, scale=0.6, nugget=0.05).fit(
        X[:count], Y[:count], covariates=Z[:count]
    )
    lon, sine = np.meshgrid(np.arange(1, 60, 2), np.linspace(np.sin(np.radians(-20)), 0.5, 51)[1::2])
    x = torch.cat(
        [X[:count], NEW, sdk.to_xyz(lon=lon.ravel(), lat=np.degrees(np.arcsin(sine)).ravel())]
    ).numpy()
    z = np.concatenate([Z[:count], Z_NEW, np.ones(lon.size)])
    r = (2 * smoothness) ** 0.5 * np.linalg.norm(x[:, None] - x, axis=2) / 0.6
    prior = (1 + r * (smoothness > 1)) * np.exp(-r) + 1e4 * (1 + np.outer(z, z))
    gain = np.linalg.solve(prior[:count, :count] + 0.05 * np.eye(count), prior[:count, count:])
    posterior = model.summary()["variance"] * (prior[count:, count:] - prior[count:, :count] @ gain)
    assert_covariance(model.sample(NEW, 6000, covariates=Z_NEW).numpy(), posterior[:6, :6])
    mean, std = model.average(BOX, covariates=[1], return_std=True)
    assert std == pytest.approx(posterior[6:, 6:].mean() ** 0.5, rel=0.12)
    assert abs(mean - (Y[:count] @ gain[:, 6:]).mean()) < 0.2 * std


def test_the_splines_draws_have_the_dense_posterior():
    mesh = sdk.Mesh.octahedron(1)
    model = sdk.SplineSmoother(mesh, strength=0.01, energy="hessian").fit(X, Y)
    basis = sdk.nn.SplineBasis(mesh).double()
    design, new = basis(X).to_dense(), basis(NEW).to_dense()
    shape = (new @ torch.linalg.solve(design.T @ design + 0.01 * basis.penalty.to_dense(), new.T)).numpy()
    scale = model.predict(NEW, return_std=True)[1].numpy() / np.sqrt(np.diag(shape))
    assert_covariance(model.sample(NEW, 6000).numpy(), shape * np.outer(scale, scale))


def test_a_spline_under_tension_draws_within_its_domain():
    seen = X[:, 2] < 0.3
    model = sdk.SplineSmoother(200, shapely.box(-90, -90, 120, 85), tolerance_km=1e4).fit(X[seen], Y[seen])
    x = sdk.to_xyz(lon=[0, 0, 120, 150], lat=[0, 70, 0, 0])
    draws = model.sample(x, 2000)
    assert model.summary()["tension"] > 0 and draws[:, 3].isnan().all()
    assert_moments(draws[:, :3], *model.predict(x[:3], return_std=True))
    means, stds = model.average(
        [None, shapely.box(-100, -90, 170, 90), shapely.box(130, 0, 140, 5)], return_std=True
    )
    assert means[0] == means[1] and means[2].isnan() and stds[2].isnan() and 0 < stds[0] < 0.2


def test_the_kernel_form_draws_from_the_dense_posterior():
    model = sdk.ManifoldSpline(strength=1e-4).fit(X[:100], Y[:100])
    x = torch.cat([X[:100], NEW])
    prior = (model._terms.remainder(x, x) + 1e3).numpy()
    gain = np.linalg.solve(prior[:100, :100] + 100 * 1e-4 * np.eye(100), prior[:100, 100:])
    shape = prior[100:, 100:] - prior[100:, :100] @ gain
    scale = float(model.predict(NEW[0], return_std=True)[1] ** 2) / shape[0, 0]
    assert_covariance(model.sample(NEW, 6000).numpy(), scale * shape)


@pytest.mark.parametrize("name", ["kriging", "spline", "bayes"])
def test_a_draw_does_not_depend_on_the_other_points(name):
    model = MODELS[name]().fit(X, Y)
    torch.testing.assert_close(model.sample(NEW, 70)[:, 1:3], model.sample(NEW[1:3], 70), atol=1e-4, rtol=0)
    assert model.sample(NEW[:0], 2).shape == (2, 0) and model.gradient(NEW[:0]).shape == (0, 3)


def test_draws_and_averages_in_time():
    day = np.repeat(np.arange(12), 25)
    x = X[:25].repeat(12, 1) + torch.tensor([3, 0, 0])
    x = x / x.norm(dim=1, keepdim=True)
    model = sdk.Kriging().fit(x, np.sin(day / 2 + 6 * x[:, 1].numpy()) + 0.1 * Z, time=day)
    at, when = sdk.to_xyz(lon=[2, 2, 2, 9], lat=3), [5, 13, 13.1, 5]
    draws = model.sample(at, 1500, time=when)
    assert_moments(draws, *model.predict(at, return_std=True, time=when))
    assert np.corrcoef(draws.T)[1, 2] > 0.9 > 0.5 > abs(np.corrcoef(draws.T)[0, 1])
    mean, std = model.average([shapely.box(-5, -5, 5, 5)], return_std=True, time=[3, 9, 15])
    assert mean.shape == (3, 1) and std[2] > 2 * std[0]
    np.testing.assert_allclose(mean[:2, 0], 0.955 * np.sin([1.5, 4.5]), atol=0.12)


@pytest.mark.parametrize("family", ["binomial", "poisson", "fraction"])
def test_draws_chances_and_averages_of_a_family_agree(family):
    share = expit(2 * X[:, 0].numpy())
    y = (share + 0.1 * Z).clip(0, 1) if family == "fraction" else np.random.default_rng(1).binomial(1, share)
    model = sdk.Kriging(smoothness=1.5, scale=1.0, family=family).fit(X, y)
    draws = model.sample(NEW, 3000)
    assert_moments(draws, *model.predict(NEW, return_std=True))
    limit = draws.quantile(0.3, 0)
    np.testing.assert_allclose(model.probability(NEW, limit), 0.7, atol=0.035)
    assert model.probability(NEW, -1).min() == 1 and model.probability(NEW, 1e9).max() == 0
    mean, std = model.average(return_std=True)
    assert abs(mean - 0.5) < 3 * std < 0.15
    if family != "fraction":
        some = 1 - model.log_prob(NEW, np.zeros(6), exposure=3).exp()
        torch.testing.assert_close(model.probability(NEW, 0, "observation", exposure=3), some)


def test_directions_are_drawn_and_averaged_round_the_circle():
    model = sdk.Kriging(smoothness=1.5, scale=1.0, family="angle").fit(
        X, (20 * X[:, 0].numpy() + 10 * Z) % 360
    )
    mean, std = model.predict(NEW, return_std=True)
    assert_moments((model.sample(NEW, 2000) - mean + 180) % 360 - 180, 0, std)
    mean, std = model.average(return_std=True)
    assert abs((mean + 180) % 360 - 180) < 3 * std < 3
    with pytest.raises(ValueError, match="No direction is above"):
        model.probability(NEW, 10)


def test_several_maps():
    model = sdk.SplineSmoother(mesh=40).fit(X, np.c_[Y, 5 + 3 * Y[::-1]])
    assert_moments(model.sample(NEW, 1500), *model.predict(NEW, return_std=True))
    assert model.gradient(NEW).shape == (6, 2, 3) and model.probability(NEW, 1).shape == (6, 2)
    np.testing.assert_allclose(model.average(), [0, 5], atol=0.3)


def test_a_chance_is_that_of_the_normal_law(model):
    mean, std = model.predict(NEW, Z_NEW, return_std=True)
    np.testing.assert_allclose(
        model.probability(NEW, 0.4, covariates=Z_NEW), ndtr(((mean - 0.4) / std).numpy()), atol=1e-12
    )
    upper = model.interval(NEW, kind="observation", covariates=Z_NEW)[1]
    np.testing.assert_allclose(model.probability(NEW, upper, "observation", covariates=Z_NEW), 0.025)


def test_the_gradient_is_the_maps_slope_at_the_poles_too(model):
    step = 1e-5 * torch.linalg.cross(NEW, torch.tensor([[0.6, 0.8, 0]]).double())
    slope = (model.predict(NEW + step, Z_NEW) - model.predict(NEW - step, Z_NEW)) / 2
    with torch.inference_mode():
        gradient = model.gradient(NEW, Z_NEW)
    torch.testing.assert_close((gradient * step).sum(1), slope, rtol=1e-3, atol=1e-10)
    assert (gradient * NEW).sum(1).abs().max() < 1e-12


def test_a_quintics_gradient_converges_at_the_fifth_order():
    x, at = random_points(8000), torch.cat([random_points(300, 1), torch.tensor([[0, 0, 1], [0, 0, -1]])])
    wave = torch.tensor([2, 1, 3.0]).double()
    truth = (at @ wave).cos()[:, None] * (wave - (at @ wave)[:, None] * at)
    fits = (
        sdk.SplineSmoother(sdk.Mesh.icosahedron(level), strength=0).fit(x, (x @ wave).sin())
        for level in (1, 2)
    )
    coarse, fine = ((fit.gradient(at) - truth).square().mean().sqrt() for fit in fits)
    assert 4.4 < (coarse / fine).log2() < 6


@pytest.mark.parametrize(
    ("region", "area", "height"),
    [
        (shapely.box(170, 0, -170, 30), np.pi / 18, 0.25),
        (shapely.Polygon([(lon, 30) for lon in range(0, 360, 30)]), np.pi, 0.75),
        (shapely.box(-180, -90, 180, 90) - shapely.box(0, 0, 90, 30), 3.75 * np.pi, -1 / 60),
        (
            shapely.MultiPolygon([shapely.box(x, 0, x + 1e-3, 1e-3) for x in (-100, 100)]),
            2 * np.radians(1e-3) ** 2,
            0,
        ),
    ],
)
def test_the_rule_integrates_across_the_date_line_round_a_pole_and_past_holes(region, area, height):
    points, areas = area_rule(outline_of(region), 2000, X)
    assert 1500 <= len(areas) < 9000
    assert areas.sum() == pytest.approx(area, rel=1e-4)
    assert areas @ points[:, 2] / area == pytest.approx(height, abs=3e-4)


def test_an_average_takes_a_file_and_covariates_as_a_function(tmp_path):
    model = sdk.SplineSmoother(mesh=40).fit(X, 2 * Z + X[:, 2].numpy(), covariates=Z)
    (tmp_path / "sea.geojson").write_text(json.dumps(shapely.box(170, 0, 190, 30).__geo_interface__))
    assert model.average(tmp_path / "sea.geojson", covariates=lambda x: x[:, 2]) == pytest.approx(
        0.75, abs=2e-3
    )
    np.testing.assert_allclose(model.average([None, None], covariates=[[0], [1]]), [0, 2], atol=2e-3)


def test_a_domain_that_follows_the_data_is_averaged_over_its_triangles():
    x = X[X[:, 2] > 0.6]
    model = sdk.AutoSmoother([sdk.SplineSmoother(sdk.Mesh.octahedron(0))], "data").fit(x, x[:, 2])
    assert model.average() == pytest.approx(0.5, abs=0.03)


def test_a_planar_spline_answers_too():
    x = np.random.default_rng(2).random((200, 2))
    mesh = sdk.Mesh.from_polygon(shapely.box(0, 0, 1, 1), 10, planar=True)
    model = sdk.SplineSmoother(mesh).fit(x, x @ [1, 3] + 0.01 * Z[:200])
    mean, std = model.average(return_std=True)
    assert mean == pytest.approx(2, abs=3e-3) and std == pytest.approx(0.01 / 200**0.5, rel=0.3)
    np.testing.assert_allclose(model.gradient([0.5, 0.5]), [1, 3], atol=0.1)


def test_a_table_or_a_labelled_array_names_its_sites():
    lon, lat = sdk.to_lonlat(X)
    table = pd.DataFrame({"lon": lon, "lat": lat, "y": Y, "z": Z, "w": 1 + Z**2})
    model = sdk.SplineSmoother(mesh=40).fit(table, "y", covariates="z")
    table.loc[1, "lon"] = table.loc[2, "z"] = np.nan
    wanted = model.predict(X, Z).index_fill(0, torch.tensor([1, 2]), np.nan)
    torch.testing.assert_close(model.predict(table), wanted, equal_nan=True)
    assert model.sample(table, 2).isnan().sum() == 4 and model.gradient(table).isnan().sum() == 6
    torch.testing.assert_close(
        model.log_prob(table, "y", weights="w")[3:], model.log_prob(X, Y, Z, weights=1 + Z**2)[3:]
    )
    grid = xr.Dataset({"z": (("lon", "lat"), Z[:6].reshape(2, 3))}, {"lon": [10, 50], "lat": [0, 20, 40]})
    x = sdk.to_xyz(lon=np.repeat([10, 50], 3), lat=[0, 20, 40] * 2).view(2, 3, 3)
    torch.testing.assert_close(model.predict(grid), model.predict(x, grid.z.values))
    torch.testing.assert_close(model.predict(pd.DataFrame(X.numpy()), Z), model.predict(X, Z))
    with pytest.raises(ValueError, match="'z'"):
        model.predict(table.drop(columns="z"))


def test_a_table_or_a_stack_brings_its_times():
    model = sdk.load(STORED / "3" / "kriging_time.ckpt")
    dates = pd.to_datetime(["2001-06-03", "2002-02-01"])
    table = pd.DataFrame({"lon": [10, 60], "lat": 5, "day": dates, "height": 100})
    x = sdk.to_xyz(lon=[10, 60], lat=5)
    wanted = torch.stack([model.predict(x, time=date, height=100) for date in dates])
    torch.testing.assert_close(model.predict(table, time="day"), wanted.diagonal())
    torch.testing.assert_close(model.predict(table, time="2001-06-03"), wanted[0])
    stack = xr.DataArray(np.zeros((2, 2, 2)), {"time": dates, "lat": [5, 6], "lon": [10, 60]})
    torch.testing.assert_close(model.predict(stack, height=100)[:, 0], wanted)


@pytest.mark.parametrize(
    "name", ["1/kriging", "2/kriging", "1/bayes", "1/manifold_spline", "3/kriging_tweedie", "3/spline_draws"]
)
def test_stored_models_draw(name):
    model = sdk.load(STORED / f"{name}.ckpt")
    assert_moments(model.sample(NEW[:4], 2000), *model.predict(NEW[:4], return_std=True))


@pytest.mark.parametrize(
    ("name", "message"), [("1/spline", "refit"), ("2/deepkriging", "AutoSmoother or Kriging")]
)
def test_a_model_without_draws_says_so_and_answers_the_rest(name, message):
    model = sdk.load(STORED / f"{name}.ckpt")
    for question in (lambda: model.sample(NEW), lambda: model.average(BOX, return_std=True)):
        with pytest.raises(ValueError, match=message):
            question()
    assert all(
        answer.isfinite().all()
        for answer in (model.average(BOX), model.gradient(NEW), model.probability(NEW, 0))
    )


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda model: model.sample(NEW, 0), "count must be"),
        (lambda model: model.sample(NEW, 10**9), "48 GB"),
        (lambda model: model.average(shapely.Point(0, 0)), "region is empty"),
        (lambda model: model.average(BOX, covariates=[1]), "fitted with 0 covariates"),
        (lambda model: model.average(BOX, time=3), "fitted without time"),
        (lambda model: model.probability(NEW, [1, 2]), "one value for each point"),
        (lambda model: sdk.Kriging().average(), "not been fitted"),
    ],
)
def test_refusals(question, message):
    with pytest.raises(ValueError, match=message):
        question(sdk.load(STORED / "3" / "kriging.ckpt"))
