"""The sites that a model holds out of its own fit, to choose its settings by."""

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.geometry.sites import nearest

# The usual share of sites held out. More validation sites than the most decide nothing better.
VALIDATION = 0.15
_MOST_HELD = 10_000
# Sites in a hole of each size; the share of the data that each size takes, in at most this many holes.
_HOLE_SIZES = (8, 32, 128, 512, 2048)
_HOLE_SHARE = 0.05
_MOST_HOLES = 100
# A row's chance of being scored falls with this power of its hole's size.
_HOLE_DISCOUNT = 0.25


def site_keys(x: Tensor, seed: int) -> Tensor:
    """``(n,)`` random integers that depend on the site alone, so its repeats are held out together."""
    fine = (x * 1e4).frac_().float()  # float32 alone would merge near sites
    return shuffle_keys(torch.cat([x.float(), fine], 1), seed)


def validation_cut(keys: Tensor, share: float, most: int = _MOST_HELD) -> int:
    """Sites whose key is below this are held out."""
    keys = keys.unique()
    return int(keys[min(max(min(round(share * len(keys)), most, len(keys) - 2), 1), len(keys) - 1)])


def cut_holes(x: Tensor, seed: int) -> Tensor:
    """``(n,)``: for rows in round holes of many sizes, the number of their hole; elsewhere -1."""
    hole = torch.full((len(x),), -1, device=x.device)
    counts = {size: min(int(_HOLE_SHARE * len(x) / size), _MOST_HOLES) for size in _HOLE_SIZES}
    counts = {size: count for size, count in counts.items() if count > 1}
    if not counts:
        return hole
    centres = x[site_keys(x, seed + 1).topk(sum(counts.values())).indices]
    around = nearest(x - x[0], centres - x[0], max(counts))
    numbers = torch.arange(len(centres), device=x.device).split(list(counts.values()))
    for size, own in zip(counts, numbers, strict=True):
        hole.scatter_reduce_(0, around[own, :size].flatten(), own.repeat_interleave(size), "amax")
    return hole


def scored_in_holes(hole: Tensor, most: int) -> Tensor:
    """Rows to score among those of :func:`cut_holes`. Errors in a hole go together, so a large one gets few more."""
    rows = (hole >= 0).nonzero()[:, 0]
    keys = shuffle_keys(rows[:, None]).double() * torch.bincount(hole[rows])[hole[rows]] ** _HOLE_DISCOUNT
    return rows[keys.argsort()[:most]]
