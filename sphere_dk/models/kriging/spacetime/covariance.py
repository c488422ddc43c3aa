"""Matérn components with ranges in time and height, a drift and a cycle of their own."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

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
