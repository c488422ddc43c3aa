"""Triangulations of the sphere, of a part of it, or of the plane."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry import triangulate
from sphere_dk.geometry.locate import Locator
from sphere_dk.geometry.points import as_float64, as_points, shuffle_keys

# Holds a 164,000-vertex cortical surface or the icosahedron refined eight times.
MAX_TRIANGLES = 1_400_000
# Twice the area over the longest side squared; below this, barycentric coordinates are noise.
_MIN_THICKNESS = 1e-7


class Mesh:
    """A triangulation, checked on construction and not to be changed afterwards.

    Args:
        vertices: ``(V, 3)`` points on a sphere about the origin, of any radius, or ``(V, 2)`` in the plane.
        triangles: ``(T, 3)`` zero-based vertex indices, in either orientation.

    Attributes:
        vertices: Float64 unit vectors, or planar points.
        triangles: Vertex indices, counter-clockwise seen from outside.
        tiles: None, unless the mesh is cut to a domain. Its triangles then reach past the boundary and
            may overlap, and these corners ``(n, 3, 3)`` of smaller triangles fill the part that counts.
        owners: ``(n,)``: the triangle to which each tile belongs.

    Examples:
        >>> Mesh.octahedron(refinements=1)
        Mesh(18 vertices, 32 triangles, on the sphere)
    """

    tiles: Tensor | None = None
    owners: Tensor | None = None

    def __init__(self, vertices: Any, triangles: Any) -> None:
        self.vertices = _checked_vertices(vertices)
        self.triangles = _checked_indices(triangles, len(self.vertices))
        corners = self._lift(self.vertices)[self.triangles]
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

    @classmethod
    def octahedron(cls, refinements: int = 1) -> "Mesh":
        """The whole sphere in ``8 * 4**refinements`` triangles."""
        return cls._refined(triangulate.octahedron(), refinements)

    @classmethod
    def icosahedron(cls, refinements: int = 1) -> "Mesh":
        """The whole sphere in ``20 * 4**refinements`` triangles of nearly one size."""
        return cls._refined(triangulate.icosahedron(), refinements)

    @classmethod
    def covering(cls, x: Any, triangles: int = 2000) -> "Mesh":
        """About ``triangles`` triangles that all hold data, small where the points ``(n, 3)`` are dense."""
        x = as_points(x).reshape(-1, 3).cpu()
        return graded_mesh(x, triangles).holding(x)

    @classmethod
    def from_polygon(cls, polygon: Any, triangles: int = 2000, planar: bool = False) -> "Mesh":
        """About ``triangles`` well-shaped triangles, cut to a GeoJSON path, a shapely geometry or a mask.

        Coordinates are longitude and latitude in degrees, or x and y if ``planar``.
        """
        from sphere_dk.geometry.domain import Domain  # only domains need shapely

        return Domain.of(polygon, planar).mesh(triangles)

    @property
    def planar(self) -> bool:
        """Whether the mesh lies in the plane."""
        return self.vertices.shape[1] == 2

    @cached_property
    def corners(self) -> Tensor:
        """``(T, 3, 3)``: each triangle's corners. Planar points stand at z = 1."""
        return self._lift(self.vertices)[self.triangles]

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
        flat = self._lift(x.reshape(-1, x.shape[-1]).cpu())
        return self.locator(flat).reshape(x.shape[:-1]).to(x.device)

    def holding(self, x: Tensor) -> "Mesh":
        """The triangles that hold at least one of the points."""
        held = self.locate(x).unique().cpu()
        if not (held >= 0).any():
            raise ValueError("No point lies on the mesh; check that both cover the same place.")
        return self._only(held[held >= 0])

    def subset(self, keep: Any) -> "Mesh":
        """The mesh without a masked region. Triangles left touching at a point no longer share it.

        Args:
            keep: A boolean for each vertex, of which a triangle needs all three, or for each triangle.
                If there are as many vertices as triangles, it is read by vertex.
        """
        keep = as_float64(keep, "keep").cpu()
        if keep.shape not in ((len(self.vertices),), (len(self),)) or ((keep != 0) & (keep != 1)).any():
            raise ValueError(
                f"A mesh's mask must be true or false for each of its {len(self.vertices)} vertices or "
                f"{len(self)} triangles; this one has shape {tuple(keep.shape)}, or holds other values."
            )
        kept = keep.bool()[self.triangles].all(1) if len(keep) == len(self.vertices) else keep.bool()
        if not kept.any():
            raise ValueError("The mask leaves no triangle; it must be true where the mesh is kept.")
        return self._only(kept.nonzero()[:, 0])

    def state(self) -> dict[str, Tensor]:
        """Plain tensors from which :meth:`from_state` rebuilds the mesh."""
        state = {"vertices": self.vertices, "triangles": self.triangles}
        if self.tiles is not None and self.owners is not None:
            state |= {"tiles": self.tiles, "owners": self.owners}
        return state

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> "Mesh":
        """The mesh that :meth:`state` described, bit for bit."""
        mesh = cls.__new__(cls)
        mesh.vertices = state["vertices"].cpu().clone()
        mesh.triangles = state["triangles"].cpu().clone()
        if "tiles" in state:
            mesh.tiles = state["tiles"].cpu().clone()
            mesh.owners = state["owners"].cpu().clone()
        return mesh

    def __len__(self) -> int:
        return len(self.triangles)

    def __repr__(self) -> str:
        where = "in the plane" if self.planar else "on the sphere"
        return f"Mesh({len(self.vertices)} vertices, {len(self)} triangles, {where})"

    def _only(self, kept: Tensor) -> "Mesh":
        """The triangles with these ascending indices, joined through their edges alone."""
        edge = self.edge_table[1][kept].numpy().ravel()
        order = edge.argsort()
        shared = np.flatnonzero(np.diff(edge[order]) == 0)
        joined = triangulate.joined_corners(self.triangles[kept].numpy(), order[shared], order[shared + 1])
        used, triangles = map(torch.from_numpy, joined)
        state = {"vertices": self.vertices[used], "triangles": triangles}
        if self.tiles is not None and self.owners is not None:
            stays = torch.isin(self.owners, kept)
            state |= {"tiles": self.tiles[stays], "owners": torch.searchsorted(kept, self.owners[stays])}
        return Mesh.from_state(state)

    def _lift(self, x: Tensor) -> Tensor:
        return lift(x) if self.planar else x

    @classmethod
    def _refined(cls, vertices: np.ndarray, refinements: int) -> "Mesh":
        triangles = triangulate.delaunay(vertices)
        if not isinstance(refinements, int | np.integer) or refinements < 0:
            raise ValueError(f"refinements must be a whole number from 0, not {refinements!r}.")
        check_triangle_count(len(triangles) * 4 ** min(int(refinements), 20))
        for _ in range(refinements):
            vertices, triangles = triangulate.quarter(vertices, triangles)
        return cls(vertices, triangles)


