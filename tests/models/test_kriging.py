import numpy as np
import pytest
import torch
from scipy.special import gamma, kv

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.models.kriging.vecchia import earlier_neighbours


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


def test_earlier_neighbours_are_the_nearest_earlier_ones():
    x = random_points(500)
    distance = torch.cdist(x, x).masked_fill(torch.ones(500, 500).triu().bool(), torch.inf)
    nearest = distance.topk(20, largest=False)
    wanted = nearest.indices.masked_fill(nearest.values.isinf(), -1)
    assert (earlier_neighbours(x, torch.arange(500), 20) == wanted).double().mean() > 0.999
