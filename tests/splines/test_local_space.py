import math

import numpy as np
import pytest
import torch
from scipy.linalg import eigh
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.mesh import graded_mesh
from sphere_dk.splines.space import SplineSpace


def value_and_gradient(space, coefficients, cell, x):
    x = x.clone().requires_grad_()
    b = (space.pieces.dual[cell] @ normalize(x, dim=-1)[..., None])[..., 0]
    value = space.pieces.evaluate(coefficients, cell, b)
    return torch.cat([value, torch.autograd.grad(value.sum(), x)[0]], 1).detach()


def test_value_and_gradient_are_continuous_across_every_edge():
    torch.manual_seed(0)
    mesh = graded_mesh(normalize(random_points(2000) + torch.tensor([0, 0, 1.2]), dim=-1), 150)
    space = SplineSpace(mesh)
    edges, opposite = mesh.edge_table
    assert space.dimension == 6 * len(mesh.vertices) + len(edges)
    coefficients = space.coefficients(torch.randn(space.dimension, 1, dtype=torch.float64))
    sides = (opposite.flatten().argsort() // 3).view(-1, 2)
    for along in (0.0, 0.13, 0.5, 0.71):
        x = normalize(torch.lerp(*mesh.vertices[edges].unbind(1), along), dim=-1)
        left, right = (value_and_gradient(space, coefficients, cell, x) for cell in sides.T)
        torch.testing.assert_close(left, right, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("weights", "spectrum"),
    [([0, -1.0, 1], lambda k: k * k - k), ([0, 1.0], lambda k: k)],
)
def test_energies_have_the_spectrum_of_the_laplacian(weights, spectrum):
    space = SplineSpace(sdk.Mesh.icosahedron(1))
    energy, mass = (
        space.assemble(space.restrict(space.pieces.energy(torch.tensor(w).double()))).to_dense()
        for w in (weights, [1.0])
    )
    wanted = [spectrum(degree * (degree + 1)) for degree in range(4) for _ in range(2 * degree + 1)]
    np.testing.assert_allclose(eigh(energy, mass, eigvals_only=True)[:16], wanted, atol=0.02, rtol=1e-3)


@pytest.mark.parametrize("order", range(6))
def test_energies_of_a_harmonic_that_the_space_holds(order):
    x, mesh = random_points(2000), sdk.Mesh.octahedron(1)
    basis = sdk.nn.SplineBasis(mesh)
    harmonic = x.prod(1, keepdim=True) * math.sqrt(105 / (4 * math.pi))  # degree 3, of norm 1
    coefficients = basis.space.coefficients(torch.linalg.lstsq(basis(x), harmonic).solution)
    blocks = basis.space.pieces.energy(torch.eye(order + 1).double()[-1])
    assert float((coefficients.mT @ blocks @ coefficients).sum()) == pytest.approx(12.0**order, rel=1e-5)


def test_the_error_falls_at_the_sixth_order():
    def field(x):
        return torch.sin(2 * x[:, 0] + x[:, 1] * x[:, 2])

    x, new = random_points(30_000), random_points(3000, seed=1)
    models = (sdk.SplineSmoother(sdk.Mesh.icosahedron(level), strength=1e-13) for level in (1, 2))
    coarse, fine = ((model.fit(x, field(x)).predict(new) - field(new)).std() for model in models)
    assert 5.5 < math.log2(coarse / fine) < 7
