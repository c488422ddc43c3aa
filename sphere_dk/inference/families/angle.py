"""Directions in degrees: the cosine and the sine are fitted as two Gaussian maps."""

from dataclasses import replace

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import multiplier
from sphere_dk.inference.families.family import Belief, Family, normal_log_density

# Turns on either side that the wrapped normal law sums, and the deviation in degrees at which it is uniform.
_TURNS = 3
_WIDEST = 240.0


class Angle(Family):
    """Errors are wrapped normal. Means lie in 0..360, and intervals, which are centred on them, may leave it."""

    name = "angle"
    cyclic = True

    def prepared(self, batch: Batch) -> Batch:
        radians = batch.y.deg2rad()
        return replace(batch, y=torch.cat([radians.cos(), radians.sin()], 1))

    def moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        direction = torch.atan2(belief.mean[:, 1:], belief.mean[:, :1]).rad2deg() % 360
        # Errors of concentrated directions lie along the circle, and half of those of scattered ones.
        along = (1 + belief.mean.square().sum(1, keepdim=True).clamp(max=1)) / 2
        return direction % 360, _deviation(belief.mean, along * belief.variance)

    def field_interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        return _arc(*self.moments(belief), level)

    def interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        return _arc(*self._new(belief), level)

    def log_prob(self, belief: Belief, y: Tensor) -> Tensor:
        mean, deviation = self._new(belief)
        return normal_log_density(_turned((y - mean + 180) % 360 - 180), deviation[..., None]).logsumexp(-1)

    def below(self, belief: Belief, y: Tensor) -> tuple[Tensor, Tensor]:
        """Counted from the direction opposite the mean."""
        mean, deviation = self._new(belief)
        chance = _mass(torch.full_like(y, -180), (y - mean + 180) % 360 - 180, deviation)
        return chance, chance

    def drawn(self, belief: Belief, errors: Tensor) -> Tensor:
        return torch.addcmul(*self.moments(belief), errors) % 360

    def _new(self, belief: Belief) -> tuple[Tensor, Tensor]:
        return self.moments(belief)[0], _deviation(belief.mean, belief.variance + belief.noise)


def _deviation(mean: Tensor, variances: Tensor) -> Tensor:
    """Unit vectors whose mean has length R have variance 1 − R², and the wrapped normal has σ² = −log R²."""
    ratio = variances.sum(1, keepdim=True) / mean.square().sum(1, keepdim=True).clamp(min=1e-300)
    return ratio.log1p().sqrt().rad2deg().clamp(1e-100, _WIDEST)


def _turned(offset: Tensor) -> Tensor:
    return offset[..., None] + 360 * torch.arange(-_TURNS, _TURNS + 1, device=offset.device)


def _mass(start: Tensor, stop: Tensor, deviation: Tensor) -> Tensor:
    ends = [torch.special.ndtr(_turned(end) / deviation[..., None]) for end in (start, stop)]
    return (ends[1] - ends[0]).sum(-1)


def _arc(mean: Tensor, deviation: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Newton's steps from the plain normal's half-width, which ignores the tails that come round."""
    half = (multiplier(level) * deviation).clamp(max=180 * level)
    for _ in range(4):
        density = normal_log_density(_turned(half), deviation[..., None]).exp().sum(-1)
        half = (half - (_mass(-half, half, deviation) - level) / (2 * density)).clamp(0, 180)
    return mean - half, mean + half
