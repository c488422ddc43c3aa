"""Families whose field lives on a link's scale, and is integrated out by quadrature."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import check_level, multiplier
from sphere_dk.inference.families.family import Belief, Family, Fault

# Gauss-Hermite nodes for a probability or a mean, and for the slopes of a Newton step.
_NODES = 20
_SLOPE_NODES = 7
# Steps to the mode of the integrand, where its nodes are centred, and the longest of them.
_MODE_STEPS = 10
_LONGEST_STEP = 2.0
# Slopes are averaged over at most this variance; with more, the steps would oscillate.
_WIDEST = 2.5
# A distribution is tabulated at these many values, from and to these many deviations' arcsinh.
_TABLE = (128, -4.2, 3.0)
# Halvings that find a threshold on the link's scale.
_HALVINGS = 50
# Rows tabulated at a time.
_ROWS = 250
# Beyond this on the link's scale nothing changes, and exponentials stay finite.
FARTHEST = 300.0


class Linked(Family):
    """A log-concave likelihood. A subclass gives ``kernel``, ``constant`` and ``slopes``; the link is the log."""

    takes_exposure = True
    discrete: ClassVar[bool] = False
    # The range of each parameter that is fitted, as a factor on what :meth:`started` gives.
    free: ClassVar[dict[str, tuple[float, float]]] = {}

    def started(self, batch: Batch) -> Self:
        """With parameters to start a fit from."""
        return self

    def inverse(self, f: Tensor) -> Tensor:
        """The mean for unit exposure."""
        return f.clamp(max=FARTHEST).exp()

    def link(self, y: Tensor, exposure: Tensor) -> Tensor:
        """The field that a value suggests: finite for any value."""
        return ((y + self._pad()) / exposure).log()

    def kernel(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:
        """The terms of the log-likelihood that depend on the field."""
        raise NotImplementedError

    def constant(self, y: Tensor, exposure: Tensor) -> Tensor:
        """Its other terms."""
        raise NotImplementedError

    def slopes(self, y: Tensor, f: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        """Its derivative in the field, and minus its second."""
        raise NotImplementedError

    def shrunk(self, y: Tensor, exposure: Tensor, amount: float) -> Tensor:
        """Values moved off the edge of their range by a small ``amount``, so that every fit is finite."""
        return y + 2 * amount * self._pad()

    def mean_slopes(
        self, y: Tensor, mean: Tensor, variance: Tensor, exposure: Tensor
    ) -> tuple[Tensor, Tensor]:
        """:meth:`slopes`, averaged over a normal field."""
        nodes, weights = hermite(_SLOPE_NODES, y.device)
        f = mean[..., None] + variance.clamp(max=_WIDEST).sqrt()[..., None] * nodes
        gradient, curvature = self.slopes(y[..., None], f, exposure[..., None])
        return gradient @ weights, curvature @ weights

    def moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        if type(self).inverse is Linked.inverse:  # the log-normal's are known
            mean = self.inverse(belief.mean + belief.variance / 2)
            return mean, mean * belief.variance.clamp(max=FARTHEST).expm1().sqrt()
        nodes, weights = hermite(2 * _NODES, belief.mean.device)
        values = self.inverse(belief.mean[..., None] + belief.variance.sqrt()[..., None] * nodes)
        mean = (values @ weights).clamp(0, 1)
        return mean, ((values - mean[..., None]).square() @ weights).sqrt()

    def field_interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        half = multiplier(level) * belief.variance.sqrt()
        return self.inverse(belief.mean - half), self.inverse(belief.mean + half)

    def log_prob(self, belief: Belief, y: Tensor) -> Tensor:
        mean = belief.mean
        exposure = belief.exposure
        precision = 1 / belief.variance.clamp(min=1e-20)
        f = self.link(y, exposure.clamp(min=1e-300))
        curvature = self.slopes(y, f, exposure)[1]
        f = torch.lerp(mean.expand_as(f), f, curvature / (curvature + precision))
        for _ in range(_MODE_STEPS):
            gradient, curvature = self.slopes(y, f, exposure)
            f = f + ((gradient - precision * (f - mean)) / (curvature + precision)).clamp(
                -_LONGEST_STEP, _LONGEST_STEP
            )
        nodes, weights = hermite(_NODES, y.device)
        width = (curvature + precision).rsqrt()
        f = f[..., None] + width[..., None] * nodes
        prior = -precision[..., None] / 2 * (f - mean[..., None]) ** 2
        terms = self.kernel(y[..., None], f, exposure[..., None]) + prior + (nodes**2 / 2 + weights.log())
        return terms.logsumexp(-1) + (width * precision.sqrt()).log() + self.constant(y, exposure)

    def interval(self, belief: Belief, level: float) -> tuple[Tensor, Tensor]:
        check_level(level)

        def bounds(values: Tensor, chances: Tensor, rows: slice) -> Tensor:
            levels = values.new_tensor([1 - level, 1 + level]).expand(len(values), 2) / 2
            found = _interpolated(chances, values, levels)
            return (found - 1e-9).ceil() + 0.0 if self.discrete else found

        lower, upper = self._from_tables(belief, bounds).split(1, 1)
        return lower, upper

    def below(self, belief: Belief, y: Tensor) -> tuple[Tensor, Tensor]:
        def chances(values: Tensor, table: Tensor, rows: slice) -> Tensor:
            at = y[rows]
            ends = torch.cat([at.ceil() - 1, at.floor()], 1) if self.discrete else at.expand(-1, 2)
            possible = torch.cat([at > 0, at >= 0], 1)
            return _interpolated(values, table, ends, right=True) * possible

        less, at_most = self._from_tables(belief, chances).split(1, 1)
        return less, at_most

    def field_above(self, belief: Belief, limit: Tensor) -> Tensor:
        # By halving, since not every inverse has a link in closed form.
        f = torch.zeros_like(limit)
        for halving in range(1, _HALVINGS):
            f = f + (1 - 2 * (self.inverse(f) > limit).double()) * (FARTHEST / 2**halving)
        return super().field_above(belief, f + 0 * limit)

    def drawn(self, belief: Belief, errors: Tensor) -> Tensor:
        return self.inverse(super().drawn(belief, errors))

    def with_parameters(self, **changes: float) -> Self:
        """The same, with some parameters changed."""
        return replace(self, parameters=self.parameters | changes)

    def _pad(self) -> float:
        """Half of the usual least positive value."""
        return 0.5

    def _value(self, f: Tensor, exposure: Tensor) -> Tensor:
        """The inverse of :meth:`link`, or nearly, within the values' range."""
        y = exposure * self.inverse(f)
        return (y - 0.5).round().clamp(min=0) if self.discrete else y

    def _faults(self, y: Tensor, exposure: Tensor) -> Iterator[Fault]:
        yield exposure < 0, "a negative exposure", "Correct it, or set it to NaN to drop the row"
        yield y < 0, "a negative value", "Use family=gaussian, or missing= if that is a code"
        yield (exposure == 0) & (y > 0), "a value without exposure", "Correct the exposure, or drop the row"

    def _from_tables(self, belief: Belief, compute: Callable[[Tensor, Tensor, slice], Tensor]) -> Tensor:
        """``(n, 2)``: from rising values and the chance of at most each, by summing the predictive law."""
        results = [belief.mean.new_empty(0, 2)]
        steps = torch.linspace(*_TABLE[1:], _TABLE[0], dtype=torch.float64, device=belief.mean.device).sinh()
        for start in range(0, len(belief.mean), _ROWS):
            rows = slice(start, start + _ROWS)
            part = Belief(*(each[rows].detach().nan_to_num(1) for each in belief[:4]))
            exposure = part.exposure.clamp(min=1e-300)
            usual = exposure * self.inverse(part.mean)
            spread = part.variance + 1 / (self.slopes(usual, part.mean, exposure)[1] + 0.5)
            f = (self.link(usual, exposure) + spread.sqrt() * steps).clamp(-FARTHEST, FARTHEST)
            values = torch.nn.functional.pad(self._value(f, exposure), (1, 0))
            law = self.log_prob(part._replace(exposure=exposure), values).exp().nan_to_num()
            if self.discrete:  # between values that are not neighbours, the law is taken as straight
                masses = values.diff() * (law[:, 1:] + law[:, :-1]) / 2 + law.diff() / 2
            else:
                per_log = (law * values)[:, 1:]
                masses = torch.nn.functional.pad(f.diff() * (per_log[:, 1:] + per_log[:, :-1]) / 2, (1, 0))
            zero = law[:, :1]
            masses = masses.clamp(min=0).cumsum(1)
            chances = torch.cat([zero, zero + (1 - zero) * masses / masses[:, -1:].clamp(min=1e-300)], 1)
            results.append(compute(values, chances, rows) + 0 * belief.mean[rows].detach())
        return torch.cat(results)


@cache
def hermite(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights for a mean over the standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    with torch.inference_mode(False):
        return torch.from_numpy(nodes).to(device), torch.from_numpy(weights / math.sqrt(2 * math.pi)).to(
            device
        )


def _interpolated(knots: Tensor, table: Tensor, at: Tensor, right: bool = False) -> Tensor:
    """Row by row, the ``table`` where the rising ``knots`` equal ``at``; level beyond their ends."""
    above = torch.searchsorted(knots.contiguous(), at.contiguous(), right=right).clamp(1, knots.shape[1] - 1)
    low, high = knots.gather(1, above - 1), knots.gather(1, above)
    share = ((at - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
    return torch.lerp(table.gather(1, above - 1), table.gather(1, above), share)
