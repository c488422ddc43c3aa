"""A part of the sphere or of the plane: where a field lives, and across which barriers it may jump."""

import math
import zlib
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import shapely
import torch
from torch import Tensor

from sphere_dk.geometry.locate import Locator
from sphere_dk.geometry.points import EARTH_RADIUS_KM, as_points
from sphere_dk.geometry.regions.coast import Coast
from sphere_dk.geometry.regions.cut import cut
from sphere_dk.geometry.regions.footprints import mesh_region
from sphere_dk.geometry.regions.masks import mask_region
from sphere_dk.geometry.regions.polygons import read_region
from sphere_dk.geometry.triangulate import icosahedron
from sphere_dk.geometry.triangulation import (
    SomeMesh,
    Triangulation,
    check_triangle_count,
    lift,
    refined,
    remeshed,
)

# The default tolerance is this share of the root of the area, up to the error of a coarse world coastline.
_TOLERANCE_SHARE = 0.02
_MAX_TOLERANCE_KM = 50.0
# As shares of the domain's size: rounding may leave a point this far outside its tile,
_ROUNDING = 2e-8
# and a point from outside is put this far into the water, or further where a corner needs it.
_DEPTHS = (1e-5, 1e-4, 1e-3)
# The size of the planar mesh that admit cuts: its pieces of coast are then quick to tile.
_OWN_TRIANGLES = 1000
# An even mesh is made again, at most so many times, until its size is this close to the size asked for.
_ATTEMPTS = 4
_SIZE_ERROR = 0.08
# The two steps of a lattice of equilateral triangles, and the corners of one of its rhombi.
_LATTICE = np.array([[1, 0], [0.5, 0.75**0.5]])
_RHOMBUS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