def lift(x: Tensor) -> Tensor:
    """Planar points ``(..., 2)`` at z = 1, where the sphere's formulas hold; others unchanged."""
    return torch.nn.functional.pad(x, (0, 1), value=1.0) if x.shape[-1] == 2 else x


def graded_mesh(x: Tensor, triangles: int) -> Mesh:
    """A mesh of the whole sphere in which about ``triangles`` triangles hold points.

    The density of triangles follows the square root of the points' density, as the resolution of a
    thin-plate smoother does.
    """
    check_triangle_count(triangles)
    if not len(x):
        raise ValueError("A mesh needs at least one point to follow.")
    size = max(triangulate.SAMPLE_PER_TRIANGLE * triangles, 4000)
    points = x[shuffle_keys(x).argsort()[:size]].detach().cpu().numpy()
    return Mesh(*triangulate.graded(points, triangulate.spacing(points), triangles))


def remeshed(mesh: Mesh, share: Tensor, triangles: int) -> Mesh:
    """A mesh of the whole sphere with about ``triangles`` triangles, spread as ``share`` is over ``mesh``."""
    count = triangulate.SAMPLE_PER_TRIANGLE * triangles
    total = share.cpu().numpy().cumsum()
    home = np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)
    # A low-discrepancy sequence, folded into each triangle: even, and the same on every run.
    square = np.arange(count)[:, None] * np.array([0.7548776662466927, 0.5698402909980532]) % 1
    square = np.where(square.sum(1, keepdims=True) > 1, 1 - square, square)
    b = np.column_stack([square, 1 - square.sum(1)])
    points = triangulate.unit(np.einsum("nk,nki->ni", b, mesh.corners.numpy()[home]))
    return Mesh(*triangulate.graded(points, np.ones(count), triangles))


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
