import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.special import gammaln
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.data.simulate import fractional_noise, long_memory_maps, random_points
from sphere_dk.geometry.sites import fibonacci
from sphere_dk.linalg.toeplitz import Toeplitz
from sphere_dk.models.gls.spatial_basis import area_weights, orthonormal_degrees
from sphere_dk.nn.gls import autocovariance

X = fibonacci(200)


def fractional(alpha, length):
    d, k = alpha / 2, np.arange(length)
    return np.exp(gammaln(1 - 2 * d) + gammaln(k + d) - gammaln(d) - gammaln(1 - d) - gammaln(k + 1 - d))


def problem(length, memory, seed=0):
    z = fractional_noise([0.8, 0.0], length, seed + 1000).T
    return 3 + z @ X[:, :2].T + long_memory_maps(X, length, memory, seed=seed), z


def test_toeplitz_algebra_and_the_short_memory_term():
    covariance = autocovariance(
        torch.tensor([0.7, 0.2], dtype=torch.float64), 40, torch.tensor([0, -0.5]).double()
    )
    np.testing.assert_allclose(covariance[0], fractional(0.7, 40), rtol=1e-10)
    filtered = lfilter([1], [1, 0.5], np.eye(140), axis=0)
    np.testing.assert_allclose(
        covariance[1], (filtered @ toeplitz(fractional(0.2, 140)) @ filtered.T)[100, 100:], atol=1e-10
    )
    dense, right = (
        torch.from_numpy(np.stack([toeplitz(row) for row in covariance])),
        torch.randn(3, 40).double(),
    )
    torch.testing.assert_close(Toeplitz(covariance).solve(right), right @ dense.inverse())
    torch.testing.assert_close(Toeplitz(covariance).logdet, dense.logdet())


def test_the_simulator_has_the_stated_covariance():
    draws = fractional_noise([0.7] * 20_000, 12)
    np.testing.assert_allclose(draws.T.cov(), toeplitz(fractional(0.7, 12) / fractional(0.7, 1)), atol=0.04)
    assert float(long_memory_maps(X, 2000, [0, 0, 0], [1, 2, 3]).var()) == pytest.approx(6, rel=0.05)


def test_the_estimator_equals_a_dense_gls_with_missing_maps():
    x, memory, kept = (
        sdk.Mesh.icosahedron(0).vertices,
        [0.8, 0.5, 0.2],
        np.setdiff1d(np.arange(30), [0, 7, 8]),
    )
    rng, basis = np.random.default_rng(0), sdk.nn.Harmonics(2)
    z, scores = rng.normal(size=(32, 2)), rng.normal(size=(30, 9))
    maps = np.where(np.isin(np.arange(30), kept)[:, None], scores @ basis(x).numpy().T, np.nan)
    design, beta, ahead = np.c_[np.ones(32), z], [], []
    for column, degree in zip(scores.T, basis.degrees, strict=True):
        covariance = toeplitz(fractional(memory[degree], 32))
        solved = np.linalg.solve(covariance[np.ix_(kept, kept)], np.c_[design[kept], column[kept]])
        beta.append(np.linalg.solve(design[kept].T @ solved[:, :3], design[kept].T @ solved[:, 3]))
        ahead.append(
            design[30:] @ beta[-1] + covariance[30:, kept] @ (solved[:, 3] - solved[:, :3] @ beta[-1])
        )
    model = sdk.FunctionalGLS(memory=memory).fit(x, maps, z[:30])
    np.testing.assert_allclose(model.coefficients(x), (basis(x).numpy() @ beta).T[1:], atol=1e-6)
    np.testing.assert_allclose(model.forecast(x, z[30:]), (basis(x).numpy() @ ahead).T, atol=1e-6)


def test_the_layer_is_differentiable():
    layer = sdk.nn.LongMemoryGLS([0.3, 0.7]).double()
    inputs = [
        part.double().requires_grad_() for part in (torch.randn(12, 2), torch.randn(2, 12, 3), torch.rand(2))
    ]
    assert torch.autograd.gradcheck(
        lambda a, b, c: torch.func.functional_call(layer, {"unbounded": c}, (a, b)), inputs, fast_mode=True
    )


