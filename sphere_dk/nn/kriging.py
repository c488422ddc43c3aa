"""The kriging solve, for batches of small neighbourhoods."""

import torch
from torch import Tensor

from sphere_dk._threads import each
from sphere_dk.nn.covariance import Covariance

# The noise variance of a site that only pads a neighbourhood.
ABSENT = 1e60
# The least noise variance: every covariance matrix then has a Cholesky factor in float64.
LEAST_NUGGET = 1e-10
# Entries of covariance matrices built at a time: few enough for the cache, and enough to hide the calls.
ENTRIES = 400_000


class Neighbourhoods:
    """Sets of sites whose covariance matrices are factorised once, to predict at any targets, differentiably.

    Args:
        covariance: Of the field, whose mean is 0.
        sites: ``(..., k, d)``.
        values: ``(..., k, c)``.
        noise: ``(..., k)``: each site's noise variance.

    Attributes:
        innovations: ``(..., k, c)``: each value's error given those before it, in standard deviations.
        coefficients: ``(..., k, c)``: the inverse covariance matrix times the values.
    """

    def __init__(self, covariance: Covariance, sites: Tensor, values: Tensor, noise: Tensor) -> None:
        self.covariance = covariance
        self.sites = sites
        self.present = noise < ABSENT
        self.lower = torch.linalg.cholesky_ex(covariance.matrix(sites, noise))[0]
        self.innovations = torch.linalg.solve_triangular(self.lower, values, upper=False)
        self.coefficients = torch.linalg.solve_triangular(self.lower.mT, self.innovations, upper=True)

    def predict(self, targets: Tensor, errors: bool = True) -> tuple[Tensor, Tensor]:
        """At ``(..., m, d)``: the means ``(..., m, c)`` and, if ``errors``, their variances ``(..., m)``."""
        cross = self.covariance(self.sites, targets)
        mean = cross.mT @ self.coefficients
        if not errors:
            return mean, torch.zeros_like(mean[..., 0])
        white = torch.linalg.solve_triangular(self.lower, cross, upper=False)
        return mean, (1 - (white * white).sum(-2)).clamp(min=0)

    def leave_one_out(self, count: int) -> Tensor:
        """``(..., count, c)``: the errors at the first sites, each given all the others."""
        first = torch.eye(self.lower.shape[-1], count, dtype=self.lower.dtype, device=self.lower.device)
        precision = torch.linalg.solve_triangular(self.lower, first, upper=False).square().sum(-2)
        return self.coefficients[..., :count, :] / precision[..., None]

    def roughness(self, count: int | None = None) -> Tensor:
        """``(..., c)``: the mean squared innovation of the first sites, which says how rough the place is."""
        squares = self.innovations[..., :count, :].square().sum(-2)
        return squares / self.present[..., :count].sum(-1, keepdim=True).clamp(min=1)


def krige_each(
    covariance: Covariance, x: Tensor, values: Tensor, noise: Tensor, targets: Tensor, near: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Kriging at each of ``targets (t, d)`` from its own rows ``near (t, k)`` of ``x``, where -1 pads.

    Returns:
        The means ``(t, c)``, their variances ``(t,)`` and the roughness ``(t, c)``.
    """

    def krige(part: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        rows, target = part
        around = Neighbourhoods(covariance, x[rows], values[rows], noise[rows].masked_fill(rows < 0, ABSENT))
        return *around.predict(target[:, None]), around.roughness()

    step = max(ENTRIES // near.shape[1] ** 2, 1)
    parts = each(krige, zip(near.split(step), targets.split(step), strict=True), targets)
    mean, unexplained, roughness = map(torch.cat, zip(*parts, strict=True))
    return mean[:, 0], unexplained[:, 0], roughness
