"""Penalised least squares in a spline space, from sums: Gu et al. (2025), equation (4).

Minimises Σ w (y - s(x) - z · β)² + λ E(s) for several maps at once. The linear terms z, the
intercept first, are not penalised and enter through a Schur complement, so the matrix stays sparse.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from sphere_dk.linalg.cholesky import SparseCholesky
from sphere_dk.models.spline.noise import local_noise
from sphere_dk.models.spline.sums import Sums
from sphere_dk.splines.space import SplineSpace

# A spline space holds the constants almost or exactly, so the intercept needs this slight ridge,
# as a share of the total weight. The data is centred, so it biases nothing.
_LINEAR_RIDGE = 1e-8
# Just above rounding, and added to the penalty in place: a lake without data still has one answer.
_PENALTY_RIDGE = 1e-13
# Residuals from sums are differences of large numbers; below this share of Σ y² they are rounding.
_RESOLUTION = 1e-12


def ridged(penalty: Tensor) -> Tensor:
    """Blocks ``(T, size, size)`` with the penalty's ridge added, in place."""
    diagonal = penalty.diagonal(dim1=1, dim2=2)
    diagonal += _PENALTY_RIDGE * diagonal.mean(1, keepdim=True)
    return penalty


class Problem:
    """The normal equations for one space, one set of sums and one penalty ``(T, size, size)``.

    If the noise is ``known``, its variance is one over the weight, and is not estimated.
    """

    def __init__(self, space: SplineSpace, sums: Sums, penalty: Tensor, known: bool = False) -> None:
        self.space = space
        self.known = known
        self.sums = sums
        self.penalty = ridged(penalty)
        self.gram = space.restrict(space.pieces.polynomials.gram(sums.moments))
        self.roughness = space.restrict(penalty)
        self.right = space.gather(sums.cross)
        self.linear = sums.linear.sum(0)
        self.squares = sums.squares.sum(0)
        self.count = float(sums.count.sum())
        self.floor = _RESOLUTION * self.squares + torch.finfo(torch.float64).tiny ** 0.5

    def balance(self) -> float:
        """The strength at which data and penalty weigh the same in a typical triangle with data."""
        data, penalty = (blocks.diagonal(dim1=1, dim2=2).sum(1) for blocks in (self.gram, self.roughness))
        return float((data / penalty)[data > 0].median())

    def bounds(self) -> tuple[float, float]:
        """Strengths beyond which the fit no longer changes, or float64 no longer resolves it."""
        balance = self.balance()
        return 1e-6 * balance, 1e11 * balance

    def reweight(self, factors: Tensor) -> None:
        """Multiply each triangle's penalty by its factor, in place."""
        self.roughness = self.space.restrict(self.penalty.mul_(factors[:, None, None]))

    def stiffen(self, blocks: Tensor) -> None:
        """Add blocks ``(T, size, size)`` to the penalty, in place."""
        self.roughness = self.space.restrict(self.penalty.add_(blocks))


