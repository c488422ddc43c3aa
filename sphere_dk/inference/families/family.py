"""What a family does, and the Gaussian one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import multiplier, normal_scores

# A mask of bad rows, what is wrong with them, and the remedy.
Fault = tuple[Tensor, str, str]


class Belief(NamedTuple):
    """What a model knows at n points, on the link's scale.

    Attributes:
        mean: ``(n, m)``: of the field, and ``variance`` its error's.
        noise: ``(n, m)``: the variance of a new value about the field, if the values are Gaussian.
        exposure: ``(n, 1)``: of a new value.
        quantiles: The model's table for ``multiplier``.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    exposure: Tensor
    quantiles: Tensor | None = None


@dataclass(frozen=True)
class Family:
    """The law of a value given the field. Values and results are ``(n, m)``, on the data's scale.

    Attributes:
        parameters: Its dispersion and the like, by name, once a fit has found them.
    """

    parameters: dict[str, float]
    name: ClassVar[str]
    takes_exposure: ClassVar[bool] = False
    cyclic: ClassVar[bool] = False

    def check(self, y: Tensor, exposure: Tensor | None, row: Callable[[int], str] = "row {}".format) -> None:
        """Refuse values ``(n, m)``, or exposures ``(n, 1)``, that this family cannot have. NaN passes."""
        if y.shape[1] != 1 and self.name != "gaussian":
            raise ValueError(
                f"family={self.name} takes one map at a time, not {y.shape[1]}; pass one column."
            )
        if exposure is not None and not self.takes_exposure:
            raise ValueError(
                f"family={self.name} has no exposure; for trials use family=binomial, and for effort "
                "poisson, negative_binomial, gamma or tweedie."
            )
        for bad, fault, remedy in self._faults(y, torch.ones_like(y) if exposure is None else exposure):
            if bad.any():
                at = int(bad.nonzero()[0, 0])
                count = int(bad.sum())
                found = f"{row(at)} has {float(y[at, 0]):g}".removesuffix(" has nan")
                found += "" if exposure is None else f" with exposure {float(exposure[at, 0]):g}"
                more = f", and {count - 1:,} more are like it" if count > 1 else ""
                raise ValueError(f"family={self.name} cannot take {fault}: {found}{more}. {remedy}.")

    def prepared(self, batch: Batch) -> Batch:
        """The rows as a model is to fit them."""
        return batch

    def moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """The field's mean for unit exposure, and its standard error."""
        raise NotImplementedError

    def field_interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        """Bounds on the field, for unit exposure."""
        raise NotImplementedError

    def interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        """Bounds on a new value."""
        raise NotImplementedError

    def log_prob(self, belief: Belief, y: Tensor) -> Tensor:
        """Of new values, with the field integrated out: a density's, or a mass's where values have one."""
        raise NotImplementedError

    def below(self, belief: Belief, y: Tensor) -> tuple[Tensor, Tensor]:
        """The chances that a new value is less than ``y``, and that it is at most ``y``."""
        raise NotImplementedError

    def field_above(self, belief: Belief, limit: Tensor) -> Tensor:
        """The chance that the field, for unit exposure, exceeds ``limit (n, 1)``."""
        return torch.special.ndtr((belief.mean - limit) / belief.variance.sqrt().clamp(min=1e-150))

    def drawn(self, belief: Belief, errors: Tensor) -> Tensor:
        """Fields ``(count, n, m)`` for unit exposure, from standard normal ``errors`` of that shape."""
        return torch.addcmul(belief.mean, belief.variance.sqrt(), errors)

    def _faults(self, y: Tensor, exposure: Tensor) -> Iterator[Fault]:
        return iter(())


class Gaussian(Family):
    """A new value's chances follow the model's quantiles. Its density is the normal one with their 95% interval."""

    name = "gaussian"

    def moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        return belief.mean, belief.variance.sqrt()

    def field_interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        half = multiplier(level) * belief.variance.sqrt()
        return belief.mean - half, belief.mean + half

    def interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        half = multiplier(level, belief.quantiles) * (belief.variance + belief.noise).sqrt()
        return belief.mean - half, belief.mean + half

    def log_prob(self, belief: Belief, y: Tensor) -> Tensor:
        return normal_log_density(y - belief.mean, self._deviation(belief))

    def below(self, belief: Belief, y: Tensor) -> tuple[Tensor, Tensor]:
        error = (y - belief.mean) / (belief.variance + belief.noise).sqrt().clamp(min=1e-150)
        chance = torch.special.ndtr(normal_scores(error, belief.quantiles))
        return chance, chance

    def _deviation(self, belief: Belief) -> Tensor:
        factor = multiplier(0.95, belief.quantiles) / multiplier(0.95)
        return (factor * (belief.variance + belief.noise).sqrt()).clamp(min=1e-150)


def check_kind(kind: str) -> None:
    """Refuse what is neither the field nor a new value."""
    if kind not in ("field", "observation"):
        raise ValueError(f"kind must be 'field' or 'observation', not {kind!r}.")


def normal_log_density(error: Tensor, deviation: Tensor) -> Tensor:
    """Of a normal law with mean 0."""
    return -((error / deviation) ** 2 + math.log(2 * math.pi)) / 2 - deviation.log()
