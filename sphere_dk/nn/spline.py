"""Splines on a triangulation, as layers."""

from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.nn.layer import Layer, layer_points, result_dtype
from sphere_dk.splines.space import SplineSpace, space_kind

_MESH_KEY = "mesh_"


class SplineBasis(Layer):
    """The basis functions of a spline space: ``(..., 3) -> (..., num_basis)``, zero outside the mesh.

    The mesh is part of the state dict. Points on a planar mesh are ``(..., 2)``.

    Args:
        mesh: The triangles.
        degree: Of the polynomials.
        smoothness: The number of continuous derivatives.
        space: ``"local"`` (the C¹ quintic with 21 functions on each triangle; the default where it
            exists), ``"full"`` (all of S^r_d) or ``"sum"`` (degrees d and d - 1 together).

    Examples:
        >>> SplineBasis(Mesh.octahedron(1)).num_basis
        156
    """

    def __init__(self, mesh: Mesh, degree: int = 5, smoothness: int = 1, space: str | None = None) -> None:
        super().__init__()
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a Mesh, such as Mesh.icosahedron(2), not {type(mesh).__name__}.")
        self.degree = degree
        self.smoothness = smoothness
        self.kind = space_kind(degree, smoothness, space)
        self._build(mesh)

    @property
    def num_basis(self) -> int:
        """The number of functions."""
        return self.space.dimension

    @property
    def penalty(self) -> Tensor:
        """Sparse ``(num_basis, num_basis)``: cᵀ P c = ∫ ‖Hessian‖², or ∫ ‖gradient‖² for a C⁰ spline."""
        return self.space.assemble(self.penalty_blocks()).to(self._dtype)

    def penalty_blocks(self) -> Tensor:
        """The penalty as float64 element blocks, computed on first use."""
        if self._blocks is None or self._blocks.device != self.space.transform.device:
            energy = "slope" if self.smoothness == 0 or self.degree == 1 else "hessian"
            with torch.inference_mode(False):  # a first use in validation must still serve training
                self._blocks: Tensor | None = self.space.restrict(self.space.pieces.roughness(energy))
        return self._blocks

    def forward(self, x: Tensor) -> Tensor:
        columns, values = self.local(x)
        values = values.to(result_dtype(x))
        dense = values.new_zeros(values.shape[0], self.num_basis).scatter_add(1, columns, values)
        return dense.view(*x.shape[:-1], self.num_basis)

    def sparse(self, x: Tensor) -> Tensor:
        """The same values as a sparse COO tensor ``(..., num_basis)``."""
        columns, values = self.local(x)
        rows = torch.arange(len(columns), device=x.device).repeat_interleave(columns.shape[1])
        leading = torch.unravel_index(rows, x.shape[:-1]) if x.ndim > 1 else ()
        indices = torch.stack([*leading, columns.flatten()])
        shape = (*x.shape[:-1], self.num_basis)
        values = values.flatten().to(result_dtype(x))
        return torch.sparse_coo_tensor(
            indices, values, shape, device=x.device, check_invariants=False
        ).coalesce()

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's triangle ``(n,)``, -1 outside, and its barycentric coordinates ``(n, 3)``."""
        points = layer_points(x, self.space.mesh.planar)
        return self.space.pieces.locate(points.reshape(-1, x.shape[-1]), static=True)

    def local(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Indices and float64 values, ``(n, k)`` each, of the functions that live at each point."""
        space = self.space
        cell, b = self.locate(x)
        own = cell.clamp(min=0)
        polynomials = space.pieces.polynomials(b * (cell >= 0)[:, None])
        values = (polynomials[:, None] @ space.transform[own])[:, 0]
        return space.unknowns.expand(len(space.transform), -1)[own], values

    def __repr__(self) -> str:
        return (
            f"SplineBasis(triangles={len(self.space.mesh)}, degree={self.degree}, "
            f"smoothness={self.smoothness}, space={self.kind!r}, num_basis={self.num_basis})"
        )

    def _build(self, mesh: Mesh) -> None:
        self.space = SplineSpace(mesh, self.degree, self.smoothness, self.kind)
        self._blocks = None  # not a buffer: copies of a layer must list the same buffers, used or not

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update(  # copies, since averages of state dicts are written in place
            {prefix + _MESH_KEY + name: part.clone() for name, part in self.space.mesh.state().items()}
        )

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        start = prefix + _MESH_KEY
        stored = {key.removeprefix(start): state.pop(key) for key in list(state) if key.startswith(start)}
        own = self.space.mesh.state()
        if not stored:
            missing.extend(start + name for name in own)
        elif stored.keys() != own.keys() or not all(own[name].equal(stored[name].cpu()) for name in own):
            device = self.space.transform.device
            self._build(Mesh.from_state(stored))
            self.space.to(device)
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *rest)


class SplineField(nn.Module):
    """A learnable C¹ field: ``(..., 3) -> (..., channels)``, zero outside the mesh.

    A point touches 21 rows of ``weight``, however large the mesh.

    Args:
        mesh: The triangles.
        channels: How many fields.
        sparse: Give ``weight`` a sparse gradient, as in ``nn.Embedding``, for ``SparseAdam``.

    Examples:
        >>> SplineField(Mesh.icosahedron(1), channels=4)(torch.eye(3)).shape
        torch.Size([3, 4])
    """

    def __init__(self, mesh: Mesh, channels: int = 16, sparse: bool = False) -> None:
        super().__init__()
        if not isinstance(channels, int) or channels < 1:
            raise ValueError(f"channels must be a whole number from 1, not {channels!r}.")
        self.basis = SplineBasis(mesh)
        self.channels = channels
        self.sparse = sparse
        self.weight = nn.Parameter(torch.empty(self.basis.num_basis, channels))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start near zero: what the data never visits then stays flat."""
        nn.init.normal_(self.weight, std=0.01)

    def forward(self, x: Tensor) -> Tensor:
        columns, values = self.basis.local(x)
        rows = nn.functional.embedding(columns, self.weight, sparse=self.sparse)
        dtype = torch.promote_types(rows.dtype, result_dtype(x))
        return (values.to(dtype)[..., None] * rows).sum(1).view(*x.shape[:-1], self.channels)

    def energy(self) -> Tensor:
        """∫ ‖Hessian‖² summed over the channels: a scalar to add to the loss. It visits every triangle."""
        rows = nn.functional.embedding(self.basis.space.unknowns, self.weight, sparse=self.sparse).double()
        energy = (rows * (self.basis.penalty_blocks() @ rows)).sum()
        return energy.to(torch.promote_types(self.weight.dtype, torch.float32))

    def extra_repr(self) -> str:
        return f"channels={self.channels}" + ", sparse=True" * self.sparse
