"""Overlapping patches that cover the sphere, each with one set of neighbours: a partition of unity.

The faces of a cube are halved until each cell is small beside the distance to its neighbours, so cells are
large deep in a gap. The data alone fixes them, and only those that hold a target are ever made.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._threads import budget, each
from sphere_dk.geometry.points import tangent_frame

# Changing any of these numbers changes what stored models predict.
# Cells fade into each other over this share of their half-width, on either side of an edge.
# In a gap they are large enough to be seen, and fade more slowly.
_OVERLAP = 0.3
_GAP_OVERLAP = 0.8
# A cell's radius is at most the distance to this multiple of the neighbours, less a share of that to the first.
_ROOM = 1.7
_CLEARANCE = 0.6
# That distance is at most this multiple of the one to a sixth of them, or to nine, counted from the first. Otherwise
# a small island of data would have one cell, as large as the gap round it.
_ISLAND = 3.5
_ISLAND_SITES = 9
# A patch is in a gap if its first neighbour is at least this share of that distance away.
_GAP = 0.27
# Sets hold these multiples of the neighbours, since they serve the cell's corners too.
_NEAR = 2.4
_NEAR_GAP = 2.0
# In a gap, the site nearest each of these probes joins. They spiral out to 14 times the set's radius.
_PROBES = 60
_PROBE_GROWTH = 1.045
_GOLDEN_ANGLE = math.pi * (3 - 5**0.5)
# More neighbours than this are not multiplied.
_LARGEST_SET = 600
# Halvings after which a cell is a millimetre across on the Earth.
_DEEPEST = 66
# Coordinates that are worth looking up in several threads.
_MANY = 1000
# Targets that are worth a thread for each face.
_MANY_TARGETS = 10_000


class Cover(NamedTuple):
    """Patches, and the pairs of a target and a patch that it lies in.

    Attributes:
        centres: ``(P, 3)``.
        in_gap: ``(P,)``.
        sizes: ``(P,)``: the pairs of each patch, which follow one another from ``start``.
        target: ``(pairs,)``.
        weight: ``(pairs,)``: C¹ in the target, and adding to 1 for each.
    """

    centres: Tensor
    in_gap: Tensor
    sizes: Tensor
    start: Tensor
    target: Tensor
    weight: Tensor

    @classmethod
    def of(cls, centres: Tensor, in_gap: Tensor, patch: Tensor, target: Tensor, weight: Tensor) -> "Cover":
        """From pairs in any order."""
        order = patch.argsort(stable=True)
        count = torch.bincount(patch, minlength=len(centres))
        return cls(centres, in_gap, count, count.cumsum(0) - count, target[order], weight[order])

    def used(self) -> Tensor:
        """The patches that hold a target, by how many: like sizes pad little."""
        return self.sizes.argsort(stable=True)[int((self.sizes == 0).sum()) :]

    def pairs(self, patches: Tensor, most: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The targets and weights ``(len(patches), ≤ most)`` of some patches, padded with weight 0."""
        count = self.sizes[patches, None]
        for place in torch.arange(int(count.max()), device=count.device).split(most):
            pair = self.start[patches, None] + torch.minimum(place, count - 1)
            yield self.target[pair], self.weight[pair] * (place < count)


