"""Draws of a spline's errors, from the Cholesky factor of its normal equations."""

from typing import Any

import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.inference.draws import Chance, Errors, Simulator, square_root, standardised
from sphere_dk.linalg.cholesky import SparseCholesky
from sphere_dk.models.spline.penalised import ridged
from sphere_dk.models.spline.posterior import SplinePosterior
from sphere_dk.splines.space import SplineSpace

# An energy, by name or by its weights of each order, and its factor ``(T,)`` on each triangle.
Term = tuple[str | list[float], Tensor]


class Precision(Float64Module):
    """The normal equations as the data's moments and the penalty's terms, which take a sixth of the room."""

    moments: Tensor
    factors: Tensor

    def __init__(self, energies: list[str | list[float]], moments: Tensor, factors: Tensor) -> None:
        super().__init__()
        self.energies = energies
        self._keep(moments=moments, factors=factors)

    @classmethod
    def of(cls, moments: Tensor, terms: list[Term]) -> "Precision":
        """For a penalty that is the sum of ``terms``."""
        return cls([energy for energy, _ in terms], moments, torch.stack([factor for _, factor in terms]))

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"energies": self.energies, "moments": self.moments, "factors": self.factors}

    def simulator(self, space: SplineSpace, posterior: SplinePosterior) -> Simulator:
        """For the ``posterior`` that these equations gave in a ``space``."""
        pieces = space.pieces
        penalty: Any = 0
        for energy, factor in zip(self.energies, self.factors, strict=True):
            blocks = (
                pieces.roughness(energy)
                if isinstance(energy, str)
                else pieces.energy(factor.new_tensor(energy))
            )
            penalty = blocks.mul_(factor[:, None, None]).add_(penalty)
        gram = space.restrict(pieces.polynomials.gram(self.moments))
        factor = SparseCholesky(space.plan, gram, space.restrict(ridged(penalty))).checked()
        root = square_root(posterior.slope_covariance)

        def simulate(chance: Chance) -> Errors:
            values = factor.coloured(chance.branch(0).normal(space.dimension, root))
            slopes = root @ chance.branch(1).normal(len(root), root)

            def errors(x: Tensor, covariates: Tensor) -> Tensor:
                cell, b = pieces.locate(x)
                rest, variance = posterior.spread(cell, b, posterior.linear(covariates))
                return standardised(space.evaluate(values, cell, b).addmm_(rest, slopes), variance)

            return errors

        return simulate
