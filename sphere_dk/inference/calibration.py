"""From standard errors to intervals: the shape of the errors' distribution."""

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch

# The levels at which standardised errors are tabulated: normal scores from 0 to 4.
_SCORES = 41
# Errors needed beyond a level for its empirical quantile to count as much as the normal one.
_TAIL_COUNT = 10
# A gap begins at the depth that this share of the values do not exceed, when each is held out alone.
GAP_START = 0.9
# Errors behind each entry of a table of widening.
_GAP_ERRORS = 300
# The share of them that a 95% interval must hold: they come from few holes, so are luckier than they seem.
_GAP_LEVEL = 0.96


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


def normal_scores(errors: Tensor, table: Tensor | None) -> Tensor:
    """The inverse of :func:`multiplier`: for standardised errors, the normal scores that have their chances."""
    if table is None:
        return errors
    table, size = table.to(errors), errors.abs()
    above = torch.bucketize(size.detach().contiguous(), table).clamp(1, len(table) - 1)
    share = ((size - table[above - 1]) / (table[above] - table[above - 1]).clamp(min=1e-300)).clamp(0, 1)
    return (
        errors.sign()
        * 4
        * torch.where(size > table[-1], size / table[-1], (above - 1 + share) / (len(table) - 1))
    )


def widening_table(depth: Tensor, errors: Tensor, start: Tensor, usual: float) -> Tensor:
    """``(2, k)`` for :func:`by_depth`: the factor that a deviation needs, by how deep a point lies in a gap.

    Args:
        depth: ``(t,)``: any positive measure of that, for points held out in gaps.
        errors: ``(t, m)``: their errors, in predicted deviations.
        start: The depth up to which intervals are calibrated already, and the factor is 1.
        usual: The half-width of a 95% interval there, in deviations.
    """
    order = depth.argsort()[int((depth <= start).sum()) :]
    table = [torch.stack([start.clamp(min=1e-300).log(), torch.ones_like(start)])]
    for rows in order.tensor_split(len(order) // _GAP_ERRORS) if len(order) >= _GAP_ERRORS else ():
        factor = (errors[rows].abs().quantile(_GAP_LEVEL) / usual).nan_to_num(1, 1)
        factor = factor.clamp(min=table[-1][1])  # the deepest holes are too few to show that it falls
        table.append(torch.stack([depth[rows].median().log(), factor]))
    return torch.stack(table, 1)


def by_depth(table: Tensor, depth: Tensor) -> Tensor:
    """``(r, n)``: the last rows of ``table (1 + r, k)``, whose first holds log depths, interpolated at ``depth``."""
    knots = table[0].contiguous()
    at = depth.clamp(min=1e-300).log().clamp(knots[0], knots[-1])
    above = torch.bucketize(at.detach(), knots).clamp(max=len(knots) - 1)
    below = (above - 1).clamp(min=0)
    share = (at - knots[below]) / (knots[above] - knots[below]).clamp(min=1e-300)
    return torch.lerp(table[1:, below], table[1:, above], share)
