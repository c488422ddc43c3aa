"""Choosing the mesh: fit on a coarse one, see where the fit wants more freedom, and refine there."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh, graded_mesh, remeshed
from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch
from sphere_dk.models.spline.estimator import Estimator, Settings
from sphere_dk.models.spline.noise import pooled
from sphere_dk.models.spline.penalised import Solution
from sphere_dk.models.spline.posterior import SplinePosterior
from sphere_dk.models.spline.smoothness import SMALL_MESH, Prior, adapted

# The first mesh: enough for a smooth field, and fitted in a few hundredths of a second.
_FIRST = 80
# Each mesh has at most this many times the triangles of the last; a step smaller than the least is not taken.
_GROWTH = 4.0
_LEAST_GROWTH = 1.5
# The largest mesh chosen unasked: it takes about 2 GB.
LARGEST_MESH = 20_000
# Triangles for each degree of freedom, beyond which a finer mesh gains under 1% in error.
# A rough field needs more, because the thin plate's fit has a kink at every observation.
_TRIANGLES_PER_FREEDOM = {2: 1.5, 3: 0.7, 4: 0.5, 5: 0.5}
# A triangle carries 4.5 unknowns, so more than this for each observation adds nothing.
_TRIANGLES_PER_POINT = 0.7

# A trial needs no more rows than this, or than this for each triangle, to show where the mesh is too coarse.
_TRIAL_ROWS = 100_000
_ROWS_PER_TRIANGLE = 100
# Coefficients of a general space chosen unasked: its dense algebra then takes a few seconds.
_GENERAL_COEFFICIENTS = 1200


def choose_mesh(
    sample: Batch,
    count: int,
    triangles: int | None,
    restrict: Callable[[Mesh], Mesh],
    robust: bool,
    progress: Callable[[str], None],
) -> tuple[Mesh, Prior, SplinePosterior | None]:
    """A mesh for the data, the prior that the trial fits arrived at and, if ``robust``, the last of them.

    Args:
        sample: The observations, or a random sample of them.
        count: How many there are in all.
        triangles: The size wanted, or None to choose it.
        restrict: Cuts a mesh of the whole sphere down to the domain.
        robust: Whether to use Huber's loss.
        progress: Told of each step.
    """
    mesh, size = first_mesh(sample.x, triangles, restrict)
    robust_fit = None
    prior: Prior | None = None
    shuffled = sample if len(sample) <= _TRIAL_ROWS else sample[shuffle_keys(sample.x).argsort()]
    while True:
        progress(f"trying {len(mesh):,} triangles")
        estimator = Estimator(mesh, Settings(), sample.x.device)
        start = None if size <= SMALL_MESH else prior
        rows = shuffled[: max(_TRIAL_ROWS, _ROWS_PER_TRIANGLE * size)]
        if robust_fit is None:
            estimator.add([rows])
        if robust:
            fit = estimator.fit_huber(partial(iter, [rows]), robust_fit, start)
            robust_fit = fit.posterior
        else:
            fit = estimator.fit(start, adapt=False)
        assert fit.prior is not None
        prior = adapted(fit.prior, fit.solution)
        share = shares(prior, fit.solution, count / len(rows))
        del fit, estimator

        if (growth := next_size(share, size, triangles)) is None:
            return mesh, prior, robust_fit
        size, last = growth
        mesh = restrict(remeshed(mesh, share, size))
        if size > SMALL_MESH and last:
            return mesh, prior, robust_fit


def first_mesh(x: Tensor, triangles: int | None, restrict: Callable[[Mesh], Mesh]) -> tuple[Mesh, int]:
    """The mesh to start from, and the size that it was asked to have."""
    size = min(_FIRST, triangles or _FIRST)
    return restrict(graded_mesh(x, size)), size


def shares(prior: Prior, solution: Solution, more: float = 1.0) -> Tensor:
    """``(T,)``: the triangles that a fit wants in each of its own, given ``more`` times its rows."""
    mesh = prior.mesh
    sums = solution.problem.sums
    demand = torch.maximum(prior.demand(sums), pooled(mesh, solution.leverage))
    share = _TRIANGLES_PER_FREEDOM[prior.order] * more ** (1 / prior.order) * demand
    return torch.minimum(share, _TRIANGLES_PER_POINT * more * pooled(mesh, sums.count))


def next_size(share: Tensor, size: int, triangles: int | None) -> tuple[int, bool] | None:
    """The size of the next mesh and whether that is all that is wanted; None if this one will do."""
    wanted = triangles or min(int(share.sum()), LARGEST_MESH)
    if wanted <= (size if triangles else _LEAST_GROWTH * size):
        return None
    return min(wanted, int(_GROWTH * size)), wanted <= _GROWTH * size


def rule_of_thumb(count: int, degree: int) -> int:
    """Triangles for a general space: as many points in each as it has coefficients (Gu et al., §4.1)."""
    return max(min(2 * count // ((degree + 1) * (degree + 2)), 2 * _GENERAL_COEFFICIENTS // degree**2), 1)
