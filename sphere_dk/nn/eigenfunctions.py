"""Orthonormal eigenfunctions of the Laplacian on spheres of any dimension, on rotations and on products."""

import math

import numpy as np
import torch
from torch import Tensor

from sphere_dk.nn.layer import SpectralBasis, result_dtype

# Their Gram matrix then takes 3 GB.
MAX_FUNCTIONS = 20_000


def harmonic_count(size: int, degree: int) -> int:
    """The number of harmonics of one degree on the sphere of unit vectors with ``size`` coordinates."""
    return math.comb(degree + size - 1, degree) - (
        math.comb(degree + size - 3, degree - 2) if degree > 1 else 0
    )


def check_function_count(count: int) -> None:
    """Refuse a basis before it is built."""
    if count > MAX_FUNCTIONS:
        raise ValueError(
            f"The basis would have {count:,} functions, past the limit of {MAX_FUNCTIONS:,}; lower the degree."
        )


class SphereHarmonics(SpectralBasis):
    """Harmonics on S^(size - 1), by degree: ``(..., size) -> (..., num_basis)``. ``size=2`` is the circle.

    The first function of each degree is the zonal one, about the last axis. The penalty is ∫ (Δf)².

    Examples:
        >>> SphereHarmonics(size=4, degree=2).num_basis
        14
    """

    degrees: Tensor
    recursion: Tensor

    def __init__(self, size: int, degree: int) -> None:
        super().__init__()
        if size not in range(2, 101) or degree not in range(1001):
            raise ValueError(f"size must be 2 to 100 and degree 0 to 1,000, not {size!r} and {degree!r}.")
        self.size = size
        self.degree = degree
        counts = [harmonic_count(size, n) for n in range(degree + 1)]
        self._check(sum(counts))
        # Degree n in p coordinates is a Gegenbauer polynomial of degree j = n - k in the last one, times
        # a harmonic of degree k in the others; its three-term recursion has the coefficients β_j.
        betas = [np.zeros(0)]
        for p in range(3, size + 1):
            for n in range(1, degree + 1):
                k = np.repeat(np.arange(n), [harmonic_count(p - 1, k) for k in range(n)])
                j = n - k
                mu = k + p / 2 - 1
                betas.append(np.sqrt(j * (j + 2 * mu - 1) / (4 * (j + mu) * (j + mu - 1))))
        degrees = np.repeat(np.arange(degree + 1), counts)
        self._keep_indices(degrees=torch.from_numpy(degrees))
        self._keep(
            roughness=torch.from_numpy((degrees * (degrees + size - 2.0)) ** 2),
            recursion=torch.from_numpy(np.concatenate(betas)),
        )

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != (self.size,):
            raise ValueError(
                f"Points must be unit vectors of shape (..., {self.size}), not {tuple(x.shape)}."
            )
        return torch.cat(self._blocks(x.double()), -1).to(result_dtype(x))

    def extra_repr(self) -> str:
        return f"size={self.size}, degree={self.degree}, num_basis={self.num_basis}"

    def _check(self, count: int) -> None:
        check_function_count(count)

    def _blocks(self, x: Tensor) -> list[Tensor]:
        """Each degree's functions, as homogeneous polynomials, which are smooth everywhere."""
        axes = (x / (x * x).sum(-1, keepdim=True).sqrt()).split(1, -1)
        cosine = torch.full_like(axes[0], math.pi**-0.5)
        sine = torch.zeros_like(axes[0])
        blocks = [cosine / math.sqrt(2)]
        radius = axes[0] ** 2 + axes[1] ** 2
        start = 0
        for _ in range(self.degree):
            cosine, sine = axes[1] * cosine - axes[0] * sine, axes[1] * sine + axes[0] * cosine
            blocks.append(torch.cat([cosine, sine], -1))
        for p in range(3, self.size + 1):
            lower = blocks
            blocks = []
            radius = radius + axes[p - 1] ** 2
            behind = axes[0][..., :0]
            for n, block in enumerate(lower):
                mu = n + p / 2 - 1
                block = block * math.exp(
                    (math.lgamma(mu + 1) - math.lgamma(mu + 0.5) - math.log(math.pi) / 2) / 2
                )
                if n:
                    last = blocks[-1]
                    beta = self.recursion[start : start + last.shape[-1]]
                    start = start + last.shape[-1]
                    behind = torch.nn.functional.pad(behind, (0, last.shape[-1] - behind.shape[-1]))
                    block = torch.cat([(axes[p - 1] * last - radius * behind) / beta, block], -1)
                    behind = beta * last
                blocks.append(block)
        return blocks


class RotationHarmonics(SphereHarmonics):
    """A real basis of Wigner's functions on SO(3), orthonormal under the uniform probability.

    Takes matrices ``(..., 3, 3)`` with ``matrices=True``, or else quaternions ``(..., 4)`` as (x, y, z, w).
    Degree l has (2l + 1)² functions: the harmonics of degree 2l on the quaternions' sphere.

    Examples:
        >>> RotationHarmonics(degree=1, matrices=True)(torch.eye(3)).shape
        torch.Size([10])
    """

    def __init__(self, degree: int, matrices: bool = False) -> None:
        super().__init__(4, 2 * degree)
        self.matrices = matrices
        degrees = self.degrees[self.degrees % 2 == 0] // 2
        self._keep_indices(degrees=degrees)
        self._keep(roughness=(degrees * (degrees + 1)).double() ** 2)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2 if self.matrices else -1 :] != ((3, 3) if self.matrices else (4,)):
            raise ValueError(
                f"Rotations must be (..., 4), or (..., 3, 3) with matrices=True, not {tuple(x.shape)}."
            )
        blocks = self._blocks(quaternions(x.double()) if self.matrices else x.double())[::2]
        return (torch.cat(blocks, -1) * (math.pi * math.sqrt(2))).to(result_dtype(x))

    def extra_repr(self) -> str:
        return f"degree={self.degree // 2}, matrices={self.matrices}, num_basis={self.num_basis}"

    def _check(self, count: int) -> None:
        check_function_count(count // 2)


class ProductBasis(SpectralBasis):
    """All products of two bases, on points whose coordinates stand side by side, such as sphere × season.

    Args:
        first: A basis on the leading coordinates.
        second: A basis on the rest.
        split: How many coordinates are the first's.
    """

    def __init__(self, first: SpectralBasis, second: SpectralBasis, split: int = 3) -> None:
        super().__init__()
        check_function_count(first.num_basis * second.num_basis)
        self.first = first
        self.second = second
        self.split = split
        self._keep(roughness=(first.roughness.sqrt()[:, None] + second.roughness.sqrt()).flatten() ** 2)

    def forward(self, x: Tensor) -> Tensor:
        return (
            self.first(x[..., : self.split])[..., None] * self.second(x[..., self.split :])[..., None, :]
        ).flatten(-2)

    def extra_repr(self) -> str:
        return f"split={self.split}, num_basis={self.num_basis}"


def quaternions(matrices: Tensor) -> Tensor:
    """Unit quaternions (x, y, z, w), up to sign, of rotation matrices ``(..., 3, 3)``."""
    trace = matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    skew = matrices - matrices.mT
    axis = torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1)[..., None]
    block = matrices + matrices.mT + (1 - trace) * torch.eye(3, dtype=matrices.dtype, device=matrices.device)
    outer = torch.cat([torch.cat([block, axis], -1), torch.cat([axis.mT, 1 + trace], -1)], -2)  # 4 q qᵀ
    row = outer.take_along_dim(outer.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None], -2)[..., 0, :]
    return row / (row * row).sum(-1, keepdim=True).sqrt()
