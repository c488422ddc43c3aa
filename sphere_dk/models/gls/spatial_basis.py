"""Functions on a set of points, orthonormal there and ordered by scale."""

import numpy as np
import torch
from scipy.spatial import SphericalVoronoi
from torch import Tensor

# A site on a coast or at a region's edge stands for no more than this many typical cells.
_LARGEST_CELL = 3.0
# A new direction with less mean square than this is rounding: the points cannot tell it from earlier ones.
_RANK = 1e-9


def area_weights(x: Tensor) -> Tensor:
    """``(n,)``: the share of the covered area that each point stands for; repeated points split theirs."""
    sites, site, repeats = np.unique(
        x.cpu().numpy().round(9) + 0.0, axis=0, return_inverse=True, return_counts=True
    )
    try:
        areas = SphericalVoronoi(sites / np.linalg.norm(sites, axis=1, keepdims=True)).calculate_areas()
    except (ValueError, RuntimeError, IndexError):  # too few sites, too close, or on one circle
        areas = np.ones(len(sites))
    typical = np.median(areas)
    weights = (np.nan_to_num(areas, nan=typical).clip(1e-3 * typical, _LARGEST_CELL * typical) / repeats)[
        site.ravel()
    ]
    return torch.from_numpy(weights / weights.sum()).to(x)


def orthonormal_degrees(x: Tensor, weights: Tensor, degree: int) -> list[Tensor]:
    """For l = 0, 1, ...: ``(n, ≤ 2l + 1)`` polynomials of degree l, orthonormal under the weights.

    On the whole sphere they span the harmonics of degree l. On a part of it harmonics are nearly
    dependent, so each degree is built from the last times a coordinate (Lanczos), which is stable.
    """
    root = weights.sqrt()[:, None]
    offsets = x - weights @ x
    variances, axes = torch.linalg.eigh(offsets.T * weights @ offsets)
    real = variances > 1e-14 * variances[-1]
    coordinates = offsets @ axes[:, real] / variances[real].sqrt()
    blocks = [root]
    for n in range(1, degree + 1):
        recent = torch.cat(blocks[-2:], 1)
        raised = (coordinates[:, :, None] * blocks[-1][:, None]).flatten(1)
        raised = raised - recent @ (recent.T @ raised)
        values, vectors = torch.linalg.eigh(raised.T @ raised)
        count = min(int((values > _RANK).sum()), 2 * n + 1, len(x) - sum(block.shape[1] for block in blocks))
        if count <= 0:
            break
        block = raised @ (vectors[:, -count:] / values[-count:].sqrt())
        for earlier in blocks:  # once more against all, for rounding
            block = block - earlier @ (earlier.T @ block)
        blocks.append(torch.linalg.qr(block)[0])
    return [block / root for block in blocks]
