"""Quadrature on triangles."""

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh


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
    b, weights = triangle_rule(order)
    nodes = b @ mesh.corners
    weights = mesh.volumes[:, None] * weights
    if mesh.planar:
        return nodes[..., :2], weights
    radius = nodes.norm(dim=-1)
    return nodes / radius[..., None], weights / radius**3
