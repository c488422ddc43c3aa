"""Shares from 0 to 1, ends included: a censored normal law on a logit's scale."""

import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import multiplier
from sphere_dk.inference.families.family import Belief, Fault, normal_log_density
from sphere_dk.inference.families.linked import Linked

# The margin's limits. With the widest the link is nearly straight.
_MARGIN = (1e-6, 0.25)
# Nodes of the table of the mean, and of each average over the noise, which reach this many deviations.
_NODES = 1001
_NOISE_NODES = 201
_REACH = 6.0


class Fraction(Linked):
    """logit(margin + (1 − 2 margin) · y) is the field plus noise of variance ``dispersion``, cut off at the ends.

    The more values lie at the ends, the wider the ``margin``; with none, the link is the plain logit.
    """

    name = "fraction"
    takes_exposure = False
    free = {"dispersion": (1e-4, 30.0)}  # noqa: RUF012

    def started(self, batch: Batch) -> Self:
        inside = torch.minimum(batch.y, 1 - batch.y)
        margin = max(float((inside == 0).double().mean()), float(inside.min())) / 2
        family = self.with_parameters(
            margin=min(max(margin, _MARGIN[0]), 0.01 if inside.all() else _MARGIN[1])
        )
        spread = float(family.link(batch.y, batch.y).var(correction=0))
        return family.with_parameters(dispersion=0.2 * spread if spread > 1e-12 else 0.01)

    def link(self, y: Tensor, exposure: Tensor) -> Tensor:
        margin = self.parameters["margin"]
        return (margin + (1 - 2 * margin) * y).logit()

    def inverse(self, f: Tensor) -> Tensor:
        deviation = math.sqrt(self.parameters["dispersion"])
        reach = self._end + _REACH * deviation
        grid, noise = (
            torch.linspace(-1, 1, count, dtype=f.dtype, device=f.device) for count in (_NODES, _NOISE_NODES)
        )
        table = self._share(reach * grid[:, None] + _REACH * deviation * noise) @ (
            -((_REACH * noise) ** 2) / 2
        ).softmax(0)
        place = ((f / reach + 1) / 2 * (_NODES - 1)).clamp(0, _NODES - 1)
        below = place.detach().nan_to_num().long().clamp(max=_NODES - 2)
        return torch.lerp(table[below], table[below + 1], place - below).clamp(0, 1)

    def kernel(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:
        return self.log_prob(Belief(f, torch.zeros_like(f), f, exposure), y)

    def constant(self, y: Tensor, exposure: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def slopes(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean_slopes(y, f, torch.zeros_like(f), exposure)

    def mean_slopes(
        self, y: Tensor, mean: Tensor, variance: Tensor, exposure: Tensor
    ) -> tuple[Tensor, Tensor]:
        """At an end, those of the chance with the field integrated out, which has no step in it."""
        noise = self.parameters["dispersion"]
        side, deviation, score = self._beyond(y, mean, variance)
        mills = math.sqrt(2 / math.pi) / torch.special.erfcx(-score.clamp(max=25) / math.sqrt(2))
        gradient = torch.where(side == 0, (self.link(y, y) - mean) / noise, side * mills / deviation)
        return gradient, torch.where(
            side == 0, 1 / noise, mills * (mills + score).clamp(min=0) / deviation**2
        )

    def shrunk(self, y: Tensor, exposure: Tensor, amount: float) -> Tensor:
        return y

    def log_prob(self, belief: Belief, y: Tensor) -> Tensor:
        side, deviation, score = self._beyond(y, belief.mean, belief.variance)
        f = self.link(y, y)
        slope = (1 - 2 * self.parameters["margin"]) / (f.sigmoid() * (-f).sigmoid())
        inside = normal_log_density(f - belief.mean, deviation) + slope.log()
        return torch.where(side == 0, inside, torch.special.log_ndtr(score))

    def interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        half = multiplier(level) * (belief.variance + self.parameters["dispersion"]).sqrt()
        return self._share(belief.mean - half), self._share(belief.mean + half)

    def below(self, belief: Belief, y: Tensor) -> tuple[Tensor, Tensor]:
        deviation = (belief.variance + self.parameters["dispersion"]).sqrt()
        chance = torch.special.ndtr((self.link(y.clamp(0, 1), y) - belief.mean) / deviation)
        return torch.maximum(chance * (y > 0), (y > 1).double()), torch.maximum(
            chance * (y >= 0), (y >= 1).double()
        )

    @property
    def _end(self) -> float:
        return math.log(1 / self.parameters["margin"] - 1)

    def _share(self, f: Tensor) -> Tensor:
        margin = self.parameters["margin"]
        return ((f.sigmoid() - margin) / (1 - 2 * margin)).clamp(0, 1)

    def _beyond(self, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which end a value is at (−1, 1 or 0 for neither), its deviation, and how far past that end the field is."""
        side = (y == 1).double() - (y == 0).double()
        deviation = (variance + self.parameters["dispersion"]).sqrt()
        return side, deviation, (side * mean - self._end) / deviation

    def _faults(self, y: Tensor, exposure: Tensor) -> Iterator[Fault]:
        yield y < 0, "a negative value", "Use family=gaussian, or missing= if that is a code"
        yield (
            y > 1,
            "a value above 1",
            "Divide percentages by 100; for successes among trials, use family=binomial",
        )
