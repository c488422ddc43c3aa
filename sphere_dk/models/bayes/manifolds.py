"""Compact manifolds as the smoothers see them: points, eigenfunctions, eigenvalues and a kernel.

A smoothness ``order`` s gives an eigenfunction with eigenvalue λ > 0 the weight λ^(-s), and the constant
the weight 1. The kernel is the weighted sum over all eigenfunctions. On a product the weights and the
kernels multiply (Angers and Kim, Remark 3.3).
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.points import UNIT_TOLERANCE, as_float64, as_points
from sphere_dk.nn.eigenfunctions import (
    ProductBasis,
    RotationHarmonics,
    SphereHarmonics,
    harmonic_count,
    quaternions,
)
from sphere_dk.nn.layer import SpectralBasis
from sphere_dk.nn.thin_plate import thin_plate

Order = float | str
# A kernel without a closed form is its series to this degree, tabulated at this many angles.
_TERMS = 2000
_ANGLES = 16_385
# The zonal kernel is its series to this degree.
_ZONAL_TERMS = 400
# Derivatives at a site are taken at this half chord: a kernel's value there is the same to rounding.
_NEAREST = 1e-9


@dataclass(frozen=True)
class Sphere:
    """Unit vectors with ``size`` coordinates; with ``rotations``, quaternions whose sign does not count."""

    size: int = 3
    rotations: bool = False

    @property
    def dimension(self) -> int:
        return self.size - 1

    @property
    def volume(self) -> float:
        return 1.0 if self.rotations else 2 * math.pi ** (self.size / 2) / math.gamma(self.size / 2)

    def points(self, x: Tensor) -> Tensor:
        if self.rotations and x.shape[-2:] == (3, 3):
            turned = x @ x.mT - torch.eye(3, dtype=x.dtype, device=x.device)
            if x.numel() and not (turned.abs().max() < UNIT_TOLERANCE and x.det().min() > 0):
                raise ValueError(
                    "Some matrices are not rotations: they must be orthogonal, with determinant 1."
                )
            x = quaternions(x)
        if self.size == 3:
            return as_points(x)
        if x.shape[-1:] != (self.size,) or not ((x.norm(dim=-1) - 1).abs() < UNIT_TOLERANCE).all():
            raise ValueError(
                f"Points must be unit vectors (..., {self.size}), not {tuple(x.shape)}; an angle is (sin, cos)."
            )
        return x / x.norm(dim=-1, keepdim=True)

    def count(self, degree: int) -> int:
        """The number of eigenfunctions up to a degree."""
        return sum(harmonic_count(self.size, n * (1 + self.rotations)) for n in range(degree + 1))

    def basis(self, degree: int) -> SphereHarmonics:
        return RotationHarmonics(degree) if self.rotations else SphereHarmonics(self.size, degree)

    def eigenvalues(self, degrees: Tensor) -> Tensor:
        return (degrees * (degrees + (1 if self.rotations else self.size - 2))).double()

    def weights(self, degrees: Tensor, order: Order) -> Tensor:
        """λ^(-s); for ``"paper"``, the weights of Example 4.4, which give Wahba's closed form."""
        n = degrees.double()
        weights = (
            1 / ((n + 0.5) * (n + 1) * (n + 2) * (n + 3))
            if isinstance(order, str)
            else self.eigenvalues(n) ** -order
        )
        return torch.where(degrees > 0, weights, 1)

    def kernel(self, a: Tensor, b: Tensor, order: Order) -> Tensor:
        """``(n, m)``: Σ weight · φ(a) φ(b) over all eigenfunctions."""
        chord = torch.cdist(a.detach(), b.detach(), compute_mode="donot_use_mm_for_euclid_dist")
        half = (chord / 2).clamp(max=1)
        if a.requires_grad or b.requires_grad:  # the chord has a cusp at 0, but its square is (1 - a·b) / 2
            change = -a @ b.T / 2
            half = (half.clamp(min=_NEAREST) ** 2 + (change - change.detach())).sqrt()
        if order == "paper":  # (4.11) and (4.12)
            log = (1 + 1 / half.clamp(min=1e-150)).log()
            q2 = (log * (12 * half**4 - 4 * half**2) - 12 * half**3 + 6 * half**2 + 1) / 2
            return 1 / self.volume + (q2 / 2 - 1 / 6) / (2 * math.pi)
        if order == 2 and self.size == 3:
            return (2 + thin_plate(half**2)) / self.volume
        return _Tabulated.apply(half**2, _series(self, order).to(a.device))

    def zonal_functions(self, x: Tensor, order: Order) -> Tensor:
        """``(n, k)``: zonal eigenfunctions times the roots of their weights, which multiply to the zonal kernel."""
        return (
            torch.stack(list(_gegenbauer(self, x[:, -1], _ZONAL_TERMS)), 1)
            * _sizes(self, order, _ZONAL_TERMS).to(x).sqrt()
        )


