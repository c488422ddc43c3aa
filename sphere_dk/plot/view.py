"""What a map shows: a projection, a window on its plane, and the window's pixels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sphere_dk.plot.projections import EqualEarth, LambertAzimuthal, Pair, wrap

# About 900 pixels across the globe: a page's width in print, and a second or so of prediction.
_PIXELS = 400_000
# A chord of 100° of arc. Further from its centre an azimuthal map distorts more than a global one.
_MAX_REGIONAL_CHORD = 2 * np.sin(np.radians(100) / 2)
# The window is never thinner than this, so that a transect still gets a map.
_MAX_ASPECT = 3.0
_MARGIN = 0.04
# The half-width, in radii, around a single site: about 6 km on Earth.
_LONE_SITE = 1e-3
# An empty band of longitudes this wide, in degrees, is a better place for the seam than 180°.
_SEAM_GAP = 30


@dataclass(frozen=True)
class View:
    """A window ``extent = (left, right, bottom, top)`` on the plane of a projection."""

    projection: EqualEarth | LambertAzimuthal
    extent: tuple[float, float, float, float]

    @classmethod
    def globe(cls, lon: float = 0.0) -> Self:
        """The whole sphere, with the meridian ``lon`` in the middle."""
        projection = EqualEarth(lon)
        right = float(projection.forward(lon + 180, 0)[0])
        top = float(projection.forward(lon, 90)[1])
        return cls(projection, (-right, right, -top, top))

    @classmethod
    def around(cls, lon: np.ndarray, lat: np.ndarray) -> Self:
        """The view that suits points given in degrees: zoomed if they are regional, else the globe."""
        lon = np.ravel(lon)
        lat = np.ravel(lat)
        if lon.size == 0:
            raise ValueError("There is nothing to map: every value is missing.")
        middle, gap = _middle_longitude(lon)
        south = float(lat.min())
        north = float(lat.max())
        if gap < 90:  # the points surround the axis, so only a pole can be their centre
            projection = LambertAzimuthal(0.0, 90.0 if north + south > 0 else -90.0)
            regional = south * north >= 0
        else:
            projection = LambertAzimuthal(middle, (south + north) / 2)
            regional = True
        globe = cls.globe(30.0 * round(middle / 30) if gap > _SEAM_GAP else 0.0)
        if not regional:
            return globe
        x, y = projection.forward(lon, lat)
        if not np.hypot(x, y).max() <= _MAX_REGIONAL_CHORD:
            return globe
        half = np.array([np.ptp(x), np.ptp(y)]) / 2
        longest = half.max() if half.max() > 1e-12 else _LONE_SITE
        width, height = np.maximum(half + _MARGIN * longest, longest / _MAX_ASPECT)
        across = (x.min() + x.max()) / 2
        up = (y.min() + y.max()) / 2
        return cls(projection, (across - width, across + width, up - height, up + height))

    @property
    def is_global(self) -> bool:
        return isinstance(self.projection, EqualEarth)

    @property
    def aspect(self) -> float:
        """Width over height."""
        left, right, bottom, top = self.extent
        return (right - left) / (top - bottom)

    @cached_property
    def plane(self) -> Pair:
        """Plane coordinates of the pixels' centres, ``(rows, columns)`` each, bottom row first."""
        left, right, bottom, top = self.extent
        rows = round(np.sqrt(_PIXELS / self.aspect))
        x = np.linspace(left, right, 2 * round(rows * self.aspect) + 1)[1::2]
        x, y = np.meshgrid(x, np.linspace(bottom, top, 2 * rows + 1)[1::2])
        return x, y

    @cached_property
    def pixels(self) -> Pair:
        """Longitude and latitude of the pixels' centres; NaN off the globe."""
        return self.projection.inverse(*self.plane)


def _middle_longitude(lon: np.ndarray) -> tuple[float, float]:
    """The longitude opposite the widest empty band, and that band's width."""
    ordered = np.unique(wrap(lon))
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = gaps.argmax()
    return float(wrap(ordered[widest] + gaps[widest] / 2 + 180)), float(gaps[widest])
