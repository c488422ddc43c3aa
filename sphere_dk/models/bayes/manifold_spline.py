"""The smoothing spline on a compact manifold (Angers and Kim, 2005)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sphere_dk._rules import require
from sphere_dk.models.bayes.draws import Functions, Kernel
from sphere_dk.models.bayes.kernel_spline import kernel_spline
from sphere_dk.models.bayes.manifold_model import ManifoldModel
from sphere_dk.models.bayes.manifolds import Order
from sphere_dk.models.bayes.mixture import (
    MAX_KERNEL_ROWS,
    Expansion,
    check_kernel_size,
)
from sphere_dk.models.survey import Survey


class ManifoldSpline(ManifoldModel):
    """The smoothing spline of Theorem 3.1: least mean squared error plus ξ ∫ (Δ^(s/2) u)². At most 4,000 points.

    Args:
        order: s: any number above half the manifold's dimension.
        degree: K: eigenfunctions up to this degree are not penalised.
        strength: ξ, or ``"gcv"``.
        manifold: As for :class:`BayesSmoother`.
    """

    def __init__(
        self,
        order: Order = 2,
        degree: int = 0,
        strength: str | float = "gcv",
        *,
        manifold: str | Sequence[str] = "sphere",
    ) -> None:
        super().__init__(manifold)
        self._remember(order=order, degree=degree, strength=strength, manifold=manifold)
        self._manifold.check_order(order)
        require(
            self.hparams,
            degree=(
                degree in range(1001) and self._manifold.count(degree) < MAX_KERNEL_ROWS,
                "a small whole number",
            ),
            strength=(
                strength == "gcv" if isinstance(strength, str) else strength > 0,
                "'gcv' or a positive number",
            ),
        )
        self._terms = Expansion(self._manifold, degree, order, False)

    def _solve(self, survey: Survey) -> dict[str, Any]:
        check_kernel_size(survey.count)
        data = self._standard(survey.sample)
        strength = self.hparams["strength"]
        root = data.weights.sqrt()[:, None]
        fixed = self._terms.design(data.x, data.covariates) * root
        kernel = self._terms.remainder(data.x, data.x) * root * root.T
        part = kernel_spline(
            fixed, kernel, (data.y * root)[:, 0], None if strength == "gcv" else len(data) * strength
        )
        self._tables |= {"parts": [part], "noise": part["noise"], "sites": data.x, "root": root.T}
        return {"strength": float(part["ratio"]) / len(data), "freedom": float(part["freedom"])}

    def _terms_of(self, part: dict[str, Any]) -> tuple[Functions, Kernel]:
        terms = self._terms
        tables = self._tables

        def functions(x: Tensor, covariates: Tensor) -> Tensor:
            return torch.cat(
                [terms.design(x, covariates), terms.remainder(x, tables["sites"]) * tables["root"]], 1
            )

        return functions, lambda a, _, b=None, __=None: terms.remainder(a, b)
