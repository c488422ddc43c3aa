"""Error bars where sites have a time or a height: wider at a new site, and away from the data's dates."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from scipy.spatial import cKDTree
from torch import Tensor, nn

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import by_depth
from sphere_dk.models.deepkriging.features import Features
from sphere_dk.models.deepkriging.held_out import HeldOutErrors, capped, query
from sphere_dk.models.deepkriging.series import AxisFeatures

# The rows and the lags at which the field's change along an axis is measured.
_ROWS = 1000
_LAGS = 8
# A site is new beyond about this share of the usual chord between sites.
_OWN = 0.1


@dataclass(frozen=True)
class SeriesErrors:
    """The errors at known sites, scaled up at new ones, plus the field's change since the nearest known date.

    Attributes:
        known: The errors at sites that the network has seen.
        excess: By what share the variance is larger at a new site.
        own: The chord from a known site over which that sets in.
        changes: For each axis ``(2, lags)``: log lags, and the mean squared change over each, cycles apart.
    """

    axes: AxisFeatures
    known: HeldOutErrors
    excess: float
    own: float
    changes: list[Tensor]

    @classmethod
    def measured(
        cls,
        seen: Batch,
        seen_mean: Tensor,
        held: Batch,
        held_mean: Tensor,
        sites: Tensor,
        features: Features,
        network: nn.Module,
        most_noise: float | None = None,
    ) -> tuple[Self, Tensor]:
        """As :meth:`HeldOutErrors.measured`, given also what made the predictions."""
        assert features.axes is not None
        sites = sites.unique(dim=0)
        chords, rows = query(cKDTree(sites.cpu().numpy()), held.points, min(2, len(sites)))
        own = max(_OWN * float(chords[:, -1].median()), 1e-12)
        new = _novelty(chords[:, 0], own)
        residuals = held.y[:, 0] - held_mean
        groups = [(residuals**2 * held.weights)[side] for side in (new < 0.5, new >= 0.5)]
        excess = 0.0
        if min(map(len, groups)) > 1:
            old, fresh = (capped(squares).mean() for squares in groups)
            excess = float((fresh / old - 1).nan_to_num(0, 0).clamp(min=0))
        y = held_mean + residuals / (1 + excess * new).sqrt()
        moved = torch.cat([sites[rows[:_ROWS, -1]], held.x[:_ROWS, 3:]], 1)
        there = features.units[0] + features.units[1] * network(features(moved, held.covariates[:_ROWS]))
        at_sites = Batch(held.points.clone(), y[:, None], held.weights, held.covariates)
        known, quantiles = HeldOutErrors.measured(
            seen, seen_mean, at_sites, held_mean, sites, (chords[:_ROWS, -1], there), most_noise
        )
        if excess:  # as Student's t widens an interval whose variance comes from few sites
            excess += (1 + excess) * 2 / len(held.points[new >= 0.5].unique(dim=0))
        changes = [_changes(seen[:_ROWS], features, network, axis) for axis in range(len(held.axes.names))]
        return cls(features.axes, known, excess, own, changes), quantiles

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``(n,)`` each: the variance of the field's error and of noise of weight 1."""
        field, noise = self.known(x[:, :3], excess=self.excess * _novelty(self.known.gap(x[:, :3]), self.own))
        for table, gap in zip(self.changes, self.axes.located(x[:, 3:])[1].unbind(1), strict=True):
            table = table.to(x.device)
            field = field + by_depth(table, gap)[0] * (gap / table[0, 0].exp()).clamp(max=1)
        return field, noise

    def state(self) -> dict[str, Any]:
        """Plain containers for :meth:`from_state`."""
        return {"known": self.known.state(), "excess": self.excess, "own": self.own, "changes": self.changes}

    @classmethod
    def from_state(cls, state: dict[str, Any], axes: AxisFeatures) -> Self:
        """The inverse of :meth:`state`."""
        return cls(axes, HeldOutErrors(**state["known"]), state["excess"], state["own"], state["changes"])


def _novelty(chord: Tensor, own: float) -> Tensor:
    return -torch.expm1(-chord / own)


def _changes(rows: Batch, features: Features, network: nn.Module, axis: int) -> Tensor:
    """The error of carrying the network's field forward along an axis, as is done past the data's end."""
    axes = features.axes
    assert axes is not None
    known = axes.values[axis].to(rows.x.device)
    if len(known) == 1:
        return known.new_zeros(2, 1)
    step = known.diff().median()
    lags = step * ((known[-1] - known[0]) / (2 * step)).clamp(min=1) ** torch.linspace(0, 1, _LAGS).to(step)
    inputs = features(rows.x, rows.covariates)
    now = network(inputs)
    squares = []
    for lag in lags:
        earlier = rows.x[:, 3:].clone()
        earlier[:, axis] -= lag
        inputs[:, : axes.width] = axes(earlier, clock=rows.x[:, 3:4])
        inside = rows.x[:, 3 + axis] - known[0] > 0.999 * lag
        squares.append((network(inputs) - now)[inside].square().mean().nan_to_num(0))
    return torch.stack([lags.log(), features.units[1] ** 2 * torch.stack(squares).cummax(0).values])
