"""A fitted spline with its uncertainty: all that prediction needs, and all that a checkpoint keeps."""

from typing import Any, Self

import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.calibration import by_depth
from sphere_dk.models.spline.penalised import Solution
from sphere_dk.splines.space import Pieces

# Tables whose name in a checkpoint is not their name here.
_RENAMED = {"lean": "smoothed_terms"}


class SplineMean(Float64Module):
    """Fitted maps as polynomials on triangles, whatever basis they were solved in.

    Covariates and maps are standardised by ``centre`` and ``scale``, the intercept first. The other
    tables are those of :class:`~sphere_dk.models.spline.penalised.Solution`.
    """

    coefficients: Tensor
    slopes: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, pieces: Pieces, **tables: Tensor) -> None:
        super().__init__()
        self.pieces = pieces
        self._keep(**tables)

    @classmethod
    def of(cls, solution: Solution, centre: Tensor, scale: Tensor, **more: Tensor) -> Self:
        """From a solution for standardised sums, and any further tables."""
        return cls(solution.problem.space.pieces, centre=centre, scale=scale, **cls._tables(solution), **more)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """What :meth:`state` described."""
        tables = {_RENAMED.get(name, name): table for name, table in state["tables"].items()}
        return cls(Pieces(Mesh.from_state(state["mesh"]), tuple(state["degrees"])), **tables)

    def state(self) -> dict[str, Any]:
        """Plain containers from which :meth:`from_state` rebuilds this."""
        degrees = list(self.pieces.polynomials.degrees)
        stored = {name: key for key, name in _RENAMED.items()}
        tables = {stored.get(name, name): table for name, table in self.named_buffers(recurse=False)}
        return {"mesh": self.pieces.mesh.state(), "degrees": degrees, "tables": tables}

    def linear(self, covariates: Tensor) -> Tensor:
        """The standardised linear terms."""
        q = len(self.slopes)
        return (torch.nn.functional.pad(covariates, (1, 0), value=1.0) - self.centre[:q]) / self.scale[:q]

    def forward(self, x: Tensor, covariates: Tensor, errors: bool = False) -> tuple[Tensor, ...]:
        """The mean ``(n, m)``, NaN off the mesh; with ``errors`` also its variance and the noise's."""
        q = len(self.slopes)
        cell, b = self.pieces.locate(x)
        linear = self.linear(covariates)
        mean = self.pieces.evaluate(self.coefficients, cell, b) + linear @ self.slopes
        parts = (self.centre[q:] + self.scale[q:] * mean, *(self._errors(cell, b, linear) if errors else ()))
        return tuple(part.masked_fill((cell < 0)[:, None], torch.nan) for part in parts)

    @staticmethod
    def _tables(solution: Solution) -> dict[str, Tensor]:
        return {"coefficients": solution.coefficients, "slopes": solution.slopes}

    def _errors(self, cell: Tensor, b: Tensor, linear: Tensor) -> tuple[Tensor, ...]:
        return ()


class SplinePosterior(SplineMean):
    """The maps with their errors.

    ``noise`` is ``(V, m)``, at the vertices. The table ``widening`` is optional: see
    :class:`~sphere_dk.models.spline.gaps.Gaps`.
    """

    smoothed_terms: Tensor
    slope_covariance: Tensor
    variance: Tensor
    noise: Tensor

    @staticmethod
    def _tables(solution: Solution) -> dict[str, Tensor]:
        return SplineMean._tables(solution) | {
            "smoothed_terms": solution.problem.space.coefficients(solution.smoothed_terms),
            "slope_covariance": solution.slope_covariance,
            "variance": solution.variance,
            "noise": solution.local_noise,
        }

    def _errors(self, cell: Tensor, b: Tensor, linear: Tensor) -> tuple[Tensor, ...]:
        rest = linear - self.pieces.evaluate(self.smoothed_terms, cell, b)
        spread = self.pieces.evaluate_form(self.variance, cell, b).clamp(min=0)
        spread += (rest @ self.slope_covariance * rest).sum(1)
        if (widening := getattr(self, "widening", None)) is not None:
            spread = spread * by_depth(widening, spread)[0] ** 2
        share = b.clamp(min=0)[..., None]
        noise = (self.noise[self.pieces.triangles.index_select(0, cell.clamp(min=0))] * share).sum(
            1
        ) / share.sum(1)
        noise = noise * self.scale[len(self.slopes) :] ** 2
        return noise * spread[:, None], noise