class Region:
    """A region with holes and several pieces. Make one with :meth:`of`.

    Attributes:
        planar: Whether it lies in the plane.
        tolerance_km: How far outside :meth:`admit` keeps a point by default; in the plane, in its units.
    """

    def __init__(self, region: shapely.Geometry, planar: bool) -> None:
        if not region.area > 0:
            raise ValueError("The domain is empty: give polygons with an area, or a mask with cells inside.")
        self.planar = planar
        self._coast = Coast(region, planar)
        reach = _TOLERANCE_SHARE * self._coast.area**0.5
        self.tolerance_km = reach if planar else min(reach * EARTH_RADIUS_KM, _MAX_TOLERANCE_KM)

    @classmethod
    def of(cls, value: Any, planar: bool = False) -> Self:
        """The domain that a value describes.

        Args:
            value: A GeoJSON path or mapping; a shapely geometry; ``(lon, lat, mask)`` with a ``(lat, lon)``
                mask that is true inside; a 2-D ``DataArray``, boolean or NaN outside; a mesh, for the
                area that it covers; a domain or its state.
            planar: Read coordinates as x and y, not as degrees. A planar domain or state stays planar.
        """
        if isinstance(value, dict) and "region" in value and "type" not in value:
            packed = value["region"].cpu().numpy().tobytes()
            value = cls(shapely.from_wkb(zlib.decompress(packed)), bool(value["planar"]))
        if isinstance(value, cls):
            if planar and not value.planar:
                raise ValueError("This domain lies on the sphere; make it with planar=True for the plane.")
            return value
        return cls(outline_of(value, planar), planar)

    def state(self) -> dict[str, Any]:
        """Plain values from which :meth:`of` rebuilds the domain, bit for bit."""
        packed = bytearray(zlib.compress(shapely.to_wkb(self._coast.region)))
        return {"region": torch.frombuffer(packed, dtype=torch.uint8).clone(), "planar": self.planar}

    def cut(self, mesh: SomeMesh) -> SomeMesh:
        """The mesh without its dry triangles, and with a copy of a triangle for each piece of water in it.

        Copies share a vertex only if their water is connected within the triangles around that vertex.
        The result locates a point in the right copy, and nowhere if the point is outside the domain.
        """
        if mesh.planar != self.planar:
            raise ValueError("One of the mesh and the domain is planar, the other is not; make them alike.")
        if mesh.tiles is not None:
            raise ValueError("This mesh is already cut to a domain; give an uncut mesh, or no domain.")
        return cut(mesh, self._coast)

    def triangulation(self, triangles: int) -> Triangulation:
        """About so many triangles of one size, cut to the domain."""
        check_triangle_count(triangles)
        size = triangles
        tried = []
        for _ in range(_ATTEMPTS):
            even = self._lattice(size) if self.planar else remeshed(self._tiles, self._tiles.areas, size)
            tried.append(self.cut(even))
            ratio = triangles / len(tried[-1])
            if abs(ratio - 1) <= _SIZE_ERROR:
                break
            size = max(round(size * ratio), 1)
        return min(tried, key=lambda mesh: abs(len(mesh) - triangles))

    def admit(self, x: Tensor, tolerance_km: float | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Move the points that lie just outside into the nearest water.

        Args:
            x: Unit vectors ``(n, 3)``, or planar points ``(n, 2)``.
            tolerance_km: How far outside a point is still kept; by default :attr:`tolerance_km`.

        Returns:
            All ``n`` points; which are now inside, and locate in any covering mesh cut to the domain;
            and which of those were moved. A point on the boundary as drawn is inside, not moved.
        """
        tolerance = self.tolerance_km if tolerance_km is None else tolerance_km
        if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not float(tolerance) >= 0:
            raise ValueError(f"tolerance_km must be a distance from 0, not {tolerance_km!r}.")
        reach = float(tolerance)
        if not self.planar:
            reach = 2 * math.sin(min(reach / EARTH_RADIUS_KM, math.pi) / 2)
        slack = self._coast.sag + _ROUNDING * self._coast.size
        points = lift(as_points(x, planar=self.planar).detach().cpu())
        inside = self._holds(points)
        rows = (~inside).nonzero()[:, 0]
        feet, distance = map(torch.from_numpy, self._coast.nearest(points[rows].numpy(), reach + slack))
        rows, feet, distance = (part[distance.isfinite()] for part in (rows, feet, distance))
        ashore, landed = self._beyond(feet)
        rows = rows[landed]
        moved = torch.zeros_like(inside)
        inside[rows] = True
        moved[rows] = distance[landed] > slack
        x = x.index_put((rows.to(x.device),), ashore[landed, : x.shape[1]].to(x))
        return x, inside.to(x.device), moved.to(x.device)

    def __repr__(self) -> str:
        if self.planar:
            return f"Domain(area {self._coast.area:.4g}, in the plane)"
        return f"Domain({self._coast.area * EARTH_RADIUS_KM**2:.4g} km², on the sphere)"

    @cached_property
    def _tiles(self) -> Triangulation:
        """Triangles of any shape that fill the domain exactly."""
        even = self._lattice(_OWN_TRIANGLES) if self.planar else Triangulation(*refined(icosahedron(), 3))
        tiles = self.cut(even).tiles
        assert tiles is not None
        vertices = tiles.flatten(0, 1)[:, : 2 if self.planar else 3]
        return Triangulation.from_state(
            {"vertices": vertices, "triangles": torch.arange(len(vertices)).view(-1, 3)}
        )

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._tiles.corners, self.planar, torch.arange(len(self._tiles), device="cpu"))

    def _holds(self, points: Tensor) -> Tensor:
        """Whether points are inside without the help of the locator's tolerance, which differs by mesh."""
        found = [(self._locator(part), part) for part in points.split(2**16)]
        return torch.cat(
            [(tile >= 0) & (self._locator.clearance(tile.clamp(0), at) >= -_ROUNDING) for tile, at in found]
        )

    def _beyond(self, feet: Tensor) -> tuple[Tensor, Tensor]:
        """Points a little way from the boundary towards the middle of its tile, and whether they are in."""
        inward = self._tiles.corners[self._locator(feet).clamp(0)].mean(1) - feet
        length = inward.norm(dim=1, keepdim=True)
        points = feet.clone()
        landed = feet.new_zeros(len(feet), dtype=torch.bool)
        for depth in _DEPTHS:
            step = (depth * self._coast.size / length).clamp(max=1) * inward
            points[~landed] = torch.from_numpy(self._coast.placed((feet + step)[~landed].numpy()))
            landed[~landed] = self._holds(points[~landed])
        return points, landed

    def _lattice(self, triangles: int) -> Triangulation:
        """Equilateral triangles over a planar domain, found from coarse to fine so that gaps cost nothing."""
        region = self._coast.region
        west, south, east, north = region.bounds
        # The area, with a fringe of half a triangle along the boundary, is that of so many triangles.
        fringe = region.length / 4
        tile = triangles * 3**0.5 / 4
        side = (fringe + (fringe**2 + 4 * tile * region.area) ** 0.5) / (2 * tile)
        origin = np.array([west - (north - south) - side / 3, south - side / 3])
        levels = math.ceil(math.log2((east - west + 2 * (north - south)) / side + 2))
        cells = np.zeros((1, 2), dtype=np.int64)
        for level in reversed(range(levels)):
            cells = (2 * cells[:, None] + _RHOMBUS).reshape(-1, 2)
            outlines = origin + (cells[:, None] + _RHOMBUS) @ _LATTICE * side * 2**level
            cells = cells[shapely.intersects(region, shapely.polygons(outlines))]
        nodes, index = np.unique((cells[:, None] + _RHOMBUS).reshape(-1, 2), axis=0, return_inverse=True)
        halves = index.reshape(-1, 4)[:, [0, 1, 3, 1, 2, 3]].reshape(-1, 3)
        return Triangulation(origin + nodes @ _LATTICE * side, halves)


def outline_of(value: Any, planar: bool = False) -> shapely.Geometry:
    """The polygons of a region, or of a description for :meth:`Region.of`. They may be empty."""
    if isinstance(value, Region):
        return value._coast.region
    if isinstance(value, Triangulation):
        return mesh_region(value, planar)
    gridded = isinstance(value, tuple) or (hasattr(value, "dims") and hasattr(value, "ndim"))
    return (mask_region if gridded else read_region)(value, planar)
