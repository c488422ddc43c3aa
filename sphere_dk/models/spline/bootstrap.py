"""The wild bootstrap: Algorithm 1 of Gu et al. (2025), with all replicates in one solve."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.processes import Processes
from sphere_dk.models.spline.penalised import Problem, Solution
from sphere_dk.models.spline.posterior import SplineMean
from sphere_dk.models.spline.sums import Accumulator

_ROOT = 5**0.5
# Resampled values held at a time.
_ENTRIES = 2_000_000


def multipliers(batch: Batch, replicates: int, seed: int) -> Tensor:
    """``(n, replicates)`` draws from Mammen's two-point law, which has moments 0, 1 and 1."""
    rows = torch.cat([batch.x, batch.y], 1)
    keys = shuffle_keys(rows, seed)
    digits = torch.stack([keys % 2**20, keys // 2**20 % 2**20], 1)  # exact in float32
    draws = torch.stack([shuffle_keys(digits, replicate) for replicate in range(replicates)], 1)
    low = draws.double() / 2**62 < (5 + _ROOT) / 10
    return (1 + _ROOT) / 2 - _ROOT * low.double()


def wild_bootstrap(
    solution: Solution,
    fitted: SplineMean,
    batches: Iterable[Batch],
    replicates: int,
    undersmooth: float,
    seed: int,
    processes: Processes,
) -> SplineMean:
    """A fit of one map at the strength λ / ``undersmooth``, then its refits to resampled residuals.

    The algorithm measures variance and not bias, so its intervals hold only where the penalty is
    weaker than the one that minimises the error.
    """
    space = solution.problem.space
    strength = solution.strength / undersmooth
    fitted = SplineMean.of(Solution(solution.problem, strength), fitted.centre, fitted.scale)
    accumulator = Accumulator(space.pieces)
    for batch in batches:
        for part in batch.split(max(_ENTRIES // replicates, 1)):
            mean = fitted(part.x, part.covariates)[0]
            resampled = mean + multipliers(part, replicates, seed) * (part.y - mean)
            accumulator.add(replace(part, y=torch.cat([part.y, resampled], 1)))
    sums, centre, scale = accumulator.pool(processes).standardised()
    return SplineMean.of(Solution(Problem(space, sums, solution.problem.penalty), strength), centre, scale)
