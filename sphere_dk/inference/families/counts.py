"""Whole numbers: successes among trials, and counts for some effort."""

import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families.family import Fault
from sphere_dk.inference.families.linked import Linked

# A count may be this far from a whole number, as one is that was stored as a share.
_ROUNDING = 1e-6


class Poisson(Linked):
    """Counts with mean and variance exposure · exp(field)."""

    name = "poisson"
    discrete = True

    def kernel(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:
        return y * f - exposure * self.inverse(f)

    def constant(self, y: Tensor, exposure: Tensor) -> Tensor:
        return torch.xlogy(y, exposure) - (y + 1).lgamma()

    def slopes(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        mean = exposure * self.inverse(f)
        return y - mean, mean

    def _faults(self, y: Tensor, exposure: Tensor) -> Iterator[Fault]:
        yield from super()._faults(y, exposure)
        yield (
            _broken(y),
            "a value that is no whole number",
            "Give counts and exposure=, or use family=tweedie",
        )


class NegativeBinomial(Poisson):
    """Counts with mean μ = exposure · exp(field), and variance μ + dispersion · μ²."""

    name = "negative_binomial"
    free = {"dispersion": (1e-4, 200.0)}  # noqa: RUF012

    def started(self, batch: Batch) -> Self:
        return self.with_parameters(dispersion=0.5)

    def kernel(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:
        dispersion = self.parameters["dispersion"]
        return y * f - (y + 1 / dispersion) * (dispersion * exposure * self.inverse(f)).log1p()

    def constant(self, y: Tensor, exposure: Tensor) -> Tensor:
        size = 1 / self.parameters["dispersion"]
        return super().constant(y, exposure / size) + (y + size).lgamma() - math.lgamma(size)

    def slopes(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        dispersion = self.parameters["dispersion"]
        mean = exposure * self.inverse(f)
        damping = 1 / (1 + dispersion * mean)
        return (y - mean) * damping, (1 + dispersion * y) * mean * damping * damping


class Binomial(Linked):
    """Successes among ``exposure`` trials, whose chance has the field as its logit."""

    name = "binomial"
    discrete = True

    def inverse(self, f: Tensor) -> Tensor:
        return f.sigmoid()

    def link(self, y: Tensor, exposure: Tensor) -> Tensor:
        return ((y + 0.5) / (exposure - y + 0.5)).log()

    def kernel(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:
        return y * f + exposure * torch.nn.functional.logsigmoid(-f)

    def constant(self, y: Tensor, exposure: Tensor) -> Tensor:
        return (exposure + 1).lgamma() - (y + 1).lgamma() - (exposure - y + 1).lgamma()

    def slopes(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        mean = exposure * f.sigmoid()
        return y - mean, mean * (-f).sigmoid()

    def shrunk(self, y: Tensor, exposure: Tensor, amount: float) -> Tensor:
        return (y + amount) * exposure / (exposure + 2 * amount)

    def _value(self, f: Tensor, exposure: Tensor) -> Tensor:
        return ((exposure + 1) * f.sigmoid() - 0.5).round().clamp(min=0).minimum(exposure.round())

    def _faults(self, y: Tensor, exposure: Tensor) -> Iterator[Fault]:
        yield from super()._faults(y, exposure)
        yield _broken(exposure), "a number of trials that is not whole", "For effort, use family=poisson"
        yield (
            y > exposure + _ROUNDING,
            "more successes than trials",
            "Give the trials as exposure=, or use family=poisson",
        )
        yield (
            _broken(y),
            "a value that is no whole number",
            "Give successes and exposure=, or use family=fraction",
        )


def _broken(values: Tensor) -> Tensor:
    return (values - values.round()).abs() > _ROUNDING * values.abs().clamp(min=1)
