import math

import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.mesh import graded_mesh, lift, remeshed
from sphere_dk.geometry.quadrature import mesh_rule


def smallest_angle(mesh):
    sides = normalize(mesh.corners - mesh.corners.roll(1, 1), dim=-1)
    return math.degrees(torch.acos(-(sides * sides.roll(1, 1)).sum(-1)).min())


def cluster(seed, radius, n=3000):
    return normalize(random_points(1, seed) + radius * random_points(n, seed + 1), dim=-1)


@pytest.mark.parametrize(("build", "base"), [(sdk.Mesh.octahedron, 8), (sdk.Mesh.icosahedron, 20)])
def test_refined_solids_tile_the_sphere(build, base):
    mesh = build(refinements=2)
    assert len(mesh) == base * 16
    assert len(mesh.vertices) - len(mesh.edge_table[0]) + len(mesh) == 2
    assert float(mesh.areas.sum()) == pytest.approx(4 * math.pi)
    nodes, weights = mesh_rule(mesh)
    assert float((nodes[..., 2] ** 4 * weights).sum()) == pytest.approx(4 * math.pi / 5)


@pytest.mark.parametrize("radius", [1e-4, 1e-2, 0.5, 100])
def test_graded_meshes_are_closed_well_shaped_and_of_the_size_asked(radius):
    x = cluster(3, radius)
    mesh = graded_mesh(x, 300)
    assert float(mesh.areas.sum()) == pytest.approx(4 * math.pi)
    assert smallest_angle(mesh) > 15
    covering = sdk.Mesh.covering(x, triangles=300)
    assert 250 < len(covering) < 350
    assert covering.locate(x).unique().tolist() == list(range(len(covering)))


def test_remeshing_follows_the_shares():
    coarse = sdk.Mesh.icosahedron(2)
    north = coarse.corners[:, :, 2].mean(1) > 0
    mesh = remeshed(coarse, coarse.areas * (1 + 8 * north), 2000)
    assert len(mesh) == pytest.approx(2000, rel=0.05)
    assert 0.8 < (mesh.corners[:, :, 2].mean(1) > 0).double().mean() < 0.95


def planar_mesh(seed):
    points = 5e5 + 1e3 * np.random.default_rng(seed).random((200, 2))
    return sdk.Mesh(points, Delaunay(points - 5e5).simplices[::2])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "build",
    [
        lambda seed: sdk.Mesh.octahedron(seed),
        lambda seed: graded_mesh(cluster(seed, 10.0**-seed / 30), 200),
        lambda seed: sdk.Mesh.covering(cluster(seed, 0.7, 300), 200),
        planar_mesh,
    ],
)
def test_location_agrees_with_testing_every_triangle(build, seed):
    mesh = build(seed)
    corners = mesh.vertices[mesh.triangles]
    mix = torch.rand(len(mesh), 4, 3, generator=torch.Generator().manual_seed(seed)).double() * 2 - 0.4
    x = torch.cat([corners, (corners + corners.roll(1, 1)) / 2, mix / mix.sum(-1, keepdim=True) @ corners], 1)
    x = x.flatten(0, 1)
    if not mesh.planar:
        poles_and_date_line = sdk.to_xyz(lon=[0, 0, 180, -180, 180], lat=[90, -90, 0, 30, -45])
        x = torch.cat([normalize(x, dim=-1), poles_and_date_line])
    margin = torch.linalg.solve(mesh.corners.mT, lift(x).T[None]).amin(1)
    for found in (mesh.locate(x), mesh.locator(lift(x), static=True)):
        assert (found[margin.amax(0) > -1e-9] >= 0).all()
        assert (margin.gather(0, found.clamp(min=0)[None])[0][found >= 0] > -1e-3).all()


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (np.eye(3), [[1, 2, 3]], "subtract 1"),
        (np.eye(3), [[0, 1, 1]], "degenerate"),
        (np.eye(3), [[0, 1, 2], [2, 1, 0]], "overlap"),
        (np.eye(3), [0, 1, 2], "shape"),
        (np.diag([1, 2, 3]), [[0, 1, 2]], "sphere"),
        (np.eye(3) * np.nan, [[0, 1, 2]], "missing"),
    ],
)
def test_bad_meshes_are_refused(vertices, triangles, message):
    with pytest.raises(ValueError, match=message):
        sdk.Mesh(vertices, triangles)


def test_a_huge_mesh_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="limit"):
        sdk.Mesh.icosahedron(refinements=15)