@pytest.mark.parametrize("method", ["reml", "contrast"])
def test_memory_is_estimated_within_its_stated_error(method):
    memory = np.linspace(0.8, 0.2, 6)
    model = sdk.FunctionalGLS(5, method).fit(X, *problem(400, memory))
    errors = (model.memory.numpy() - memory) / model.memory_std.numpy()
    assert np.abs(errors).max() < 3 and model.memory_std[-1] < 0.04


def test_short_memory_is_not_mistaken_for_long():
    maps, z = problem(400, [0.0] * 5)
    errors = lfilter([1], [1, -0.7], maps - 3 - z @ X[:, :2].T, axis=0)
    summary = sdk.FunctionalGLS(4).fit(X, errors, z).summary()
    assert np.mean(summary["memory"]) < 0.2 and np.mean(summary["short_memory"]) == pytest.approx(
        0.7, abs=0.1
    )


@pytest.mark.slow
def test_intervals_cover_where_least_squares_does_not():
    new, covered = random_points(50), []
    for seed in range(15):
        maps, z = problem(150, [0.7] * 6, seed)
        bounds = (sdk.FunctionalGLS(5, memory).fit(X, maps, z).interval(new) for memory in ("reml", 0))
        covered.append(
            [((lower < new[:, :2].T) & (upper > new[:, :2].T))[0].double().mean() for lower, upper in bounds]
        )
    gls, ordinary = np.mean(covered, 0)
    assert 0.9 < gls < 0.99 and ordinary < 0.75


@pytest.mark.parametrize("radius", [1e-3, 0.5])
def test_a_region_keeps_its_detail_and_its_local_noise(radius):
    x = torch.nn.functional.normalize(torch.tensor([0, 0, 1.0]) + radius * random_points(400), dim=-1)
    basis = torch.cat(orthonormal_degrees(x, area_weights(x), 10), 1)
    torch.testing.assert_close(basis.T * area_weights(x) @ basis, torch.eye(121).double())
    rng, loud = np.random.default_rng(0), (x[:, 0] > 0).numpy()
    z, beta = rng.normal(size=200), rng.normal(size=400)
    maps = np.exp(np.outer(z, beta) + rng.normal(size=(200, 400)) * np.where(loud, 0.4, 0.1))
    maps[rng.random(maps.shape) < 0.1] = np.nan
    mean, std = (
        part[0].numpy()
        for part in sdk.FunctionalGLS(3, link="exp").fit(x, maps, z).coefficients(x, return_std=True)
    )
    assert (
        np.std((mean - beta) / std) == pytest.approx(1, abs=0.15) and std[loud].mean() > 3 * std[~loud].mean()
    )


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_fits_it(tmp_path):
    (maps, z), model = problem(40, [0.5] * 3), sdk.FunctionalGLS(2)
    trainer = lightning.Trainer(default_root_dir=tmp_path, enable_progress_bar=False)
    trainer.fit(model, DataLoader(TensorDataset(X.expand(40, -1, -1), maps, z), batch_size=16))
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    again = sdk.FunctionalGLS.load_from_checkpoint(tmp_path / "model.ckpt")
    torch.testing.assert_close(
        again.predict(X, z[:3]), sdk.FunctionalGLS(2).fit(X, maps, z).predict(X, z[:3])
    )


def test_bad_covariates_are_named():
    maps, z = problem(40, [0.5])
    with pytest.raises(ValueError, match="collinear: 'soi', 'twice'"):
        sdk.FunctionalGLS().fit(X, maps, pd.DataFrame({"soi": z[:, 0], "sun": z[:, 1], "twice": 2 * z[:, 0]}))
    with pytest.raises(ValueError, match=r"40 maps.*\(39, 2\)"):
        sdk.FunctionalGLS().fit(X, maps, z[1:])
