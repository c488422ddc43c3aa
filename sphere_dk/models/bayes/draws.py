"""Draws from one component of a posterior on a manifold."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.draws import Chance, Errors, Simulator, square_root

# The kernel form is drawn exactly at this many of the points asked for.
_LANDMARKS = 1500
# Directions of their covariance with less than this share of the largest variance are rounding.
_RESOLVED = 1e-10

# The functions ``(n, k)`` that a component's coefficients multiply.
Functions = Callable[[Tensor, Tensor], Tensor]
# Its further covariance between two sets of points with covariates, or its diagonal for one.
Kernel = Callable[..., Tensor]


def component_simulator(
    part: dict[str, Any], functions: Functions, kernel: Kernel | None, asked: Tensor, given: Tensor
) -> Simulator:
    """The errors of a component, in the values' standard units, at the points ``asked`` with their covariates."""
    if kernel is None:
        return _finite(functions, part["covariance"])
    return _with_kernel(
        functions, part["covariance"], lambda *sets: part["tau"] * kernel(*sets), asked, given
    )


def _finite(functions: Functions, covariance: Tensor) -> Simulator:
    root = square_root(covariance)

    def simulate(chance: Chance) -> Errors:
        coefficients = root @ chance.normal(len(root), root)
        return lambda x, covariates: functions(x, covariates) @ coefficients

    return simulate


def _with_kernel(
    functions: Functions, covariance: Tensor, kernel: Kernel, asked: Tensor, given: Tensor
) -> Simulator:
    """Exact at some points ``asked``, and elsewhere kriged from those, plus white noise."""
    rows = shuffle_keys(torch.cat([asked, given], 1)).argsort()[:_LANDMARKS]
    landmarks = asked[rows], given[rows]
    weighted = covariance @ functions(*landmarks).T
    spectrum, axes = torch.linalg.eigh(kernel(*landmarks, *landmarks) + functions(*landmarks) @ weighted)
    kept = spectrum > _RESOLVED * spectrum[-1].clamp(min=0)
    whitening = axes[:, kept] / spectrum[kept].sqrt()

    def simulate(chance: Chance) -> Errors:
        normal = chance.branch(0).normal(whitening.shape[1], whitening)
        random = chance.branch(1).generator()

        def errors(x: Tensor, covariates: Tensor) -> Tensor:
            own = functions(x, covariates)
            loadings = (kernel(x, covariates, *landmarks) + own @ weighted) @ whitening
            rest = kernel(x, covariates) + (own @ covariance * own).sum(1) - loadings.square().sum(1)
            white = x.new_tensor(random.standard_normal((len(x), chance.count)))
            return loadings @ normal + rest.clamp(min=0).sqrt()[:, None] * white

        return errors

    return simulate
