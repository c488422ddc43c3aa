"""The noise level from place to place."""

import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.linalg.segment import segment_sum

# Rounds of pooling for each scale, coarse to fine, and about how many vertices' data each then holds.
_SCALES = ((8, 30.0), (2, 9.0), (0, 1.5))
# Bounds on the degrees of freedom that the coarser estimate counts for.
_TRUST = (8.0, 2000.0)


def pooled(mesh: Mesh, amounts: Tensor, rounds: int = 1) -> Tensor:
    """Spread amounts ``(T, ...)`` over the triangles that touch each one, keeping the total."""
    triangles = mesh.triangles.to(amounts.device)
    valence = _at_vertices(mesh, torch.ones_like(amounts)).clamp(min=1)
    for _ in range(rounds):
        amounts = (_at_vertices(mesh, amounts) / valence)[triangles].mean(1)
    return amounts


def local_noise(mesh: Mesh, squares: Tensor, freedom: Tensor, overall: Tensor) -> Tensor:
    """``(V, m)``: the noise variance at each vertex.

    Args:
        mesh: The triangles.
        squares: ``(T, m)``: each triangle's sum of squared residuals.
        freedom: ``(T,)``: its residual degrees of freedom.
        overall: ``(m,)``: the variance over the whole mesh.

    Each scale is shrunk toward the next coarser, by as much as the differences between the two
    look like chance (empirical Bayes). Even noise thus gives an even estimate.
    """
    estimate = overall.expand(len(mesh.vertices), -1)
    for rounds, vertices in _SCALES:
        total = vertices / 3 * _at_vertices(mesh, pooled(mesh, squares, rounds))
        count = vertices / 3 * _at_vertices(mesh, pooled(mesh, freedom[:, None].clamp(min=0), rounds))
        ratio = torch.where(
            count > 0.01, total / (count * estimate), 1
        )  # a lone point's residual says nothing
        excess = (count * (ratio - 1) ** 2 - 2 * count.clamp(max=1)).sum(0) / count.sum().clamp(min=1e-300)
        trust = (2 / excess.clamp(min=1e-12)).clamp(*_TRUST)
        estimate = (total + trust * estimate) / (count + trust)
    return estimate


def _at_vertices(mesh: Mesh, amounts: Tensor) -> Tensor:
    corners = mesh.triangles.to(amounts.device).view(-1)
    return segment_sum(amounts.repeat_interleave(3, 0), corners, len(mesh.vertices))
