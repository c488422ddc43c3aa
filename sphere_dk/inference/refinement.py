"""Choosing the mesh: fit on a coarse one, see where the fit wants more freedom, and refine there."""

from collections.abc import Callable

import torch

from sphere_dk.geometry.mesh import Mesh, graded_mesh, remeshed
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.noise import pooled
from sphere_dk.inference.smoothness import SMALL_MESH, Prior, adapted, choose_prior, solve, with_fitted_decay
from sphere_dk.inference.sums import Accumulator
from sphere_dk.splines.space import SplineSpace

# The first mesh: enough for a smooth field, and fitted in a few hundredths of a second.
_FIRST = 80
# Each mesh has at most this many times the triangles of the last; a step smaller than the least is not taken.
_GROWTH, _LEAST_GROWTH = 4.0, 1.5
# The largest mesh chosen unasked: it fits within 2 GB.
_LARGEST = 20_000
# Triangles for each degree of freedom, beyond which a finer mesh gains under 1% in error.
# A rough field needs more, because the thin plate's fit has a kink at every observation.
_TRIANGLES_PER_FREEDOM = {2: 1.5, 3: 0.7, 4: 0.5, 5: 0.5}
# A triangle carries 4.5 unknowns, so more than this for each observation adds nothing.
_TRIANGLES_PER_POINT = 0.7


def choose_mesh(
    sample: Batch,
    count: int,
    triangles: int | None,
    restrict: Callable[[Mesh], Mesh],
    progress: Callable[[str], None],
) -> tuple[Mesh, Prior]:
    """A mesh for the data, and the prior that the trial fits arrived at.

    Args:
        sample: The observations, or a random sample of them.
        count: How many there are in all.
        triangles: The size wanted, or None to choose it.
        restrict: Cuts a mesh of the whole sphere down to the domain.
        progress: Told of each step.
    """
    size = min(_FIRST, triangles or _FIRST)
    mesh, prior = restrict(graded_mesh(sample.x, size)), None
    while True:
        progress(f"trying {len(mesh):,} triangles")
        space = SplineSpace(mesh).to(sample.x.device)
        sums = Accumulator(space.pieces).add(sample).standardised()[0]
        if prior is None or size <= SMALL_MESH:
            prior, solution = choose_prior(space, sums)
        else:
            prior, solution = solve(space, sums, prior.on(mesh))
        prior = with_fitted_decay(adapted(prior, solution), solution)
        demand = torch.maximum(prior.demand(sums), pooled(mesh, solution.leverage))
        del solution, space

        more = count / len(sample)
        share = _TRIANGLES_PER_FREEDOM[prior.order] * more ** (1 / prior.order) * demand
        share = torch.minimum(share, _TRIANGLES_PER_POINT * more * pooled(mesh, sums.count))
        wanted = triangles or min(int(share.sum()), _LARGEST)
        if wanted <= (size if triangles else _LEAST_GROWTH * size):
            return mesh, prior
        last = wanted <= _GROWTH * size
        size = min(wanted, int(_GROWTH * size))
        mesh = restrict(remeshed(mesh, share, size))
        if size > SMALL_MESH and last:
            return mesh, prior
