"""Choosing the prior where the noise is known, by the marginal likelihood.

The prior is a Matérn field whose range is fitted too, and is at most the data's width. So the variance in a gap
stays near the field's own, as it must before it is put through an exponential, and no tension is needed.
The field's standard deviation has the improper prior p(σ) = σ, which keeps it from 0 (Chung et al. 2013).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from sphere_dk.linalg.cholesky import NotPositiveDefinite, SparseCholesky
from sphere_dk.models.spline.criteria import best_strength
from sphere_dk.models.spline.penalised import Problem, Solution
from sphere_dk.models.spline.smoothness import ORDERS, RESOLVED, Prior, typical_strength, updated
from sphere_dk.models.spline.sums import Sums
from sphere_dk.splines.space import SplineSpace

# The ranges tried, as multiples of the data's extent.
_RANGES = tuple(3 / 2**halvings for halvings in range(9))
_FIRST_RANGE = 2
# In -2 log likelihood: a gain that is not worth a factorisation, and the one that a higher order must make.
_FLAT = 0.2
_MARGIN = 2.0
# Unless the range is long, another order tries other ranges only if it is this near at the same one.
_NEAR = 5.0
# The share of a triangle's departure from the typical strength that outlasts a step. With all of it,
# the steps would end by following the noise.
_MEMORY = 0.5
# The most that one step changes the typical strength's logarithm by, and the most that it is lengthened by.
_STRIDE = 1.5
_GAIN = 10.0


def likeliest(space: SplineSpace, sums: Sums, start: Prior | None) -> Prior:
    """The order, range and one strength for all triangles, by a walk from those of ``start``."""
    extent = sums.extent(space.pieces)
    tried: dict[tuple[int, int], tuple[float, Prior]] = {}

    def decay(order: int, rung: int) -> float:
        return math.sqrt(8 * (order - 1)) / (_RANGES[rung] * extent)

    def score(order: int, rung: int) -> float:
        if order not in ORDERS or rung not in range(len(_RANGES)):
            return math.inf
        if (order, rung) not in tried:
            near = min(tried.values(), key=lambda pair: pair[0])[1] if tried else start
            prior = Prior(space.mesh, order, decay(order, rung), torch.ones_like(sums.count))
            tried[order, rung] = _scored(space, sums, prior, near)
        return tried[order, rung][0]

    def best_rung(order: int, rung: int) -> int:
        for step in (1, -1):
            while score(order, rung) > score(order, rung + step):
                rung += step
        return rung

    order = start.order if start else ORDERS[0]
    rung = round(math.log2(start.decay / decay(order, 0))) if start else _FIRST_RANGE
    rung = best_rung(order, min(max(rung, 0), len(_RANGES) - 1))
    for step in (1, -1):
        while order + step in ORDERS and (
            rung < _FIRST_RANGE or score(order + step, rung) < score(order, rung) + _NEAR
        ):
            if score(order + step, other := best_rung(order + step, rung)) >= score(order, rung):
                break
            order, rung = order + step, other
    return tried[order, rung][1] if score(order, rung) < math.inf or not start else start


class Pace(NamedTuple):
    """The last step of the typical strength's logarithm: the fixed point's own, and the factor put on it."""

    pull: float = 0.0
    gain: float = 2.0


def moved(prior: Prior, solution: Solution, pace: Pace) -> tuple[Prior, Pace]:
    """One step of the fixed point, for the typical strength and for each triangle's departure from it.

    Where each value says little the plain steps creep, so they are lengthened as in the secant method.
    """
    sums = solution.problem.sums
    pull = math.log(max(solution.freedom - len(solution.slopes), 1e-3) / (float(solution.energy.sum()) + 1))
    gain = pace.gain / max(1 - pull / pace.pull, 0.5) if pace.pull else pace.gain
    gain = min(max(gain, 1.0), _GAIN)
    typical = typical_strength(prior.strengths, sums)
    local = updated(prior, solution) / (prior.strengths / typical) ** (1 - _MEMORY)
    typical *= math.exp(min(max(gain * pull, -_STRIDE), _STRIDE))
    return replace(prior, strengths=local * typical / typical_strength(local, sums)), Pace(pull, gain)


def _scored(space: SplineSpace, sums: Sums, prior: Prior, near: Prior | None) -> tuple[float, Prior]:
    """-2 log of the evidence for a prior of unit strength at its best strength, and the prior at that."""
    problem = Problem(space, sums, prior.penalty(space), known=True)
    variance = _variance(prior, 1.0)
    start = variance / (_variance(near, typical_strength(near.strengths, sums)) if near else 1.0)

    def deviance(solution: Solution) -> float:
        return solution.reml(space.dimension) + math.log(solution.strength / variance)

    try:
        logdet = float(SparseCholesky(space.plan, 0 * problem.gram, problem.roughness, 1.0).checked().logdet)
    except NotPositiveDefinite:  # the range spans too many triangles for float64
        return math.inf, replace(prior, strengths=prior.strengths * start)
    solution = best_strength(problem, deviance, start, _FLAT)
    score = deviance(solution) - logdet + _MARGIN * prior.order
    if prior.order > ORDERS[0] and solution.freedom > RESOLVED * space.dimension:
        score = math.inf
    return score, replace(prior, strengths=prior.strengths * solution.strength)


def _variance(prior: Prior, strength: float) -> float:
    """Of the Matérn field in the plane."""
    return 1 / (4 * math.pi * (prior.order - 1) * prior.decay ** (2 * prior.order - 2) * strength)
