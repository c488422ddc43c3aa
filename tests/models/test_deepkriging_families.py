"""DeepKriging with values that are not Gaussian."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

pytestmark = pytest.mark.filterwarnings("ignore")
X = random_points(800)
RANDOM = np.random.default_rng(0)
FIELD = torch.sin(3 * X[:, 0]) + X[:, 2]
EFFORT = torch.from_numpy(RANDOM.uniform(2, 20, 800))
COUNTS = torch.from_numpy(RANDOM.poisson((EFFORT * FIELD.exp()).numpy() * RANDOM.gamma(5, 0.2, 800))).double()
WINDS = (40 * FIELD + torch.from_numpy(RANDOM.normal(0, 10, 800))) % 360


def small(family, epochs=40):
    return sdk.DeepKriging(num_basis=16, weight_decay=0.01, hidden=[16], epochs=epochs, family=family)


def check_counts(model):
    assert (model.predict(X).log() - FIELD).square().mean().sqrt() < 0.2
    lower, upper = model.interval(X)
    assert ((lower < FIELD.exp()) & (FIELD.exp() < upper)).double().mean() > 0.8
    assert 0.1 < model.summary()["parameters"]["dispersion"] < 0.3


def check_winds(model):
    assert ((model.predict(X) - 40 * FIELD + 180) % 360 - 180).abs().mean() < 10
    assert model.summary()["maps"] == 1


def test_counts_give_the_rate_and_the_dispersion():
    check_counts(small("negative_binomial").fit(X, COUNTS, exposure=EFFORT))


def test_angles_cross_north():
    check_winds(small("angle").fit(X, WINDS))


@pytest.mark.parametrize(
    ("family", "data", "check"),
    [
        ("negative_binomial", {"y": COUNTS, "exposure": EFFORT}, check_counts),
        ("angle", {"y": WINDS}, check_winds),
    ],
)
def test_a_trainer_fits_a_family_and_stores_it(family, data, check, tmp_path, trainer):
    batches = [{key: part[start::8] for key, part in (data | {"x": X}).items()} for start in range(8)]
    run = trainer(max_epochs=12)
    model = small(family)
    run.fit(model, DataLoader(batches, batch_size=None))
    check(model)
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = sdk.DeepKriging.load_from_checkpoint(tmp_path / "model.ckpt")
    assert torch.equal(loaded.log_prob(X, **data), model.log_prob(X, **data))


def test_a_series_of_counts_follows_time():
    x = X[:60].repeat(10, 1)
    time = torch.arange(10.0).repeat_interleave(60)
    y = np.random.default_rng(1).poisson((1 + time / 4).exp().numpy())
    model = small("poisson").fit(x, y, time=time)
    assert (model.predict(x, time=time).log() - 1 - time / 4).abs().mean() < 0.15


@pytest.mark.parametrize("family", ["binomial", "tweedie", "fraction"])
def test_all_zeros_give_a_finite_fit(family):
    mean, std = small(family, 2).fit(X[:200], 0 * COUNTS[:200]).predict(X, return_std=True)
    assert mean.max() < 0.05 and std.isfinite().all()


@pytest.mark.parametrize("options", [{"loss": "squared"}, {"published": True}])
def test_gaussian_options_are_refused(options):
    with pytest.raises(ValueError, match="family=gaussian"):
        sdk.DeepKriging(family="poisson", **options)
