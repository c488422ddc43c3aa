"""Kriging in time and height, as checkpoints of format 3 predict."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sphere_dk.models.released.posterior import KrigingPosterior
from sphere_dk.models.released.windows import Windows
from sphere_dk.nn.covariance import Covariance


class SpaceTimeCovariance(Covariance):
    """A :class:`Covariance` of sites ``(..., 3 + k)``, whose ``stretch`` acts on more than the point.

    Its rows stand for the offsets along all 3 + k axes; the point times the lag on the first further axis, with which
    the sphere can turn under a component; and the cosine and sine of that lag's phase in each of ``periods``.
    """

    def __init__(self, periods: Sequence[float], **arguments: Any) -> None:
        super().__init__(**arguments)
        self.periods = list(periods)

    def state(self) -> dict[str, Any]:
        return {"periods": self.periods} | super().state()

    def _offsets(self, points: Tensor, origin: Tensor) -> Tensor:
        offsets = points - origin
        lag = offsets[..., 3:4]
        phases = [lag * (2 * math.pi / period) for period in self.periods]
        return torch.cat(
            [offsets, lag * points[..., :3], *(wave for p in phases for wave in (p.cos() - 1, p.sin()))], -1
        )


@dataclass(frozen=True)
class Frame:
    """The axes that vary, each counted in steps from its first value.

    Attributes:
        names: Of those axes, and ``columns`` where the sites have the point and them.
        origin: ``(3 + k,)``, and ``step`` likewise: 0 and 1 for the point.
        knots: For each axis ``(2, K)``: values at which neighbours are looked up, and a whole number for each.
        layered: Whether places have several heights, as profiles do and stations do not.
        spacing: The usual chord between places.
        periods: Of the cycles, in steps of time.
        middle: The mean point.
        terms: Which of :meth:`_all_terms` the data can tell apart.
    """

    names: list[str]
    columns: list[int]
    origin: Tensor
    step: Tensor
    knots: list[Tensor]
    layered: bool
    spacing: float
    periods: list[float]
    middle: Tensor
    terms: list[int]

    def standard(self, x: Tensor) -> Tensor:
        """Sites in steps."""
        return (x[:, self.columns] - self.origin.to(x.device)) / self.step.to(x.device)

    def linear(self, x: Tensor) -> Tensor:
        """Further linear terms at :meth:`standard` sites."""
        return self._all_terms(x)[:, self.terms]

    def _all_terms(self, x: Tensor) -> Tensor:
        """The height, and each cycle with an overtone. Its phase may turn with longitude, or across the equator."""
        terms = [x[:, -1:] if "height" in self.names else x[:, :0]]
        for period in self.periods:
            angle = x[:, 3:4] * (2 * math.pi / period)
            offset = x[:, :3] - self.middle.to(x.device)
            terms += [angle.cos(), angle.sin(), (2 * angle).cos(), (2 * angle).sin()]
            terms += [angle.cos() * offset, angle.sin() * offset]
        return torch.cat(terms, 1)


class SpaceTimePosterior(KrigingPosterior):
    """Its sites are in the steps of a :class:`Frame`, whose linear terms follow the user's covariates."""

    _covariance = SpaceTimeCovariance

    def __init__(self, frame: dict[str, Any], **arguments: Any) -> None:
        super().__init__(**arguments)
        self.frame = Frame(**frame)

    def state(self) -> dict[str, Any]:
        return {"frame": asdict(self.frame)} | super().state()

    @cached_property
    def patches(self) -> Any:
        return Windows(self.x, self.frame, self.neighbours)

    def standard(self, x: Tensor) -> Tensor:
        return self.frame.standard(x)

    def simulated(self) -> tuple[SpaceTimeCovariance, Tensor]:
        """Its drift is everywhere that at the middle of the data, since waves must keep one speed."""
        state = self.covariances[0].state()
        stretch = state["stretch"].clone()
        turning = stretch[:, self.x.shape[1] : self.x.shape[1] + 3]
        stretch[:, 3] += self.frame.middle.to(stretch.device) @ turning
        turning.zero_()
        return SpaceTimeCovariance(**state | {"stretch": stretch}), self.variances[0]

    def _terms(self, x: Tensor, covariates: Tensor) -> Tensor:
        return torch.cat([covariates, self.frame.linear(x)], 1)

    def _roughness(self, around: Any, in_gap: bool) -> Tensor:
        return around.roughness()[:, len(self.slopes) :]
