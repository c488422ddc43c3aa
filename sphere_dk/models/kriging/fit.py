"""A fitted kriging, in the user's units."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from sphere_dk.gp.draws import Errors
from sphere_dk.gp.fit import Uncertainty
from sphere_dk.gp.posterior import Posterior
from sphere_dk.gp.process import Process
from sphere_dk.inference.draws import Chance
from sphere_dk.inference.draws import Errors as Drawn
from sphere_dk.kernels.base import Kernel
from sphere_dk.kernels.terms import paired
from sphere_dk.models import released
from sphere_dk.models.kriging.design import Design


@dataclass
class Fit:
    """The one law that every answer comes from.

    Attributes:
        converged: Whether the search for the covariance's parameters did.
        uncertainty: What is not known of those.
    """

    design: Design
    posterior: Posterior
    converged: bool
    uncertainty: Uncertainty

    def __call__(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        """The mean ``(n, m)``; with ``errors`` also its variance and that of noise of weight 1."""
        mean, variance, noise = self.posterior(*self.design.inputs(x, covariates))
        centre, scale = (part.to(x.device) for part in self.design.units(mean.shape[1]))
        spreads = variance * (self.uncertainty.field * scale**2), noise * (self.uncertainty.noise * scale**2)
        return centre + scale * mean, *(spreads if errors else ())

    def to(self, device: torch.device) -> "Fit":
        """Move it to a device."""
        self.posterior = self.posterior.to(device)
        return self

    def errors(self, chance: Chance) -> Drawn:
        """Draws of its standardised errors."""
        errors = Errors(self.posterior, chance.count, chance.generator())
        return lambda x, covariates: errors(*self.design.inputs(x, covariates))

    @property
    def places(self) -> Tensor:
        """``(n, 3)``: of its rows."""
        return torch.nn.functional.normalize(self.posterior.rows.columns["space"], dim=1)

    def regression(self, x: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """The linear terms' part ``(n, m)`` of the mean, and the maps' standard units."""
        linear = self.design.inputs(x, covariates)[1]
        centre, scale = (part.to(x.device) for part in self.design.units(len(self.posterior.scales)))
        return centre + scale * (linear @ self.posterior.slopes[: linear.shape[1]]), scale

    def beside(self, x: Tensor, count: int, skipped: int = 0) -> tuple[Tensor, ...]:
        """The ``count`` rows nearest each point, after the ``skipped`` ones, in standard units.

        Returns:
            Their places ``(n, k, 3)``, their residuals ``(n, k, m)`` from the linear terms, the intercept, their
            covariance matrices, and their covariances and semivariances ``(n, k)`` with the point.
        """
        posterior = self.posterior
        near = posterior.neighbours.nearest(posterior.chart.coordinates({"space": x}), count + skipped)[1]
        numbers, near = torch.from_numpy(near[:, skipped:]).to(x.device).unique(return_inverse=True)
        rows = posterior.rows[numbers]
        known, own = posterior.process.known(rows), posterior.process({"space": x})
        table = known.table.at(near)
        matrix, cross = table.against(table), paired(table.layout, table.values, own.table.values[:, None])
        halves = (matrix.diagonal(dim1=1, dim2=2) + own.variance[:, None]) / 2 - cross
        residuals = rows.y - rows.linear @ posterior.slopes[: rows.linear.shape[1]]
        return (
            rows.columns["space"][near],
            residuals[near],
            posterior.slopes[0],
            matrix + known.noise[near].diag_embed(),
            cross,
            halves,
        )

    def state(self) -> dict[str, Any]:
        """Plain containers for :meth:`restored`."""
        return {
            "design": asdict(self.design),
            "process": self.posterior.process.state(),
            "posterior": self.posterior.state(),
            "converged": self.converged,
            "uncertainty": self.uncertainty._asdict(),
        }

    @classmethod
    def restored(cls, state: dict[str, Any], kernel: Kernel | None = None) -> Any:
        """From its state, and any ``kernel`` that the user gave. An earlier format has a predictor of its own."""
        if "design" not in state:
            return released.restored(state)
        process = Process.restored(state["process"], kernel)
        posterior = Posterior.restored(process, state["posterior"], state["design"]["centre"].device)
        return cls(
            Design(**state["design"]), posterior, state["converged"], Uncertainty(**state["uncertainty"])
        )
