"""Minimising a smooth score over a positive number, in as few evaluations as possible."""

import math
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

# First step and final resolution in the logarithm. Smoothing scores are flat near their minimum:
# a strength that is off by a third moves the error by a fraction of a percent.
_STEP = 1.2
_RESOLUTION = 0.3
_MAX_EVALUATIONS = 24


def minimise(
    evaluate: Callable[[float], tuple[float, Result]],
    start: float,
    low: float,
    high: float,
    flat: float = 0.0,
) -> Result:
    """The result with the least score among ``evaluate(value)``, for values from ``low`` to ``high``.

    Walks downhill from ``start`` in growing steps, then fits parabolas. It stops walking when a step
    gains less than ``flat``. Only the best result is kept, because results may be large.
    """
    bounds = math.log(low), math.log(high)
    scores: dict[float, float] = {}
    best: list[Result] = []
    at: float | None = min(max(math.log(start), bounds[0]), bounds[1])
    while at is not None and len(scores) < _MAX_EVALUATIONS:
        score, result = evaluate(math.exp(at))
        if not best or score < min(scores.values()):
            best = [result]
        del result
        scores[at] = score
        at = _next(scores, bounds, flat)
    return best[0]


def _next(scores: dict[float, float], bounds: tuple[float, float], flat: float) -> float | None:
    tried = sorted(scores)
    if len(tried) == 1:
        return tried[0] + (_STEP if tried[0] + _STEP <= bounds[1] else -_STEP)
    # Where every score is infinite, the matrix was singular: move toward more smoothing.
    index = min(reversed(range(len(tried))), key=lambda i: scores[tried[i]])
    here = tried[index]
    if index in (0, len(tried) - 1):
        behind = tried[1 if index == 0 else -2]
        if len(tried) > 2 and scores[behind] - scores[here] < flat:
            return None
        ahead = min(max(here + (here - behind) * (1 if len(tried) == 2 else 1.6), bounds[0]), bounds[1])
        return ahead if abs(ahead - here) > _RESOLUTION else None
    left = here - tried[index - 1]
    right = tried[index + 1] - here
    rise_left = scores[tried[index - 1]] - scores[here]
    rise_right = scores[tried[index + 1]] - scores[here]
    curvature = rise_left * right + rise_right * left
    if not 0 < curvature < math.inf:
        return None
    shift = (rise_left * right**2 - rise_right * left**2) / (2 * curvature)
    if abs(shift) < _RESOLUTION and max(left, right) > 2 * _STEP:  # too wide a parabola to trust
        return here + (right / 3 if right > left else -left / 3)
    return here + shift if abs(shift) >= _RESOLUTION else None
