"""Errors inside gaps in the data, measured by cutting such gaps.

A covariance fitted to near neighbours says little about longer distances, where a smooth one is too sure.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Gaps of each size, the sites predicted in each, and the sizes, in sites. None exceeds this share of the data.
_GAPS = 150
_TARGETS = 4
_SIZES = (12, 48, 200, 800, 3200)
_LARGEST = 0.02
# Errors behind each entry of the table, and the level at which they are compared.
_ERRORS = 400
_LEVEL = 0.95
# A point counts as in a gap once it is less well known than this share of the sites, each left out alone.
_USUAL = 0.9


def cut_gaps(x: Tensor, neighbours: int, nearest: Callable[[Tensor, int], Tensor]) -> tuple[Tensor, Tensor]:
    """Rows ``(t,)`` inside round gaps, and the rows ``(t, neighbours)`` nearest each outside its gap.

    ``x`` holds the sites in random order, and ``nearest`` gives the rows around a point, nearest first.
    """
    rows = [x.new_zeros(0, dtype=torch.long)]
    near = [x.new_zeros(0, neighbours, dtype=torch.long)]
    for size in _SIZES:
        rim = 2 * neighbours + int(16 * size**0.5)  # about four sites deep
        if size > _LARGEST * len(x) or size + rim > len(x):
            break
        inside, outside = nearest(x[:_GAPS], size + rim).tensor_split([size], 1)
        targets = inside[:, size // (2 * _TARGETS) :: size // _TARGETS]
        closest = torch.cdist(x[targets], x[outside]).topk(neighbours, largest=False).indices
        rows.append(targets.flatten())
        near.append(outside.gather(1, closest.flatten(1)).view(-1, neighbours))
    return torch.cat(rows), torch.cat(near)


def widening_table(
    unexplained: Tensor, errors: Tensor, usual_unexplained: Tensor, usual_errors: Tensor
) -> Tensor:
    """``(2, k)``: logarithms of the unexplained share of variance, and the factor that a deviation needs there.

    Args:
        unexplained: ``(t,)``: that share for points in gaps.
        errors: ``(t, m)``: their errors, in predicted deviations.
        usual_unexplained: As ``unexplained``, for sites left out one at a time.
        usual_errors: Their errors, by which intervals are already calibrated.
    """
    start = usual_unexplained.quantile(_USUAL).clamp(min=1e-300)
    usual = _reach(usual_errors)
    order = unexplained.argsort()[int((unexplained <= start).sum()) :]
    table = [torch.stack([start.log(), torch.ones_like(start)])]
    for rows in order.tensor_split(len(order) // _ERRORS) if len(order) >= _ERRORS else ():
        factor = (_reach(errors[rows]) / usual).nan_to_num(1, 1).clamp(min=1)
        table.append(torch.stack([unexplained[rows].median().log(), factor]))
    return torch.stack(table, 1)


def widening(table: Tensor, unexplained: Tensor) -> Tensor:
    """The table's factor, interpolated at each of ``unexplained``."""
    knots, factors = table
    at = unexplained.clamp(min=1e-300).log().clamp(knots[0], knots[-1])
    above = torch.bucketize(at, knots.contiguous())
    below = (above - 1).clamp(min=0)
    share = (at - knots[below]) / (knots[above] - knots[below]).clamp(min=1e-300)
    return torch.lerp(factors[below], factors[above], share)


def _reach(errors: Tensor) -> Tensor:
    sizes = errors.abs().flatten()
    return sizes.kthvalue(max(int(_LEVEL * len(sizes)), 1)).values
