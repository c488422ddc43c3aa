"""The wild bootstrap: Algorithm 1 of Gu et al. (2025), with all replicates in one solve."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.processes import Processes
from sphere_dk.models.spline.penalised import Problem, Solution
from sphere_dk.models.spline.posterior import SplineMean, SplinePosterior
from sphere_dk.models.spline.sums import Accumulator

_ROOT = 5**0.5
# Resampled values held at a time.
_ENTRIES = 2_000_000
# The bias to allow, in root mean square, as a share of the standard error; and the factors tried for it.
_BIAS = 0.1
_FACTORS = (2, 4, 8, 16, 32, 64, 128)
# A residual and the local noise level count equally where a fitted value rests on about this many values.
_POOLING = 20
# Beyond this a residual is mostly rounding and the fit's own bias.
_LEVERAGE = 0.9


def multipliers(batch: Batch, replicates: int, seed: int, normal: bool = False) -> Tensor:
    """``(n, replicates)`` draws from Mammen's two-point law, which has moments 0, 1 and 1, or the normal law."""
    rows = torch.cat([batch.x, batch.y], 1)
    keys = shuffle_keys(rows, seed)
    digits = torch.stack([keys % 2**20, keys // 2**20 % 2**20], 1)  # exact in float32
    draws = torch.stack([shuffle_keys(digits, replicate) for replicate in range(replicates)], 1)
    uniform = draws.double() / 2**62
    if normal:
        return torch.special.ndtri(uniform.clamp(1e-15, 1 - 1e-15))
    low = uniform < (5 + _ROOT) / 10
    return (1 + _ROOT) / 2 - _ROOT * low.double()


def undersmoothing(solution: Solution) -> float:
    """The least power of two by which to divide the strength, so that bias is slight beside the standard error.

    Take the penalty as the field's prior, and let S be the hat matrix at the strength λ / u. Summed over
    the sites, the variance is tr S² and the expected squared bias (tr S - tr S²) / u, for unit noise.
    The difference of traces is the slope of tr S against log u, so the degrees of freedom give both.
    """
    freedom = solution.freedom
    for factor in _FACTORS:
        previous, freedom = freedom, Solution(solution.problem, solution.strength / factor).freedom
        slope = (freedom - previous) / math.log(2)
        if slope / factor <= _BIAS**2 * (freedom - slope):
            break
    return factor


def error_sizes(batch: Batch, fitted: SplinePosterior) -> Tensor:
    """``(n, 1)``: the size of each value's error, which its residual understates by its leverage.

    These are the leave-one-out residuals. Where leverage is high a fitted value rests on a few of them,
    and their squares are too noisy a variance for a normal interval, so they lean on the local noise level.
    """
    mean, variance, noise = fitted(batch.x, batch.covariates, errors=True)
    noise = noise / batch.weights[:, None]
    leverage = (variance / noise).clamp(max=_LEVERAGE)
    left_out = (batch.y - mean) / (1 - leverage)
    own = 1 / (1 + _POOLING * leverage)
    return torch.lerp(noise, left_out**2, own).sqrt()


def wild_bootstrap(
    solution: Solution,
    fitted: SplineMean,
    batches: Iterable[Batch],
    replicates: int,
    undersmooth: float | str,
    seed: int,
    processes: Processes,
) -> tuple[SplineMean, float]:
    """A fit of one map at the strength λ / ``undersmooth`` with its refits to resampled errors, and that factor.

    The algorithm measures variance and not bias, so its intervals hold only where the penalty is
    weaker than the one that minimises the error. With a number, the weaker fit's own residuals are
    resampled. With ``"auto"`` the errors come from the fit at λ, which has spent fewer of them, and are
    added to the data, so that the refits are centred on the weaker fit and not smoothed twice. Their
    multipliers are normal: where a few values make the fit, a two-point law has too short a tail for percentiles.
    """
    space = solution.problem.space
    factor = undersmoothing(solution) if isinstance(undersmooth, str) else undersmooth
    strength = solution.strength / factor
    pilot: SplineMean
    if isinstance(undersmooth, str):
        pilot = SplinePosterior.of(solution, fitted.centre, fitted.scale)  # not widened for gaps
    else:
        pilot = SplineMean.of(Solution(solution.problem, strength), fitted.centre, fitted.scale)
    accumulator = Accumulator(space.pieces)
    for batch in batches:
        for part in batch.split(max(_ENTRIES // replicates, 1)):
            if isinstance(pilot, SplinePosterior):
                draws = multipliers(part, replicates, seed, normal=True)
                resampled = part.y + draws * error_sizes(part, pilot)
            else:
                mean = pilot(part.x, part.covariates)[0]
                resampled = mean + multipliers(part, replicates, seed) * (part.y - mean)
            accumulator.add(replace(part, y=torch.cat([part.y, resampled], 1)))
    sums, centre, scale = accumulator.pool(processes).standardised()
    refits = Solution(Problem(space, sums, solution.problem.penalty), strength)
    return SplineMean.of(refits, centre, scale), float(factor)