@dataclass(frozen=True)
class Manifold:
    """A product of one or more spheres and rotation groups; points hold the factors' coordinates side by side."""

    factors: tuple[Sphere, ...]

    @classmethod
    def named(cls, names: str | Sequence[str]) -> "Manifold":
        """From ``"sphere"``, ``"circle"``, ``"rotations"`` or ``"S^d"``, or a list of them."""
        known = {
            "sphere": Sphere(3),
            "circle": Sphere(2),
            "rotations": Sphere(4, True),
            "SO(3)": Sphere(4, True),
        }
        factors = []
        for name in [names] if isinstance(names, str) else names:
            if not (found := re.fullmatch(r"S\^?([1-9]\d?)", str(name))) and name not in known:
                raise ValueError(
                    f"manifold must be 'sphere', 'circle', 'rotations', 'S^d' or a list of them, not {name!r}."
                )
            factors.append(Sphere(int(found[1]) + 1) if found else known[name])
        return cls(tuple(factors))

    def check_order(self, order: Order) -> None:
        """Refuse an order at which the kernel's series diverges."""
        least = max(factor.dimension for factor in self.factors) / 2
        if not (
            self.factors == (Sphere(),)
            if order == "paper"
            else isinstance(order, int | float) and least < order <= 20
        ):
            raise ValueError(
                f"order must be above {least:g} and at most 20 here, or 'paper' on the sphere, not {order!r}."
            )

    def points(self, x: Any) -> Tensor:
        """Checked float64 points."""
        x = as_float64(x, "x")
        sizes = [factor.size for factor in self.factors]
        if len(sizes) == 1:
            return self.factors[0].points(x)
        if x.shape[-1:] != (sum(sizes),):
            raise ValueError(
                f"Points must hold unit vectors of sizes {sizes} side by side, not shape {tuple(x.shape)}."
            )
        return torch.cat(
            [factor.points(part) for factor, part in zip(self.factors, x.split(sizes, -1), strict=True)], -1
        )

    def count(self, degree: int) -> int:
        """The number of eigenfunctions whose degree is at most ``degree`` in every factor."""
        return math.prod(factor.count(degree) for factor in self.factors)

    def basis(self, degree: int) -> SpectralBasis:
        """Those eigenfunctions, as a layer."""
        basis: SpectralBasis = self.factors[-1].basis(degree)
        for factor in self.factors[-2::-1]:
            basis = ProductBasis(factor.basis(degree), basis, factor.size)
        return basis

    def spectrum(self, degree: int, order: Order) -> tuple[Tensor, Tensor, Tensor]:
        """Each eigenfunction's highest degree, its weight, and whether it is zonal in the first factor."""
        degrees = [factor.basis(degree).degrees for factor in self.factors]
        weights = reduce(
            torch.kron,
            (factor.weights(part, order) for factor, part in zip(self.factors, degrees, strict=True)),
        )
        zonal = degrees[0].diff(prepend=degrees[0][:1] - 1) > 0
        highest = reduce(lambda a, b: torch.maximum(a[:, None], b).flatten(), degrees)
        return highest, weights, zonal.repeat_interleave(len(weights) // len(zonal))

    def kernel(self, a: Tensor, b: Tensor, order: Order, zonal: bool = False) -> Tensor:
        """``(n, m)``: the reproducing kernel, or that of the functions that are zonal in the first factor."""
        sizes = [factor.size for factor in self.factors]
        product = a.new_ones(())
        for at, (factor, left, right) in enumerate(
            zip(self.factors, a.split(sizes, 1), b.split(sizes, 1), strict=True)
        ):
            if zonal and not at:
                product = factor.zonal_functions(left, order) @ factor.zonal_functions(right, order).T
            else:
                product = product * factor.kernel(left, right, order)
        return product

    def kernel_diagonal(self, x: Tensor, order: Order, zonal: bool = False) -> Tensor:
        """``(n,)``: the kernel of each point with itself."""
        first = self.factors[0]
        everywhere = self.kernel(x[:1], x[:1], order).flatten().expand(len(x))
        if not zonal:
            return everywhere
        own = x[:, : first.size]
        return (
            everywhere
            / first.kernel(own[:1], own[:1], order).flatten()
            * first.zonal_functions(own, order).square().sum(1)
        )


class _Tabulated(torch.autograd.Function):
    """A function of sin²(θ/2), interpolated in a table at even steps of θ.

    Its derivative is interpolated in the table's differences: the broken line's own has no curvature.
    """

    @staticmethod
    def forward(ctx: Any, square: Tensor, table: Tensor) -> Tensor:
        ctx.save_for_backward(square, table)
        place = square.sqrt().asin() * (2 / math.pi * (_ANGLES - 1))
        below = place.long().clamp(max=_ANGLES - 2)
        return torch.lerp(table[below], table[below + 1], place - below)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        square, table = ctx.saved_tensors
        nodes = torch.linspace(0, math.pi / 2, _ANGLES, dtype=table.dtype, device=table.device).sin() ** 2
        slopes = torch.gradient(table, spacing=[nodes], edge_order=2)[0]
        return grad * _Tabulated.apply(square, slopes), None


def _sizes(sphere: Sphere, order: Order, terms: int) -> Tensor:
    """Each degree's share of the kernel at distance 0."""
    counts = np.array(
        [float(harmonic_count(sphere.size, n * (1 + sphere.rotations))) for n in range(terms + 1)]
    )
    return (
        sphere.weights(torch.from_numpy(np.arange(terms + 1)), order)
        * torch.from_numpy(counts)
        / sphere.volume
    )


def _gegenbauer(sphere: Sphere, cosine: Tensor, terms: int) -> Any:
    """Yields each degree's zonal polynomial, scaled to be 1 at cosine 1."""
    before = torch.ones_like(cosine)
    last = cosine
    d = sphere.size - 2
    yield before
    for n in range(1, terms * (1 + sphere.rotations) + 1):
        if not (sphere.rotations and n % 2):
            yield last
        before, last = last, ((2 * n + d) * cosine * last - n * before) / (n + d)


@lru_cache(maxsize=16)
def _series(sphere: Sphere, order: Order) -> Tensor:
    cosine = torch.from_numpy(np.cos(np.linspace(0, np.pi, _ANGLES)))
    sizes = _sizes(sphere, order, _TERMS).tolist()
    terms = zip(sizes, _gegenbauer(sphere, cosine, _TERMS), strict=True)
    return sum((size * polynomial for size, polynomial in terms), torch.zeros_like(cosine))
