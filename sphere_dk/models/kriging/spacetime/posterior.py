"""Predicting at a time and a height."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sphere_dk.models.kriging.posterior import KrigingPosterior
from sphere_dk.models.kriging.spacetime.covariance import SpaceTimeCovariance
from sphere_dk.models.kriging.spacetime.frame import Frame
from sphere_dk.models.kriging.spacetime.windows import Windows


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
