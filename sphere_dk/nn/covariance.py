"""The Matérn covariance of the chord, which unlike the arc is positive definite at every smoothness."""

import math

import torch
from torch import Tensor, nn

from sphere_dk._float64 import Float64Module

SMOOTHNESS = (0.5, 1.5, 2.5, math.inf)


class Covariance(Float64Module):
    """``(..., n, d), (..., m, d) -> (..., n, m)``: the covariance of a field of variance 1.

    Args:
        smoothness: The Matérn ν.
        scale: The range ρ in the argument √(2ν) · chord / ρ.
        nugget: The variance of noise of weight 1.
        learnable: Whether the last two are parameters, or float64 tables that no cast rounds.
    """

    log_scale: Tensor
    log_nugget: Tensor

    def __init__(self, smoothness: float, scale: float, nugget: float, learnable: bool = False) -> None:
        super().__init__()
        check_smoothness(smoothness)
        self.smoothness = smoothness
        for name, value in (("scale", scale), ("nugget", nugget)):
            if learnable:
                self.register_parameter(f"log_{name}", log_parameter(name, value))
            else:
                self._keep(
                    **{f"log_{name}": torch.tensor(math.log(value), dtype=torch.float64, device="cpu")}
                )

    @property
    def nugget(self) -> Tensor:
        """The variance of noise of weight 1."""
        return self.log_nugget.double().exp()

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        origin = a[..., :1, :].detach()  # near points keep their digits
        scale = self.log_scale.double().exp()
        return matern(chords((a - origin) / scale, (b - origin) / scale), self.smoothness)


def chords(a: Tensor, b: Tensor) -> Tensor:
    """Distances ``(..., n, m)`` between ``(..., n, d)`` and ``(..., m, d)``, with gradient 0 at 0."""
    first = torch.cat([a, (a * a).sum(-1, keepdim=True), torch.ones_like(a[..., :1])], -1)
    second = torch.cat([-2 * b, torch.ones_like(b[..., :1]), (b * b).sum(-1, keepdim=True)], -1)
    return (first @ second.mT).clamp(min=1e-60).sqrt_()


def matern(distance: Tensor, smoothness: float) -> Tensor:
    """The correlation at a distance in units of the range, for ν in ``SMOOTHNESS``."""
    if smoothness == 0.5:
        return torch.exp(-distance)
    if smoothness > 2.5:
        return torch.exp(distance * distance / -2)
    r = distance * -((2 * smoothness) ** 0.5)
    rising = 1 - r if smoothness == 1.5 else torch.addcmul(1 - r, r, r, value=1 / 3)
    return rising.mul_(r.exp())


def check_smoothness(smoothness: float) -> None:
    """Refuse a ν without a closed form."""
    if smoothness not in SMOOTHNESS:
        raise ValueError(f"smoothness must be one of {SMOOTHNESS}, not {smoothness!r}.")


def log_parameter(name: str, value: float) -> nn.Parameter:
    """The learnable logarithm of a positive argument."""
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return nn.Parameter(torch.tensor(math.log(value)))
