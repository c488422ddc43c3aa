"""A space of splines on a mesh: from unknowns to polynomials on triangles, and back."""

import copy

import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.geometry.mesh import Mesh, lift
from sphere_dk.linalg.dissection import Dissection
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.splines.argyris import CHUNK, local_basis
from sphere_dk.splines.bernstein import Bernstein
from sphere_dk.splines.energy import bending_weights, sobolev_energy
from sphere_dk.splines.motions import dual_basis

# Points evaluated at a time: their monomials then stay in the cache.
POINT_CHUNK = 8192
# Points located at a time: the search holds little for each, and has many small steps.
_LOCATE_CHUNK = 65536


class Pieces(Float64Module):
    """Polynomials on the triangles of a mesh, with no condition on how they join."""

    corners: Tensor
    triangles: Tensor
    dual: Tensor

    def __init__(self, mesh: Mesh, degrees: tuple[int, ...]) -> None:
        super().__init__()
        self.mesh, self.polynomials = mesh, Bernstein(degrees)
        self.locator = copy.deepcopy(mesh.locator)  # moving this module must not move the mesh
        self._keep(corners=mesh.corners, triangles=mesh.triangles, dual=dual_basis(mesh.corners))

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
        step = max(POINT_CHUNK // coefficients.shape[2], 64)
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

    def energy(self, weights: Tensor | None = None) -> Tensor:
        """Blocks of a weighted sum of Sobolev energies; by default the bending energy ∫ ‖Hessian‖²."""
        if weights is None:
            weights = bending_weights(self.corners, self.mesh.planar)
        return sobolev_energy(self.polynomials, self.corners, self.mesh.planar, weights)


class SplineSpace(Float64Module):
    """The C¹ quintic splines on a mesh, in their local basis.

    Attributes:
        pieces: The polynomials on each triangle.
        unknowns: ``(T, k)``: the basis functions that live on each triangle.
        transform: ``(T, size, k)``: their Bernstein coefficients there.
    """

    unknowns: Tensor
    transform: Tensor

    def __init__(self, mesh: Mesh) -> None:
        super().__init__()
        self.mesh, self.pieces = mesh, Pieces(mesh, (5,))
        unknowns, transform = local_basis(mesh)
        self._keep(unknowns=unknowns, transform=transform)
        self.dimension = int(unknowns.max()) + 1
        self._plans: dict[torch.device, Dissection] = {}

    @property
    def plan(self) -> Dissection:
        """The elimination order for matrices made by :meth:`restrict`."""
        device = self.unknowns.device
        if device not in self._plans:
            self._plans[device] = Dissection(self.unknowns, self.mesh.corners.mean(1), self.mesh.triangles)
        return self._plans[device]

    def coefficients(self, values: Tensor) -> Tensor:
        """Bernstein coefficients ``(T, size, m)`` of the splines with unknowns ``(dimension, m)``."""
        return self.transform @ values[self.unknowns]

    def gather(self, sums: Tensor) -> Tensor:
        """The adjoint of :meth:`coefficients`: ``(T, size, m) -> (dimension, m)``."""
        return segment_sum((self.transform.mT @ sums).flatten(0, 1), self.unknowns.view(-1), self.dimension)

    def restrict(self, blocks: Tensor) -> Tensor:
        """Blocks on Bernstein coefficients as element blocks on the unknowns."""
        return _sandwich(self.transform.mT, blocks)

    def assemble(self, blocks: Tensor) -> Tensor:
        """The sum of element blocks, as a sparse matrix."""
        indices = torch.stack(torch.broadcast_tensors(self.unknowns[:, :, None], self.unknowns[:, None]))
        shape = (self.dimension, self.dimension)
        return torch.sparse_coo_tensor(
            indices.flatten(1), blocks.flatten(), shape, check_invariants=False
        ).coalesce()

    def extend(self, blocks: Tensor) -> Tensor:
        """Covariances of the unknowns as covariances of Bernstein coefficients ``(T, size, size)``."""
        return _sandwich(self.transform, blocks)


def _sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer · inner · outerᵀ, without a temporary of full size."""
    result = outer.new_empty(len(outer), outer.shape[1], outer.shape[1])
    for start in range(0, len(outer), CHUNK):
        part = slice(start, start + CHUNK)
        result[part] = outer[part] @ inner[part] @ outer[part].mT
    return result
