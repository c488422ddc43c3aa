import math

import numpy as np
import pytest
import shapely
import torch
from scipy.stats import vonmises_fisher

import sphere_dk as sdk
from sphere_dk.geometry.sites import fibonacci
from sphere_dk.models.density.mixture import Mixture, frames_at

GRID = fibonacci(40_000)
LAW = vonmises_fisher([0.6, 0, 0.8], 8)


@pytest.fixture(scope="module")
def blob():
    return sdk.Density().fit(LAW.rvs(1000, random_state=0))


@pytest.mark.parametrize("width", [0.02, 0.3, 1.5])
def test_a_round_kernel_is_von_mises_and_fishers(width):
    centre = torch.tensor([[0.6, 0, 0.8]], dtype=torch.float64)
    kernel = Mixture(frames_at(centre), centre.new_full((1, 2), width), centre.new_ones(1))
    x = torch.cat([GRID, centre, -centre])
    exact = vonmises_fisher(centre[0], width**-2).pdf(x)
    np.testing.assert_allclose(kernel(x)[:, 0] / kernel.on_sphere(), exact, atol=1e-7 * exact.max())


def test_it_is_positive_integrates_to_one_and_is_near_the_truth(blob):
    values = blob.predict(GRID)
    assert values.min() > 0 and float(values.mean()) * 4 * math.pi == pytest.approx(1, abs=1e-3)
    assert (values - torch.from_numpy(LAW.pdf(GRID))).abs().mean() * 4 * math.pi < 0.15
    torch.testing.assert_close(blob.log_prob(GRID[::500].view(8, 10, 3)).flatten(), values[::500].log())


def test_draws_and_thresholds_agree_with_the_density(blob):
    values, draws = blob.predict(GRID) * 4 * math.pi / len(GRID), blob.sample(20_000, seed=1)
    torch.testing.assert_close(draws.mean(0), values @ GRID, atol=0.01, rtol=0)
    assert blob.sample(5).equal(blob.sample(5, np.int64(0))) and not blob.sample(5).equal(blob.sample(5, 1))
    inside = blob.predict(GRID) > blob.threshold(0.5)
    assert float(values[inside].sum()) == pytest.approx(0.5, abs=0.015)


def test_a_street_and_a_continent_are_resolved_together():
    laws = [vonmises_fisher([0, 0, 1], 1e8), vonmises_fisher([1, 0, 0], 10)]
    train, test = (np.vstack([law.rvs(400, random_state=seed) for law in laws]) for seed in (0, 1))
    exact = np.logaddexp(*(law.logpdf(test) for law in laws)) - math.log(2)
    assert float(sdk.Density().fit(train).log_prob(test).mean()) > exact.mean() - 0.15


def test_weights_count_as_repeats_and_nan_drops_a_point():
    x, repeats = LAW.rvs(80, random_state=0), np.arange(80) % 4
    weighted = sdk.Density().fit(x, np.where(repeats, 7.0 * repeats, np.nan))
    torch.testing.assert_close(weighted.predict(x), sdk.Density().fit(x.repeat(repeats, 0)).predict(x))
    assert weighted.summary()["missing"] == 20


def test_a_domain_holds_all_the_mass_and_its_edge_is_not_starved(tmp_path):
    ring = shapely.box(150, -30, 210, 30) - shapely.box(170, -10, 190, 10)
    lon, lat = sdk.to_lonlat(GRID)
    inside = torch.from_numpy(shapely.contains_xy(ring, lon.numpy() % 360, lat.numpy()))
    x = GRID[inside][np.random.default_rng(0).choice(int(inside.sum()), 600, replace=False)]
    with pytest.warns(UserWarning, match="1 points lie outside"):
        sdk.Density(ring).fit(torch.cat([x, GRID[:1]])).save(tmp_path / "model.ckpt")
    density = sdk.load(tmp_path / "model.ckpt")
    values = density.predict(GRID) * 4 * math.pi / len(GRID)
    assert float(values.sum()) == pytest.approx(1, abs=0.01) and not values[~inside].any()
    assert float(values[inside & (lat.abs() > 28)].mean() * inside.sum()) > 0.75
    assert (density.predict(density.sample(500)) > 0).all()


@pytest.mark.parametrize("count", [3, 4, 7, 12])
def test_a_few_sites_even_antipodal_give_a_density(count):
    x = torch.cat([torch.eye(3), -torch.eye(3), GRID[500::7000]])[[0, 3, 1, 4, 2, 5, *range(6, 12)]][:count]
    assert float(sdk.Density().fit(x).predict(GRID).mean()) * 4 * math.pi == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sdk.Density().fit(GRID[:1].expand(50, 3)), "3 distinct sites, not 1"),
        (lambda: sdk.Density().fit(GRID[:3], [1, -2, 1]), "row 1 has -2"),
        (lambda: sdk.Density().fit(GRID[:5], [1, 1]), "one for each point"),
        (lambda: sdk.Density().predict(GRID), "call fit first"),
        (lambda: sdk.Density("data"), "GeoJSON"),
        (lambda: sdk.Density().threshold(95), "0.95"),
        (lambda: sdk.Density().sample(0), "count must be a whole number"),
        (lambda: sdk.Density().sample(seed=1.5), "seed must be a whole number"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_histospline_adapts_to_symmetry_where_there_is_one():
    upright, tilted = (vonmises_fisher(pole, 3) for pole in ([0, 0, 1], [0.28, 0, 0.96]))
    x = upright.rvs(600, random_state=0)
    adapted, plain = sdk.histospline(x, 24), sdk.histospline(x, 24, symmetry=0)
    lat, lon = torch.meshgrid(plain.lat, plain.lon, indexing="ij")
    truth = torch.from_numpy(upright.pdf(sdk.to_xyz(lon=lon, lat=lat)))
    errors = [((one.values - truth) ** 2 * one.areas).sum() for one in (adapted, plain)]
    assert adapted.symmetry > 0.99 and plain.symmetry == 0 and errors[0] < 0.5 * errors[1]
    assert sdk.histospline(tilted.rvs(600, random_state=0), 24).symmetry < 0.01
