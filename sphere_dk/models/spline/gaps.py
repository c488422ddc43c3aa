"""Tension where there are no data, and standard errors to match, both settled in holes cut from the data.

A plate carries the slope at a gap's rim far into the gap. A membrane, with the energy
∫ ‖∇s‖² + (s / extent)², has no peak of its own and sinks to the mean. So triangles without data pay that
energy too, times tension × noise / the data's variance. In the plane that tension has no unit of length.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import error_quantiles, leave_one_out_errors, multiplier, widening_table
from sphere_dk.inference.validation import cut_holes
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.spline.noise import pooled
from sphere_dk.models.spline.penalised import Problem, Solution
from sphere_dk.models.spline.posterior import SplinePosterior
from sphere_dk.models.spline.sums import Sums
from sphere_dk.splines.space import SplineSpace

# A membrane's variance is ln(longest wave / shortest) / (2π tension) times the data's, so at 1 the two
# are about equal. Less is not tried: holes are smaller than the gaps in which it would overshoot.
_TENSIONS = (1.0, 4.0, 16.0)
# This share of the fitted rows, if left out, lie no deeper than where the widening starts.
_SHALLOW = 0.75


@dataclass(frozen=True)
class Gaps:
    """What a fit does away from its data.

    Attributes:
        tension: The weight of the membrane; 0 if every triangle has data.
        widening: ``(2, k)``: the factor on the standard error, by the posterior variance for unit noise.
    """

    tension: float = 0.0
    widening: Tensor | None = None


def tighten(
    problem: Problem, noise: float, sample: Batch, centre: Tensor, scale: Tensor, errors: bool
) -> Gaps:
    """Add tension to a problem's penalty, in place.

    Args:
        problem: For standardised sums.
        noise: Its noise variance.
        sample: Some of its rows, in the data's units.
        centre: What the sums were standardised by.
        scale: Likewise.
        errors: Whether the widening is wanted.
    """
    space = problem.space
    sums = problem.sums
    if sums.count.all():
        return Gaps()
    membrane = space.pieces.energy(noise * sums.count.new_tensor([sums.extent(space.pieces) ** -2, 1]))
    sample = sample[shuffle_keys(sample.x).argsort()]  # ties between neighbours must not follow the batches
    cell = space.pieces.locate(sample.x)[0].clamp(min=0)
    votes = (cut_holes(sample.x, seed=0) >= 0).to(sums.count) - 0.5
    held = segment_sum(votes, cell, len(sums.count)) > 0
    gaps = Gaps(_TENSIONS[0])
    if held.any():
        tension, solution = _best_in_holes(problem, membrane, held)
        gaps = Gaps(tension)
        if errors:
            posterior = SplinePosterior.of(solution, centre, scale)
            gaps = Gaps(tension, _extended(_widening(posterior, sample, held[cell]), tension, noise))
        del solution
    problem.stiffen(membrane.mul_(gaps.tension * _emptiness(space, sums)))
    return gaps


def _emptiness(space: SplineSpace, sums: Sums) -> Tensor:
    """``(T, 1, 1)``: 0 with data, 1 inside a gap, and little for a triangle that is empty by chance."""
    empty = (sums.count == 0).to(sums.count)
    return (empty * pooled(space.mesh, empty) / pooled(space.mesh, torch.ones_like(empty)))[:, None, None]


def _best_in_holes(problem: Problem, membrane: Tensor, held: Tensor) -> tuple[float, Solution]:
    """The tension that best predicts the ``held`` triangles from the others, and that fit."""
    space = problem.space
    rest = problem.sums.without(held)
    trial = Problem(space, rest, membrane * _emptiness(space, rest))
    trial.gram += problem.roughness  # so that the strength is the membrane's alone

    def fitted(tension: float) -> tuple[float, Solution]:
        solution = Solution(trial, tension)
        squares = problem.sums.squared_error(space.pieces, solution.coefficients, solution.slopes)
        return float(squares[held].sum()), solution

    low, middle, high = _TENSIONS
    least, usual = fitted(middle)
    for tension in (low, high):
        error, solution = fitted(tension)
        if error <= least:
            return tension, solution
        del solution
    return middle, usual


def _widening(posterior: SplinePosterior, sample: Batch, held: Tensor) -> Tensor:
    """The table of :class:`Gaps`, from a fit that did not see the ``held`` rows."""
    mean, variance, noise = posterior(sample.x, sample.covariates, errors=True)
    depth = variance[:, 0] / noise[:, 0]
    usual = multiplier(0.95, error_quantiles(leave_one_out_errors(sample, mean, variance, noise)[~held]))
    left_out = depth / (1 - sample.weights * depth).clamp(min=torch.finfo(depth.dtype).eps)
    errors = (sample.y - mean) / (variance + noise / sample.weights[:, None]).sqrt()
    return widening_table(depth[held], errors[held], left_out[~held].nanquantile(_SHALLOW), usual)


def _extended(widening: Tensor, tension: float, noise: float) -> Tensor:
    """The table, carried past the deepest hole to where the membrane sets the variance.

    A high tension steadies the map but makes the field no better known, so there its effect is undone.
    """
    depth = -math.log(2 * math.pi * tension * noise)
    if depth <= widening[0, -1]:
        return widening
    factor = max(float(widening[1, -1]), math.sqrt(tension))
    return torch.cat([widening, widening.new_tensor([[depth], [factor]])], 1)
