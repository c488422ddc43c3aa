import numpy as np
import pytest
import torch
from scipy.special import gamma, kv

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points


def bessel_matern(a, b, smoothness, scale):
    r = np.sqrt(2 * smoothness) * np.linalg.norm(a[:, None] - b, axis=-1).clip(1e-20) / scale
    return 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_all_neighbours_give_the_dense_gaussian_process(smoothness):
    rng, x, new = np.random.default_rng(0), random_points(70).numpy(), random_points(9, 1).numpy()
    z, z_new, weights = rng.normal(size=(70, 2)), rng.normal(size=(9, 2)), rng.uniform(0.5, 2, 70)
    y = 5 + np.sin(3 * x[:, 0]) + z @ [1, -2] + rng.normal(0, 0.1, 70)
    model = sdk.Kriging(70, smoothness, scale=0.7, nugget=0.05).fit(x, y, weights, z)

    precision = np.linalg.inv(bessel_matern(x, x, smoothness, 0.7) + np.diag(0.05 / weights))
    cross, design = bessel_matern(new, x, smoothness, 0.7), np.c_[np.ones(70), z]
    covariance = np.linalg.inv(design.T @ precision @ design)
    slopes = covariance @ design.T @ precision @ y
    residual, rest = y - design @ slopes, np.c_[np.ones(9), z_new] - cross @ precision @ design
    left = 1 - (cross @ precision * cross).sum(1) + (rest @ covariance * rest).sum(1)
    mean, std = model.predict(new, z_new, return_std=True)
    np.testing.assert_allclose(mean, cross @ precision @ y + rest @ slopes, atol=1e-8)
    np.testing.assert_allclose(std, np.sqrt(left * (residual @ precision @ residual) / 67), rtol=1e-7)
    np.testing.assert_allclose(model.summary()["effects"], slopes[1:], atol=1e-8)


@pytest.fixture(scope="module")
def process():
    rng, x = np.random.default_rng(1), random_points(2200).numpy()
    field = np.linalg.cholesky(bessel_matern(x, x, 1.5, 0.3) + 1e-9 * np.eye(2200)) @ rng.normal(size=2200)
    return x, field, field + rng.normal(0, 0.2, 2200)


def test_the_covariance_is_recovered_and_intervals_cover(process):
    x, field, y = process
    model = sdk.Kriging().fit(x[:1200], y[:1200])
    found = model.summary()
    assert found["smoothness"] == 1.5
    assert [found["scale"], found["nugget"] * found["variance"]] == pytest.approx([0.3, 0.04], rel=0.25)
    for kind, target in (("field", field), ("observation", y)):
        lower, upper = (end.numpy() for end in model.interval(x[1200:], kind=kind))
        assert 0.93 <= np.mean((lower < target[1200:]) & (target[1200:] < upper)) <= 0.97


def test_huber_withstands_outliers(process):
    x, field, y = process
    spoilt = (y + 12 * (np.arange(2200) % 40 == 0))[:1000]
    models = sdk.Kriging().fit(x[:1000], y[:1000]), sdk.Kriging(loss="huber").fit(x[:1000], spoilt)
    clean, robust = (np.std(model.predict(x[1000:]).numpy() - field[1000:]) for model in models)
    assert robust < 1.1 * clean and 25 <= models[1].summary()["outliers"] <= 35


def test_intervals_cover_inside_gaps_of_a_field_with_two_scales():
    """Near neighbours show only the fine scale, by which a gap would seem well known."""
    rng, x = np.random.default_rng(0), random_points(12_000)
    sizes = np.geomspace(2, 25, 300)
    waves = torch.from_numpy(rng.normal(size=(3, 300)) * sizes / 3**0.5)
    y = torch.sin(x @ waves + torch.from_numpy(rng.uniform(0, 7, 300))) @ torch.from_numpy(sizes**-0.5)
    inside = torch.cdist(x, random_points(25, seed=5)).amin(1) < 0.18
    lower, upper = (
        sdk.Kriging(smoothness=float("inf"))
        .fit(x[~inside], y[~inside])
        .interval(x[inside], kind="observation")
    )
    covered = ((lower < y[inside]) & (y[inside] < upper)).double().mean()
    assert 0.93 < covered < 0.99


