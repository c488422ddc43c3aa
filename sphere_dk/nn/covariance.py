"""Matérn correlation of the chord, which unlike the arc is positive definite at every smoothness."""

import torch
from torch import Tensor

SMOOTHNESS = (0.5, 1.5, 2.5, float("inf"))


def chords(a: Tensor, b: Tensor) -> Tensor:
    """Distances ``(..., n, m)`` between ``(..., n, d)`` and ``(..., m, d)``, with gradient 0 at 0."""
    first, *rest = ((a[..., :, None, axis] - b[..., None, :, axis]) ** 2 for axis in range(a.shape[-1]))
    return sum(rest, first).clamp(min=1e-60).sqrt()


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
