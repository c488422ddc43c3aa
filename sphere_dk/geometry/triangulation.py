"""Triangles as regions know them. ``Mesh`` adds the ways to make them, one of which needs a region."""

from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry import triangulate
from sphere_dk.geometry.locate import Locator
from sphere_dk.geometry.points import as_float64, as_points

# Holds a 164,000-vertex cortical surface or the icosahedron refined eight times.
MAX_TRIANGLES = 1_400_000
# Twice the area over the longest side squared; below this, barycentric coordinates are noise.
_MIN_THICKNESS = 1e-7

SomeMesh = TypeVar("SomeMesh", bound="Triangulation")


class Triangulation:
    """The checks, measures and state of a :class:`~sphere_dk.Mesh`, which documents the arguments."""

    tiles: Tensor | None = None
    owners: Tensor | None = None

    def __init__(self, vertices: Any, triangles: Any) -> None:
        self.vertices = _checked_vertices(vertices)
        self.triangles = _checked_indices(triangles, len(self.vertices))
        corners = lift(self.vertices)[self.triangles]
        volume = cone_volumes(corners)
        longest = (corners - corners.roll(1, 1)).norm(dim=-1).amax(1)
        flat = (volume.abs() <= _MIN_THICKNESS * longest**2).nonzero()
        if len(flat):
            raise ValueError(
                f"Triangle {int(flat[0])} is degenerate ({len(flat)} in all): its corners coincide or lie "
                "on one line or great circle. Remove or split it."
            )
        self.triangles = torch.where(volume[:, None] < 0, self.triangles.flip(1), self.triangles)
        sides = self.triangles * len(self.vertices) + self.triangles.roll(1, 1)
        if len(sides.unique()) < sides.numel():
            raise ValueError(
                "Triangles overlap: two lie on the same side of one edge. Remove repeated triangles, "
                "and untangle a surface that folds over where it is mapped to the sphere."
            )

    @property
    def planar(self) -> bool:
        """Whether the mesh lies in the plane."""
        return self.vertices.shape[1] == 2

    @cached_property
    def corners(self) -> Tensor:
        """``(T, 3, 3)``: each triangle's corners. Planar points stand at z = 1."""
        return lift(self.vertices)[self.triangles]

    @cached_property
    def volumes(self) -> Tensor:
        """``(T,)``: the determinant of each triangle's corners."""
        return cone_volumes(self.corners)

    @cached_property
    def areas(self) -> Tensor:
        """``(T,)``: each triangle's area, in steradians on the sphere."""
        if self.planar:
            return self.volumes / 2
        return 2 * torch.atan2(self.volumes, 1 + (self.corners * self.corners.roll(1, 1)).sum((1, 2)))

    @cached_property
    def edge_table(self) -> tuple[Tensor, Tensor]:
        """Edges ``(E, 2)``, lower vertex first, and the edge opposite each corner ``(T, 3)``."""
        edges, opposite = triangulate.edge_table(self.triangles.numpy())
        return torch.from_numpy(edges), torch.from_numpy(opposite)

    @cached_property
    def locator(self) -> Locator:
        """The search tables, built on first use."""
        return Locator(self.corners if self.tiles is None else self.tiles, self.planar, self.owners)

    def locate(self, x: Any) -> Tensor:
        """The index of the triangle that holds each point, or -1 outside the mesh."""
        x = as_points(x, planar=self.planar)
        flat = lift(x.reshape(-1, x.shape[-1]).cpu())
        return self.locator(flat).reshape(x.shape[:-1]).to(x.device)

    def state(self) -> dict[str, Tensor]:
        """Plain tensors from which :meth:`from_state` rebuilds the mesh."""
        state = {"vertices": self.vertices, "triangles": self.triangles}
        if self.tiles is not None and self.owners is not None:
            state |= {"tiles": self.tiles, "owners": self.owners}
        return state

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> Self:
        """The mesh that :meth:`state` described, bit for bit."""
        mesh = cls.__new__(cls)
        mesh.vertices = state["vertices"].cpu().clone()
        mesh.triangles = state["triangles"].cpu().clone()
        if "tiles" in state:
            mesh.tiles = state["tiles"].cpu().clone()
            mesh.owners = state["owners"].cpu().clone()
        return mesh

    def __getstate__(self) -> dict[str, Tensor]:
        return self.state()  # without the caches, a pickle holds nothing but tensors

    def __len__(self) -> int:
        return len(self.triangles)

    def __repr__(self) -> str:
        where = "in the plane" if self.planar else "on the sphere"
        return f"Mesh({len(self.vertices)} vertices, {len(self)} triangles, {where})"


