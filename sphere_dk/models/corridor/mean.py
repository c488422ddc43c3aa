"""A series of maps as spline coefficients (Hu and Li): the mesh, the fits, and their batch means."""

import math
import warnings
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.batch import Batch
from sphere_dk.linalg.cholesky import SparseCholesky
from sphere_dk.models.spline.criteria import cross_validation
from sphere_dk.models.spline.penalised import Problem
from sphere_dk.models.spline.sums import Accumulator
from sphere_dk.nn.spline import SplineBasis

# The maps are fitted by least squares, since smoothing would bias their mean. This share of the
# balancing strength only steadies triangles with too few points.
_STEADYING = 1e-5
# Meshes tried: from this size, growing by this factor, up to this many, and one for this many points.
_FIRST = 20
_GROWTH = 2.5
_LARGEST = 5000
_POINTS_PER_TRIANGLE = 8


def mesh_for_mean(
    mean: Batch, build: Callable[[int], Mesh], seed: int, progress: Callable[[str], None]
) -> Mesh:
    """The mesh one size finer than the best for the mean map in 5-fold cross-validation.

    The corridor allows for variance and not for bias, so the bias must be the smaller by far.
    """
    most = max(min(len(mean) // _POINTS_PER_TRIANGLE, _LARGEST), 1)
    size = min(_FIRST, most)
    best = math.inf
    while True:
        mesh = build(size)
        if size >= most:
            return mesh
        progress(f"trying {len(mesh):,} triangles")
        space = SplineBasis(mesh).to(mean.x.device).space
        sums = Accumulator(space.pieces, 5, seed).add(mean).standardised()[0].split(5)
        penalty = space.pieces.roughness()
        strength = _STEADYING * Problem(space, sum(sums[1:], sums[0]), penalty).balance()
        error = cross_validation(space, sums, penalty)(strength)
        if error >= best or error < 1e-12:
            return mesh
        size = min(int(_GROWTH * size), most)
        best = error


class MapSmoother:
    """Least squares for any number of maps on the same points, with one factorisation."""

    def __init__(self, basis: SplineBasis, mean: Batch) -> None:
        space = basis.space
        problem = Problem(
            space, Accumulator(space.pieces).add(mean).standardised()[0], space.pieces.roughness()
        )
        self._factor = SparseCholesky(
            space.plan, problem.gram, problem.roughness, _STEADYING * problem.balance()
        ).checked()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support")
            self._design = basis.sparse(mean.x).t().to_sparse_csr()

    def __call__(self, chunks: Iterable[Tensor]) -> Tensor:
        """Coefficients ``(num_basis, T)`` from chunks of maps ``(t, n)``."""
        return torch.cat([self._factor.solve(self._design @ chunk.T.contiguous()) for chunk in chunks], 1)


def batch_means(length: int, like: Tensor) -> Tensor:
    """Weights ``(T, l)`` for Hu and Li's (4.15), with blocks of length B = [T^(1/5) log log T]."""
    size = max(int(length**0.2 * math.log(math.log(length))), 1)
    block, blocks = (torch.arange(count, device=like.device) for count in (length, length // size))
    weights = (block[:, None] // size == blocks).to(like.dtype) / math.sqrt(size)
    return weights - weights.mean(1, keepdim=True)
