import numpy as np
import pytest
import torch
from scipy.special import expit

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

LINKED = ["binomial", "poisson", "negative_binomial", "gamma", "tweedie", "fraction"]


def simulated(family, count, seed=0, trials=20):
    """Points, a covariate whose effect is 0.5, values, their exposure, and the field."""
    rng, x = np.random.default_rng(seed), random_points(count, seed).numpy()
    z = rng.normal(size=count)
    f = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.5 * z
    mean = trials * np.exp(f)
    y = {
        "binomial": lambda: rng.binomial(trials, expit(f)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(10, mean / 10)),
        "gamma": lambda: rng.gamma(10, mean / 10),
        "tweedie": lambda: rng.gamma(rng.poisson(mean**0.5), mean**0.5),
        "fraction": lambda: (0.5 + 0.3 * f + rng.normal(0, 0.1, count)).clip(0, 1),
    }[family]()
    return x, z, y.astype(float), None if family == "fraction" else trials, f


@pytest.mark.parametrize("family", LINKED)
def test_kriging_agrees_with_a_dense_laplace_fit(family):
    """At the fitted covariance, and by autograd of the likelihood alone."""
    x, z, y, exposure, _ = simulated(family, 90)
    model = sdk.Kriging(80, 1.5, 0.8, family=family).fit(x[:80], y[:80], covariates=z[:80], exposure=exposure)
    r = 3**0.5 * np.linalg.norm(x[:, None] - x, axis=2) / 0.8
    flat = 1e4 * (1 + np.outer(z, z))
    prior = torch.tensor(model.summary()["components"][0]["variance"] * (1 + r) * np.exp(-r) + flat)
    values, effort = torch.tensor(y[:80]), torch.tensor(float(exposure or 1))
    f = model._family.link(values, effort)
    for _ in range(25):
        f = f.detach().requires_grad_()
        slope = torch.autograd.grad(model._family.kernel(values, f, effort).sum(), f, create_graph=True)[0]
        weights = -torch.autograd.grad(slope.sum(), f)[0]
        gain = torch.linalg.solve(prior[:80, :80] + (1 / weights).diag(), prior[:80]).T
        mode = gain @ (f + slope / weights).detach()
        f = mode[:80]
    std = (prior - gain @ prior[:80]).diagonal().sqrt()
    mean, variance, _ = model._evaluate(torch.tensor(x), z, True)
    assert ((mean - mode) / std).abs().max() < (0.6 if family == "fraction" else 0.35)  # censoring is skew
    plug_in = variance / model._fitted.uncertainty.field
    torch.testing.assert_close(plug_in.sqrt(), std, rtol=0.15, atol=0)


def test_dispersion_and_effects_are_found_and_stored(tmp_path):
    x, z, y, exposure, f = simulated("negative_binomial", 700)
    model = sdk.AutoSmoother(family="negative_binomial").fit(
        x[:500], y[:500], covariates=z[:500], exposure=exposure
    )
    summary = model.summary()
    assert summary["parameters"]["dispersion"] == pytest.approx(0.1, rel=0.25)
    assert abs(summary["effects"][0] - 0.5) < 3 * summary["effects_std"][0] < 0.07
    lower, upper = model.interval(x[500:], covariates=z[500:])
    assert np.mean((lower.numpy() < np.exp(f[500:])) & (np.exp(f[500:]) < upper.numpy())) > 0.9
    model.save(tmp_path / "model.ckpt")
    new = {"x": x[500:], "y": y[500:], "covariates": z[500:], "exposure": exposure}
    torch.testing.assert_close(sdk.load(tmp_path / "model.ckpt").log_prob(**new), model.log_prob(**new))


def test_presences_are_merged_and_keep_their_covariates_effect():
    x, z, y, _, f = simulated("binomial", 12_000, trials=1)
    model = sdk.Kriging(family="binomial").fit(x, y, covariates=z)
    summary = model.summary()
    assert len(model._fitted.places) < 2000
    assert summary["effects"][0] == pytest.approx(0.5, abs=0.07)
    assert summary["effects_std"][0] == pytest.approx(np.sum(expit(f) * expit(-f) * z**2) ** -0.5, rel=0.1)
    assert (model.predict(x[:500], z[:500]).numpy() - expit(f[:500])).std() < 0.03


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "tweedie", "fraction"])
def test_all_zeros_give_a_finite_fit(family):
    x = random_points(60)
    model = sdk.Kriging(family=family).fit(x, np.zeros(60))
    mean, std = model.predict(x, return_std=True)
    assert 0 <= mean.min() <= mean.max() < 0.05
    assert std.isfinite().all()
    assert model.log_prob(x, np.zeros(60)).min() > -0.1


