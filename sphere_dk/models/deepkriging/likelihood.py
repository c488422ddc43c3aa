"""How a network learns values that are not Gaussian: by a linked family's likelihood."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families.family import Belief
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.families.newton import best_parameters

# Newton's steps toward the constant fit and toward each value's own, and the longest of them.
_CONSTANT_STEPS = 20
_OWN_STEPS = 6
_LONGEST_STEP = 2.0
# The limits of the spread of the field that the network starts out expecting.
_SPREAD = (1e-6, 1.5)
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class Likelihood:
    """The loss of a network whose output g gives the field ``centre + spread · g``.

    Attributes:
        family: With the parameters that it starts from, which training keeps.
        centre: The constant fit.
        noise: The variance of a typical working value, in the units of g.
    """

    family: Linked
    centre: float
    spread: float
    noise: float

    @classmethod
    def of(cls, family: Linked, data: Batch) -> Self:
        """Scaled to the data."""
        family = family.started(data)
        own = family.link(data.y, data.effort)
        y = family.shrunk(data.y, data.effort, 0.5 / len(data))
        share = data.weights / data.weights.sum()
        centre = own.mean()
        for _ in range(_CONSTANT_STEPS):
            slopes = family.slopes(y, centre.expand_as(y), data.effort)
            gradient, curvature = (share @ part[:, 0] for part in slopes)
            centre = centre + _step(gradient, curvature)
        spread = float(own.std(correction=0).clamp(*_SPREAD))
        noise = 1 / (float(curvature.clamp(min=_LEAST_WEIGHT)) * spread**2)
        return cls(family, float(centre), spread, min(noise, len(data)))

    def targets(self, batch: Batch) -> Tensor:
        """``(n, 3)``: each value, its exposure, and the most that its log-likelihood can be."""
        f = self.family.link(batch.y, batch.effort)
        for _ in range(_OWN_STEPS):
            f = f + _step(*self.family.slopes(batch.y, f, batch.effort))
        return torch.cat([batch.y, batch.effort, self.family.kernel(batch.y, f, batch.effort)], 1)

    def losses(self, output: Tensor, targets: Tensor) -> Tensor:
        """``(n,)``: half the deviance, scaled to be like half the squared error of ``output``."""
        y, exposure, most = targets.unbind(1)
        f = self.centre + self.spread * output.to(y.dtype)
        return self.noise * (most - self.family.kernel(y, f, exposure))

    def working(self, batch: Batch, field: Tensor) -> Batch:
        """Fisher's working values and their weights, about a field ``(n,)``."""
        f = field[:, None]
        gradient = self.family.slopes(batch.y, f, batch.effort)[0]
        weights = self.family.slopes(batch.effort * self.family.inverse(f), f, batch.effort)[1]
        weights = weights.clamp(min=_LEAST_WEIGHT)
        return replace(batch, y=f + gradient / weights, weights=weights[:, 0], exposure=None)

    def most_noise(self, working: Batch, field: Tensor) -> float:
        """The largest share of held-out working residuals' variance that may be called noise.

        So few rows cannot show that the field's error is less, and a family without a dispersion knows its noise.
        """
        pearson = float((working.weights * (working.y[:, 0] - field) ** 2).mean())
        return min(1 - (len(field) + 1) ** -0.5, 1 / max(1 if self.family.free else pearson, 1))

    def parameters(self, held: Batch, field: Tensor, variance: Tensor) -> dict[str, float]:
        """The family's, for held-out rows and the field ``(n,)`` predicted there."""
        belief = Belief(field[:, None], variance[:, None], variance[:, None], held.effort)
        return best_parameters(self.family, self.family, held.y, belief).parameters


def _step(gradient: Tensor, curvature: Tensor) -> Tensor:
    return (gradient / curvature.clamp(min=1e-300)).clamp(-_LONGEST_STEP, _LONGEST_STEP)
