import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import sphere_dk as sdk
from sphere_dk import kernels as k
from sphere_dk.data.simulate import random_points


def matern(a, b, smoothness, scale):
    r = np.sqrt(2 * smoothness) * np.linalg.norm((a[:, None] - b) / scale, axis=-1).clip(1e-20)
    return 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)


def test_kernels_on_plain_tensors_add_multiply_and_learn():
    a, b = torch.randn(2, 3, 7, 2, generator=torch.Generator().manual_seed(0)).unbind()
    first, second = k.Matern(dims=2, smoothness=2.5, scale=[1.0, 3.0], variance=4.0), k.Matern(dims=2)
    np.testing.assert_allclose(
        first(a, b)[1].detach(), 4 * matern(a[1].numpy(), b[1].numpy(), 2.5, [1, 3]), rtol=1e-5
    )
    assert first(a, b[:, :4]).shape == (3, 7, 4) and first(a, b).dtype == torch.float32
    torch.testing.assert_close((first * second + first)(a, b), first(a, b) * (second(a, b) + 1))
    torch.testing.assert_close(k.Linear("z", 2.0)(a, b), 2 * a @ b.mT)
    second(a, b).sum().backward()
    assert sum(each.grad is not None and bool(each.grad) for each in second.parameters()) == 3


def test_a_thousand_rows_are_the_dense_process():
    random, count = np.random.default_rng(0), 1000
    x = random_points(count + 20).numpy()
    time, depth = random.integers(0, 9, len(x)) * 1.0, random.normal(size=(len(x), 1))
    lag = time[:, None] - time
    matrix = (
        900 * matern(x, x, 1.5, 0.5)
        + 400 * matern(x, x, 0.5, 0.2) * (lag == 0)
        + 50 * matern(depth, depth, 2.5, 2.0)
    )
    matrix += 100 * np.exp(-2 * np.sin(np.pi * lag / 4) ** 2 / 1.5**2)
    kernel = k.Matern("space", 1.5, 0.5, 900.0) + k.Matern("space", 0.5, 0.2) * k.Group("time", 400.0)
    kernel += k.Matern(0, 2.5, 2.0, 50.0) + k.Periodic("time", 4, 1.5, 100.0)
    weights = random.uniform(0.5, 2, count)
    noisy = matrix[:count, :count] + np.diag(0.02 * 1450 / weights)
    y = 300 + np.linalg.cholesky(noisy) @ random.normal(size=count)
    model = sdk.Kriging(nugget=0.02, kernel=kernel).fit(
        x[:count], y, weights, depth[:count], time=time[:count]
    )

    precision, cross, linear = np.linalg.inv(noisy), matrix[count:, :count], np.c_[np.ones(len(x)), depth]
    spread = np.linalg.inv(linear[:count].T @ precision @ linear[:count])
    slopes = spread @ linear[:count].T @ precision @ y
    rest = linear[count:] - cross @ precision @ linear[:count]
    variance = 1450 - (cross @ precision * cross).sum(1) + (rest @ spread * rest).sum(1)
    found = model.predict(x[count:], depth[count:], time=time[count:], return_std=True)
    np.testing.assert_allclose(found, [cross @ precision @ y + rest @ slopes, variance**0.5], rtol=1e-7)
    summary = model.summary()
    assert summary["log_likelihood"] == pytest.approx(
        multivariate_normal(linear[:count] @ slopes, noisy).logpdf(y), abs=1e-6
    )
    assert summary["converged"] and summary["effects_std"] == pytest.approx([spread[1, 1] ** 0.5])


