import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, roots_jacobi

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.models.bayes.manifolds import Manifold


def quadrature(size, order=8):
    if size == 2:
        angle = np.arange(2 * order) * np.pi / order
        return np.c_[np.sin(angle), np.cos(angle)], np.full(2 * order, np.pi / order)
    (x, w), (t, u) = quadrature(size - 1, order), roots_jacobi(order, (size - 3) / 2, (size - 3) / 2)
    return np.concatenate([np.c_[np.sqrt(1 - z * z) * x, np.full(len(x), z)] for z in t]), np.kron(u, w)


@pytest.mark.parametrize("names", ["circle", "sphere", "S^3", "S^4", "rotations", ["sphere", "circle"]])
def test_bases_are_orthonormal_and_kernels_are_their_series(names):
    manifold = Manifold.named(names)
    x, w = quadrature(manifold.factors[0].size)
    if len(manifold.factors) > 1:
        t, u = quadrature(2)
        x, w = np.c_[x.repeat(len(t), 0), np.tile(t, (len(x), 1))], np.kron(w, u)
    x, w = torch.from_numpy(x), torch.from_numpy(w / w.sum() if names == "rotations" else w)
    values = manifold.basis(3)(x)
    torch.testing.assert_close(values.T * w @ values, torch.eye(manifold.count(3)).double())
    few, (_, weights, zonal) = x[:: len(x) // 7], manifold.spectrum(6, 6)
    values = manifold.basis(6)(few)
    for flag, used in ((False, weights), (True, weights * zonal)):
        torch.testing.assert_close(
            manifold.kernel(few, few, 6, flag), values * used @ values.T, atol=1e-6, rtol=0
        )
        torch.testing.assert_close(
            manifold.kernel_diagonal(few, 6, flag), values**2 @ used, atol=1e-6, rtol=0
        )


@pytest.mark.parametrize("order", [2, "paper"])
def test_closed_forms_equal_their_series(order):
    x, n = random_points(6), np.arange(1, 3000)
    weights = (n * (n + 1.0)) ** -2 if order == 2 else 1 / ((n + 0.5) * (n + 1) * (n + 2) * (n + 3))
    series = (1 + eval_legendre(n, (x @ x.T).clamp(max=1).numpy()[..., None]) @ (weights * (2 * n + 1))) / (
        4 * math.pi
    )
    np.testing.assert_allclose(Manifold.named("sphere").kernel(x, x, order), series, atol=2e-8)


def test_the_circles_series_equals_bernoullis_polynomial():
    angle = torch.linspace(0, 2 * math.pi, 9).double()
    x, t = torch.stack([angle.sin(), angle.cos()], 1), angle / (2 * math.pi)
    wanted = 1 / (2 * math.pi) - math.pi**3 / 3 * (t**4 - 2 * t**3 + t**2 - 1 / 30)
    torch.testing.assert_close(Manifold.named("circle").kernel(x[:1], x, 2)[0], wanted, atol=1e-8, rtol=0)


def test_matrices_and_quaternions_agree_half_turns_included():
    turns = Rotation.concatenate(
        [Rotation.random(20, random_state=0), Rotation.from_rotvec(np.pi * np.eye(3))]
    )
    from_matrices = sdk.nn.RotationHarmonics(2, matrices=True)(torch.from_numpy(turns.as_matrix()))
    torch.testing.assert_close(from_matrices, sdk.nn.RotationHarmonics(2)(-torch.from_numpy(turns.as_quat())))


def test_the_histospline_recovers_a_density_and_leaves_a_uniform_one_flat():
    from scipy.stats import vonmises_fisher

    law = vonmises_fisher([0.6, 0, 0.8], 5)
    density = sdk.histospline(law.rvs(4000, random_state=0), bins=30)
    lat, lon = torch.meshgrid(density.lat, density.lon, indexing="ij")
    truth = torch.from_numpy(law.pdf(sdk.to_xyz(lon=lon, lat=lat).numpy()))
    assert density.values.min() >= 0 and float((density.values * density.areas).sum()) == pytest.approx(1)
    assert ((density.values - truth).abs() * density.areas).sum() < 0.1
    assert (4 * math.pi * sdk.histospline(random_points(4000), bins=30).values - 1).abs().max() < 0.15
