"""Kriging is one statistical model, which depends on the data alone."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

pytestmark = pytest.mark.filterwarnings("ignore:The values show no change")


def uneven(count, seed=0):
    """Points, and a field that is rough in the north, under noise that grows to the east."""
    random, x = np.random.default_rng(seed), random_points(count, seed).numpy()
    waves = np.cos(x @ random.normal(size=(3, 30)) * 12 + random.uniform(0, 7, 30)).sum(1) / 4
    return x, 3 * x[:, 0] + np.exp(1.5 * x[:, 2]) * waves + random.normal(0, 0.1 * np.exp(x[:, 1]))


@pytest.mark.parametrize(
    ("count", "timed", "limit"),
    [(300, False, 0.05), (1500, True, 0.05), pytest.param(6000, False, 0.2, marks=pytest.mark.slow)],
)
def test_seed_order_units_and_rotation_do_not_matter(count, timed, limit):
    x, y = uneven(count + 200)
    time = np.arange(len(x)) % 7.0 if timed else None
    y = (y + (np.sin(time + 3 * x[:, 0]) if timed else 0)).round(1)  # with many ties

    def predicted(x, y, time, rows, seed):
        model = sdk.Kriging(seed=seed).fit(x[rows], y[rows], time=time[rows] if timed else None)
        return model.predict(x[count:], time=time[count:] if timed else None, return_std=True)

    mean, std = predicted(x, y, time, np.arange(count), 0)
    turned, shuffled = Rotation.random(random_state=1).apply(x), np.random.default_rng(1).permutation(count)
    other, spread = predicted(turned, 1000 * y + 5, 86400 * time + 1e9 if timed else None, shuffled, 3)
    assert (((other - 5) / 1000 - mean) / std).square().mean().sqrt() < limit
    assert (spread / 1000 / std).log().square().mean().sqrt() < limit


@pytest.fixture(scope="module")
def varied():
    x, y = uneven(5000)
    return sdk.Kriging().fit(x[:3000], y[:3000]), x[3000:], y[3000:]


def test_errors_follow_the_local_roughness(varied):
    model, x, y = varied
    assert "variance" in model.summary()["varying"]
    lower, upper = (end.numpy() for end in model.interval(x, kind="observation"))
    calm, rough = x[:, 2] < -0.4, x[:, 2] > 0.4
    assert (upper - lower)[rough].mean() > 2 * (upper - lower)[calm].mean()
    covered = (lower < y) & (y < upper)
    assert 0.935 < covered.mean() < 0.97 and all(0.92 < covered[part].mean() < 0.99 for part in (calm, rough))


@pytest.mark.parametrize("name", ["kriging", "spline"])
@pytest.mark.parametrize("kind", ["field", "observation"])
def test_chances_agree_with_intervals(varied, name, kind):
    model, x, y = varied
    model = model if name == "kriging" else sdk.SplineSmoother(60).fit(x, y)
    for level in (0.5, 0.99):
        lower, upper = model.interval(x[:50], level, kind)
        np.testing.assert_allclose(model.probability(x[:50], upper, kind), (1 - level) / 2, rtol=1e-6)
        np.testing.assert_allclose(model.probability(x[:50], lower, kind), (1 + level) / 2, rtol=1e-6)


def test_draws_of_a_varying_covariance_have_its_errors_and_are_stored(varied, tmp_path):
    model, x, _ = varied
    mean, std = model.predict(x[:200], return_std=True)
    ratios = ((model.sample(x[:200], 512) - mean) / std).square().mean(0).sqrt()
    assert ratios.mean() == pytest.approx(1, abs=0.05) and (ratios - 1).abs().max() < 0.25
    model.save(tmp_path / "model.ckpt")
    torch.testing.assert_close(
        sdk.load(tmp_path / "model.ckpt").predict(x[:200], return_std=True), (mean, std)
    )


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_conditioning_keeps_the_parameters_and_takes_the_new_data(family):
    x, random = random_points(500).numpy(), np.random.default_rng(0)
    y = random.poisson(random.gamma(5, np.exp(1 + np.sin(3 * x[:, 0]))))
    model = sdk.AutoSmoother(family=family).fit(x[:300], y[:300])
    before = model.predict(x, return_std=True)
    torch.testing.assert_close(
        model.condition(x[:300], y[:300]).predict(x, return_std=True), before, rtol=0.02, atol=0
    )
    other = model.condition(x[300:], 2 * y[300:])
    assert other.summary()["observations"] == 200
    assert other.summary().get("parameters") == model.summary().get("parameters")
    torch.testing.assert_close(
        *(each._members[0]._fitted.posterior.process.state_dict() for each in (model, other)), rtol=0, atol=0
    )
    assert other.predict(x).mean() == pytest.approx(2 * float(before[0].mean()), rel=0.1)
    torch.testing.assert_close(model.predict(x, return_std=True), before)
    with pytest.raises(ValueError, match="condition needs the time"):
        model.condition(x, y, time=np.arange(500))


@pytest.mark.parametrize("mistyped", [False, True])
@pytest.mark.filterwarnings("ignore")
def test_counts_from_three_julys_stay_counts_in_january(mistyped):
    random = np.random.default_rng(0)
    x = np.repeat(sdk.to_xyz(lon=random.uniform(0, 9, 20), lat=random.uniform(0, 9, 20)).numpy(), 15, 0)
    dates = np.array(
        [f"{year}-07-{day:02}" for year in (2001, 2002, 2003) for day in range(3, 31, 6)] * 20, "M8[D]"
    )
    dates[0] += 36525 * mistyped
    model = sdk.Kriging(family="poisson").fit(x, random.poisson(5 * np.exp(4 * x[:, 1])), time=dates)
    for when in ("2002-01-15", "2002-07-15", "2050-10-01"):
        assert 3 < model.predict(x, time=when).min() < model.predict(x, time=when).max() < 20


@pytest.mark.slow
def test_an_effect_and_a_faint_trend_use_every_row():
    random, count = np.random.default_rng(0), 60_000
    x, z, time = (
        random_points(count).numpy(),
        random.normal(size=count),
        random.uniform(-1, 1, count) * 3**0.5,
    )
    y = np.sin(2 * x[:, 0]) + 0.3 * z + 8 / count**0.5 * time + random.normal(size=count)
    model = sdk.Kriging().fit(x, y, covariates=z, time=time)
    summary = model.summary()
    assert summary["effects_std"] == pytest.approx([count**-0.5], rel=0.05) and "ignored" not in summary
    change = model.predict(x[:99], 0 * z[:99], time=1.0) - model.predict(x[:99], 0 * z[:99], time=0.0)
    assert change.mean() == pytest.approx(8 / count**0.5, rel=0.4)


def test_rounding_is_no_variation():
    x, y = uneven(200)
    height = np.where(np.arange(200) % 2, 2.1, float(np.float32(2.1)))
    model = sdk.Kriging().fit(x, y, height=height)
    torch.testing.assert_close(
        model.predict(x, height=2.0), sdk.Kriging().fit(x, y).predict(x), atol=0.1, rtol=0
    )
    for kind in (sdk.Kriging, sdk.SplineSmoother, sdk.BayesSmoother):
        with pytest.raises(ValueError, match="constant or collinear"):
            kind().fit(x, y, covariates=np.where(np.arange(200) % 2, 0.3, 0.1 + 0.2))
