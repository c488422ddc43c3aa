"""A process conditioned on data, and its predictions."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sphere_dk._threads import each, serial
from sphere_dk.gp.chart import Chart
from sphere_dk.gp.coarse import Coarse
from sphere_dk.gp.cover import Cover, cover
from sphere_dk.gp.likelihood import EXACT
from sphere_dk.gp.neighbours import Neighbours, groups
from sphere_dk.gp.operation import Known, predicted
from sphere_dk.gp.process import Prior, Process
from sphere_dk.gp.roughness import Roughness
from sphere_dk.gp.rows import Rows
from sphere_dk.kernels.base import Columns
from sphere_dk.kernels.terms import paired

# The usual number of neighbours. With fewer, small data too is taken in blocks.
NEIGHBOURS = 30
# Targets that one thread takes at a time.
PART = 16_384
FAILED = "A covariance matrix could not be factorised; give a larger nugget, or leave it to be fitted."


class Sizes(NamedTuple):
    """Of a prediction's blocks.

    Attributes:
        near: The rows of a cell's set; in a gap up to ``coarse`` more come from each thinner sample.
        places: With ``overlap`` and ``clearance``, as for :func:`~sphere_dk.gp.cover.cover`.
    """

    near: int
    coarse: int
    places: int
    overlap: Sequence[float] = (0.3, 0.8)
    clearance: float = 0.6

    @classmethod
    def of(cls, neighbours: int, count: int, axes: bool) -> "Sizes":
        """For each of a cell's targets to have about so many ``neighbours``. Fewer rows afford larger sets."""
        if count <= max(EXACT * (neighbours >= NEIGHBOURS), neighbours):
            return cls(count, 0, count)
        near = min(2.2 * neighbours * max(100_000 / count, 1) ** 0.25, max(EXACT / 2, neighbours))
        return cls(round(near), min(neighbours, 100), round(min(neighbours * (0.8 if axes else 1.7), near)))


@dataclass
class Posterior:
    """Everything that predictions depend on.

    Attributes:
        rows: The data, with any near rows merged.
        slopes: ``(q + r, m)``: of the linear terms and the global functions, with the ``covariance`` for unit scale.
        scales: ``(m,)``: the factor on each map's covariance.
        log_likelihood: Of all the rows, at these slopes.
    """

    process: Process
    chart: Chart
    sizes: Sizes
    coarse: Coarse
    roughness: Roughness
    rows: Rows
    slopes: Tensor
    covariance: Tensor
    scales: Tensor
    log_likelihood: float

    @cached_property
    def neighbours(self) -> Neighbours:
        """Of its rows."""
        return Neighbours(self.chart, self.rows.columns)

    def __call__(self, columns: Columns, linear: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean ``(n, m)``, its variance, and that of noise of weight 1."""

        def answer(own: Tensor) -> Tensor:
            targets = {name: column[own] for name, column in columns.items()}
            prior = self.process(targets)
            kriged, rest, variance = self.kriged(targets, prior, linear[own])
            spreads = (
                torch.stack([variance + (rest @ self.covariance * rest).sum(1), prior.noise], 1)
                * self.roughness(targets)[:, None]
            )
            return torch.cat([kriged + rest @ self.slopes, spreads], 1)

        mean, variance, noise = self.in_parts(answer, columns, len(self.scales) + 2).tensor_split([-2, -1], 1)
        return mean, variance * self.scales, noise * self.scales

    def in_parts(self, compute: Callable[[Tensor], Tensor], columns: Columns, width: int) -> Tensor:
        """``(n, width)``: what ``compute`` makes of the numbers of near targets, in threads."""
        space = columns["space"]
        if not len(space):
            return space.new_zeros(0, width)
        size = min(PART, max(len(space) // 2 + 1, 500), 2_000_000 // (len(self.slopes) + width))
        order, sizes = groups(self.chart.image(self.chart.coordinates(columns), 0), size)
        numbers = torch.from_numpy(order).to(space.device)
        if self.sizes.near < len(self.rows):
            _ = self.neighbours.places  # once, before the threads want it
        with serial():
            found = torch.cat(list(each(compute, numbers.split(sizes.tolist()), space)))
        if found.isnan().any():
            raise ValueError(FAILED)
        return torch.empty_like(found).index_put_((numbers,), found)

    def kriged(
        self,
        targets: Columns,
        prior: Prior,
        linear: Tensor,
        values: Callable[[Tensor, Known], Tensor] | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From the neighbours alone: the maps, what is left of the regression's columns, and the variance left.

        In place of the maps, ``values`` may give others, for rows by their numbers and as they are known.
        """
        cells = self._cover(targets)
        given = np.arange(len(self.rows))[None]
        if self.sizes.near < len(self.rows):
            given = self.neighbours.around(cells.centres, self.sizes.near, coarse=self.sizes.coarse)
        numbers, blocks = self.neighbours.blocks(given, cells.target, cells.sizes).compact(with_own=False)
        known = self.coarse.known(self.process, self.rows[numbers])
        count = len(self.slopes)
        if values:
            known = known._replace(values=torch.cat([known.values[:, :count], values(numbers, known)], 1))
        local = self.coarse.split(prior.table)[0]
        means, explained = predicted(known, blocks, local)
        found = linear.new_zeros(means.shape[1] + 1, len(linear))
        found = found.index_add(1, blocks.own, torch.cat([means.T, explained[None]]) * cells.weight).T
        functions, left = self.coarse(prior.table)
        variance = paired(local.layout, local.values, local.values) if self.coarse.terms else prior.variance
        rest = torch.cat([linear, functions], 1) - found[:, :count]
        return found[:, count:-1], rest, (variance - found[:, -1]).clamp(min=0) + left

    def to(self, device: torch.device) -> "Posterior":
        """The same on a device."""
        return (
            self if self.slopes.device == device else Posterior.restored(self.process, self.state(), device)
        )

    def state(self) -> dict[str, Any]:
        """All but the process, in plain containers."""
        numbers = {name: getattr(self, name) for name in ("slopes", "covariance", "scales", "log_likelihood")}
        return numbers | {
            "chart": asdict(self.chart),
            "sizes": self.sizes._asdict(),
            "coarse": self.coarse._asdict(),
            "roughness": [self.roughness.levels, self.roughness.fade],
            "rows": dict(vars(self.rows)),
        }

    @classmethod
    def restored(cls, process: Process, state: dict[str, Any], device: torch.device) -> "Posterior":
        """The inverse of :meth:`state`."""
        terms, *tensors = Coarse(**state["coarse"])
        return cls(
            process.to(device),
            chart := Chart(**state["chart"]),
            Sizes(**state["sizes"]),
            Coarse(terms, *(each.to(device) for each in tensors)),
            Roughness(chart, *state["roughness"]),
            Rows(**state["rows"]).mapped(lambda part: part.to(device)),
            **{name: state[name].to(device) for name in ("slopes", "covariance", "scales")},
            log_likelihood=state["log_likelihood"],
        )

    def _cover(self, targets: Columns) -> Cover:
        if self.sizes.near < len(self.rows):
            return cover(self.neighbours, targets, *self.sizes[2:])
        count = len(targets["space"])
        return Cover(
            np.zeros((1, 0)), np.array([count]), np.arange(count), torch.ones_like(targets["space"][:, 0])
        )
