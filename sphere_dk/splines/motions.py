"""Rigid motions as vector fields in each triangle's barycentric coordinates."""

import torch
from torch import Tensor


def dual_basis(corners: Tensor) -> Tensor:
    """``(T, 3, 3)`` matrices that take a point x to the b with x = b₁v₁ + b₂v₂ + b₃v₃."""
    start = corners.roll(-1, 1)
    end = corners.roll(-2, 1)
    normals = torch.linalg.cross(start, end - start)  # differences first, for small triangles
    return normals / (normals * (corners - start)).sum(-1, keepdim=True)


def motion(corners: Tensor, axes: Tensor, planar: bool) -> Tensor:
    """The fields ``(T, A, 3, 3)`` of rotation about each of ``axes`` ``(T, A, 3)``, for ``derivative``.

    In the plane, a rotation about a horizontal axis becomes the shift that it causes at (0, 0, 1).
    """
    lever = corners * corners.new_tensor([0, 0, 1]) if planar else corners
    velocity = torch.linalg.cross(axes[:, :, None], lever[:, None])
    return dual_basis(corners)[:, None] @ velocity.mT


def axis_motions(corners: Tensor, planar: bool) -> Tensor:
    """Rotations about the three axes, or the two shifts of the plane: ``(T, 3 or 2, 3, 3)``."""
    axes = torch.eye(3, dtype=corners.dtype, device=corners.device)[: 2 if planar else 3]
    return motion(corners, axes.expand(len(corners), -1, -1), planar)
