"""The Matérn covariance of the chord, which unlike the arc is positive definite at every smoothness."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk._float64 import Float64Module

# An exponent below this changes nothing, and exponentials near underflow are five times slower.
_FADED = -60.0
# Derivatives at a site are taken at this chord, which leaves them six digits in float64.
_NEAREST = 1e-10


class Covariance(Float64Module):
    """``(..., n, d), (..., m, d) -> (..., n, m)``: a sum of C Matérn covariances, of variance 1 in all.

    A tensor given as a ``Parameter`` is learnable; any other stays in float64 through a cast. Each may
    have leading dimensions, which broadcast with the points'.

    Args:
        smoothness: Each component's ν.
        log_scale: ``(C,)``: of the ranges ρ in the argument √(2ν) · chord / ρ.
        log_nugget: ``()``: of the variance of noise of weight 1.
        log_share: ``(C,)``: of the components' variances, up to a constant; by default they are equal.
        stretch: ``(C, d, d)`` or ``(1, d, d)``: a linear map of the points, which gives a component directions.
    """

    log_scale: Tensor
    log_nugget: Tensor
    log_share: Tensor | None
    stretch: Tensor | None

    def __init__(
        self,
        smoothness: Sequence[float],
        log_scale: Tensor,
        log_nugget: Tensor,
        log_share: Tensor | None = None,
        stretch: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.smoothness = tuple(smoothness)
        tensors = {
            "log_scale": log_scale,
            "log_nugget": log_nugget,
            "log_share": log_share,
            "stretch": stretch,
        }
        for name, tensor in tensors.items():
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor, persistent=False)

    @classmethod
    def single(cls, smoothness: float, scale: float, nugget: float) -> "Covariance":
        """One fixed component."""
        log_scale, log_nugget = torch.tensor([scale, nugget], dtype=torch.float64, device="cpu").log()
        return cls([smoothness], log_scale, log_nugget)

    @property
    def scales(self) -> Tensor:
        """``(C,)``: the ranges."""
        return torch.atleast_1d(self.log_scale.double().exp())

    @property
    def shares(self) -> Tensor:
        """``(C,)``: the components' variances."""
        return (torch.zeros_like(self.scales) if self.log_share is None else self.log_share.double()).softmax(
            -1
        )

    @property
    def nugget(self) -> Tensor:
        """The variance of noise of weight 1."""
        return self.log_nugget.double().exp()

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        origin = a[..., :1, :].detach()  # near points keep their digits
        images = zip(self._images(a, origin), self._images(b, origin), strict=True)
        values = self._summed(_squares(*pair).flatten(-2) for pair in images)
        return values.unflatten(-1, (a.shape[-2], b.shape[-2]))

    def matrix(self, sites: Tensor, noise: Tensor) -> Tensor:
        """``(..., k, k)``: among values at ``sites (..., k, d)`` with noise variances ``(..., k)``.

        Each pair is computed once, which saves a third of the time.
        """
        k = sites.shape[-2]
        pairs, entries = _pairs(k, sites.device)
        images = self._images(sites, sites[..., :1, :].detach())
        values = self._summed(_taken(_squares(image, image).flatten(-2), pairs) for image in images)
        shape = torch.broadcast_shapes(values.shape[:-1], noise.shape[:-1])
        values = torch.cat([values.expand(*shape, -1), 1 + noise.expand(*shape, -1)], -1)
        return _taken(values, entries).unflatten(-1, (k, k))

    def _images(self, points: Tensor, origin: Tensor) -> list[Tensor]:
        """The points as each component sees them, from an origin nearby; or one image that serves them all."""
        offsets = self._offsets(points, origin)
        return [offsets] if self.stretch is None else [offsets @ each for each in self.stretch.unbind(-3)]

    def _offsets(self, points: Tensor, origin: Tensor) -> Tensor:
        return points - origin

    def _summed(self, squares: Iterator[Tensor]) -> Tensor:
        """The sum of the components, given the squared distances in each of the :meth:`_images`."""
        scales = self.scales[..., None].unbind(-2)
        shares = self.shares[..., None].unbind(-2)
        total = None
        for at, smoothness in enumerate(self.smoothness):
            if (own := next(squares, None)) is not None:
                distance = _root(own)
            term = matern(distance, smoothness, scales[at])
            total = term * shares[at] if total is None else total.addcmul_(term, shares[at])
        assert total is not None
        return total

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"smoothness": list(self.smoothness), **dict(self.named_buffers(recurse=False))}


def _squares(a: Tensor, b: Tensor) -> Tensor:
    """Squared distances ``(..., n, m)``, as one product."""
    first = torch.cat([a, (a * a).sum(-1, keepdim=True), torch.ones_like(a[..., :1])], -1)
    b = b.mT  # small products are nearly twice as quick if neither factor is a transposed view
    return first @ torch.cat([-2 * b, torch.ones_like(b[..., :1, :]), (b * b).sum(-2, keepdim=True)], -2)


def _root(squares: Tensor) -> Tensor:
    """Distances, in place. A clamp alone would drop a site's own term from the curvature at that site."""
    if not squares.requires_grad:
        return squares.clamp_min_(1e-60).sqrt_()
    return (squares.detach().clamp(min=_NEAREST**2) + (squares - squares.detach())).sqrt()


def _pairs(k: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where a flat k × k matrix has each pair; and where the pairs, then the diagonal, have each entry."""
    row, column = torch.tril_indices(k, k, -1, device=device)
    entries = torch.diag(len(row) + torch.arange(k, device=device))
    entries[row, column] = entries[column, row] = torch.arange(len(row), device=device)
    return row * k + column, entries.flatten()


def _taken(values: Tensor, places: Tensor) -> Tensor:
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def matern(distance: Tensor, smoothness: float, scale: Tensor | float = 1.0) -> Tensor:
    """The correlation at a distance, for ν in ``SMOOTHNESS``."""
    if smoothness > 2.5:
        return (distance * distance * (-0.5 / scale**2)).clamp_min_(_FADED).exp_()
    r = (distance * (-((2 * smoothness) ** 0.5) / scale)).clamp_min_(_FADED)
    if smoothness == 0.5:
        return r.exp_()
    fading = r.exp()
    return torch.addcmul(
        fading, fading, r if smoothness == 1.5 else torch.addcmul(r, r, r, value=-1 / 3), value=-1
    )


def log_parameter(name: str, value: float) -> nn.Parameter:
    """The learnable logarithm of a positive argument."""
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return nn.Parameter(torch.tensor(math.log(value)))
