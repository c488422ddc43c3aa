"""A fitted spline with its uncertainty: all that prediction needs, and all that a checkpoint keeps."""

from typing import Any

import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.noise import local_noise
from sphere_dk.inference.penalised import Solution
from sphere_dk.splines.space import Pieces


class SplinePosterior(Float64Module):
    """Polynomials on triangles for the mean and the variance, whatever basis they were solved in.

    Covariates and maps are standardised by ``centre`` and ``scale``, the intercept first. The tables
    are as in :class:`~sphere_dk.inference.penalised.Solution`; ``noise`` is ``(V, m)``, at the vertices.
    """

    coefficients: Tensor
    slopes: Tensor
    lean: Tensor
    slope_covariance: Tensor
    variance: Tensor
    noise: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, pieces: Pieces, **tables: Tensor) -> None:
        super().__init__()
        self.pieces = pieces
        self._keep(**tables)

    @classmethod
    def of(cls, solution: Solution, centre: Tensor, scale: Tensor) -> "SplinePosterior":
        """From a solution for standardised sums."""
        space, sums = solution.problem.space, solution.problem.sums
        return cls(
            space.pieces,
            coefficients=solution.coefficients,
            slopes=solution.slopes,
            lean=space.coefficients(solution.lean),
            slope_covariance=solution.slope_covariance,
            variance=solution.variance,
            noise=local_noise(space.mesh, solution.residual, sums.count - solution.leverage, solution.noise),
            centre=centre,
            scale=scale,
        )

    def forward(self, x: Tensor, covariates: Tensor, errors: bool = False) -> tuple[Tensor, ...]:
        """The mean ``(n, m)``, NaN off the mesh; with ``errors`` also its variance and the noise's."""
        pieces, q = self.pieces, len(self.slopes)
        cell, b = pieces.locate(x)
        linear = (torch.nn.functional.pad(covariates, (1, 0), value=1.0) - self.centre[:q]) / self.scale[:q]
        outside = (cell < 0)[:, None]
        mean = pieces.evaluate(self.coefficients, cell, b) + linear @ self.slopes
        mean = (self.centre[q:] + self.scale[q:] * mean).masked_fill(outside, torch.nan)
        if not errors:
            return (mean,)
        rest = linear - pieces.evaluate(self.lean, cell, b)
        spread = pieces.evaluate_form(self.variance, cell, b).clamp(min=0) + (
            rest @ self.slope_covariance * rest
        ).sum(1)
        share = b.clamp(min=0)[..., None]
        noise = (self.noise[pieces.triangles[cell]] * share).sum(1) / share.sum(1) * self.scale[q:] ** 2
        noise = noise.masked_fill(outside, torch.nan)
        return mean, noise * spread[:, None], noise

    def held_out_errors(self, batch: Batch) -> Tensor:
        """``(n, m)``: the leave-one-out errors of fitted rows, over their predicted deviations."""
        mean, variance, noise = self(batch.x, batch.covariates, errors=True)
        return (batch.y - mean) / (noise / batch.weights[:, None] - variance).sqrt()

    def state(self) -> dict[str, Any]:
        """Plain containers from which :meth:`from_state` rebuilds this."""
        tables = dict(self.named_buffers(recurse=False))
        return {
            "mesh": self.pieces.mesh.state(),
            "degrees": list(self.pieces.polynomials.degrees),
            "tables": tables,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "SplinePosterior":
        """The posterior that :meth:`state` described."""
        return cls(Pieces(Mesh.from_state(state["mesh"]), tuple(state["degrees"])), **state["tables"])
