"""Padded batches of sets of points: which rows count, and how to pick among them."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from sphere_dk.geometry.sites import nearest

# Longer than any chord of the unit sphere.
_AWAY = 3.0


def without_void(x: Tensor) -> tuple[Tensor, Tensor]:
    """The points, with a real one in place of any NaN or zero vector; and ``(..., n, 1)``, which those are."""
    void = ~x.isfinite().all(-1, keepdim=True)
    if x.shape[-1] > 2:
        void = void | (x == 0).all(-1, keepdim=True)
    return torch.where(void, x.shape[-1] ** -0.5, x), void


def present(x: Tensor, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Points, values and weights ``(..., n, 1)``, where a row that lacks any of them has weight 0 and no NaN."""
    x, void = without_void(x)
    for missing in (w.isnan(), void, y.isnan().any(-1, keepdim=True)):
        if _may_hold(missing & (w != 0)):  # otherwise sets that share their weights go on sharing them
            w = torch.where(missing, 0, w)
    return x, torch.where((w == 0) & ~y.isfinite(), 0, y), w


def nearest_present(x: Tensor, x_new: Tensor, w: Tensor, count: int) -> Tensor:
    """As :func:`nearest`, but rows of weight 0 come last: a fourth coordinate puts them far away."""
    x, away = torch.broadcast_tensors(x, (w == 0).to(x) * _AWAY)
    return nearest(torch.cat([x, away[..., :1]], -1), nn.functional.pad(x_new, (0, 1)), count)


def rows(table: Tensor, index: Tensor) -> Tensor:
    """Rows ``index (..., m, k)`` of ``table (..., n, c)``, broadcasting the leading dimensions."""
    shape = torch.broadcast_shapes(table.shape[:-2], index.shape[:-2])
    flat = index.flatten(-2)[..., None].expand(*shape, -1, table.shape[-1])
    return table.expand(*shape, -1, -1).gather(-2, flat).unflatten(-2, index.shape[-2:])


def runs(parts: Sequence[Tensor], entries: int, each: int) -> list[tuple[Tensor, ...]]:
    """Tables ``(..., m, c)``, cut alike into runs of so many ``entries`` at ``each`` to a row; whole if traced."""
    if torch.compiler.is_compiling():
        return [tuple(parts)]
    return list(zip(*(part.split(max(entries // max(each, 1), 1), -2) for part in parts), strict=True))


def _may_hold(mask: Tensor) -> bool:
    """Whether any entry is true, or that cannot be known."""
    if not torch.compiler.is_compiling():
        with suppress(RuntimeError):  # under vmap
            return bool(mask.any())
    return True
