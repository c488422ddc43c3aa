"""Where a spline model lives: its ``mesh`` and ``domain`` arguments, resolved."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.domain import Domain
from sphere_dk.geometry.mesh import Mesh, check_triangle_count, graded_mesh
from sphere_dk.inference.batch import Batch

# With domain="data" and a mesh of our choosing, the outline is drawn by triangles that hold this
# many sites each, so that the gaps between neighbouring sites do not become holes.
_SITES_PER_OUTLINE_TRIANGLE = 30
_OUTLINE_TRIANGLES = (8, 4000)
# A fit on this many takes about 24 GB; it holds a cortical surface of 164,000 vertices.
MAX_FITTED_TRIANGLES = 330_000


class Region:
    """A mesh or a wish for one, and the domain to restrict it to.

    Attributes:
        triangles: The size asked for, if one was.
        fixed: The mesh to fit on, if it does not depend on the data.
    """

    def __init__(self, mesh: Any, domain: Any, tolerance_km: float | None, planar: bool = False) -> None:
        if isinstance(mesh, dict):
            mesh = Mesh.from_state(mesh)
        if mesh is not None and not isinstance(mesh, Mesh):
            check_triangle_count(mesh)
        if (
            mesh is not None
            and (size := len(mesh) if isinstance(mesh, Mesh) else mesh) > MAX_FITTED_TRIANGLES
        ):
            raise ValueError(
                f"A fit takes at most {MAX_FITTED_TRIANGLES:,} triangles, not {size:,}. Use a coarser mesh: "
                "each triangle holds a quintic, so it can span many of the data's sites."
            )
        if tolerance_km is not None and not tolerance_km >= 0:
            raise ValueError(f"tolerance_km must be 0 or more, not {tolerance_km!r}.")
        if isinstance(domain, np.ndarray | Tensor) or (isinstance(domain, list) and np.isscalar(domain[0])):
            if not isinstance(mesh, Mesh):
                raise ValueError(
                    "A bare array is a mask on the vertices or triangles of a Mesh: pass mesh= too. "
                    "For a grid, pass domain=(lon, lat, mask)."
                )
            mesh = mesh.subset(domain)
            domain = None
        self.given = mesh if isinstance(mesh, Mesh) else None
        self.triangles: int | None = None if isinstance(mesh, Mesh) else mesh
        self.planar = planar if self.given is None else self.given.planar
        self.follows_data = isinstance(domain, str) and domain == "data"
        self.domain = None if domain is None or self.follows_data else Domain.of(domain, planar=self.planar)
        self.tolerance_km = tolerance_km
        self.arguments = {
            "mesh": mesh,
            "domain": "data" if self.follows_data else self.domain,
            "tolerance_km": tolerance_km,
        }
        self.fixed = None
        if self.given is not None and not self.follows_data:
            self.fixed = self.domain.cut(self.given) if self.domain else self.given

    def admit(self, batch: Batch) -> Batch:
        """The rows inside; those just outside the domain are moved in. Both kinds are counted."""
        inside = torch.ones_like(batch.weights, dtype=torch.bool)
        moved = 0
        if self.domain is not None:
            x, inside, shifted = self.domain.admit(batch.x, self.tolerance_km)
            batch = replace(batch, x=x)
            moved = int(shifted.sum())
        if self.given is not None:
            inside &= self.given.locate(batch.x) >= 0
        kept = batch if inside.all() else batch[inside]
        return replace(kept, tally=batch.tally | {"outside": len(batch) - len(kept), "moved": moved})

    def onto(self, x: Tensor) -> Tensor:
        """The points, with those on the domain's very edge nudged inside."""
        if self.domain is None or not len(x):
            return x
        return self.domain.admit(x.detach(), 0)[0] + (x - x.detach())  # a nudged point keeps its gradient

    def mesh(self, x: Tensor, triangles: int) -> Mesh:
        """The given mesh, or else one of about that size for the points, restricted to the domain."""
        if self.given is not None:
            return self.fixed or self.restrict(self.given, x)
        if not self.planar:
            return self.restrict(graded_mesh(x, triangles), x)
        if self.domain is not None:
            return self.domain.mesh(triangles)
        import shapely

        hull = shapely.MultiPoint(x.cpu().numpy()).convex_hull
        return Mesh.from_polygon(hull.buffer(1e-3 * hull.length, quad_segs=1), triangles, planar=True)

    def restrict(self, mesh: Mesh, x: Tensor) -> Mesh:
        """The part of a mesh that lies in the domain, given the data's points."""
        if not self.follows_data:
            return self.domain.cut(mesh) if self.domain else mesh
        if self.given is not None or self.triangles:
            return mesh.holding(x)
        outline = Mesh.covering(x, int(np.clip(len(x) // _SITES_PER_OUTLINE_TRIANGLE, *_OUTLINE_TRIANGLES)))
        keep = outline.locate(torch.nn.functional.normalize(mesh.corners.mean(1), dim=-1)) >= 0
        keep[mesh.locate(x).cpu()] = True
        return mesh.subset(keep)