def lift(x: Tensor) -> Tensor:
    """Planar points ``(..., 2)`` at z = 1, where the sphere's formulas hold; others unchanged."""
    return torch.nn.functional.pad(x, (0, 1), value=1.0) if x.shape[-1] == 2 else x


def refined(vertices: np.ndarray, refinements: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and triangles of a polyhedron whose faces are quartered so many times."""
    triangles = triangulate.delaunay(vertices)
    if not isinstance(refinements, int | np.integer) or refinements < 0:
        raise ValueError(f"refinements must be a whole number from 0, not {refinements!r}.")
    check_triangle_count(len(triangles) * 4 ** min(int(refinements), 20))
    for _ in range(refinements):
        vertices, triangles = triangulate.quarter(vertices, triangles)
    return vertices, triangles


def remeshed(mesh: SomeMesh, share: Tensor, triangles: int) -> SomeMesh:
    """A mesh of the whole sphere with about ``triangles`` triangles, spread as ``share`` is over ``mesh``."""
    count = triangulate.SAMPLE_PER_TRIANGLE * triangles
    total = share.cpu().numpy().cumsum()
    home = np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)
    # A low-discrepancy sequence, folded into each triangle: even, and the same on every run.
    square = np.arange(count)[:, None] * np.array([0.7548776662466927, 0.5698402909980532]) % 1
    square = np.where(square.sum(1, keepdims=True) > 1, 1 - square, square)
    b = np.column_stack([square, 1 - square.sum(1)])
    points = triangulate.unit(np.einsum("nk,nki->ni", b, mesh.corners.numpy()[home]))
    return type(mesh)(*triangulate.graded(points, np.ones(count), triangles))


def check_triangle_count(triangles: int) -> None:
    """Refuse a mesh size before anything is allocated for it."""
    if isinstance(triangles, bool) or not isinstance(triangles, int | np.integer) or triangles < 1:
        raise ValueError(f"The number of triangles must be a positive whole number, not {triangles!r}.")
    if triangles > MAX_TRIANGLES:
        raise ValueError(f"{triangles:,} triangles is past the limit of {MAX_TRIANGLES:,}; ask for fewer.")


def cone_volumes(corners: Tensor) -> Tensor:
    """``(T,)``: the determinants of corners ``(T, 3, 3)``, six times the volumes of their cones."""
    a, b, c = corners.unbind(1)  # differences first: small triangles would lose their digits
    return (a * torch.linalg.cross(b - a, c - a)).sum(-1)


def _checked_vertices(vertices: Any) -> Tensor:
    vertices = as_float64(vertices, "vertices").detach().cpu().clone()
    if vertices.ndim != 2 or vertices.shape[1] not in (2, 3) or len(vertices) < 3:
        raise ValueError(f"vertices must have shape (V, 3) or (V, 2), V ≥ 3, not {tuple(vertices.shape)}.")
    if not vertices.isfinite().all():
        raise ValueError("vertices holds missing or infinite coordinates; remove those vertices.")
    if vertices.shape[1] == 2:
        return vertices
    radius = vertices.norm(dim=1, keepdim=True)
    if radius.min() <= 0.98 * radius.max():
        raise ValueError(
            f"vertices do not lie on a sphere about the origin: their lengths run from {radius.min():.4g} "
            f"to {radius.max():.4g}. Map the surface to a sphere, or convert degrees with to_xyz."
        )
    return vertices / radius


def _checked_indices(triangles: Any, vertices: int) -> Tensor:
    indices = as_float64(triangles, "triangles").cpu()
    if indices.ndim != 2 or indices.shape[1] != 3 or not len(indices):
        raise ValueError(f"triangles must have shape (T, 3), T ≥ 1, not {tuple(indices.shape)}.")
    check_triangle_count(len(indices))
    if (indices != indices.round()).any() or indices.min() < 0 or indices.max() >= vertices:
        raise ValueError(
            f"triangles must hold whole numbers from 0 to {vertices - 1}, but runs from {indices.min():g} "
            f"to {indices.max():g}. If the indices count from 1, subtract 1."
        )
    return indices.long()