def test_one_large_count_among_zeros_gives_a_modest_map():
    model = sdk.Kriging(family="negative_binomial").fit(random_points(200), 30 * (np.arange(200) == 0))
    assert model.predict(random_points(300, 1)).max() < 60


def test_a_covariate_that_separates_gives_a_finite_fit():
    x, z = random_points(100), np.linspace(-2, 2, 100)
    model = sdk.Kriging(family="binomial").fit(x, z > 0, covariates=z)
    assert 2 < model.summary()["effects"][0] < 50
    np.testing.assert_array_equal(model.predict(x, z)[abs(z) > 0.2] > 0.5, z[abs(z) > 0.2] > 0)


def test_counts_can_change_in_time():
    rng, x, day = (
        np.random.default_rng(1),
        np.repeat(random_points(20).numpy(), 15, 0),
        np.tile(np.arange(15), 20),
    )
    rate, seen = np.exp(2 + np.sin(day / 2 + x[:, 0])), rng.random(300) < 0.8
    model = sdk.Kriging(family="poisson").fit(x[seen], rng.poisson(rate)[seen], time=day[seen])
    assert np.log(model.predict(x[~seen], time=day[~seen]).numpy() / rate[~seen]).std() < 0.2


def test_northerly_winds_stay_northerly():
    rng, x = np.random.default_rng(2), random_points(400)
    y = (20 * x[:, 0].numpy() + rng.normal(0, 15, 400)) % 360
    model = sdk.AutoSmoother([sdk.Kriging(smoothness=1.5, scale=2.0)], family="angle").fit(x[:200], y[:200])
    assert ((model.predict(x) - 20 * x[:, 0] + 180) % 360 - 180).abs().max() < 10
    lower, upper = model.interval(x[200:], kind="observation")
    assert (upper - lower).mean() == pytest.approx(2 * 1.96 * 15, rel=0.12)
    assert model.log_prob(x[200:], y[200:]).mean() == pytest.approx(
        -np.log(15 * (2 * np.pi * np.e) ** 0.5), abs=0.15
    )


def test_the_default_chooses_by_log_probability():
    x, _, y, exposure, _ = simulated("poisson", 300)
    y = np.random.default_rng(3).poisson(exposure * np.exp(np.sin(6 * x[:, 0])))
    models = [sdk.Kriging(smoothness=np.inf, scale=5.0), sdk.Kriging(smoothness=1.5, scale=0.5)]
    summary = sdk.AutoSmoother(models, family="poisson").fit(x, y, exposure=exposure).summary()
    assert summary["chosen"] == {"Kriging 2": 1}
    assert summary["scores"]["Kriging 2"] < summary["scores"]["Kriging 1"]


def test_a_gaussian_value_has_the_normal_law_of_its_interval():
    x = random_points(100)
    y = torch.stack([x[:, 0], x[:, 1]], 1) + torch.from_numpy(
        np.random.default_rng(4).normal(0, 0.1, (100, 2))
    )
    model = sdk.Kriging(smoothness=1.5, scale=1.0).fit(x, y)
    lower, upper = model.interval(x, kind="observation", weights=np.full(100, 2))
    law = torch.distributions.Normal((lower + upper) / 2, (upper - lower) / (2 * 1.959964))
    torch.testing.assert_close(
        model.log_prob(x, y, weights=np.full(100, 2)), law.log_prob(y), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sdk.Kriging(family="normal"), "family must be one of gaussian"),
        (lambda: sdk.Kriging(family="poisson", loss="huber"), "brings its own noise"),
        (lambda: sdk.AutoSmoother([sdk.Kriging(family="poisson")]), "give family='poisson' to AutoSmoother"),
        (lambda: sdk.Kriging(family="poisson").fit(random_points(4), [np.nan, 1, 2, -3]), "row 3 has -3"),
        (lambda: sdk.BayesSmoother().fit(random_points(4), [0, 1, 2, 3], exposure=2), "has no exposure"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
