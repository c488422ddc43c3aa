"""The coordinates in which neighbours are looked for, read off the data so that its units do not matter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.kernels.base import Columns

# What a step of time or height counts as, in spacings of the places. In any one metric a new station's neighbours are
# all the days of one old station, or a missing day's are all far away; so a set joins a search in each.
_MUCH, _SOME, _LITTLE = 30.0, 1.2, 0.04
# An axis runs on for this many steps beyond the data.
_FAR = 1e9


class Search(NamedTuple):
    """A metric, and the ``share`` of a set that is nearest in it.

    Attributes:
        steps: What a step of each further axis counts as.
        period: If it is not 0, times are near that have the same phase.
    """

    steps: Sequence[float]
    share: float
    period: float = 0.0


@dataclass(frozen=True)
class Chart:
    """Space turned to a frame of the data's own and counted in spacings, and any further axes counted in steps.

    Attributes:
        rotation: ``(3, 3)``.
        spacing: The usual chord between places.
        knots: For each axis ``(2, K)``: values, and a whole number of steps for each.
        searches: The fields of each :class:`Search`. In the first, a step counts for much.
    """

    rotation: Tensor
    spacing: float
    knots: Mapping[str, Tensor]
    searches: Sequence[Sequence]

    @classmethod
    def of(cls, columns: Columns, axes: Sequence[str]) -> "Chart":
        """For rows in random order."""
        space = columns["space"].cpu()
        across = torch.linalg.cross(space[:1], space[:1000])
        second = across[(across.norm(dim=1) * torch.linspace(1, 0.9, len(across), device="cpu")).argmax()]
        rotation = torch.linalg.qr(torch.stack([space[0], second, torch.linalg.cross(space[0], second)], 1))
        rotation = rotation.Q * torch.where(rotation.R.diagonal() < 0, -1, 1)
        places = distinct(space.numpy()) if axes else space.numpy()
        # The spacing of a sample, scaled down as if the places filled an area.
        some = distinct(places[:20_000])
        spacing = float(np.median(cKDTree(some).query(some[:1000], [min(5, len(some))])[0]))
        spacing *= math.sqrt(min(20_000 / len(places), 1))
        if not axes:
            return cls(rotation, spacing, {}, [((), 1.0, 0.0)])
        count = max(len(space) ** (1 / 3), len(space) / len(places))
        knots = {name: _knots(columns[name][:, 0].cpu(), count) for name in axes}
        same = [_MUCH] * len(axes)
        searches = [Search(same, 0.8), Search([_SOME] * len(axes), 0.8)]
        searches += [Search([*same[:at], _LITTLE, *same[at + 1 :]], 0.5) for at in range(len(axes))]
        return cls(rotation, spacing, knots, [tuple(search) for search in searches])

    @property
    def round(self) -> int:
        """The search in which the rows lie about as densely along every axis."""
        return min(len(self.knots), 1)

    def with_cycles(self, periods: Sequence[float]) -> "Chart":
        """With a search for each of these periods of the first axis."""
        searches = [([_SOME, *self.searches[0][0][1:]], 0.4, period) for period in periods]
        return replace(self, searches=[*self.searches, *searches])

    def coordinates(self, columns: Columns) -> np.ndarray:
        """``(n, 3 + axes)``: the turned point, and the steps."""
        space = (columns["space"].detach().cpu() @ self.rotation.cpu()).numpy()
        steps = (np.interp(columns[name].detach().cpu()[:, 0], *self._table(name)) for name in self.knots)
        return np.column_stack([space, *steps])

    def image(self, points: np.ndarray, number: int) -> np.ndarray:
        """:meth:`coordinates` in the metric of one of the searches."""
        if not self.knots:
            return points
        steps, _, period = self.searches[number]
        ends = np.array([self._table(name)[1, [1, -2]] for name in self.knots]).T
        image = np.column_stack([points[:, :3] / self.spacing, points[:, 3:].clip(*ends) * steps])
        if not period:
            return image
        values, numbers = self._table(name := next(iter(self.knots)))
        phase = np.interp(points[:, 3], numbers, values) * (2 * math.pi / period)
        cycle = period / self.step(name)
        image[:, 3] *= _LITTLE / steps[0] / cycle
        return np.column_stack(
            [image, np.c_[np.cos(phase), np.sin(phase)] * (steps[0] * cycle / (2 * math.pi))]
        )

    def step(self, name: str) -> float:
        """The usual step of an axis, in its own units."""
        return float(self.knots[name][0, :2].diff()) / _FAR

    def _table(self, name: str) -> np.ndarray:
        return self.knots[name].cpu().numpy()


def distinct(space: np.ndarray) -> np.ndarray:
    """Each place once, in the order in which they first appear."""
    return space[np.sort(np.unique(space @ np.sqrt([2, 3, 5]), return_index=True)[1])]


def _knots(values: Tensor, count: float) -> Tensor:
    """An axis' own values if each has ten rows, or else about ``count`` of them, evenly spread."""
    knots = values.unique()
    if len(knots) > max(len(values) / 10, 2 * count):
        knots = knots[torch.linspace(0, len(knots) - 1, round(count) + 1, device="cpu").long()]
    usual = knots.diff().median() if len(knots) > 1 else knots.new_ones(())
    far = knots.new_tensor([_FAR])
    numbers = torch.cat([-far, far, (knots.diff() / usual + 1e-6).round().clamp(min=1), far]).cumsum(0)
    return torch.stack([torch.cat([knots[:1] - usual * far, knots, knots[-1:] + usual * far]), numbers])
