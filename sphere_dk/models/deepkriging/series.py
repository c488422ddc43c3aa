"""Time and height as a network sees them, and which of a series' rows it does not see."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.times import year_length
from sphere_dk.inference.validation import site_keys, validation_cut

# Bumps at the finest level of the temporal basis, at most; each further level has a third as many.
_BUMPS = 512
_GAIN = 3.0
# Times at which the bumps are compared with the cycles. The golden ratio spreads them over every phase.
_PROBES = 4000
_GOLDEN = 0.6180339887498949
# The most rows held out singly, and about the most at whole sites.
_HELD_ROWS = 5000


@dataclass(frozen=True)
class AxisFeatures:
    """``(n, k) -> (n, width)``: bumps in time from fine to coarse, cycles, and each axis itself.

    Past either end of the data, all but the cycles keep their last value.

    Attributes:
        values: The data's distinct values on each axis, in order.
        levels: The number of bumps at each level. They are even in the times' ranks, so none lies in a gap.
        periods: Of the cycles, in days.
        timed: Whether the first axis is time.
        cyclic: The bumps' regression on the cycles. It is taken off them, or they would learn the cycles,
            which would then stop at the last date.
    """

    values: list[Tensor]
    levels: list[int]
    periods: list[float]
    timed: bool
    cyclic: Tensor

    @classmethod
    def of(cls, data: Batch) -> Self:
        """For data that have a time or a height."""
        values = [column.unique() for column in data.x[:, 3:].unbind(1)]
        timed = "time" in data.axes.names
        finest = min(len(values[0]), _BUMPS) if timed else 0
        levels = [count for level in range(6) if (count := round(finest / 3**level)) > 2]
        periods = []
        if data.axes.calendar and finest > 2:
            step = float(values[0].diff().median())
            span = float(values[0][-1] - values[0][0]) + step
            cycles = [cycle for cycle in (year_length(data.axes.calendar), 1.0) if span > 0.99 * cycle]
            periods = [cycle / order for cycle in cycles for order in (1, 2) if cycle / order > 2.01 * step]
        plain = cls(values, levels, periods, timed, data.x.new_zeros(2 * len(periods), sum(levels)))
        if not periods:
            return plain
        shares = (torch.arange(_PROBES).to(data.x) * _GOLDEN).frac()
        probed = plain(torch.stack([known[(shares * len(known)).long()] for known in values], 1))
        bumps, waves, _ = (probed - probed.mean(0)).split([sum(levels), 2 * len(periods), len(values)], 1)
        return replace(plain, cyclic=torch.linalg.pinv(waves, rtol=0.1) @ bumps)

    @property
    def width(self) -> int:
        return sum(self.levels) + 2 * len(self.periods) + len(self.values)

    @property
    def skips(self) -> list[int]:
        """Leading columns that a network may leave out: none, the fine levels, all levels, all of time."""
        timeless = self.width - len(self.values) + self.timed
        return list(dict.fromkeys([0, sum(self.levels[:2]), sum(self.levels), timeless]))

    def located(self, axes: Tensor) -> tuple[Tensor, Tensor]:
        """``(n, k)`` each: the rank among the data's values, interpolated, and the distance to the nearest."""
        ranks, gaps = [], []
        for known, column in zip(self.values, axes.T.contiguous(), strict=True):
            known = known.to(axes.device)
            above = torch.bucketize(column.detach(), known).clamp(max=len(known) - 1)
            below = (above - 1).clamp(min=0)
            past, before = column - known[below], known[above] - column
            ranks.append(below + (past / torch.where(above > 0, past + before, torch.inf)).clamp(0, 1))
            gaps.append(torch.minimum(past.abs(), before.abs()))
        return torch.stack(ranks, 1), torch.stack(gaps, 1)

    def __call__(self, axes: Tensor, clock: Tensor | None = None) -> Tensor:
        """``clock (n, 1)`` is the time for the cycles, if it is not that of ``axes``."""
        low, high = torch.stack([known[[0, -1]] for known in self.values], 1).to(axes.device)
        within = axes.clamp(low, high)
        place = self.located(axes)[0][:, :1] / max(len(self.values[0]) - 1, 1)
        lags = [place * (count - 1) - torch.arange(count, device=axes.device) for count in self.levels]
        bumps = (-2 * torch.cat([axes[:, :0], *lags], 1).square().clamp(max=12)).exp()
        bumps = bumps - self._waves(within[:, :1]) @ self.cyclic.to(axes.device)
        straight = (2 * within - low - high) / (high - low).clamp(min=1e-300)
        return _GAIN * torch.cat([bumps, self._waves(axes[:, :1] if clock is None else clock), straight], 1)

    def _waves(self, time: Tensor) -> Tensor:
        angles = 2 * torch.pi * time / time.new_tensor(self.periods)
        return torch.cat([angles.cos(), angles.sin()], 1)


@dataclass(frozen=True)
class Split:
    """Whole sites and, in a series, single rows are held out where their random keys are below these cuts."""

    axes: AxisFeatures | None
    seed: int
    sites: int = 0
    rows: int = 0

    @classmethod
    def of(cls, x: Tensor, axes: AxisFeatures | None, share: float, seed: int) -> Self:
        """Holds out about ``share`` of ``x``: in a series, half of it in each way."""
        keys = site_keys(x[:, :3], seed)
        if axes is None:
            return cls(axes, seed, validation_cut(keys, share))
        most = max(_HELD_ROWS * len(keys.unique()) // len(x), 10)
        sites = validation_cut(keys, share / 2, most)
        rest = cls(axes, seed).keys(x[keys >= sites])
        spare = len(rest.unique()) > 2
        return cls(axes, seed, sites, validation_cut(rest, share / 2, _HELD_ROWS) if spare else 0)

    def keys(self, x: Tensor) -> Tensor:
        """``(n,)`` random integers, whatever the units of time and height."""
        if self.axes is None:
            return site_keys(x, self.seed)
        return site_keys(torch.cat([x[:, :3], self.axes.located(x[:, 3:])[0].round()], 1), self.seed)

    def held(self, x: Tensor) -> Tensor:
        """``(n,)``: whether each row is held out."""
        whole = site_keys(x[:, :3], self.seed) < self.sites
        return whole | (self.keys(x) < self.rows) if self.rows else whole
