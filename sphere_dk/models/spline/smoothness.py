"""Choosing how smooth a spline should be.

The default penalty is Σ_t λ_t E_t(s), where E is the Matérn-like energy of (κ² - Δ)^(m/2). The
order m is chosen by generalised cross-validation, and each triangle's λ_t by the fixed point of
the marginal likelihood (MacKay, 1992): λ = noise × degrees of freedom / energy, applied locally.
"""

import math
from dataclasses import dataclass, replace

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.models.spline.criteria import best_strength
from sphere_dk.models.spline.noise import pooled
from sphere_dk.models.spline.penalised import Problem, Solution
from sphere_dk.models.spline.sums import Sums
from sphere_dk.splines.space import SplineSpace

# 2 is the thin plate, for rough fields. A quintic has nothing left to penalise above 5.
ORDERS = (2, 3, 4, 5)
# Up to this many triangles, trying several orders costs about a second.
SMALL_MESH = 1500
# A fit that uses more than these shares of its space is limited by the mesh, not the penalty, and
# says nothing about the order: a higher one is not accepted, or not even tried.
RESOLVED = 0.5
_SATURATED = 0.75
# A higher order extrapolates more boldly, so it must gain this much in n log GCV: half a parameter.
_MARGIN = 1.0
# Degrees of freedom a triangle that vote for leaving λ_t as it is, against noise in the update.
_INERTIA = 0.1
# Degrees of freedom a triangle, of the 4.5 it has, from which the mesh starts to limit the fit.
_BUSY = 1.5
# How far λ_t may stray from the typical strength, either way: keeps the matrix well conditioned.
_SPREAD = 1e4


@dataclass(frozen=True)
class Prior:
    """A choice of penalty on one mesh.

    Attributes:
        order: m.
        decay: κ: away from the data the fit returns to its mean over about 1/κ radians.
        strengths: ``(T,)``: λ_t.
    """

    mesh: Mesh
    order: int
    decay: float
    strengths: Tensor

    @property
    def weights(self) -> list[float]:
        """Of the Sobolev energies of each order in E."""
        return [
            math.comb(self.order, j) * self.decay ** (2 * (self.order - j)) for j in range(self.order + 1)
        ]

    def penalty(self, space: SplineSpace) -> Tensor:
        """Blocks of E_t, without the strengths."""
        return space.pieces.energy(self.strengths.new_tensor(self.weights))

    def problem(self, space: SplineSpace, sums: Sums, known: bool = False) -> Problem:
        """The normal equations under this prior, to be solved at strength 1."""
        return Problem(space, sums, self.penalty(space).mul_(self.strengths[:, None, None]), known)

    def on(self, mesh: Mesh) -> "Prior":
        """The same choice on another mesh."""
        if mesh is self.mesh:
            return self
        nearest = cKDTree(self.mesh.corners.mean(1).numpy()).query(mesh.corners.mean(1).numpy())[1]
        strengths = self.strengths[torch.from_numpy(nearest).to(self.strengths.device)]
        return Prior(mesh, self.order, self.decay, _blurred(mesh, strengths))

    def demand(self, sums: Sums) -> Tensor:
        """``(T,)``: the degrees of freedom each triangle would use, were the mesh no limit."""
        mesh = self.mesh
        m = self.order
        areas = mesh.areas.to(self.strengths)
        density = pooled(mesh, sums.linear[:, 0, 0]) / pooled(mesh, areas)
        # The trace of the equivalent kernel, ∫ dk / (1 + λ k^2m / density) / 4π².
        demand = areas * (density / self.strengths) ** (1 / m) / (4 * m * math.sin(math.pi / m))
        return torch.where(sums.count > 0, demand, demand / 4)


def adapt(space: SplineSpace, sums: Sums, prior: Prior | None) -> tuple[Prior, Problem, float]:
    """One update of a prior, which is first chosen if None; then its problem, and the noise variance."""
    prior = (prior or adapted(*_choose_prior(space, sums))).on(space.mesh)
    problem = prior.problem(space, sums)
    solution = Solution(problem, 1.0)
    strengths = updated(prior, solution)
    noise = float(solution.noise.mean())
    problem.reweight(strengths / prior.strengths)
    return replace(prior, strengths=strengths), problem, noise


def fit_with(space: SplineSpace, sums: Sums, prior: Prior | None) -> tuple[Prior, Solution]:
    """The fit to standardised sums under a prior, which is first chosen if None."""
    if prior is None:
        return _choose_prior(space, sums)
    prior = prior.on(space.mesh)
    return prior, Solution(prior.problem(space, sums), 1.0)


def adapted(prior: Prior, solution: Solution) -> Prior:
    """The prior that a fit suggests: updated strengths, and a κ to match.

    A thin plate's κ is raised until its variance, noise / (4π λ κ²), is no more than the data's.
    """
    strengths = updated(prior, solution)
    sums = solution.problem.sums
    if prior.order > 2:
        return replace(prior, strengths=strengths)
    matched = math.sqrt(float(solution.noise.mean()) / (4 * math.pi * typical_strength(strengths, sums)))
    return replace(
        prior, strengths=strengths, decay=max(matched, 1 / sums.extent(solution.problem.space.pieces))
    )


def _choose_prior(space: SplineSpace, sums: Sums) -> tuple[Prior, Solution]:
    """The best order, with one strength for all triangles, for standardised sums."""
    ones = torch.ones_like(sums.count)
    best: tuple[Prior, Solution] | None = None
    for order in ORDERS if len(space.mesh) <= 2 * SMALL_MESH else ORDERS[:1]:
        prior = Prior(space.mesh, order, 1 / sums.extent(space.pieces), ones)
        problem = Problem(space, sums, prior.penalty(space))
        start = None
        if best:  # the strength that spends as many degrees of freedom as the last order did
            start = float(prior.demand(sums).sum() / best[0].demand(sums).sum()) ** order
        solution = best_strength(problem, Solution.gcv, start)
        used = solution.freedom / space.dimension
        if best and (solution.gcv() >= best[1].gcv() - _MARGIN / problem.count or used > RESOLVED):
            break
        best = replace(prior, strengths=ones * solution.strength), solution
        if used > _SATURATED:
            break
    assert best is not None
    return best


def updated(prior: Prior, solution: Solution) -> Tensor:
    """One step of the local fixed point: weaker where the fit spent much energy, stronger where little."""
    mesh = prior.mesh
    freedom = pooled(mesh, solution.leverage)
    # A noisier place must not pass for a sharper one; but where the mesh is busy, residuals are misfit.
    busy = (freedom / _BUSY).clamp(max=1)[:, None]
    noise = torch.lerp(solution.local_noise[mesh.triangles].mean(1).log(), solution.noise.log(), busy).exp()
    spent = solution.strength * (solution.energy / noise).mean(1)
    ratio = (freedom + _INERTIA) / (pooled(mesh, spent) + _INERTIA)
    strengths = _blurred(mesh, prior.strengths * ratio)
    typical = typical_strength(strengths, solution.problem.sums)
    return strengths.clamp(typical / _SPREAD, typical * _SPREAD)


def typical_strength(strengths: Tensor, sums: Sums) -> float:
    """The geometric mean over the observations."""
    return float(((strengths.log() * sums.count).sum() / sums.count.sum()).exp())


def _blurred(mesh: Mesh, strengths: Tensor) -> Tensor:
    return (pooled(mesh, strengths.log()) / pooled(mesh, torch.ones_like(strengths))).exp()
