"""The kriging solve, for batches of small neighbourhoods."""

from typing import NamedTuple

import torch
from torch import Tensor

from sphere_dk.nn.covariance import Covariance

# The noise variance of a site that only pads a neighbourhood.
ABSENT = 1e60
# The least noise variance: every covariance matrix then has a Cholesky factor in float64.
LEAST_NUGGET = 1e-10
# Entries of covariance matrices built at a time: they then stay in the cache.
ENTRIES = 250_000


class Kriged(NamedTuple):
    """What neighbourhoods say of their targets.

    Attributes:
        mean: ``(..., m, c)``: the predictions.
        unexplained: ``(..., m)``: the variance of their errors, as a share of the field's.
        roughness: ``(..., c)``: the neighbours' own mean squared innovation, which says how rough the place is.
    """

    mean: Tensor
    unexplained: Tensor
    roughness: Tensor


def krige(
    covariance: Covariance, sites: Tensor, values: Tensor, noise: Tensor, targets: Tensor, level: bool = False
) -> Kriged:
    """Predict ``values (..., k, c)`` from ``sites (..., k, d)`` at ``targets (..., m, d)``, differentiably.

    ``noise (..., k)`` is each site's noise variance. With ``level`` each neighbourhood estimates its own
    mean (ordinary kriging); otherwise the mean is 0 (simple kriging).
    """
    diagonal = torch.eye(sites.shape[-2], dtype=torch.bool, device=sites.device)
    matrix = torch.where(diagonal, 1 + noise[..., None], covariance(sites, sites))
    lower = torch.linalg.cholesky_ex(matrix)[0]
    cross = torch.linalg.solve_triangular(lower, covariance(sites, targets), upper=False).mT
    unexplained = (1 - (cross * cross).sum(-1)).clamp(min=0)
    count = (noise < ABSENT).sum(-1, keepdim=True)
    if not level:
        white = torch.linalg.solve_triangular(lower, values, upper=False)
        return Kriged(cross @ white, unexplained, (white * white).sum(-2) / count.clamp(min=1))
    white = torch.linalg.solve_triangular(
        lower, torch.nn.functional.pad(values, (1, 0), value=1.0), upper=False
    )
    ones = white[..., :1]
    precision = ones.mT @ ones + ABSENT**-0.5
    mean = ones.mT @ white[..., 1:] / precision
    white = white[..., 1:] - ones * mean
    unexplained = unexplained + ((1 - cross @ ones) ** 2 / precision)[..., 0]
    return Kriged(mean + cross @ white, unexplained, (white * white).sum(-2) / (count - 1).clamp(min=1))


def krige_each(
    covariance: Covariance, x: Tensor, values: Tensor, noise: Tensor, targets: Tensor, near: Tensor
) -> Kriged:
    """Simple kriging at each of ``targets (t, d)`` from its own rows ``near (t, k)`` of ``x``, where -1 pads."""
    parts = []
    step = max(ENTRIES // near.shape[1] ** 2, 1)
    for rows, target in zip(near.split(step), targets.split(step), strict=True):
        own_noise = noise[rows].masked_fill(rows < 0, ABSENT)
        parts.append(krige(covariance, x[rows], values[rows], own_noise, target[:, None]))
    mean, unexplained, roughness = map(torch.cat, zip(*parts, strict=True))
    return Kriged(mean[:, 0], unexplained[:, 0], roughness)
