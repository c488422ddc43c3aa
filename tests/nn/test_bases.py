import numpy as np
import pytest
import torch
from scipy.special import spence, sph_harm_y
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk import nn
from sphere_dk.data.simulate import random_points
from sphere_dk.nn.thin_plate import thin_plate


def test_the_dilogarithm_and_its_derivative():
    b = torch.cat(
        [torch.linspace(0, 1, 1001), torch.logspace(-12, -1, 12), 1 - torch.logspace(-7, -1, 7)]
    ).double()
    wanted = spence(b.numpy()) - np.pi**2 / 6
    np.testing.assert_allclose(thin_plate(b), wanted, atol=5e-15)
    np.testing.assert_allclose(thin_plate(b.float()), wanted, atol=5e-7)
    assert torch.autograd.gradgradcheck(
        thin_plate, torch.tensor([0.01, 0.5, 0.9, 0.9995]).double().requires_grad_()
    )


def test_mrts_equals_scipy_and_is_orthonormal_on_its_knots():
    knots, x = random_points(150), random_points(1500, seed=1)

    def kernel(points):
        return 1 - np.pi**2 / 6 + spence(((1 - points @ knots.T) / 2).clamp(0, 1).numpy())

    centring = np.eye(150) - 1 / 150
    values, vectors = (part[..., :0:-1] for part in np.linalg.eigh(centring @ kernel(knots) @ centring))
    wanted = (kernel(x) - kernel(knots).mean(1)) @ centring @ vectors / values
    basis = nn.MRTS(knots)
    features = basis(x).numpy()
    np.testing.assert_allclose(
        features[:, 1:] * np.sign((features[:, 1:] * wanted).sum(0)), wanted, atol=1e-8
    )
    np.testing.assert_allclose(basis(knots).T @ basis(knots), np.eye(150), atol=1e-8)
    np.testing.assert_allclose(basis.double().penalty.diagonal()[1:], 1 / values, rtol=1e-8)
    np.testing.assert_allclose(basis.first(20)(x), features[:, :20], atol=1e-12)


def test_mrts_features_survive_rounding_even_on_symmetric_knots():
    knots, x = sdk.Mesh.icosahedron(1).vertices, random_points(50)
    torch.testing.assert_close(nn.MRTS(knots + 1e-15 * random_points(42))(x), nn.MRTS(knots)(x))
    assert nn.MRTS(torch.cat([knots, knots[:9]]))(x).equal(nn.MRTS(knots)(x))


@pytest.mark.parametrize("radius", [1e-3, 100])
def test_the_finest_mrts_features_hold_in_float32(radius):
    x = normalize(torch.tensor([0.6, 0, 0.8]) + radius * random_points(3000), dim=-1).float()
    basis = nn.MRTS.from_data(x, num_knots=500)
    exact = basis(x.double())
    assert basis.num_basis == 500 and ((basis(x) - exact).std(0)[1:] / exact.std(0)[1:]).max() < 0.01


def test_mrts_refuses_what_it_cannot_give():
    with pytest.raises(ValueError, match="from 1 to 5"):
        nn.MRTS(random_points(5).repeat(4, 1), num_basis=10)
    with pytest.raises(ValueError, match="10,000 knots"):
        nn.MRTS(10**9)


def test_harmonics_equal_scipy_to_degree_200():
    x, basis = torch.cat([random_points(4), torch.eye(3)[2:]]), nn.Harmonics(200)
    lon, lat = (np.radians(part.numpy())[:, None] for part in sdk.to_lonlat(x))
    n = basis.degrees.numpy()
    m = np.arange(basis.num_basis) - n * n - n
    complex_ = sph_harm_y(n, np.abs(m), np.pi / 2 - lat, lon) * np.where(m, 2**0.5 * (-1.0) ** m, 1)
    np.testing.assert_allclose(basis(x), np.where(m < 0, complex_.imag, complex_.real), atol=1e-10)
    assert basis.penalty.is_sparse


def test_surface_derivatives_of_harmonics():
    basis, x = nn.Harmonics(3), torch.cat([random_points(20), torch.eye(3)])
    torch.testing.assert_close(
        nn.surface_laplacian(basis, x), -basis.degrees * (basis.degrees + 1) * basis(x)
    )
    with torch.inference_mode():
        gradient = nn.surface_gradient(lambda p: p[:, 2], x.clone())
    torch.testing.assert_close(gradient, torch.eye(3)[2] - x * x[:, 2:])


def test_a_spline_field_is_its_basis_times_its_weights():
    x = random_points(60).view(2, 30, 3)
    field = nn.SplineField(sdk.Mesh.octahedron(1).holding(x[0]), channels=3, sparse=True).double()
    dense = field.basis(x)
    assert field.basis.sparse(x).to_dense().equal(dense) and (dense[1] == 0).all(1).any()
    torch.testing.assert_close(field(x), dense @ field.weight)
    torch.testing.assert_close(field.energy(), (field.weight * (field.basis.penalty @ field.weight)).sum())
    (nn.surface_laplacian(field, x).square().sum() + field.energy()).backward()
    assert field.weight.grad.is_sparse and field.weight.grad.coalesce().values().isfinite().all()
