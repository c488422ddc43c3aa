"""Quadrature on triangles."""

import math

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.triangulation import cone_volumes


def triangle_rule(order: int) -> tuple[Tensor, Tensor]:
    """Barycentric nodes ``(order², 3)`` and weights that sum to 1/2; exact to degree ``2 order - 2``.

    Gauss–Legendre on a square, collapsed onto the triangle.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    s, t = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2, indexing="ij")
    b = np.stack([s, (1 - s) * t, (1 - s) * (1 - t)], -1).reshape(-1, 3)
    return torch.from_numpy(b), torch.from_numpy((np.outer(weights, weights) * (1 - s) / 4).ravel())


def mesh_rule(mesh: Mesh, order: int = 6) -> tuple[Tensor, Tensor]:
    """Nodes ``(T, order², 3 or 2)`` and weights ``(T, order²)`` for integrals over whole triangles."""
    return _rule(mesh.corners, mesh.planar, order)


def covering_rule(mesh: Mesh, count: int) -> tuple[Tensor, Tensor]:
    """As :func:`mesh_rule`, with at least ``count`` nodes, and only the tiles of a cut mesh."""
    corners = mesh.corners if mesh.tiles is None else mesh.tiles
    return _rule(corners, mesh.planar, max(math.ceil((count / len(corners)) ** 0.5), 3))


def _rule(corners: Tensor, planar: bool, order: int) -> tuple[Tensor, Tensor]:
    b, weights = triangle_rule(order)
    nodes = b @ corners
    weights = cone_volumes(corners)[:, None] * weights
    if planar:
        return nodes[..., :2], weights
    radius = nodes.norm(dim=-1)
    return nodes / radius[..., None], weights / radius**3