class Solution:
    """The fit at one strength λ. What costs more than a solve is computed when first asked for.

    Attributes:
        values: ``(dimension, m)``: the splines in the space's basis.
        slopes: ``(q, m)``: β.
        smoothed_terms: ``(dimension, q)``: each linear term smoothed as if it were a map.
        slope_covariance: ``(q, q)``: the covariance of β for unit noise.
    """

    def __init__(self, problem: Problem, strength: float) -> None:
        self.problem = problem
        self.strength = strength
        self.factor = SparseCholesky(problem.space.plan, problem.gram, problem.roughness, strength).checked()
        q = len(problem.linear)
        smoothed = self.factor.solve(problem.right)
        rest = problem.linear - problem.right[:, :q].T @ smoothed
        self.smoothed_terms = smoothed[:, :q]
        # Rounding can leave the intercept's complement slightly negative.
        spectrum, axes = torch.linalg.eigh(rest[:, :q])
        spectrum = spectrum.clamp(min=0) + _LINEAR_RIDGE * problem.linear[0, 0]
        self.slope_covariance = axes / spectrum @ axes.T
        self.slopes = self.slope_covariance @ rest[:, q:]
        self.values = smoothed[:, q:] - self.smoothed_terms @ self.slopes
        self.logdet = self.factor.logdet + spectrum.log().sum()
        explained = (self.values * problem.right[:, q:]).sum(0) + (self.slopes * problem.linear[:, q:]).sum(0)
        self.objective = torch.maximum(problem.squares - explained, problem.floor)

    @cached_property
    def coefficients(self) -> Tensor:
        """``(T, size, m)``: the splines' Bernstein coefficients."""
        return self.problem.space.coefficients(self.values)

    @cached_property
    def energy(self) -> Tensor:
        """``(T, m)``: each triangle's share of E(s)."""
        return (self.coefficients * (self.problem.penalty @ self.coefficients)).sum(1).clamp(min=0)

    @cached_property
    def residual(self) -> Tensor:
        """``(T, m)``: each triangle's weighted sum of squared residuals."""
        return self.problem.sums.squared_error(self.problem.space.pieces, self.coefficients, self.slopes)

    @cached_property
    def variance(self) -> Tensor:
        """``(T, products)``: the posterior variance of the spline given β, for unit noise."""
        space = self.problem.space
        return space.pieces.polynomials.quadratic_form(space.extend(self.factor.selected_inverse()))

    @cached_property
    def leverage(self) -> Tensor:
        """``(T,)``: each triangle's share of the trace of the spline's hat matrix."""
        return (self.variance * self.problem.sums.moments).sum(1).clamp(min=0)

    @cached_property
    def freedom(self) -> float:
        """The effective degrees of freedom: the exact trace of the hat matrix."""
        problem = self.problem
        q = len(self.slopes)
        smoothed_terms = problem.space.coefficients(self.smoothed_terms)
        gram = problem.space.pieces.polynomials.gram(problem.sums.moments)
        rest = (
            problem.linear[:, :q]
            - 2 * self.smoothed_terms.T @ problem.right[:, :q]
            + (smoothed_terms.mT @ gram @ smoothed_terms).sum(0)
        )
        return float(self.leverage.sum() + (self.slope_covariance * rest).sum().clamp(0, q))

    @cached_property
    def noise(self) -> Tensor:
        """``(m,)``: the noise variance of each map, for unit weight."""
        if self.problem.known:
            return torch.ones_like(self.objective)
        total = torch.maximum(self.residual.sum(0), self.problem.floor)
        return total / max(self.problem.count - self.freedom, 0.1)

    @cached_property
    def local_noise(self) -> Tensor:
        """``(V, m)``: the noise variance at each vertex."""
        if self.problem.known:
            return self.noise.repeat(len(self.problem.space.mesh.vertices), 1)
        freedom = self.problem.sums.count - self.leverage
        return local_noise(self.problem.space.mesh, self.residual, freedom, self.noise)

    def gcv(self) -> float:
        """The logarithm of generalised cross-validation, averaged over the maps; Mallows' Cp for known noise."""
        count = self.problem.count
        if self.problem.known:
            return (float(self.residual.sum(0).mean()) + 2 * self.freedom) / count
        return float(self.noise.log().mean()) + math.log(count / max(count - self.freedom, 1e-3))

    def reml(self, rank: int) -> float:
        """-2 log of the restricted likelihood of one map, up to a constant, for a penalty of that rank."""
        if self.problem.known:
            return float(self.objective.mean() + self.logdet) - rank * math.log(self.strength)
        residual_freedom = max(self.problem.count - (len(self.values) - rank) - len(self.slopes), 1)
        return float(residual_freedom * self.objective.log().mean() + self.logdet) - rank * math.log(
            self.strength
        )