def waves(x, sizes, seed=0, stretch=(1, 1, 1)):
    rng = np.random.default_rng(seed)
    numbers = torch.from_numpy(rng.normal(size=(3, len(sizes))) * sizes / 3**0.5 * np.array(stretch)[:, None])
    return torch.sin(x @ numbers + torch.from_numpy(rng.uniform(0, 7, len(sizes)))) @ torch.from_numpy(
        sizes**-0.3
    )


@pytest.fixture(scope="module")
def holed():
    """Fine detail on a broad swell, both drawn out along the parallels, with a hole 40° across."""
    x = random_points(4000)
    y = 4 * waves(x, np.full(20, 2.0), stretch=(1, 1, 2)) + waves(x, np.full(60, 25.0), 1, (0.7, 0.7, 2))
    hole = x[:, 0] > 0.94
    return sdk.Kriging().fit(x[~hole], y[~hole]), x, y, hole


def test_two_scales_are_found_and_fill_a_gap_better_than_one(holed):
    model, x, y, hole = holed
    found = model.summary()
    assert found["directions"][0]["across_km"] < 1000 and found["components"][-1]["range_km"] > 3000
    single = sdk.Kriging(kernel=sdk.kernels.Matern()).fit(x[~hole], y[~hole])
    errors = [(fit.predict(x[hole]) - y[hole]).square().mean() for fit in (model, single)]
    assert errors[0] < errors[1]


def test_directions_run_along_the_parallels(holed):
    finest = holed[0].summary()["directions"][0]
    assert finest["bearing"] == pytest.approx(90, abs=15) and finest["along_km"] > 1.3 * finest["across_km"]


def test_the_fitted_variogram_follows_the_empirical_one(holed):
    km, empirical, fitted = map(np.array, holed[0].summary()["variogram"].values())
    near = (km > 200) & (km < 3000)
    assert np.ptp(np.log2(empirical[near])) > 3 and np.abs(np.log2(fitted / empirical))[near].max() < 1
    assert len(sdk.plot.variogram_plot(km, empirical, fitted).axes[0].lines) == 2


def test_the_map_is_continuous_through_a_gap(holed):
    """Steps shrink with the spacing, as a jump's would not."""
    model, _, y, _ = holed
    steps = []
    for count in (2001, 20_001):
        results = model.predict(sdk.to_xyz(lon=np.linspace(-50, 50, count), lat=3), return_std=True)
        steps.append(torch.stack(results).diff().abs().amax(1))
    assert (steps[1] < 0.15 * steps[0]).all() and steps[1][0] < 0.02 * y.std()


def test_a_prediction_ignores_the_other_points(holed):
    model, new = holed[0], random_points(300, seed=2)
    together = torch.stack(model.predict(new, return_std=True))
    for at in (int(new[:, 0].argmax()), 0):
        torch.testing.assert_close(torch.stack(model.predict(new[at], return_std=True)), together[:, at])


def test_a_clean_field_with_rough_places_is_interpolated():
    """Were the rough cap taken for noise, the calm rest would be blurred."""
    x = random_points(3300)
    y = waves(x, np.full(10, 3.0)) + 0.3 * (x[:, 2] > 0.9) * waves(x, np.full(20, 200.0))
    calm = x[3000:, 2] < 0.7
    model = sdk.Kriging().fit(x[:3000], y[:3000])
    single = sdk.Kriging(kernel=sdk.kernels.Matern())
    errors = [
        (fit.predict(x[3000:]) - y[3000:])[calm].std() for fit in (model, single.fit(x[:3000], y[:3000]))
    ]
    assert errors[0] < 0.3 * errors[1]


def test_sites_that_differ_only_in_their_covariates():
    x = random_points(20).repeat(8, 1)
    z = torch.from_numpy(np.random.default_rng(0).normal(size=(160, 1)))
    model = sdk.Kriging().fit(
        x, x[:, 2] + 2 * z[:, 0] + 0.01 * waves(random_points(160), np.full(5, 99.0)), None, z
    )
    assert model.summary()["effects"] == pytest.approx([2], abs=0.01)
