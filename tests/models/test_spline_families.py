"""The spline with values that are not Gaussian."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.splines.space import SplineSpace

X = random_points(600)
RANDOM = np.random.default_rng(0)
FIELD = torch.sin(3 * X[:, 0]) + X[:, 2]
Z = torch.from_numpy(RANDOM.normal(size=600))
EFFORT = torch.from_numpy(RANDOM.uniform(5, 20, 600))
COUNTS = torch.from_numpy(RANDOM.poisson((EFFORT * (FIELD + 0.5 * Z).exp()).numpy())).double()
MESH = sdk.Mesh.octahedron(1)


@pytest.fixture(scope="module")
def counted():
    return sdk.SplineSmoother(MESH, family="poisson").fit(X, COUNTS, covariates=Z, exposure=EFFORT)


def test_a_given_strength_matches_a_dense_laplace_fit():
    model = sdk.SplineSmoother(MESH, strength=0.05, family="poisson")
    model.fit(X, COUNTS, covariates=Z, exposure=EFFORT)
    space = SplineSpace(MESH, 5, 1, "local")
    pieces = space.pieces
    basis = space.coefficients(torch.eye(space.dimension, dtype=torch.float64))
    design = torch.cat([pieces.evaluate(basis, *pieces.locate(X)), Z[:, None]], 1)
    penalty = torch.block_diag(0.05 * (basis.mT @ pieces.roughness("hessian") @ basis).sum(0), 0 * Z[:1])
    f = ((COUNTS + 0.5) / EFFORT).log()
    for _ in range(10):
        mean = EFFORT * f.exp()
        covariance = torch.linalg.inv(design.T * mean @ design + penalty)
        f = design @ covariance @ design.T @ (mean * f + COUNTS - mean)
    std = (design @ covariance * design).sum(1).sqrt()
    lower, upper = (end.log() for end in model.interval(X, covariates=Z))
    assert (((lower + upper) / 2 - f) / std).abs().max() < 0.2
    assert torch.allclose((upper - lower) / (2 * 1.96), std, rtol=0.03)
    assert model.summary()["effects_std"] == pytest.approx([float(covariance[-1, -1].sqrt())], rel=0.02)


def test_effects_are_on_the_links_scale(counted):
    summary = counted.summary()
    assert abs(summary["effects"][0] - 0.5) < 3 * summary["effects_std"][0] < 0.05


def test_a_trainer_streams_to_the_same_fit_and_stores_it(counted, tmp_path, trainer):
    model = sdk.SplineSmoother(MESH, family="poisson")
    model._capacity = 200
    batches = [
        {"x": X[r], "y": COUNTS[r], "covariates": Z[r], "exposure": EFFORT[r]}
        for r in torch.arange(600).split(250)
    ]
    run = trainer()
    run.fit(model, DataLoader(batches, batch_size=None))
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = sdk.SplineSmoother.load_from_checkpoint(tmp_path / "model.ckpt")
    assert torch.equal(loaded.predict(X, Z), model.predict(X, Z))
    assert torch.allclose(model.predict(X, Z), counted.predict(X, Z), rtol=0.02)


@pytest.mark.slow
def test_a_chosen_mesh_covers_the_field_and_finds_the_dispersion():
    x = random_points(1500, seed=1)
    mean = (torch.sin(3 * x[:, 0]) * torch.cos(2 * x[:, 1]) + x[:, 2]).exp()
    y = mean * torch.from_numpy(np.random.default_rng(1).gamma(4, 0.25, 1500))
    model = sdk.SplineSmoother(family="gamma").fit(x, y)
    lower, upper = model.interval(x)
    assert ((lower < mean) & (mean < upper)).double().mean() > 0.9
    assert (upper / lower).log().mean() < 0.45
    assert model.summary()["parameters"]["dispersion"] == pytest.approx(0.25, rel=0.15)


@pytest.mark.parametrize(("family", "y"), [("poisson", 0 * Z), ("binomial", (Z > 0).double())])
def test_all_zeros_and_perfect_separation_give_a_finite_fit(family, y):
    model = sdk.SplineSmoother(20, family=family).fit(X, y, covariates=Z)
    mean, std = model.predict(X, Z, return_std=True)
    assert std.isfinite().all()
    assert (mean - y).abs().mean() < 0.1


def test_a_domain_holds_with_a_general_space():
    north = X[:, 2] > 0.1
    model = sdk.SplineSmoother(MESH, "data", degree=2, smoothness=0, family="poisson")
    model.fit(X[north], COUNTS[north], covariates=Z[north], exposure=EFFORT[north])
    assert (model.predict(X[north], 0 * Z[north]).log() - FIELD[north]).std() < 0.15
    assert model.predict([0, 0, -1], [0.0]).isnan()


def test_northerly_winds_stay_northerly():
    direction = sdk.SplineSmoother(20, family="angle").fit(X, 15 * Z % 360).predict(X)
    assert ((direction + 180) % 360 - 180).abs().max() < 15


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"bootstrap": 10}])
def test_gaussian_options_are_refused(options):
    with pytest.raises(ValueError, match="family=gaussian"):
        sdk.SplineSmoother(family="poisson", **options)
