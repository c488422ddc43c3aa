import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk.geometry.mesh import lift
from sphere_dk.geometry.quadrature import mesh_rule
from sphere_dk.splines.space import SplineSpace

DIMENSIONS = {0: (3, 9, 19, 36, 60, 92), 1: (3, 13, 44, 108, 204, 332), 2: (None, 21, 140, 396, 780)}


def planar_mesh():
    points = np.random.default_rng(0).random((14, 2))
    return sdk.Mesh(points, Delaunay(points).simplices)


@pytest.mark.parametrize(
    ("refinements", "degree", "wanted"),
    [(level, at + 1, size) for level, row in DIMENSIONS.items() for at, size in enumerate(row) if size],
)
def test_dimensions_on_the_octahedron(refinements, degree, wanted):
    assert sdk.nn.SplineBasis(sdk.Mesh.octahedron(refinements), degree, space="full").num_basis == wanted


def test_the_papers_cubic_space_and_the_local_quintic():
    mesh = sdk.Mesh.octahedron(1)
    assert sdk.nn.SplineBasis(mesh, 3, space="sum").num_basis == 57
    assert sdk.nn.SplineBasis(mesh).num_basis == 156


def test_the_planar_quintic_has_the_dimension_of_morgan_and_scott():
    mesh = planar_mesh()
    edges, opposite = mesh.edge_table
    inner = opposite.flatten().bincount() == 2
    inner_vertices = len(mesh.vertices) - len(edges[~inner].unique())
    assert SplineSpace(mesh, 5, 1, "full").dimension == 21 + 10 * int(inner.sum()) - 18 * inner_vertices


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    ("degree", "smoothness", "kind"), [(2, 0, "full"), (4, 1, "sum"), (6, 2, "full"), (5, 1, "local")]
)
def test_derivatives_agree_across_edges_up_to_the_smoothness(degree, smoothness, kind, planar):
    torch.manual_seed(0)
    mesh = planar_mesh() if planar else sdk.Mesh.icosahedron(0)
    space = SplineSpace(mesh, degree, smoothness, kind)
    coefficients = space.coefficients(torch.randn(space.dimension, 1).double())
    edges, opposite = mesh.edge_table
    inner = (opposite.flatten().bincount() == 2).nonzero()[:, 0]
    sides = (opposite[None] == inner[:, None, None]).any(2).nonzero()[:, 1].view(-1, 2)
    x = torch.lerp(*mesh.vertices[edges[inner]].unbind(1), 0.37).requires_grad_()
    direction, results = torch.randn_like(x), []
    for cell in sides.T:
        b = (space.pieces.dual[cell] @ (lift(x) if planar else normalize(x, dim=-1))[..., None])[..., 0]
        derivatives = [space.pieces.evaluate(coefficients, cell, b)[:, 0]]
        for _ in range(smoothness + 1):
            derivatives.append(
                (torch.autograd.grad(derivatives[-1].sum(), x, create_graph=True)[0] * direction).sum(1)
            )
        results.append(torch.stack(derivatives).detach())
    jumps = (results[0] - results[1]).abs().amax(1) / results[0].abs().amax(1)
    assert (jumps[:-1] < 1e-7).all() and jumps[-1] > 1e-4


@pytest.mark.parametrize("degree", [3, 4])
def test_the_papers_energy_is_the_hessian_of_the_extension(degree):
    torch.manual_seed(0)
    mesh = sdk.Mesh.icosahedron(0)
    pieces = SplineSpace(mesh, degree, 0).pieces
    coefficients = torch.randn(20, pieces.polynomials.size, 1).double()
    nodes, weights = mesh_rule(mesh, 14)

    def extension(x):
        b = pieces.dual[3] @ (x / x.norm())
        return x.norm() ** (degree % 2) * (pieces.polynomials(b[None]) @ coefficients[3]).sum()

    wanted = (
        torch.vmap(torch.func.jacrev(torch.func.jacrev(extension)))(nodes[3]).square().sum((1, 2))
        @ weights[3]
    )
    assert float((coefficients.mT @ pieces.roughness("paper") @ coefficients)[3]) == pytest.approx(
        float(wanted)
    )


def test_the_planar_energy_of_a_quadratic():
    mesh = planar_mesh()
    basis, x = sdk.nn.SplineBasis(mesh), mesh_rule(mesh)[0].flatten(0, 1)
    values = torch.linalg.lstsq(basis(x), x[:, :1] * x[:, 1:] + x[:, :1] ** 2, driver="gelsd").solution
    assert float(values.T @ (basis.double().penalty @ values)) == pytest.approx(
        6 * float(mesh.areas.sum()), rel=1e-5
    )


def test_a_space_too_large_is_refused_by_name():
    with pytest.raises(ValueError, match=r"S\^2_6 on 1,280 triangles"):
        sdk.nn.SplineBasis(sdk.Mesh.icosahedron(3), degree=6, smoothness=2)
