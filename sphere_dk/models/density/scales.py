"""Kernel estimates at every scale, and their blend by cross-validation: stacking (Smyth and Wolpert, 1999).

At the scale of k neighbours there are three estimates. One shapes each kernel like its site's neighbours, which
follows faults and coasts. One also moves it to their mean, which keeps a ridge narrow. One has a single width.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.models.density.mixture import Mixture, frames_at, in_plane

# The numbers of neighbours run from the first, by this factor.
_FEWEST = 2
_GROWTH = 3
# Kernels among a site's neighbours, and the most in one estimate, which leaves out the finest scales of a large sample.
_OVERLAP = 8
_MOST_KERNELS = 30_000
# The neighbours that shape a kernel are thinned to about so many.
_SHAPERS = 32
_FOLDS = 5
# Folds are held out until so many sites have been.
_HELD_OUT = 3000
_STEPS = 300
# Estimates with less weight are dropped.
_NEGLIGIBLE = 2e-3
# The narrowest kernel, in radians: 6 cm on the Earth.
_NARROWEST = 1e-8

# The share ``(M,)`` of each Gaussian that lies in the domain.
Inside = Callable[[Mixture], Tensor]


@dataclass(frozen=True)
class Blend:
    """The kernels, the weight of the uniform density, and the mean log density at held-out sites."""

    kernels: Mixture
    uniform: float
    score: float


def blend(
    x: Tensor, weights: Tensor, inside: Inside, area: float, seed: int, progress: Callable[[str], None]
) -> Blend:
    """For distinct sites ``(n, 3)`` in a domain of that area."""
    order = torch.from_numpy(cKDTree(x.cpu().numpy(), leafsize=2, balanced_tree=False).indices).to(x.device)
    x, weights = x[order], weights[order]
    most = len(x) - -(-len(x) // _FOLDS) - 1
    counts = [_FEWEST * _GROWTH**power for power in range(int(math.log(most / _FEWEST, _GROWTH)) + 1)]
    counts = [count for count in sorted({*counts, most}) if len(x) <= _MOST_KERNELS * _step(count)]
    rank = shuffle_keys(x, seed).argsort().argsort()
    values, held = [], []
    for fold in range(min(_FOLDS, -(-_HELD_OUT * _FOLDS // len(x)))):
        progress(f"holding out fold {fold + 1}")
        kept = rank % _FOLDS != fold
        scored = ~kept & (rank < _HELD_OUT * _FOLDS)
        parts = [
            _confined(part, inside) for count in counts for part in _estimates(x[kept], weights[kept], count)
        ]
        groups = torch.repeat_interleave(rank.new_tensor([len(part.masses) for part in parts]))
        values.append(Mixture.joined(parts)(x[scored], groups))
        held.append(weights[scored])
    table = torch.nn.functional.pad(torch.cat(values), (0, 1), value=1 / area)
    importance = torch.cat(held) / torch.cat(held).sum()
    shares = _stacked(table, importance, 1 / (len(x) + 1))
    progress("shaping the kernels")
    parts = [
        _confined(replace(part, masses=share * part.masses), inside)
        for count, its in zip(counts, shares[:-1].view(len(counts), -1), strict=True)
        if its.any()
        for share, part in zip(its, _estimates(x, weights, count), strict=True)
        if share
    ]
    return Blend(Mixture.joined(parts), float(shares[-1]), float(importance @ (table @ shares).log()))


def _step(count: int) -> int:
    return max(count // _OVERLAP, 1)


def _estimates(x: Tensor, weights: Tensor, count: int) -> list[Mixture]:
    """The three for so many neighbours, from sites in the order of a k-d tree, so that strides spread evenly."""
    anchors, pool = (x[step // 2 :: step] for step in (_step(count), max(count // _SHAPERS, 1)))
    owner = _nearest(anchors, x, 1)[:, 0]
    masses = weights.new_zeros(len(anchors)).index_add(0, owner, weights / weights.sum())
    near = pool[_nearest(pool, anchors, min(count // max(count // _SHAPERS, 1) + 1, len(pool)))]

    def direction(total: Tensor) -> Tensor:
        lengths = total.norm(dim=1, keepdim=True)
        return torch.where(lengths > 1e-9, total / lengths, anchors)

    own = direction(
        torch.zeros_like(anchors).index_add(0, owner, x * (weights / weights.sum() / masses[owner])[:, None])
    )
    shaped = [
        Mixture(*_shape(centres, near, count), masses) for centres in (anchors, direction(near.mean(1)))
    ]
    width = shaped[0].widths.square().mean(1).median().sqrt()
    return [*shaped, Mixture(frames_at(own), width.expand(len(own), 2), masses)]


def _shape(centres: Tensor, near: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Frames and widths from the neighbours' second moments, made rounder where these are few or far."""
    frames = frames_at(centres)
    offsets = in_plane(frames, near)
    variances, axes = torch.linalg.eigh(offsets.mT @ offsets / near.shape[1])
    mean = variances.mean(1, keepdim=True)
    variances = torch.lerp(variances, mean, (_FEWEST / count + 4 * mean).clamp(max=1))
    return torch.cat([axes.mT @ frames[:, :2], frames[:, 2:]], 1), variances.clamp(min=_NARROWEST**2).sqrt()


def _confined(part: Mixture, inside: Inside) -> Mixture:
    """Each kernel raised so that it keeps its mass within the domain."""
    return replace(part, masses=part.masses / inside(part))


def _stacked(values: Tensor, importance: Tensor, floor: float) -> Tensor:
    """The shares of estimates ``(n, G)`` that make the held-out sites likeliest; the last has at least ``floor``."""
    shares = values.new_full(values.shape[1:], 1 / values.shape[1])
    for _ in range(_STEPS):
        shares = shares * ((importance / (values @ shares)) @ values)
        shares[-1] = shares[-1].clamp(min=floor)
    kept = shares[:-1] >= shares[:-1].max().clamp(max=_NEGLIGIBLE)
    shares[:-1] = shares[:-1].clamp(min=floor**2) * kept
    return shares / shares.sum()


def _nearest(among: Tensor, x: Tensor, count: int) -> Tensor:
    found = cKDTree(among.cpu().numpy()).query(x.cpu().numpy(), list(range(1, count + 1)))[1]
    return torch.from_numpy(found).to(x.device)
