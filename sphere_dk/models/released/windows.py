"""Neighbours in space, time and height.

No one metric will do: in any, a new station's neighbours are all the days of one old station, or a missing day's are
all far away. So a set joins several searches, which trade a step of time for very different distances.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._threads import budget
from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.models.released.patches import Cover, Patches, without_repeats

# Changing any of these numbers changes what stored models predict.
# What a step of an axis counts as, in spacings of the places: for its own value, for all round, for the place's own.
_SAME, _ROUND, _OWN = 30.0, 1.5, 0.02
# What a step of height counts as, where each place has only one.
_STATION = 0.1
# A patch holds about this many places, and its set has the own records of this multiple, which its rim may reach.
_PLACES = 4
_RECORDS = 2
# Among so few, the first place is always a good share of the reach away; a gap needs this much.
_GAP = 0.7
# With no more places than this, patches are large enough to be seen. They hold more, and fade slowly as in a gap.
_FEW = 1000
_PLACES_AMONG_FEW = 6
# Knots fade into each other over this share of the way between them.
_FADE = 0.1
# Where the nearest site of the same date is this many spacings away, thinned searches find the hole's far sides.
_HOLE = 2.0
_THINNINGS = (8, 64)


class Search(NamedTuple):
    """The sites that are nearest in one metric.

    Attributes:
        steps: What a step of each axis counts as, in spacings.
        share: How many are taken, over the number of neighbours.
        own: Whether they are taken for each near place, and not for the centre.
        period: If given, times are near that have the same phase.
    """

    steps: tuple[float, ...]
    share: float
    own: bool = False
    period: float | None = None


class Windows:
    """Patches of the sphere, each at knots of the further axes, for ``sites (n, 3 + k)`` in random order."""

    def __init__(self, sites: Tensor, frame: Any, neighbours: int) -> None:
        self.sites = sites
        self.frame = frame
        self.neighbours = neighbours
        self.exact = neighbours >= len(sites)
        self._ends = sites.aminmax(dim=0)
        height = (_ROUND if frame.layered else _STATION,) * (len(frame.names) - 1)
        self.searches = [
            Search((_ROUND, *height), 0.8),
            Search((_SAME, *height), 1.0),
            Search((_OWN, *height), 0.14, own=True),
            *(Search((_OWN, *height), 0.1, True, period) for period in frame.periods),
        ]
        if frame.layered and height:
            self.searches += [Search((_SAME, _SAME), 0.5), Search((_SAME, _OWN), 0.1, own=True)]
        self._trees: dict[tuple[Search, int], cKDTree] = {}

    @cached_property
    def _places(self) -> Patches:
        keys, order = shuffle_keys(self.sites[:, :3]).sort()
        places = self.sites[order[torch.nn.functional.pad(keys.diff(), (1, 0), value=1) > 0], :3]
        size, gap = (_PLACES_AMONG_FEW, -1.0) if len(places) <= _FEW else (_PLACES, _GAP)
        return Patches(places, len(places) if self.exact else size, gap)

    def cover(self, x: Tensor) -> Cover:
        """The windows of targets ``(m, 3 + k)``."""
        cover = self._places.cover(x[:, :3])
        centres = cover.centres
        window = torch.repeat_interleave(cover.sizes)
        target = cover.target
        weight = cover.weight
        for axis, knots in enumerate(self.frame.knots, 3):
            knots = knots.to(x.device)
            values = x[:, axis]
            # Beyond the data, the neighbours stay the same.
            if axis > 3 or not self.frame.periods or self.exact:
                values = values.clamp(
                    self._ends.min[axis], self._ends.min[axis] if self.exact else self._ends.max[axis]
                )
            place = _interpolated(knots, values)[target]
            fade = ((place - place.detach().floor() - 0.5) / _FADE + 0.5).clamp(0, 1)
            fade = fade * fade * (3 - 2 * fade)
            pair, side = ((shares := torch.stack([1 - fade, fade], 1)) > 0).nonzero().T
            numbers, knot = (place.detach().floor()[pair] + side).unique(return_inverse=True)
            keys, window = (window[pair] * len(numbers) + knot).unique(return_inverse=True)
            at = _interpolated(knots.flip(0), numbers)[keys % len(numbers), None]
            centres = torch.cat([centres[keys // len(numbers)], at], 1)
            target = target[pair]
            weight = weight[pair] * shares[pair, side]
        return Cover.of(centres, torch.zeros_like(centres[:, 0], dtype=torch.bool), window, target, weight)

    def sets(self, centres: Tensor, in_gap: bool = False) -> Tensor:
        """``(P, k)``: each window's sites, padded with -1."""
        if self.exact:
            return torch.arange(len(self.sites), device=centres.device).expand(len(centres), -1)
        places = self._places
        near = places.nearest(
            centres[:, :3], places.tree.n if places.exact else _RECORDS * places.neighbours
        )[1]
        beside = centres[:, None].repeat(1, near.shape[1], 1)
        beside[..., :3] = centres.new_tensor(places.tree.data[near.cpu().numpy()])
        found = [self._nearest(search, beside if search.own else centres) for search in self.searches]
        same = self.searches[1]
        calm = (self._image(same, self.sites[found[1][:, 0]]) - self._image(same, centres)).norm(
            dim=1
        ) < _HOLE
        for thinning in _THINNINGS:
            if not calm.all() and len(self.sites) > thinning * self.neighbours:
                far = self._nearest(same._replace(share=0.4), centres, thinning)
                found.append(far.masked_fill(calm[:, None], -1))
        return without_repeats(torch.cat([rows.flatten(1) for rows in found], 1))

    def _nearest(self, search: Search, centres: Tensor, thinning: int = 1) -> Tensor:
        if (key := (search, thinning)) not in self._trees:
            image = self._image(search, self.sites[: len(self.sites) // thinning])
            self._trees[key] = cKDTree(image.cpu().numpy(), 32, balanced_tree=False)
        ranks = range(1, min(math.ceil(search.share * self.neighbours), self._trees[key].n) + 1)
        points = self._image(search, centres).cpu().numpy()
        return torch.from_numpy(self._trees[key].query(points, ranks, workers=budget())[1]).to(centres.device)

    def _image(self, search: Search, x: Tensor) -> Tensor:
        """Sites in the metric of a search."""
        along = x[..., 3:].clamp(self._ends.min[3:], self._ends.max[3:]) * x.new_tensor(search.steps)
        parts = [x[..., :3] / self.frame.spacing, along]
        if search.period:
            phase = x[..., 3:4] * (2 * math.pi / search.period)
            along[..., 0] /= search.period
            parts += [wave(phase) * (_OWN * search.period / (2 * math.pi)) for wave in (torch.cos, torch.sin)]
        return torch.cat(parts, -1)


def _interpolated(table: Tensor, values: Tensor) -> Tensor:
    """The second row of ``table (2, K)`` where its first has the ``values``; its ends lie very far out."""
    above = torch.bucketize(values.detach().contiguous(), table[0].contiguous()).clamp(1, table.shape[1] - 1)
    slope = (table[1].diff() / table[0].diff())[above - 1]
    anchor = above.clamp(max=table.shape[1] - 2)
    return table[1, anchor] + slope * (values - table[0, anchor])
