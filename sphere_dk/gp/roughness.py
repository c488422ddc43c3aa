"""The local scale of a fit's errors, from how far the rows near a point fall from what the covariance expects.

Real fields are calm in one valley and rough in the next, which no smooth variation of the covariance can follow. So the
errors are multiplied by one continuous field: a moving average of the innovations' sizes, shrunk to a wider one by as
much as predicts other rows best. Deep in a gap it comes from thinner samples, whose innovations span such distances.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.gp.chart import Chart
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.kernels.base import Columns

# The rows in an average, of which about four are its knots.
_AVERAGED = 24
# The rows' worth of belief in the wider average that are tried.
_BELIEFS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 256.0)
# The mean size of a standard normal number.
NORMAL_SIZE = (2 / np.pi) ** 0.5


@dataclass
class Roughness:
    """For each of ever thinner samples, a table of knots, and how many of them are blended at a point.

    A knot has its place, its radius, and the logarithm of a factor. A level gives way to the next where the nearest
    knot is between the multiples ``fade`` of that radius away.
    """

    chart: Chart
    levels: list[tuple[Tensor, int]]
    fade: Sequence[float] = (0.5, 1.2)

    @classmethod
    def of(
        cls,
        neighbours: Neighbours,
        sizes: np.ndarray,
        alone: np.ndarray,
        deviations: Callable[[np.ndarray], np.ndarray],
    ) -> "Roughness":
        """From the ``sizes`` of the rows' standardised innovations.

        Beside the data it is calibrated on the sizes of errors at rows left out ``alone``, NaN where unknown.
        In a gap both it and the fields of variation are read at a distance, so there it is calibrated as if they
        were, given the field's ``deviations`` at any rows.
        """
        chart, counts = neighbours.chart, [len(sizes)]
        while counts[-1] > 16 * _AVERAGED:
            counts.append(counts[-1] // 4)
        found = cls(chart, [])
        for among in reversed(counts if len(sizes) > 2 * _AVERAGED else []):
            knots = np.arange(among - max(4 * among // _AVERAGED, min(among, 2000)), among)
            centres = neighbours.points[knots]
            distances, rows = neighbours.nearest(centres, _AVERAGED + 1, chart.round, among)
            weights = 1 - 0.8 * (distances / (distances[:, -1:] + 1e-300)) ** 2
            own, others = sizes[knots], weights * (rows != knots[:, None])
            image = torch.from_numpy(chart.image(centres, chart.round))
            wider = found._logs(image, 0).exp().numpy() * NORMAL_SIZE
            sums, totals = (others * sizes[rows]).sum(1), others.sum(1)
            tried = [wider, *((belief * wider + sums) / (belief + totals) for belief in _BELIEFS)]
            # The deviance of the knots' own innovations. A change must gain more than chance would.
            losses = [np.log(each).sum() + len(own) * np.log(np.mean(own / each) + 1e-300) for each in tried]
            best = int(np.argmin([losses[0] - 2, *losses[1:]]))
            if best or found.levels:
                ratios = alone[knots] / tried[best]
                if among < len(sizes):
                    other = cKDTree(image).query(
                        image[:2000], [round(0.75 * _AVERAGED * len(knots) / among)]
                    )[1][:, 0]
                    ratios = (
                        own[:2000] / tried[best][other] * deviations(knots[:2000]) / deviations(knots[other])
                    )
                factors = tried[best] * _calibration(ratios[~np.isnan(ratios)])
                table = torch.column_stack(
                    [image, *map(torch.from_numpy, (distances[:, -1], np.log(factors)))]
                )
                found = cls(chart, [(table, round(1.5 * _AVERAGED * len(knots) / among)), *found.levels])
        return found

    def __call__(self, columns: Columns) -> Tensor:
        """``(n,)``: the factor on a variance."""
        space = columns["space"]
        if not self.levels:
            return torch.ones_like(space[:, 0])
        image = space.new_tensor(self.chart.image(self.chart.coordinates(columns), self.chart.round))
        if space.requires_grad:
            moved = (
                (space - space.detach())
                @ self.chart.rotation.to(space)
                / (self.chart.spacing if self.chart.knots else 1)
            )
            image = image + torch.nn.functional.pad(moved, (0, image.shape[1] - 3))
        return (2 * self._logs(image, 0)).exp()

    @cached_property
    def _trees(self) -> list[cKDTree]:
        return [cKDTree(table[:, :-2].cpu().numpy(), balanced_tree=False) for table, _ in self.levels]

    def _logs(self, image: Tensor, level: int) -> Tensor:
        """By Shepard's interpolation, which gives way to the next level at a distance from the knots."""
        if level == len(self.levels) or not len(image):
            return torch.zeros_like(image[:, 0])
        table, blended = self.levels[level]
        distances, near = self._trees[level].query(image.detach().cpu().numpy(), blended + 1)
        table, near = table.to(image), torch.from_numpy(near).to(image.device)
        squares = (
            (table[near, :-2] - image[:, None]).square().sum(2)
            if image.requires_grad
            else image.new_tensor(distances**2)
        )
        weights = (1 - squares / (squares[:, -1:] * (1 + 1e-6) + 1e-300)) ** 2
        weights = weights / weights.sum(1, keepdim=True)
        radius, logs = (
            1 / (weights / (table[:, -2][near] + 1e-300)).sum(1),
            (weights * table[:, -1][near]).sum(1),
        )
        beyond = (
            ((squares[:, 0] + 1e-300).sqrt() / (radius + 1e-300) - self.fade[0])
            / (self.fade[1] - self.fade[0])
        ).clamp(0, 1)
        far = beyond.nonzero()[:, 0]
        share = beyond[far] ** 2 * (3 - 2 * beyond[far])
        return logs.index_put((far,), torch.lerp(logs[far], self._logs(image[far], level + 1), share))


def _calibration(sizes: np.ndarray) -> float:
    """The factor with which normal 95% intervals hold that share; from the mean square, as far as the sizes are few."""
    trust = len(sizes) / (len(sizes) + 200)
    quantile = np.quantile(sizes, 0.95) / 1.96
    return float(quantile**trust * np.mean(sizes.clip(max=3 * quantile) ** 2) ** ((1 - trust) / 2)) + 1e-100
