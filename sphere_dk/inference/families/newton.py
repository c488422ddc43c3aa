"""Newton's method for a linked family: a few Gaussian fits to working values, whose noise is known.

A value's slopes are averaged over the field's present uncertainty. The fixed point is then the Gaussian
variational posterior (Opper and Archambeau 2009), which is Laplace's where that uncertainty is small. Unlike Laplace's,
its evidence has the same gradient in the prior's parameters as the working values' own, so a model may choose its
smoothness as for Gaussian data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families.family import Belief
from sphere_dk.inference.families.linked import Linked

# A fit's mean and variance ``(n, 1)`` at some rows, on the link's scale.
Field = Callable[[Batch], tuple[Tensor, Tensor]]

# Steps end once the field moves by less than this share of its standard error, and the parameters' logarithms likewise.
_STEPS = (3, 16)
_SETTLED = 0.08
# A working value has at least this weight, and at least enough to lie within this of the field.
_LEAST_WEIGHT = 1e-9
_FARTHEST = 1e4
# A step is taken again, with working values this near, if it moves most of the field farther.
_CAUTIOUS = 3.0
# The field is followed to this far beyond what the values themselves suggest.
_BEYOND = 12.0
# Rows that choose the dispersion.
_DISPERSION_ROWS = 4000
# A row holds at most this share of what is known of the field at its own site.
_OWN = 0.999


@dataclass(frozen=True)
class Working:
    """Turns rows into working values with weights; the noise's variance is one over the weight.

    Attributes:
        step: How many fits came before.
        family: With its present parameters.
        data: The rows that choose those.
        field: The last fit, or None before the first.
        shrinkage: For ``Linked.shrunk``.
        limits: Of the field.
        reach: How far from the field a working value may lie.
    """

    step: int
    family: Linked
    data: Batch
    field: Field | None
    shrinkage: float
    limits: tuple[float, float]
    _known: tuple[Tensor, Tensor] | None = None
    reach: float = _FARTHEST

    @cached_property
    def sample(self) -> Batch:
        """The working values of ``data``."""
        return self._made(self.data, self._known)

    def __call__(self, batch: Batch) -> Batch:
        return (
            self.sample
            if batch is self.data
            else self._made(batch, self.field(batch) if self.field else None)
        )

    def _made(self, batch: Batch, known: tuple[Tensor, Tensor] | None) -> Batch:
        exposure = batch.effort
        own = self.family.link(batch.y, exposure)
        if known is None:
            return replace(
                batch, y=own, weights=batch.weights * self._first_weights(batch, own), exposure=None
            )
        mean = torch.where(known[0].isnan(), own, known[0]).clamp(*self.limits)
        y = self.family.shrunk(batch.y, exposure, self.shrinkage)
        gradient, weights = self.family.mean_slopes(y, mean, known[1].nan_to_num(), exposure)
        weights = torch.maximum(weights, gradient.abs() / self.reach).clamp(min=_LEAST_WEIGHT)
        return replace(
            batch, y=mean + gradient / weights, weights=batch.weights * weights[:, 0], exposure=None
        )

    def _first_weights(self, batch: Batch, own: Tensor) -> Tensor:
        return self.family.slopes(batch.y, own, batch.effort)[1][:, 0].clamp(min=_LEAST_WEIGHT)


def newton(
    family: Linked, data: Batch, count: int, fit: Callable[[Working], Field], fixed: bool = False
) -> Working:
    """Steps until the field settles; the model keeps its last fit.

    Args:
        family: Its parameters are chosen by the rows' left-out probability.
        data: The rows, or a sample of them that is the same on every process.
        count: Of all the rows.
        fit: Fits the working values, and may move its own smoothness as it does.
        fixed: Whether the family's parameters are known already.

    Returns:
        What a further step would be given, with the family that suits the last fit.
    """
    family = start = family if fixed else family.started(data)
    low, high = (float(end) for end in family.link(data.y, data.effort).aminmax())
    # Half a value for each linear term, spread over the rows (Clogg et al. 1991).
    shrinkage = (1 + data.covariates.shape[1]) / (2 * count)
    working = Working(0, family, data, None, shrinkage, (low - _BEYOND, high + _BEYOND))
    for step in range(1, _STEPS[1] + 1):
        field = fit(working)
        mean, variance = field(data)
        if (
            working._known
            and working.reach > _CAUTIOUS
            and (mean - working._known[0]).abs().nanmedian() > _CAUTIOUS
        ):
            working = replace(working, step=step, reach=_CAUTIOUS)
            continue
        unseen = _left_out(working.sample, mean, variance, data.effort)
        if (
            step == 1
        ):  # all its errors count as noise, or a rough first guess would take the dispersion's place
            unseen = unseen._replace(variance=0 * variance)
        family = family if fixed else best_parameters(family, start, data.y, unseen)
        change = math.inf
        if working._known is not None:
            moved = float(((mean - working._known[0]) ** 2 / variance.clamp(min=1e-12)).nanmean().sqrt())
            ratios = [family.parameters[name] / working.family.parameters[name] for name in family.free]
            change = max(moved, *(abs(math.log(ratio)) for ratio in ratios), 0)
        working = replace(working, step=step, family=family, field=field, _known=(mean, variance))
        if step >= _STEPS[0] and change < _SETTLED:
            break
    return working


def best_parameters(family: Linked, start: Linked, y: Tensor, belief: Belief) -> Linked:
    """The family that makes values likeliest under a ``belief`` that has not seen them; ``start`` sets the limits."""
    if not family.free or not y.diff(dim=0).any():
        return family
    rows = belief.mean[:, 0].isfinite().nonzero()[:, 0]
    rows = rows[:: math.ceil(max(len(rows), 1) / _DISPERSION_ROWS)]
    y = y[rows]
    belief = Belief(*(part[rows] for part in belief[:4]))

    def changed(logs: np.ndarray) -> Linked:
        return family.with_parameters(**dict(zip(family.free, np.exp(logs).tolist(), strict=True)))

    def loss(logs: np.ndarray) -> float:
        return -float(changed(logs).log_prob(belief, y).nan_to_num(-1e3, neginf=-1e3).mean())

    bounds = [np.log(start.parameters[name] * np.array(ends)) for name, ends in family.free.items()]
    logs = np.log([family.parameters[name] for name in family.free])
    options = {"maxiter": 6, "gtol": 1e-3, "eps": 1e-5}
    return changed(minimize(loss, logs, method="L-BFGS-B", bounds=bounds, options=options).x)


def _left_out(working: Batch, mean: Tensor, variance: Tensor, exposure: Tensor) -> Belief:
    """What the other rows say of the field at each."""
    own = (working.weights[:, None] * variance).clamp(max=_OWN)
    # Where a row holds nearly all, an approximate fit's small errors would throw the others' mean far out.
    others = (mean + (mean - working.y) * own / (1 - own)).clamp(
        *mean.nan_to_num(float(mean.nanmean())).aminmax()
    )
    return Belief(others, variance / (1 - own), variance, exposure)
