"""Error bars for a predictor that has none of its own, from its residuals on held-out rows."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import GAP_START, error_quantiles

# Held-out neighbours that set the local size of errors, and how many the overall size counts for.
_NEIGHBOURS = 24
_PRIOR_COUNT = 4.0
# Squares are capped at this centile, so that a few outliers do not widen every interval.
_CAP = 0.95
# The share of the held-out variance that is called noise stays within these.
_NOISE_SHARE = (0.02, 0.9)
# The variogram's power at short range: between a rough field's 1 and a smooth field's 2.
_POWER = 1.5


@dataclass(frozen=True)
class HeldOutErrors:
    """The variance of a prediction's error: that of held-out residuals nearby, plus a variogram of the gap.

    Attributes:
        sites: ``(s, 3)``: training sites, to measure the gap from.
        held: ``(h, 3)``: held-out sites.
        squares: ``(h,)``: their capped squared residuals, at the mean weight.
        noise_share: The part of those that is noise and not error in the field.
        mean_weight: Of the held-out rows.
        usual_gap: The chord to the nearest training site at which errors start to grow.
        reach: The chord over which they grow.
        sill: The variance they grow by.
    """

    sites: Tensor
    held: Tensor
    squares: Tensor
    noise_share: float
    mean_weight: float
    usual_gap: float
    reach: float
    sill: float

    @classmethod
    def measured(
        cls,
        seen: Batch,
        seen_mean: Tensor,
        held: Batch,
        held_mean: Tensor,
        sites: Tensor,
        nearby: tuple[Tensor, Tensor] | None = None,
        most_noise: float | None = None,
    ) -> tuple["HeldOutErrors", Tensor]:
        """From predictions ``(n,)`` at trained and at held-out rows; with the table for ``multiplier``.

        ``nearby`` is the chord from the first held-out rows to another site, and the prediction there; by default
        that is the nearest held-out row. ``most_noise`` is given for working values: it limits the noise's share,
        and their noise is no part of the spread that errors grow to.
        """
        weight = float(held.weights.mean())
        residuals = held.y[:, 0] - held_mean
        squares = capped(residuals**2 * held.weights / weight)
        inside = capped((seen.y[:, 0] - seen_mean) ** 2 * seen.weights / weight).mean()
        # For a linear smoother, the noise is the geometric mean of the in-sample and held-out variances.
        ratio = inside / squares.mean().clamp(min=1e-300)
        share = float(ratio.sqrt().clamp(_NOISE_SHARE[0], most_noise or _NOISE_SHARE[1]))

        variance = float(seen_mean.var(correction=0) + (1 - share if most_noise else 1) * squares.mean())
        reach = float((sites - sites.mean(0)).norm(dim=1).mean())
        if nearby is None and len(held) > 1:
            lags, others = query(cKDTree(held.x.cpu().numpy()), held.x, 2)
            nearby = lags[:, 1], held_mean[others[:, 1]]
        if nearby is not None:
            semivariance = float((held_mean[: len(nearby[1])] - nearby[1]).square().mean()) / 2
            if semivariance > 0 and (lag := float(nearby[0].mean())) > 0:
                reach = min(reach, lag * (variance / semivariance) ** (1 / _POWER))
        errors = cls(sites, held.x, squares, share, weight, 0.0, max(reach, 1e-12), 2 * variance)
        errors = replace(errors, usual_gap=float(errors.gap(held.x).quantile(GAP_START)))
        field, noise = errors(held.x, skip=1)
        return errors, error_quantiles(residuals / (field + noise / held.weights).sqrt())

    def __call__(self, x: Tensor, skip: int = 0, excess: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """``(n,)`` each: the variance of the field's error and of noise of weight 1.

        ``skip=1`` leaves out the nearest held-out row, as is fair at that row itself. ``excess`` is a share
        of the held-out variance that is added to the field's.
        """
        squares = self.squares.to(x.device)
        local = squares.mean().expand(len(x))
        if len(squares) > skip + 1:
            chords, rows = query(self._trees[1], x, min(_NEIGHBOURS + 1 + skip, len(squares)))
            # The weights fall to zero at the last neighbour, so the map of errors has no jumps.
            nearness = 1 - (chords[:, skip:] / chords[:, -1:].clamp(min=1e-300)) ** 2
            total = (nearness * squares[rows[:, skip:]]).sum(1) + _PRIOR_COUNT * local
            local = total / (nearness.sum(1) + _PRIOR_COUNT)
        beyond = (self.gap(x) - self.usual_gap).clamp(min=0) / self.reach
        growth = -self.sill * torch.expm1(-(beyond**_POWER))
        return (1 - self.noise_share + excess) * local + growth, self.noise_share * self.mean_weight * local

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _trees(self) -> tuple[cKDTree, cKDTree]:
        return cKDTree(self.sites.cpu().numpy()), cKDTree(self.held.cpu().numpy())

    def gap(self, x: Tensor) -> Tensor:
        """``(n,)``: the chord to the nearest training site."""
        return query(self._trees[0], x, 1)[0][:, 0]


def query(tree: cKDTree, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Always by a tree, so that ties fall the same way whichever other points are asked for."""
    chords, rows = tree.query(x.detach().cpu().numpy(), range(1, count + 1))
    if x.requires_grad:
        squares = (x[:, None] - torch.from_numpy(tree.data[rows]).to(x)).square().sum(-1)
        return squares.clamp(min=1e-60).sqrt(), torch.from_numpy(rows).to(x.device)
    return torch.from_numpy(chords).to(x.device), torch.from_numpy(rows).to(x.device)


def capped(squares: Tensor) -> Tensor:
    """Capped at 2.3 times the centile: at three standard deviations, for normal errors."""
    return squares.clamp(max=2.3 * squares.quantile(_CAP))
