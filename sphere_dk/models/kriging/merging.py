"""Merging rows that say little, so that a few dozen neighbours say enough."""

import torch
from torch import Tensor

from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.kriging.vecchia import Model

# A cell is halved while the field's variance within it is more than this share of the noise in its mean.
_BLUR = 0.03
_DEEPEST = 60


def cells(x: Tensor, weights: Tensor, model: Model, most: int) -> Tensor:
    """``(n,)``: a cell for each point, of at most about ``most``. The noise's variance is one over ``weights``."""
    cell = torch.zeros(len(x), dtype=torch.long, device=x.device)
    offsets = x - x[0]
    moments = torch.cat([torch.ones_like(x[:, :1]), offsets, offsets**2], 1) * weights[:, None]
    count = 1
    for _ in range(_DEEPEST):
        sums = segment_sum(moments, cell, count)
        centre = sums[:, 1:4] / sums[:, :1]
        spread = (sums[:, 4:] / sums[:, :1] - centre**2).clamp(min=0)
        axis = spread.argmax(1)
        reach = torch.zeros_like(centre).scatter(1, axis[:, None], spread.sum(1, keepdim=True).sqrt())
        blur = sums[:, 0] * model.variance * (1 - model.covariance(0 * x[:1], reach)[0])
        bar = max(_BLUR, float(blur.topk(min(most - count + 1, count)).values[-1]) * (2 * count > most))
        side = (offsets - centre[cell]).gather(1, axis[cell, None])[:, 0] > 1e-12
        child = 2 * cell + (side & (blur > bar)[cell])
        used = torch.bincount(child) > 0
        cell = (used.cumsum(0) - 1)[child]
        if count == (count := int(used.sum())) or count >= most:
            break
    return cell
