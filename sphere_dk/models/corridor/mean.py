"""The mean of a series of maps with its simultaneous error (Hu and Li), on spline coefficients."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.batch import Batch
from sphere_dk.linalg.cholesky import SparseCholesky
from sphere_dk.models.corridor.long_run import gaussian_maxima, rotated_maxima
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
# Simulated maxima: the paper's number, and ours, which puts the level within 0.4%.
_DRAWS = {"paper": 1000, "cosine": 4000}
_PAPER_SHARE = 0.95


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


@dataclass(frozen=True)
class Maxima:
    """The law of the largest standardised error, as sorted draws, and ν; infinite for the paper's method."""

    draws: Tensor
    freedom: float

    @classmethod
    def of(cls, fields: Tensor, method: str, seed: int) -> "Maxima":
        """From the long-run fields ``(k, ν)`` at k points."""
        if method == "paper":
            return cls(gaussian_maxima(fields, _DRAWS[method], seed, _PAPER_SHARE).sort().values, math.inf)
        # The draws spent one of the ν fields on the numerator; give it back at equal tail probability.
        count = fields.shape[1]
        draws = rotated_maxima(fields, _DRAWS[method], seed).sort().values
        restored = stats.t.isf(stats.t.sf(draws.cpu().numpy(), count - 1), count)
        return cls(torch.from_numpy(restored).to(draws), count)

    def quantile(self, level: float, simultaneous: bool = True) -> float:
        """The multiple of the standard error that holds everywhere at once, or at one point."""
        single = float(stats.t.isf((1 - level) / 2, self.freedom))
        return max(float(self.draws.quantile(level)), single) if simultaneous else single

    def p_value(self, largest: float) -> float:
        """The share of draws at least so large, counting the observation among them."""
        return (1 + int((self.draws >= largest).sum())) / (1 + len(self.draws))
