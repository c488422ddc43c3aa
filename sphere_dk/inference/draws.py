"""Joint draws of a fit's errors: what each model supplies, and the random numbers that it takes."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

# Errors ``(n, count)`` of variance 1, at sites ``(n, d)`` with covariates ``(n, p)``.
Errors = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Chance:
    """The random numbers for ``count`` draws. They are made on the CPU, so are the same for every device."""

    count: int
    key: tuple[int, ...]

    def branch(self, number: int, count: int | None = None) -> "Chance":
        """An independent source."""
        return Chance(count or self.count, (*self.key, number + 1))  # a last 0 changes no seed

    def generator(self) -> np.random.Generator:
        """One that always starts alike."""
        return np.random.default_rng(self.key)

    def normal(self, rows: int, like: Tensor) -> Tensor:
        """``(rows, count)``, the same at every call."""
        return torch.from_numpy(self.generator().standard_normal((rows, self.count))).to(like)


# A model does the work that all its draws share, and returns this.
Simulator = Callable[[Chance], Errors]


def check_request(count: int, seed: int) -> None:
    """Refuse the arguments of a ``sample`` method."""
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be a whole number from {least}, not {value!r}.")


def square_root(covariance: Tensor) -> Tensor:
    """R with R Rᵀ equal to a covariance matrix, which rounding may have left indefinite."""
    spectrum, axes = torch.linalg.eigh(covariance)
    return axes * spectrum.clamp(min=0).sqrt()


def standardised(errors: Tensor, variance: Tensor) -> Tensor:
    """Errors ``(n, count)`` over their deviation ``(n,)``, in place; 0 where the field is known exactly."""
    return errors.mul_(torch.where(variance > 0, variance.rsqrt(), 0)[:, None])