def test_fitted_parameters_are_the_likeliest_under_their_weak_priors():
    x = random_points(400).numpy()
    y = np.linalg.cholesky(4 * matern(x, x, 1.5, 0.4) + 0.3 * np.eye(400)) @ np.random.default_rng(1).normal(
        size=400
    )
    found = sdk.Kriging(kernel=k.Matern(smoothness=1.5)).fit(x, y).summary()

    def likelihood(scale, nugget):
        return (
            sdk.Kriging(30, 1.5, scale * found["scale"], nugget * found["nugget"])
            .fit(x, y)
            .summary()["log_likelihood"]
        )

    assert likelihood(1, 1) == pytest.approx(found["log_likelihood"], abs=1e-6)
    assert all(likelihood(*at) < found["log_likelihood"] for at in ((1.2, 1), (0.8, 1), (1, 1.3), (1, 0.7)))


class Stretched(k.Kernel):
    """A field whose clock runs ever faster."""

    def __init__(self):
        super().__init__()
        self.logs = torch.nn.Parameter(torch.zeros(3))

    def terms(self, columns):
        deviation, across, along = self.logs.exp()
        position = torch.cat([columns["space"] / across, (columns["time"] / 10) ** 2 / along], -1)
        return [k.Term(deviation.expand(len(position)), (k.Factor(position, 2.5),))]


def test_a_new_kernel_fits_predicts_draws_and_is_stored_under_a_family_and_with_time(tmp_path):
    random = np.random.default_rng(2)
    x, time = random_points(500), torch.tensor(random.uniform(0, 20, 500))
    rate = (2 + (2 * x[:, 0] + (time / 10) ** 2).sin()).exp()
    model = sdk.Kriging(family="poisson", kernel=Stretched()).fit(
        x[:400], random.poisson(rate[:400]), time=time[:400]
    )
    mean, std = model.predict(x[400:], time=time[400:], return_std=True)
    assert (mean / rate[400:]).log().std() < 0.2
    draws = model.sample(x[400:], 500, time=time[400:])
    assert ((draws.mean(0) - mean) / std).abs().max() < 0.25 and (draws.std(0) / std).mean() == pytest.approx(
        1, abs=0.06
    )
    model.save(tmp_path / "model.ckpt")
    with pytest.raises(ValueError, match="your own class 'Stretched'"):
        sdk.load(tmp_path / "model.ckpt")
    torch.testing.assert_close(
        sdk.load(tmp_path / "model.ckpt", kernel=Stretched()).predict(x[400:], time=time[400:]), mean
    )


def test_a_covariate_is_found_by_its_name(tmp_path):
    random = np.random.default_rng(3)
    table = pd.DataFrame({"lon": random.uniform(0, 40, 300), "lat": random.uniform(0, 40, 300)})
    table = table.assign(other=random.normal(size=300), depth=random.uniform(0, 600, 300))
    field = np.sin(table.depth / 80) + table.lat / 20
    table["y"] = field + random.normal(0, 0.1, 300)
    kernel = k.Matern("space") + k.Matern("depth")
    sdk.AutoSmoother([sdk.Kriging(kernel=kernel)]).fit(table, "y", covariates=["other", "depth"]).save(
        tmp_path / "m.ckpt"
    )
    assert (sdk.load(tmp_path / "m.ckpt").predict(table).numpy() - field).std() < 0.04
    with pytest.raises(ValueError, match="acts on 'depth', and the data has only 'space', 'other'"):
        sdk.Kriging(kernel=kernel).fit(table, "y", covariates=["other"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: k.Matern(smoothness=1), "smoothness must be one of"),
        (lambda: k.Matern(scale=-1), "scale must be a positive number"),
        (lambda: k.Matern(variance=0), "variance must be a positive number"),
        (lambda: k.Matern(["space", "time"], scale=[1]), "scale needs 2 entries"),
        (lambda: k.Matern("time", anisotropy=True), "anisotropy needs on='space'"),
        (lambda: k.Matern(dims=2)(torch.ones(4, 3), torch.ones(4, 3)), "dims=2, and is given 3"),
        (lambda: sdk.Kriging(kernel="matern"), "must come from sphere_dk.kernels"),
        (lambda: sdk.Kriging(scale=1.0, kernel=k.Matern()), "replaces smoothness= and scale="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
