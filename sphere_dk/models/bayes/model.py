"""Bayesian smoothing on compact manifolds (Angers and Kim, 2005)."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sphere_dk._rules import require
from sphere_dk.geometry.points import as_float64, tangent_frame
from sphere_dk.inference.processes import ALONE
from sphere_dk.models.bayes.draws import Functions, Kernel
from sphere_dk.models.bayes.manifold_model import ManifoldModel
from sphere_dk.models.bayes.manifolds import Order, Sphere
from sphere_dk.models.bayes.mixture import (
    MAX_KERNEL_ROWS,
    Evidence,
    Expansion,
    check_kernel_size,
)
from sphere_dk.models.survey import Survey

# Eigenfunctions tried unasked: degree 30 on the sphere. At most this many can be asked for.
_FUNCTIONS = 961
MAX_FUNCTIONS = 5000
# Orders tried, above half the dimension: from rough to all but analytic.
_ORDERS = (1.0, 2.0, 3.0, 5.0)
# Data within this distance of its centre is a patch, which degree 30 does not resolve.
_PATCH = 0.3


class BayesSmoother(ManifoldModel):
    """Hierarchical Bayes smoothing that learns whether the field is symmetric about an axis (§4 and §5).

    Args:
        degree: The highest truncation K; by default what gives about 1,000 functions, or one for each value.
        manifold: ``"sphere"``, ``"circle"``, ``"S^d"``, ``"rotations"`` (quaternions (x, y, z, w) or
            matrices), or a list such as ``["sphere", "circle"]``, with the coordinates side by side.
        axis: Of the symmetry, on the sphere; on other manifolds it is the last coordinate axis.
        symmetry: The prior probability p that the field is symmetric, in the first factor.
        order: s in the prior variances λ^(-s), or ``"paper"`` for Example 4.4; by default the likeliest.
        truncation: How K is chosen: ``"bayes"`` (4.18), ``"schwarz"`` (4.19), or ``"fixed"`` at ``degree``.
        remainder: What becomes of the degrees above K. ``"ignore"`` works from sums at any n.
            ``"noise"`` integrates them out (§4) and ``"keep"`` estimates them (§5); both use the exact
            kernel, for at most 4,000 observations. By default ignored, but kept on a small patch.
        scale: A factor on all prior variances; the paper has 1. By default the likeliest.
        diffuse: A further factor on those up to K. As it grows, ``"keep"`` tends to :class:`ManifoldSpline`.

    Examples:
        >>> from sphere_dk.data.simulate import random_points
        >>> x = random_points(200)
        >>> BayesSmoother().fit(x, x[:, 2] ** 2 + 0.1 * (1e4 * x[:, 0]).sin()).symmetry_probability > 0.9
        True
    """

    def __init__(
        self,
        degree: int | None = None,
        *,
        manifold: str | Sequence[str] = "sphere",
        axis: Any = (0, 0, 1),
        symmetry: float = 0.5,
        order: Order | None = None,
        truncation: str = "bayes",
        remainder: str | None = None,
        scale: float | None = None,
        diffuse: float = 1.0,
    ) -> None:
        super().__init__(manifold)
        axis = as_float64(axis, "axis").cpu()
        priors = {
            "axis": axis.tolist(),
            "symmetry": symmetry,
            "order": order,
            "scale": scale,
            "diffuse": diffuse,
        }
        self._remember(degree=degree, manifold=manifold, truncation=truncation, remainder=remainder, **priors)
        require(
            self.hparams,
            degree=(
                degree is None
                or (degree in range(1, 1001) and self._manifold.count(degree) <= MAX_FUNCTIONS),
                f"from 1, and give at most {MAX_FUNCTIONS:,} functions",
            ),
            axis=(axis.shape == (3,) and 0 < axis.norm() < math.inf, "a vector of 3 numbers, as from to_xyz"),
            symmetry=(0 <= symmetry <= 1, "a probability"),
            truncation=(truncation in ("bayes", "schwarz", "fixed"), "'bayes', 'schwarz' or 'fixed'"),
            remainder=(remainder in (None, "ignore", "noise", "keep"), "'ignore', 'noise' or 'keep'"),
            scale=(scale is None or scale > 0, "positive"),
            diffuse=(diffuse > 0, "positive"),
        )
        if order is not None:
            self._manifold.check_order(order)
        self._frame = torch.cat([tangent_frame(axis / axis.norm()), axis[None] / axis.norm()])

    @property
    def symmetry_probability(self) -> float:
        """p* of (4.9): the posterior probability that the field is symmetric about the axis."""
        return self.summary()["symmetry_probability"]

    def _turned(self, x: Tensor) -> Tensor:
        if self._manifold.factors[0] != Sphere():
            return x
        return torch.cat([x[:, :3] @ self._frame.to(x).T, x[:, 3:]], 1)

    def _solve(self, survey: Survey) -> dict[str, Any]:
        settings = self.hparams
        manifold = self._manifold
        remainder = settings["remainder"] or self._default_remainder(survey)
        top = settings["degree"]
        if remainder != "ignore":
            check_kernel_size(survey.count)
        if top is None:
            most = min(_FUNCTIONS, survey.count) if remainder == "ignore" else min(121, survey.count / 2)
            top = max([1, *(degree for degree in range(1, 101) if manifold.count(degree) <= most)])
        half = max(factor.dimension for factor in manifold.factors) / 2
        orders = [half + extra for extra in (_ORDERS if remainder == "ignore" else _ORDERS[:1])]
        orders = orders if settings["order"] is None else [settings["order"]]
        survey.progress("summing over the data")
        expansion = Expansion(manifold, top, orders[0], False, settings["diffuse"])
        batches, processes = (
            (survey.batches(), survey.team) if remainder == "ignore" else ([survey.sample], ALONE)
        )
        evidence = Evidence(map(self._standard, batches), expansion, remainder, processes=processes)

        def score(degree: int, order: Order) -> float:
            survey.progress(f"degree {degree}, order {order}")
            return float(evidence.posterior(degree, order, settings["symmetry"], settings["scale"]).evidence)

        order = max(orders, key=lambda order: score(top, order)) if len(orders) > 1 else orders[0]
        # With the remainder kept under the same prior, the truncation is only a matter of bookkeeping.
        free = settings["truncation"] != "fixed" and (remainder != "keep" or settings["diffuse"] != 1)
        degrees = list(range(1, top + 1)) if free else [top]
        factors = [score(degree, order) for degree in degrees] if free else [0.0]
        schwarz = evidence.schwarz(degrees)
        criterion = schwarz if settings["truncation"] == "schwarz" else factors
        degree = degrees[criterion.index(max(criterion))]
        posterior = evidence.posterior(degree, order, settings["symmetry"], settings["scale"])

        parts = []
        data = evidence.data
        sites = (
            {}
            if data is None
            else {"sites": data.x, "covariates": data.covariates, "root": data.weights.sqrt()}
        )
        for terms, component, chance in zip(
            posterior.expansions, posterior.components, posterior.probabilities, strict=True
        ):
            labels = {"zonal": terms.zonal, "probability": chance, "keep": remainder == "keep"}
            parts.append(component.moments(posterior.scale) | labels | sites)
        noise = sum(part["probability"] * part["noise"] for part in parts)
        self._tables |= {
            "parts": [part for part in parts if part["probability"] > 0],
            "noise": noise,
            "degree": degree,
            "order": order,
        }
        return {
            "degree": degree,
            "order": order,
            "remainder": remainder,
            "symmetry_probability": sum(float(part["probability"]) for part in parts if part["zonal"]),
            "truncations": {
                "degrees": degrees,
                "log_bayes_factor": [f - factors[-1] for f in factors],
                "schwarz": schwarz,
            },
        }

    def _default_remainder(self, survey: Survey) -> str:
        if self._manifold.factors != (Sphere(),) or survey.sample.x.var(0).sum().sqrt() > _PATCH:
            return "ignore"
        if survey.count <= MAX_KERNEL_ROWS:
            return "keep"
        warnings.warn(
            "Harmonics resolve little on so small a patch; Kriging or SplineSmoother will do better.",
            stacklevel=2,
        )
        return "ignore"

    def _terms_of(self, part: dict[str, Any]) -> tuple[Functions, Kernel | None]:
        tables = self._tables
        terms = Expansion(
            self._manifold, tables["degree"], tables["order"], part["zonal"], self.hparams["diffuse"]
        )
        if "sites" not in part:
            return lambda x, z: terms.design(x, z)[:, terms.variances(z.shape[1], x) > 0], None
        kernel = partial(terms.kernel, part["keep"])
        return lambda x, z: kernel(x, z, part["sites"], part["covariates"]) * part["root"], kernel
