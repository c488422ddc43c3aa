"""One strength for the whole mesh, as in Gu et al. (2025): given, or by GCV, REML or K-fold CV."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sphere_dk.inference.search import minimise
from sphere_dk.linalg.cholesky import NotPositiveDefinite
from sphere_dk.models.spline.penalised import Problem, Solution
from sphere_dk.models.spline.sums import Sums
from sphere_dk.splines.space import SplineSpace

CRITERIA = ("gcv", "reml", "cv")
# A gain in the logarithm of a score that is not worth another factorisation.
_FLAT = 1e-7


def best_strength(
    problem: Problem, score: Callable[[Solution], float], start: float | None = None, flat: float = _FLAT
) -> Solution:
    """The solution at the strength that minimises ``score``, to within about ``flat``."""

    def evaluate(strength: float) -> tuple[float, Solution | None]:
        try:
            solution = Solution(problem, strength)
            return score(solution), solution
        except NotPositiveDefinite:
            return math.inf, None

    balance = problem.balance()
    return minimise(evaluate, start or balance, *problem.bounds(), flat=flat) or Solution(problem, balance)


def cross_validation(space: SplineSpace, folds: Sequence[Sums], penalty: Tensor) -> Callable[[float], float]:
    """The K-fold mean squared error of §4.2, as a function of the strength, from the folds' sums alone."""
    total = sum(folds[1:], folds[0])
    pairs = [
        (Problem(space, total - fold, penalty), fold)
        for fold in folds
        if 0 < fold.count.sum() < total.count.sum()
    ]

    def error(strength: float) -> float:
        fits = ((Solution(problem, strength), fold) for problem, fold in pairs)
        squares = [
            fold.squared_error(space.pieces, fit.coefficients, fit.slopes).sum(0) for fit, fold in fits
        ]
        return float(torch.stack(squares).sum(0).mean() / total.linear[:, 0, 0].sum())

    if not pairs:
        raise ValueError("There are too few sites to cross-validate; use strength='gcv' or give a number.")
    return error


def fit_evenly(
    space: SplineSpace, folds: Sequence[Sums], energy: str, strength: str | float, known: bool = False
) -> tuple[Solution, float]:
    """The fit, and a score that compares spaces: log CV if there are folds, else log GCV."""
    penalty = space.pieces.roughness(energy)
    problem = Problem(space, sum(folds[1:], folds[0]), penalty, known)
    error = cross_validation(space, folds, penalty) if len(folds) > 1 else None

    def score(solution: Solution) -> float:
        return math.log(error(solution.strength) + 1e-300) if error else solution.gcv()

    if not isinstance(strength, str):
        solution = Solution(problem, strength)
    elif strength == "reml":
        rank = space.dimension - space.pieces.unpenalised(energy)
        solution = best_strength(problem, lambda fit: fit.reml(rank))
    else:
        solution = best_strength(problem, score if strength == "cv" else Solution.gcv)
    return solution, score(solution)
