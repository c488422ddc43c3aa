"""Where a density lives: the whole sphere, or a domain."""

import math
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.geometry.points import to_lonlat, to_xyz
from sphere_dk.models.density.mixture import Mixture

# The share of a kernel near the boundary is counted at so many points; one is near within so many widths.
_PROBES = 48
_NEAR = 3.5
# The boundary is marked by about so many points.
_MARKS = 20_000


class Sphere:
    """Everywhere."""

    area = 4 * math.pi

    def holds(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[..., 0], dtype=torch.bool)

    def share(self, kernels: Mixture) -> Tensor:
        """``(M,)``: how much of each Gaussian lies here."""
        return kernels.on_sphere()

    def box(self) -> tuple[float, ...]:
        """West, south, east and north, in degrees."""
        return -180, -90, 180, 90

    def uniform(self, count: int, generator: torch.Generator) -> Tensor:
        """``(count, 3)``: even draws, on the CPU."""
        west, south, east, north = self.box()
        low, high = (math.sin(math.radians(lat)) for lat in (south, north))
        rate = self.area / (math.radians(east - west) * (high - low))
        found = torch.empty(0, 3, dtype=torch.float64)
        while len(found) < count:
            size = min(int(1.2 * (count - len(found)) / rate) + 10, 1_000_000)
            across, up = torch.rand(2, size, dtype=torch.float64, generator=generator)
            # With a turn added, a small region near (0, 0) is not suspected of being in radians.
            x = to_xyz(
                lon=west + 360 + (east - west) * across, lat=(low + (high - low) * up).asin().rad2deg()
            )
            found = torch.cat([found, x[self.holds(x)]])
        return found[:count]


class Part(Sphere):
    """A domain."""

    def __init__(self, domain: Any) -> None:
        import shapely  # only domains need it

        from sphere_dk.geometry.regions.cells import area_rule
        from sphere_dk.geometry.regions.region import outline_of

        self._outline = outline_of(domain)
        self.area = float(area_rule(self._outline, 4000)[1].sum())
        shapely.prepare(self._outline)
        self._holds = shapely.intersects_xy
        self._spacing = self._outline.length / _MARKS
        lon, lat = shapely.get_coordinates(shapely.segmentize(self._outline, self._spacing)).T
        self._marks = cKDTree(to_xyz(lon=lon + 360, lat=lat).numpy())

    def holds(self, x: Tensor) -> Tensor:
        lon, lat = (part.cpu().numpy() for part in to_lonlat(x.detach()))
        return torch.as_tensor(self._holds(self._outline, lon, lat), device=x.device)

    def share(self, kernels: Mixture) -> Tensor:
        shares = kernels.on_sphere()
        clear = shares.new_tensor(
            self._marks.query(kernels.frames[:, 2].cpu().numpy())[0] - np.radians(self._spacing)
        )
        near = ((clear < _NEAR * kernels.widths.amax(1)) | ~self.holds(kernels.frames[:, 2])).nonzero()
        # A sunflower of points with the standard normal law.
        turns = torch.arange(_PROBES).to(shares) + 0.5
        normals = torch.view_as_real(
            torch.polar((-2 * (turns / _PROBES).log()).sqrt(), turns * math.pi * (3 - 5**0.5))
        )
        x, within = kernels.place(near, normals)
        return shares.index_put(
            (near[:, 0],), (within & self.holds(x)).sum(1).clamp(min=2).to(shares) / _PROBES
        )

    def box(self) -> tuple[float, ...]:
        return tuple(self._outline.bounds)
