"""Multi-resolution thin-plate splines on the sphere (Huang, Wang, Chiang and Wu, arXiv:2604.01689)."""

import copy
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk._float64 import exact_float32_products, full_precision
from sphere_dk.geometry.points import as_points
from sphere_dk.geometry.sites import fibonacci, spread
from sphere_dk.linalg.canonical import canonical_basis
from sphere_dk.nn.layer import SpectralBasis, layer_points, result_dtype
from sphere_dk.nn.thin_plate import thin_plate

# The eigendecomposition of this many takes minutes and 3 GB.
MAX_KNOTS = 10_000
# Kernel values computed at a time, to stay in the cache, and rows of one matrix product, to run at full rate.
_KERNEL_ENTRIES = 65_536
_PRODUCT_ROWS = 1024
# Eigenvalues below this share of the largest are rounding: their knots all but coincide.
_RANK = 1e-13
# Float32 is used while its rounding, amplified by the finest function, stays below this share of it.
_FLOAT32_ERROR = 0.02


class MRTS(SpectralBasis):
    """Basis functions ordered from coarse to fine: ``(..., 3) -> (..., num_basis)``.

    With (λ_j, v_j) the eigenpairs of the centred kernel matrix of the m knots, φ₀ = 1/√m and
    φ_j(x) = (k(x) - K1/m)ᵀ v_j / λ_j. They are orthonormal on the knots and φ_j has roughness 1/λ_j.

    Args:
        knots: ``(m, 3)`` unit vectors, of which repeats count once, or a number to spread over the sphere.
        num_basis: How many functions to keep; by default all.

    Examples:
        >>> MRTS(100, num_basis=20)(torch.eye(3)).shape
        torch.Size([3, 20])
    """

    knots: Tensor
    projection: Tensor
    offset: Tensor

    def __init__(self, knots: Any, num_basis: int | None = None) -> None:
        super().__init__()
        if isinstance(knots, int | np.integer):
            knots = fibonacci(_checked_count(int(knots)))
        knots = as_points(knots).detach().reshape(-1, 3)
        first = np.unique(knots.cpu().numpy().round(12) + 0.0, axis=0, return_index=True)[1]
        self.register_buffer("knots", knots[np.sort(first).tolist()])
        count = _checked_count(len(self.knots))
        if num_basis is not None:
            _check_size(num_basis, count)
        kernel = self._kernel(self.knots, torch.float64)
        mean = kernel.mean(0)
        values, vectors = torch.linalg.eigh(kernel.sub_(mean).sub_(mean[:, None]).add_(mean.mean()))
        rank = int((values > _RANK * values[-1]).sum())
        size = _check_size(num_basis or rank + 1, rank + 1)
        values = values.flip(0)[:rank]
        vectors = vectors.flip(1)[:, :rank]
        vectors = _settled(values, vectors - vectors.mean(0))[:, : size - 1]
        projection = torch.nn.functional.pad(vectors / values[: size - 1], (1, 0))
        offset = -mean @ projection
        offset[0] = count**-0.5
        self.register_buffer("projection", projection)
        self.register_buffer("offset", offset)
        self.register_buffer("roughness", torch.nn.functional.pad(1 / values[: size - 1], (1, 0)))
        self._judge_precision()

    @classmethod
    def from_data(cls, x: Any, num_basis: int | None = None, num_knots: int = 1000) -> "MRTS":
        """With at most ``num_knots`` knots spread evenly over the support of the points ``(n, 3)``."""
        x = as_points(x).reshape(-1, 3)
        return cls(spread(x, _checked_count(num_knots)) if len(x) else x, num_basis)

    def first(self, num_basis: int) -> "MRTS":
        """A layer of the first ``num_basis`` functions, without another eigendecomposition."""
        _check_size(num_basis, self.num_basis)
        other = copy.deepcopy(self)
        for name in ("projection", "offset", "roughness"):
            setattr(other, name, getattr(self, name)[..., :num_basis].clone())
        other._judge_precision()
        return other

    def forward(self, x: Tensor) -> Tensor:
        points = layer_points(x).reshape(-1, 3)
        wanted = result_dtype(x)
        single = wanted != torch.float64 and self._float32 and exact_float32_products(x.device)
        dtype = torch.float32 if single else torch.float64
        with full_precision(x):
            projection = self.projection.to(dtype)
            offset = self.offset.to(dtype)

            def features(part: Tensor) -> Tensor:
                return torch.addmm(offset, self._kernel(part, dtype), projection).to(wanted)

            if torch.compiler.is_compiling() or len(points) <= _PRODUCT_ROWS:
                result = features(points)
            elif points.requires_grad:
                result = torch.cat([features(part) for part in points.split(_PRODUCT_ROWS)])
            else:  # filled in place, so that memory is the result's alone
                result = points.new_empty(len(points), self.num_basis, dtype=wanted)
                for start in range(0, len(points), _PRODUCT_ROWS):
                    result[start : start + _PRODUCT_ROWS] = features(points[start : start + _PRODUCT_ROWS])
        return result.view(*x.shape[:-1], self.num_basis)

    def extra_repr(self) -> str:
        return f"knots={len(self.knots)}, num_basis={self.num_basis}"

    def _kernel(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        # |p - k|² / 4 as one product, about the knots' centre so that a small patch keeps its digits.
        centre = self.knots.mean(0)
        p = (points - centre) / 2
        k = (self.knots - centre) / 2
        left = torch.cat([p, (p * p).sum(1, keepdim=True), torch.ones_like(p[:, :1])], 1).to(dtype)
        right = torch.cat([-2 * k, torch.ones_like(k[:, :1]), (k * k).sum(1, keepdim=True)], 1).to(dtype).T
        if torch.compiler.is_compiling() or points.device.type != "cpu":
            return thin_plate(left @ right)
        return torch.cat([thin_plate(part @ right) for part in left.split(max(_KERNEL_ENTRIES // len(k), 1))])

    def _judge_precision(self) -> None:
        size = self._kernel(self.knots[:1], torch.float64).abs().max()
        error = torch.finfo(torch.float32).eps * size * self.roughness.max() * len(self.knots) ** 0.5
        self._float32 = bool(error < _FLOAT32_ERROR)

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        self._judge_precision()


def _settled(values: Tensor, vectors: Tensor) -> Tensor:
    """Eigenvectors with fixed signs, and a fixed basis where symmetric knots repeat an eigenvalue."""
    vectors = canonical_basis(vectors.T[..., None])[..., 0].T
    new = values.diff(prepend=2 * values[:1]).abs() > 1e-10 * values + 1e-15 * values[:1]
    starts = [*new.nonzero()[:, 0].tolist(), len(values)]
    for start, stop in itertools.pairwise(starts):
        if stop - start > 1:
            vectors[:, start:stop] = canonical_basis(vectors[:, start:stop])
    return vectors


def _checked_count(count: int) -> int:
    if not 1 <= count <= MAX_KNOTS:
        raise ValueError(
            f"MRTS takes 1 to {MAX_KNOTS:,} knots, not {count:,}; MRTS.from_data picks a subset."
        )
    return count


def _check_size(num_basis: int, most: int) -> int:
    if not isinstance(num_basis, int | np.integer) or not 1 <= num_basis <= most:
        raise ValueError(
            f"num_basis must be from 1 to {most}, as many as there are distinct knots, not {num_basis!r}."
        )
    return num_basis
