"""Draws of a spline's errors, from the Cholesky factor of its normal equations.

Those are taken without the tension in gaps, which steadies the map but makes the field no better known.
"""

from typing import Any

from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.inference.draws import Chance, Errors, Simulator, square_root, standardised
from sphere_dk.linalg.cholesky import SparseCholesky
from sphere_dk.models.spline.penalised import ridged
from sphere_dk.models.spline.posterior import SplinePosterior
from sphere_dk.splines.space import SplineSpace


class Precision(Float64Module):
    """The normal equations, as the data's ``moments`` and the penalty, which take a sixth of their room.

    Args:
        energy: Its name, or its weights of each order.
        strengths: ``(T,)``: its factor on each triangle.
    """

    moments: Tensor
    strengths: Tensor

    def __init__(self, energy: str | list[float], moments: Tensor, strengths: Tensor) -> None:
        super().__init__()
        self.energy = energy
        self._keep(moments=moments, strengths=strengths)

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"energy": self.energy, "moments": self.moments, "strengths": self.strengths}

    def simulator(self, space: SplineSpace, posterior: SplinePosterior) -> Simulator:
        """For the ``posterior`` of a fit in that ``space``."""
        pieces = space.pieces
        energy = self.energy
        blocks = (
            pieces.roughness(energy)
            if isinstance(energy, str)
            else pieces.energy(self.moments.new_tensor(energy))
        )
        blocks = (
            ridged(blocks).mul_(self.strengths[:, None, None]).add_(pieces.polynomials.gram(self.moments))
        )
        factor = SparseCholesky(space.plan, space.restrict(blocks)).checked()
        form = pieces.polynomials.quadratic_form(space.extend(factor.selected_inverse()))
        root = square_root(posterior.slope_covariance)

        def simulate(chance: Chance) -> Errors:
            values = factor.coloured(chance.branch(0).normal(space.dimension, root))
            slopes = root @ chance.branch(1).normal(len(root), root)

            def errors(x: Tensor, covariates: Tensor) -> Tensor:
                cell, b = pieces.locate(x)
                rest = posterior.linear(covariates) - pieces.evaluate(posterior.smoothed_terms, cell, b)
                variance = pieces.evaluate_form(form, cell, b) + (rest @ root).square().sum(1)
                return standardised(space.evaluate(values, cell, b).addmm_(rest, slopes), variance)

            return errors

        return simulate