class Patches:
    """The patches for ``sites (n, 3)``, with sets of a few times ``neighbours``.

    A patch is in a gap if its first neighbour lies beyond the share ``gap`` of its reach.
    """

    def __init__(self, sites: Tensor, neighbours: int, gap: float = _GAP) -> None:
        self.gap = gap
        self.tree = cKDTree(sites.cpu().numpy(), balanced_tree=False)
        self.neighbours = neighbours
        self.exact = self._size(_NEAR) >= len(sites)  # one set holds every site

    def nearest(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Chords and rows ``(..., count)`` of the nearest sites."""
        ranks = range(1, min(count, self.tree.n) + 1)
        chords, rows = self.tree.query(
            x.detach().cpu().numpy(), ranks, workers=budget() if x.numel() > _MANY else 1
        )
        return torch.from_numpy(chords).to(x.device), torch.from_numpy(rows).to(x.device)

    def cover(self, x: Tensor) -> Cover:
        """The patches of targets ``(m, 3)``."""
        if self.exact:
            centre = x.new_tensor(self.tree.data[:1])
            count = torch.full((1,), len(x), device=x.device)
            return Cover(
                centre, count < 0, count, 0 * count, torch.arange(len(x), device=x.device), x.new_ones(len(x))
            )
        axes = torch.eye(3, dtype=x.dtype, device=x.device)
        frames = torch.stack([sign * axes.roll(turn, 0) for turn in range(3) for sign in (1, -1)])
        faces = frames.split(1 if len(x) > _MANY_TARGETS else len(frames))
        found = []
        made = 0
        for levels in each(partial(self._leaves, x), faces, x):
            for centres, in_gap, target, patch, weights in levels:
                found.append((centres, in_gap, target, patch + made, weights))
                made += len(centres)
        centres, in_gap, target, patch, weights = map(torch.cat, zip(*found, strict=True))
        weights = weights / x.new_zeros(len(x)).index_add(0, target, weights)[target]
        return Cover.of(centres, in_gap, patch, target, weights)

    def _leaves(self, x: Tensor, frames: Tensor) -> list[tuple[Tensor, ...]]:
        """For each depth of some faces: its patches' centres and kinds, and the pairs' targets, patches and weights."""
        cell, target = (x.detach() @ frames[:, 0].T > 0).T.nonzero().T
        local = (frames[cell] @ x[target, :, None])[..., 0]
        # Within its cell a target's offset runs from -1 to 1, and so does a cell's middle within its face.
        offset = torch.atan(local[:, 1:] / local[:, :1]) * (4 / math.pi)
        inside = offset.abs().amax(1) < 1 + _GAP_OVERLAP
        cell, target, offset = (part[inside] for part in (cell, target, offset))
        middle = x.new_zeros(len(frames), 2)
        half = [1.0, 1.0]
        found: list[tuple[Tensor, ...]] = []
        for depth in range(_DEEPEST + 1):
            ray = torch.nn.functional.pad((middle * (math.pi / 4)).tan(), (1, 0), value=1.0)
            centres = torch.nn.functional.normalize((ray[:, None] @ frames)[:, 0], dim=1)
            chords = self.nearest(centres, self._size(_ROOM))[0]
            first = chords[:, 0]
            island = chords[:, : max(chords.shape[1] // 6 + 1, _ISLAND_SITES)][:, -1]
            reach = torch.minimum(chords[:, -1], first + _ISLAND * (island - first))
            room = reach - _CLEARANCE * first
            leaf = (math.hypot(*half) * math.pi / 4 <= room) | (depth == _DEEPEST)
            in_gap = first > self.gap * reach
            if leaf.any() or not len(cell):
                done, going = (kind[cell].nonzero()[:, 0] for kind in (leaf, ~leaf))
                ended = cell[done]
                overlap = x.new_tensor([_OVERLAP, _GAP_OVERLAP])[in_gap.long()][ended, None]
                fade = ((1 + overlap - offset[done].abs()) / (2 * overlap)).clamp(0, 1)
                weight = torch.mul(*(fade * fade * (3 - 2 * fade)).unbind(1))
                kept = weight.nonzero()[:, 0]
                patch = (leaf.cumsum(0) - 1)[ended[kept]]
                found.append((centres[leaf], in_gap[leaf], target[done][kept], patch, weight[kept]))
                cell, target, offset = (part.index_select(0, going) for part in (cell, target, offset))
            if not len(cell):
                break
            axis = depth % 2
            half[axis] /= 2
            halves = 2 * offset[:, axis, None] + offset.new_tensor([1, -1])
            pair, side = (halves.abs() < 1 + _GAP_OVERLAP).nonzero().T
            target, offset, cell = (part.index_select(0, pair) for part in (target, offset, cell))
            offset[:, axis] = halves[pair, side]
            child = 2 * cell + side
            used = torch.bincount(child) > 0
            cell = (used.cumsum(0) - 1).index_select(0, child)
            children = used.nonzero()[:, 0]
            frames = frames[children // 2]
            middle = middle[children // 2]
            middle[:, axis] += (2 * (children % 2) - 1).to(middle) * half[axis]
        return found

    def sets(self, centres: Tensor, in_gap: bool) -> Tensor:
        """``(P, k)``: each patch's sites, nearest first and padded with -1.

        The sites nearest a point in a gap all lie on one side of it. Probes find the other sides.
        """
        chords, rows = self.nearest(centres, self._size(_NEAR_GAP if in_gap else _NEAR))
        if not in_gap:
            return rows
        step = torch.arange(_PROBES, dtype=centres.dtype, device=centres.device)
        angle = (chords[:, -1:] * _PROBE_GROWTH**step).clamp(max=math.pi)[..., None]
        heading = torch.stack([(_GOLDEN_ANGLE * step).cos(), (_GOLDEN_ANGLE * step).sin()], 1)
        probes = angle.cos() * centres[:, None] + angle.sin() * (heading @ tangent_frame(centres))
        return without_repeats(torch.cat([rows, self.nearest(probes, 1)[1][..., 0]], 1))

    def _size(self, multiple: float) -> int:
        return max(min(int(multiple * self.neighbours), _LARGEST_SET), self.neighbours)


def without_repeats(rows: Tensor) -> Tensor:
    """Each line of ``rows (P, k)`` with its sites once, in their order, and padded with -1 to the longest."""
    ranked, order = rows.sort(dim=1, stable=True)
    repeated = torch.zeros_like(rows).scatter(1, order[:, 1:], (ranked.diff() == 0).long()) | (rows < 0)
    rows = rows.masked_fill(repeated > 0, -1).gather(1, repeated.argsort(dim=1, stable=True))
    return rows[:, : max(int((rows >= 0).any(0).sum()), 1)]
