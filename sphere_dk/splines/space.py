"""A space of splines on a mesh: from unknowns to polynomials on triangles, and back."""

import copy
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk._threads import in_parts
from sphere_dk.geometry.mesh import Mesh, lift
from sphere_dk.linalg.dissection import Dissection
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.splines.argyris import CHUNK, local_basis
from sphere_dk.splines.bernstein import Bernstein
from sphere_dk.splines.energy import extension_energy, sobolev_energy
from sphere_dk.splines.general import general_basis
from sphere_dk.splines.motions import dual_basis

# Points evaluated at a time: their monomials then stay in the cache.
POINT_CHUNK = 8192
# Points located at a time: the search holds little for each, and has many small steps.
_LOCATE_CHUNK = 65536
# Past this degree the Bernstein Gram matrices lose half the digits of float64.
MAX_DEGREE = 10
ENERGIES = ("hessian", "slope", "paper")


class Pieces(Float64Module):
    """Polynomials on the triangles of a mesh, with no condition on how they join."""

    corners: Tensor
    triangles: Tensor
    dual: Tensor

    def __init__(self, mesh: Mesh, degrees: tuple[int, ...]) -> None:
        super().__init__()
        self.mesh = mesh
        self.polynomials = Bernstein(degrees)
        self.locator = copy.deepcopy(mesh.locator)  # moving this module must not move the mesh
        self._keep(corners=mesh.corners, dual=dual_basis(mesh.corners))
        self._keep_indices(triangles=mesh.triangles)

    def locate(self, x: Tensor, static: bool = False) -> tuple[Tensor, Tensor]:
        """For points ``(n, 3 or 2)``: the triangle, -1 outside, and float64 barycentric coordinates."""
        x = lift(x.to(torch.float64))
        if not static and len(x) > _LOCATE_CHUNK:
            cells, coordinates = zip(*map(self.locate, x.split(_LOCATE_CHUNK)), strict=True)
            return torch.cat(cells), torch.cat(coordinates)
        cell = self.locator(x, static)
        dual = self.dual.index_select(0, cell.clamp(min=0))
        return cell, dual[..., 0] * x[:, :1] + dual[..., 1] * x[:, 1:2] + dual[..., 2] * x[:, 2:]

    def evaluate(self, coefficients: Tensor, cell: Tensor, b: Tensor) -> Tensor:
        """Values ``(n, m)`` of the polynomials ``(T, size, m)`` at located points."""
        step = max(POINT_CHUNK // max(coefficients.shape[2], 1), 64)
        parts = zip(cell.clamp(min=0).split(step), b.split(step), strict=True)
        return torch.cat(
            [
                (self.polynomials(at)[..., None] * coefficients.index_select(0, own)).sum(1)
                for own, at in parts
            ]
        )

    def evaluate_form(self, form: Tensor, cell: Tensor, b: Tensor) -> Tensor:
        """Values ``(n,)`` of a quadratic form ``(T, products)`` at located points."""
        parts = zip(cell.clamp(min=0).split(POINT_CHUNK // 2), b.split(POINT_CHUNK // 2), strict=True)
        terms = self.polynomials.product_monomials
        return torch.cat([(form.index_select(0, own) * terms(at)).sum(1) for own, at in parts])

    def energy(self, weights: Tensor) -> Tensor:
        """Blocks ``(T, size, size)`` of a weighted sum of the Sobolev energies of order 0, 1, 2, ..."""
        return sobolev_energy(self.polynomials, self.corners, self.mesh.planar, weights)

    def roughness(self, energy: str = "hessian") -> Tensor:
        """Blocks of one of ``ENERGIES``: ∫ ‖Hessian‖², ∫ ‖gradient‖², or equation (3) of Gu et al."""
        planar = self.mesh.planar
        if energy == "paper" and not planar:
            return extension_energy(self.polynomials, self.corners)
        # On the sphere, E₂ also counts the gradient.
        return self.energy(
            self.corners.new_tensor([0, 1] if energy == "slope" else [0, 0 if planar else -1, 1])
        )

    def unpenalised(self, energy: str) -> int:
        """The dimension of the functions that cost no energy: constants, linear ones or both."""
        if energy == "paper" and not self.mesh.planar:
            return sum(3 if degree % 2 else 1 for degree in self.polynomials.degrees)
        return 3 if self.mesh.planar and energy != "slope" else 1


class SplineSpace(Float64Module):
    """The splines of one degree and smoothness on a mesh; see :func:`space_kind` for ``space``.

    Attributes:
        pieces: The polynomials on each triangle.
        unknowns: ``(T, k)``: the basis functions that live on each triangle; ``(1, k)`` if all do.
        transform: ``(T, size, k)``: their Bernstein coefficients there.
    """

    unknowns: Tensor
    transform: Tensor

    def __init__(self, mesh: Mesh, degree: int = 5, smoothness: int = 1, space: str | None = None) -> None:
        super().__init__()
        kind = space_kind(degree, smoothness, space)
        # In the plane the polynomials of degree d hold those of degree d - 1 already.
        degrees = (int(degree), int(degree) - 1) if kind == "sum" and not mesh.planar else (int(degree),)
        unknowns, transform = (
            local_basis(mesh) if kind == "local" else general_basis(mesh, degrees, smoothness)
        )
        self.mesh = mesh
        self.pieces = Pieces(mesh, degrees)
        self._keep(transform=transform)
        self._keep_indices(unknowns=unknowns)
        self.dimension = int(unknowns.max()) + 1
        self._plans: dict[torch.device, Dissection] = {}

    @property
    def plan(self) -> Dissection:
        """The elimination order for matrices made by :meth:`restrict`."""
        device = self.unknowns.device
        if device not in self._plans:
            self._plans[device] = Dissection(self.unknowns, self.mesh.corners.mean(1), self.mesh.triangles)
        return self._plans[device]

    @property
    def is_local(self) -> bool:
        """Whether each triangle has unknowns of its own, so that matrices are sparse."""
        return len(self.unknowns) == len(self.transform)

    def coefficients(self, values: Tensor) -> Tensor:
        """Bernstein coefficients ``(T, size, m)`` of the splines with unknowns ``(dimension, m)``."""
        return self.transform @ (values[self.unknowns] if self.is_local else values)

    def evaluate(self, values: Tensor, cell: Tensor, b: Tensor) -> Tensor:
        """``(n, m)``: many splines at located points, without making their coefficients."""
        if not self.is_local:
            return self.pieces.evaluate(self.coefficients(values), cell, b)
        cell = cell.clamp(min=0)
        basis = self.pieces.evaluate(self.transform, cell, b)
        return torch.nn.functional.embedding_bag(
            self.unknowns[cell], values, mode="sum", per_sample_weights=basis
        )

    def gather(self, sums: Tensor) -> Tensor:
        """The adjoint of :meth:`coefficients`: ``(T, size, m) -> (dimension, m)``."""
        if not self.is_local:
            return self.transform.flatten(0, 1).T @ sums.flatten(0, 1)
        return segment_sum((self.transform.mT @ sums).flatten(0, 1), self.unknowns.view(-1), self.dimension)

    def restrict(self, blocks: Tensor) -> Tensor:
        """Blocks ``(..., T, size, size)`` on Bernstein coefficients as element blocks on the unknowns."""
        if not self.is_local:
            return (self.transform.flatten(0, 1).T @ (blocks @ self.transform).flatten(-3, -2)).unsqueeze(-3)
        return _sandwich(self.transform.mT, blocks)

    def assemble(self, blocks: Tensor) -> Tensor:
        """The sum of element blocks, as a sparse matrix."""
        indices = torch.stack(torch.broadcast_tensors(self.unknowns[:, :, None], self.unknowns[:, None]))
        shape = (self.dimension, self.dimension)
        return torch.sparse_coo_tensor(
            indices.flatten(1), blocks.flatten(), shape, device=blocks.device, check_invariants=False
        ).coalesce()

    def extend(self, blocks: Tensor) -> Tensor:
        """Covariances of the unknowns as covariances of Bernstein coefficients ``(T, size, size)``."""
        if not self.is_local:
            half = self.transform.flatten(0, 1) @ blocks[..., 0, :, :]
            return half.unflatten(-2, self.transform.shape[:2]) @ self.transform.mT
        return _sandwich(self.transform, blocks)


def space_kind(degree: Any, smoothness: Any, space: str | None) -> str:
    """Check a description and name its kind: local (Argyris'), full (S^r_d) or sum (with S^r_(d-1))."""
    if not (isinstance(degree, Integral) and 1 <= int(degree) <= MAX_DEGREE):
        raise ValueError(f"degree must be a whole number from 1 to {MAX_DEGREE}, not {degree!r}.")
    if not (isinstance(smoothness, Integral) and 0 <= int(smoothness) <= int(degree)):
        raise ValueError(
            f"smoothness must be a whole number from 0 to the degree, {degree}, not {smoothness!r}."
        )
    has_local = (int(degree), int(smoothness)) == (5, 1)
    if space not in (None, "local", "full", "sum"):
        raise ValueError(f"space must be 'local', 'full' or 'sum', not {space!r}.")
    if space == "local" and not has_local:
        raise ValueError("space='local' exists for degree=5, smoothness=1 only; use space='full'.")
    if space == "sum" and int(degree) < 2:
        raise ValueError("space='sum' joins degrees d and d - 1, so it needs degree 2 or more.")
    return space or ("local" if has_local else "full")


def _sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer · inner · outerᵀ, without a temporary of full size."""
    result = outer.new_empty(*inner.shape[:-3], len(outer), outer.shape[1], outer.shape[1])

    def fill(part: slice) -> None:
        result[..., part, :, :] = outer[part] @ inner[..., part, :, :] @ outer[part].mT

    in_parts(fill, len(outer), CHUNK, inner)
    return result
