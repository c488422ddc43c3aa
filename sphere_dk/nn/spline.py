"""Splines on a triangulation, as layers."""

import torch
from torch import Tensor, nn

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.points import check_point_shape
from sphere_dk.splines.space import SplineSpace


class SplineBasis(nn.Module):
    """The basis functions of a spline space: ``(..., 3) -> (..., num_basis)``, zero outside the mesh."""

    def __init__(self, mesh: Mesh, degree: int = 5, smoothness: int = 1, space: str | None = None) -> None:
        super().__init__()
        self.space = SplineSpace(mesh, degree, smoothness, space)
        self.num_basis = self.space.dimension

    @property
    def penalty(self) -> Tensor:
        """Sparse ``(num_basis, num_basis)``: cᵀ P c is the integral of the squared Hessian."""
        return self.space.assemble(self.space.restrict(self.space.pieces.roughness()))

    def forward(self, x: Tensor) -> Tensor:
        columns, values = self._local(x)
        dense = values.new_zeros(len(values), self.num_basis).scatter_add(1, columns, values)
        return dense.view(*x.shape[:-1], self.num_basis)

    def sparse(self, x: Tensor) -> Tensor:
        """The same as a sparse ``(n, num_basis)`` matrix."""
        columns, values = self._local(x)
        rows = torch.arange(len(columns), device=x.device)[:, None].expand_as(columns)
        indices = torch.stack([rows, columns]).flatten(1)
        return torch.sparse_coo_tensor(
            indices, values.flatten(), (len(rows), self.num_basis), check_invariants=False
        ).coalesce()

    def _local(self, x: Tensor) -> tuple[Tensor, Tensor]:
        check_point_shape(x, planar=self.space.mesh.planar)
        cell, b = self.space.pieces.locate(x.reshape(-1, x.shape[-1]), static=True)
        values = (self.space.pieces.polynomials(b)[:, None] @ self.space.transform[cell])[:, 0]
        return self.space.unknowns.expand(len(self.space.transform), -1)[cell], (
            values * (cell >= 0)[:, None]
        ).to(x.dtype)
