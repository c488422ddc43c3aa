from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

X, NEW = random_points(900).split([700, 200])


def field(x):
    return 280 + 5 * (3 * x[:, 0]).sin() * x[:, 2]


def error(model, truth=field):
    return float((model.predict(NEW) - truth(NEW)).std(0).max() / truth(NEW).std(0).max())


class Waves(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 24)

    def forward(self, x):
        return (2 * self.linear(x)).sin()


def test_library_parts_are_trained_on_copies_and_load_by_themselves(tmp_path):
    encoder = sdk.nn.SplinePyramid(levels=3, channels=2, resolution=8)
    network = nn.Sequential(nn.LazyLinear(32), nn.GELU(), nn.LayerNorm(32), nn.Linear(32, 1))
    before = [part.clone() for part in encoder.parameters()]
    model = sdk.DeepKriging(encoder=encoder, network=network, epochs=50).fit(X, field(X))
    assert error(model) < 0.25 and all(map(torch.equal, before, encoder.parameters()))
    model.save(tmp_path / "model.ckpt")
    torch.testing.assert_close(sdk.load(tmp_path / "model.ckpt").interval(NEW), model.interval(NEW))


def test_a_class_of_ones_own_is_given_again_to_load(tmp_path):
    path = tmp_path / "model.ckpt"
    model = sdk.DeepKriging(encoder=Waves(), hidden=[32], epochs=60).fit(X, field(X))
    model.save(path)
    assert error(model) < 0.25
    with pytest.raises(ValueError, match=r"your own Waves.*encoder=\.\.\."):
        sdk.load(path)
    with pytest.raises(ValueError, match="does not fit the given encoder"):
        sdk.load(path, encoder=nn.Linear(3, 5))
    for again in (
        sdk.load(path, encoder=Waves()),
        sdk.DeepKriging.load_from_checkpoint(path, encoder=Waves()),
    ):
        torch.testing.assert_close(again.predict(NEW), model.predict(NEW))


def test_several_maps_keep_their_own_units_and_errors(tmp_path):
    def both(x):
        return torch.stack([field(x), 1e-3 * x[:, 1]], 1)

    noise = torch.randn(900, 2, generator=torch.Generator().manual_seed(0)) * torch.tensor([0.2, 3e-4])
    model = sdk.DeepKriging(num_basis=20, weight_decay=0.02, epochs=40).fit(X, both(X) + noise[:700])
    model.save(tmp_path / "model.ckpt")
    model = sdk.load(tmp_path / "model.ckpt")
    assert ((model.predict(NEW) - both(NEW)).std(0) < 0.25 * both(NEW).std(0)).all()
    lower, upper = model.interval(NEW, 0.8, "observation")
    covered = ((lower < both(NEW) + noise[700:]) & (both(NEW) + noise[700:] < upper)).double().mean(0)
    assert ((covered - 0.8).abs() < 0.13).all()


@pytest.mark.filterwarnings("ignore")
def test_a_warm_start_continues_from_a_checkpoint(tmp_path, trainer):
    path = tmp_path / "model.ckpt"
    sdk.DeepKriging(num_basis=20, weight_decay=0.02, epochs=60).fit(X[:500], field(X[:500])).save(path)
    few = X[500:540], field(X[500:540])
    cold = sdk.DeepKriging(num_basis=20, weight_decay=0.02, epochs=5).fit(*few)
    warm = sdk.DeepKriging(warm_start=path, epochs=5).fit(*few)
    trained = sdk.load(path, warm_start=True)
    trainer(max_epochs=2).fit(trained, DataLoader(TensorDataset(*few), batch_size=40))
    assert max(error(warm), error(trained)) < 0.5 * error(cold)
    with pytest.raises(ValueError, match="0 covariates"):
        warm.fit(*few, covariates=few[0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"encoder": Waves(), "num_basis": 5}, "leaves num_basis= without a use"),
        ({"kriging": True, "hidden": [8]}, "leaves hidden= without a use"),
        ({"encoder": "pyramid"}, "must be a torch module"),
        ({"encoder": nn.Linear(2, 4)}, r"encoder must take points \(n, 3\)"),
        ({"encoder": Waves(), "network": nn.Linear(7, 1)}, r"network must take \(n, 24\)"),
        ({"encoder": Waves(), "network": nn.Linear(24, 2)}, r"one tensor \(n, 1\)"),
        ({"kriging": True}, "needs 200 sites"),
    ],
)
def test_mistakes(arguments, words):
    with pytest.raises(ValueError, match=words):
        sdk.DeepKriging(**arguments).fit(X[:50], field(X[:50]))


@pytest.fixture(scope="module")
def cliffs():
    """Plateaus with sharp edges, which a stationary covariance rounds off."""
    x = random_points(4500, seed=1)
    y = (9 * x[:, 0] + 3 * (5 * x[:, 1]).sin()).sin().sign() + 0.3 * x[:, 2]
    return x[3000:], y[3000:], sdk.DeepKriging(kriging=True).fit(x[:3000], y[:3000])


@pytest.mark.slow
def test_a_corrected_kriging_beats_kriging_and_loads(cliffs, tmp_path):
    new, truth, model = cliffs
    plain = model._corrected.posterior(new, new[:, :0], False)[0][:, 0]
    assert (model.predict(new) - truth).abs().mean() < 0.98 * (plain - truth).abs().mean()
    model.save(tmp_path / "model.ckpt")
    lower, upper = sdk.load(tmp_path / "model.ckpt").interval(new, 0.9, "observation")
    assert 0.85 < ((lower < truth) & (truth < upper)).double().mean() < 0.98
    torch.testing.assert_close(model.predict(new[:7]), (lower + upper)[:7] / 2)
    mean, std = model.predict(new[:20], return_std=True)
    assert ((model.sample(new[:20], count=200).mean(0) - mean).abs() < 0.4 * std).all()


@pytest.mark.slow
def test_a_corrected_map_is_continuous_and_has_a_gradient(cliffs):
    def largest_step(count):
        line = sdk.to_xyz(lon=np.linspace(20, 30, count), lat=np.linspace(20, 30, count))
        return cliffs[-1].predict(line).diff().abs().max()

    assert largest_step(4000) < 0.15 * largest_step(500)
    assert cliffs[-1].gradient(sdk.to_xyz(lon=[0, 10], lat=[90, 0])).isfinite().all()


@pytest.mark.slow
def test_in_a_gap_and_on_its_rim_the_map_is_krigings(cliffs):
    fit = cliffs[-1]._corrected
    posterior = fit.posterior.posterior
    south = replace(
        fit.posterior, posterior=replace(posterior, rows=posterior.rows[fit.posterior.places[:, 2] < 0])
    )
    x = sdk.to_xyz(lon=np.arange(0, 360, 2), lat=np.tile([2, 5, 30], 60))
    moved = replace(fit, posterior=south)(x, x[:, :0], False)[0] != south(x, x[:, :0], False)[0]
    assert fit.share > 0 and moved.double().mean() < 0.03


@pytest.mark.slow
def test_a_covariate_that_acts_non_linearly_is_learned():
    z = torch.randn(900, generator=torch.Generator().manual_seed(0)).double()
    y = field(torch.cat([X, NEW])) + 3 * (2 * z).cos()
    models = sdk.DeepKriging(kriging=True), sdk.Kriging()
    ours, linear = (
        (m.fit(X, y[:700], covariates=z[:700]).predict(NEW, z[700:]) - y[700:]).std() for m in models
    )
    assert ours < 0.3 * linear and models[0].summary()["nonlinear_covariates"]
