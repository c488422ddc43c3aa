"""Triangulations of the sphere, of a part of it, or of the plane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry import triangulate
from sphere_dk.geometry.points import as_float64, as_points, shuffle_keys
from sphere_dk.geometry.triangulation import Triangulation, check_triangle_count, refined
from sphere_dk.geometry.triangulation import cone_volumes as cone_volumes
from sphere_dk.geometry.triangulation import lift as lift
from sphere_dk.geometry.triangulation import remeshed as remeshed


class Mesh(Triangulation):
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

    @classmethod
    def octahedron(cls, refinements: int = 1) -> "Mesh":
        """The whole sphere in ``8 * 4**refinements`` triangles."""
        return cls(*refined(triangulate.octahedron(), refinements))

    @classmethod
    def icosahedron(cls, refinements: int = 1) -> "Mesh":
        """The whole sphere in ``20 * 4**refinements`` triangles of nearly one size."""
        return cls(*refined(triangulate.icosahedron(), refinements))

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
        from sphere_dk.geometry.regions.region import Region  # only domains need shapely

        return cls.from_state(Region.of(polygon, planar).triangulation(triangles).state())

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


# A mesh among a module's hyperparameters is pickled into its checkpoints, which load with weights_only.
torch.serialization.add_safe_globals([Mesh])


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
