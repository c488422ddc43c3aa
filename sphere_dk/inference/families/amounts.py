"""Amounts with mean μ = exposure · exp(field), and variance dispersion · μ to some power."""

import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families.family import Fault
from sphere_dk.inference.families.linked import Linked

# Terms of Tweedie's series on either side of the largest, and how many of them span one deviation.
_TERMS = 16
_TERMS_PER_DEVIATION = 2


class Gamma(Linked):
    """Positive amounts; the power is 2."""

    name = "gamma"
    free = {"dispersion": (1e-6, 100.0)}  # noqa: RUF012

    def started(self, batch: Batch) -> Self:
        return self.with_parameters(dispersion=0.3)

    def kernel(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:
        return -(f + y / exposure * self.inverse(-f)) / self.parameters["dispersion"]

    def constant(self, y: Tensor, exposure: Tensor) -> Tensor:
        shape = 1 / self.parameters["dispersion"]
        return (shape * (shape * y / exposure).log() - y.log() - math.lgamma(shape)).masked_fill(
            y == 0, -math.inf
        )

    def slopes(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        shape = 1 / self.parameters["dispersion"]
        curvature = shape * y / exposure * self.inverse(-f)
        return curvature - shape, curvature

    def _pad(self) -> float:
        return 0.0

    def _faults(self, y: Tensor, exposure: Tensor) -> Iterator[Fault]:
        yield from super()._faults(y, exposure)
        yield y == 0, "a zero", "Use family=tweedie for amounts with zeros"


class Tweedie(Linked):
    """Amounts with exact zeros: a Poisson number of gamma parts, which gives a ``power`` between 1 and 2.

    The variance is dispersion · unit² · (μ / unit)^power, where ``unit`` is the mean positive value.
    """

    name = "tweedie"
    free = {"dispersion": (1e-5, 1e4), "power": (1.05 / 1.5, 1.95 / 1.5)}  # noqa: RUF012

    def started(self, batch: Batch) -> Self:
        unit = float(batch.y[batch.y > 0].mean().nan_to_num(1))
        return self.with_parameters(dispersion=1.0, power=1.5, unit=unit)

    def kernel(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:
        power = self.parameters["power"]
        first, second = self._terms(y, f, exposure)
        return first / (1 - power) - second / (2 - power)

    def constant(self, y: Tensor, exposure: Tensor) -> Tensor:
        """Dunn and Smyth's (2005) series. Where its terms are many they vary slowly, and a few stand for all."""
        dispersion, power, unit = (self.parameters[name] for name in ("dispersion", "power", "unit"))
        shape = (2 - power) / (power - 1)
        amount = (y / unit).masked_fill(y == 0, 1)[..., None]
        largest = amount ** (2 - power) / (dispersion * (2 - power))
        stride = ((largest / (1 + shape)).sqrt() / _TERMS_PER_DEVIATION).floor().clamp(min=1)
        j = (largest.round() - _TERMS * stride).clamp(min=1) + stride * torch.arange(
            2 * _TERMS + 1, device=y.device
        )
        rate = shape * (amount / (power - 1)).log() - (1 + shape) * math.log(dispersion) - math.log(2 - power)
        terms = j * rate - (j + 1).lgamma() - (j * shape).lgamma() + (stride / (amount * unit)).log()
        return terms.logsumexp(-1).masked_fill(y == 0, 0)

    def slopes(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        power = self.parameters["power"]
        first, second = self._terms(y, f, exposure)
        return first - second, (power - 1) * first + (2 - power) * second

    def _terms(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        dispersion, power, unit = (self.parameters[name] for name in ("dispersion", "power", "unit"))
        log_mean = f + (exposure / unit).clamp(min=1e-300).log()
        first = y / (unit * dispersion) * self.inverse((1 - power) * log_mean)
        return first, self.inverse((2 - power) * log_mean) / dispersion

    def _pad(self) -> float:
        return 0.1 * self.parameters["unit"] * min(self.parameters["dispersion"], 1)
