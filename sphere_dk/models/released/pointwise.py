"""Kriging as checkpoints of formats 1 and 2 predict: one Matérn, and each point's own nearest neighbours."""

from functools import cached_property
from typing import Any

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.inference.calibration import by_depth
from sphere_dk.inference.draws import Chance, Errors
from sphere_dk.models.released.posterior import KrigingPosterior
from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import krige_each

# No gap widens a variance past this multiple of the values' own.
_WIDEST = 2.0


class PointwisePosterior(Float64Module):
    """The tables are those of :class:`KrigingPosterior`, with ``noise`` the sites' over the field's variance."""

    def __init__(
        self, covariance: dict[str, float], neighbours: int, stationarity: float, **tables: Tensor
    ) -> None:
        super().__init__()
        self.settings: Any = {
            "covariance": covariance,
            "neighbours": neighbours,
            "stationarity": stationarity,
        }
        self.covariance = Covariance.single(**covariance)
        self._keep(**{"gaps": tables["x"].new_ones(2, 1)} | tables)

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return self.settings | dict(self.named_buffers(recurse=False))

    def forward(self: Any, x: Tensor, covariates: Tensor, errors: bool = False) -> tuple[Tensor, ...]:
        q = len(self.slopes)
        count = self.settings["neighbours"]
        near = torch.from_numpy(self._tree.query(x.detach().cpu().numpy(), range(1, count + 1))[1]).to(
            x.device
        )
        linear = (torch.nn.functional.pad(covariates, (1, 0), value=1.0) - self.centre[:q]) / self.scale[:q]
        kriged, unexplained, roughness = krige_each(
            self.covariance, self.x, self.columns, self.noise, x, near
        )
        mean = self.centre[q:] + self.scale[q:] * (kriged[:, q:] + linear @ self.slopes)
        if not errors:
            return (mean,)
        rest = linear - kriged[:, :q]
        unexplained = (unexplained + (rest @ self.slope_covariance * rest).sum(1))[:, None]
        local = torch.lerp(self.variance, roughness[:, q:], count / (count + self.settings["stationarity"]))
        signal = torch.lerp(local, self.variance.expand_as(local), unexplained.clamp(max=1)) * unexplained
        wider = (signal * by_depth(self.gaps, unexplained[:, 0]).T ** 2).clamp(max=_WIDEST)
        units = self.scale[q:] ** 2
        return mean, torch.maximum(signal, wider) * units, local * self.covariance.nugget * units

    @property
    def places(self: Any) -> Tensor:
        """``(n, 3)``: of its sites."""
        return self.x

    def errors(self: Any, chance: Chance) -> Errors:
        """Draws of its standardised errors."""
        shared = {
            name: getattr(self, name)
            for name in ("x", "columns", "slopes", "slope_covariance", "centre", "scale")
        }
        return KrigingPosterior(
            [self.covariance.state()],
            None,
            False,
            self.settings["neighbours"],
            self.settings["stationarity"],
            weights=self.covariance.nugget / self.noise,
            excess=torch.zeros_like(self.noise),
            variances=self.variance[None].clamp(min=1e-100),
            **shared,
        ).errors(chance)

    @cached_property
    def _tree(self: Any) -> cKDTree:
        return cKDTree(self.x.cpu().numpy(), balanced_tree=False, compact_nodes=False)
