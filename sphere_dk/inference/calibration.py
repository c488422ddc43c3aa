"""From standard errors to intervals: the shape of the errors' distribution."""

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch

# The levels at which standardised errors are tabulated: normal scores from 0 to 4.
_SCORES = 41
# Errors needed beyond a level for its empirical quantile to count as much as the normal one.
_TAIL_COUNT = 10


def error_quantiles(errors: Tensor) -> Tensor:
    """A table for :func:`multiplier`, from held-out errors divided by their predicted deviation.

    Where few errors lie beyond a level, the table goes over to the normal law.
    """
    scores = torch.linspace(0, 4, _SCORES, dtype=torch.float64, device=errors.device)
    errors = errors[errors.isfinite()].abs().double()
    if not len(errors) or errors.max() == 0:
        return scores
    levels = torch.erf(scores / 2**0.5)
    beyond = len(errors) * (1 - levels)
    seen = errors.sort().values[(levels * len(errors)).long().clamp(max=len(errors) - 1)]
    trust = beyond / (beyond + _TAIL_COUNT)
    # The normal law that takes over has the scale of the last level that the errors pin down.
    known = int((beyond > 4 * _TAIL_COUNT).sum()) - 1
    scale = seen[known] / scores[known] if known >= _SCORES // 4 else 1
    return (trust * seen + (1 - trust) * scale * scores).cummax(0).values


def leave_one_out_errors(batch: Batch, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """``(n, m)``: for rows that a linear smoother fitted, their errors if left out, in predicted deviations."""
    return (batch.y - mean) / (noise / batch.weights[:, None] - variance).sqrt()


def check_level(level: float) -> None:
    """Refuse a level that is no probability."""
    if isinstance(level, bool) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def multiplier(level: float, table: Tensor | None = None) -> float:
    """The half-width, in standard deviations, of an interval at ``level``: normal, or from a table."""
    check_level(level)
    score = 2**0.5 * float(torch.erfinv(torch.tensor(level, dtype=torch.float64, device="cpu")))
    if table is None:
        return score
    place = score * (len(table) - 1) / 4
    if place >= len(table) - 1:
        return float(table[-1]) * score / 4
    return float(torch.lerp(table[int(place)], table[int(place) + 1], place % 1))
