"""Equal-area projections of the unit sphere: degrees to the plane, and back."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

Pair = tuple[np.ndarray, np.ndarray]

# Height as a function of the parametric latitude, with the published coefficients of Equal Earth.
_HEIGHT = Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])
_SLOPE = _HEIGHT.deriv()
_SIN_60 = np.sqrt(3) / 2
# The height is nearly linear, so Newton's method reaches rounding error in this many steps.
_NEWTON_STEPS = 4


def wrap(lon: ArrayLike) -> np.ndarray:
    """Longitudes in -180..180."""
    return (np.asarray(lon, dtype=float) + 180) % 360 - 180


@dataclass(frozen=True)
class EqualEarth:
    """The whole globe about the meridian ``lon`` (Šavrič, Patterson and Jenny, 2019)."""

    lon: float = 0.0

    def forward(self, lon: ArrayLike, lat: ArrayLike) -> Pair:
        """Plane coordinates, in radii. A longitude of exactly ``self.lon ± 180`` keeps its side."""
        east = np.asarray(lon, dtype=float) - self.lon
        east = np.where(np.abs(east) <= 180, east, wrap(east))
        theta = np.arcsin(_SIN_60 * np.sin(np.radians(lat)))
        x = np.radians(east) * np.cos(theta) / (_SIN_60 * _SLOPE(theta))
        return x, _HEIGHT(theta) + np.zeros_like(x)

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Longitude and latitude; NaN off the globe."""
        theta = y / _SLOPE(0)
        for _ in range(_NEWTON_STEPS):
            theta = theta - (_HEIGHT(theta) - y) / _SLOPE(theta)
        east = np.degrees(x * _SIN_60 * _SLOPE(theta) / np.cos(theta))
        sine = np.where((np.abs(east) <= 180) & (np.abs(theta) <= np.pi / 3), np.sin(theta) / _SIN_60, np.nan)
        lat = np.degrees(np.arcsin(sine.clip(-1, 1)))
        return np.where(np.isnan(lat), np.nan, wrap(east + self.lon)), lat


@dataclass(frozen=True)
class LambertAzimuthal:
    """A region about the point ``(lon, lat)``, north up. It has no seam short of the antipode."""

    lon: float
    lat: float

    def forward(self, lon: ArrayLike, lat: ArrayLike) -> Pair:
        """Plane coordinates, in radii: the distance from the origin is the chord to the centre."""
        east = np.radians(np.asarray(lon, dtype=float) - self.lon)
        north = np.radians(lat)
        sin = np.sin(np.radians(self.lat))
        cos = np.cos(np.radians(self.lat))
        along = np.cos(north) * np.cos(east)
        closeness = 1 + sin * np.sin(north) + cos * along
        scale = np.sqrt(2 / np.where(closeness > 1e-12, closeness, np.nan))  # the antipode has no image
        return scale * np.cos(north) * np.sin(east), scale * (cos * np.sin(north) - sin * along)

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Longitude and latitude; NaN off the globe."""
        squared = x**2 + y**2
        shrink = np.sqrt(np.where(squared <= 4, 1 - squared / 4, np.nan))
        up = 1 - squared / 2
        sin = np.sin(np.radians(self.lat))
        cos = np.cos(np.radians(self.lat))
        along = up * cos - shrink * y * sin
        across = shrink * x
        height = up * sin + shrink * y * cos
        lon = wrap(self.lon + np.degrees(np.arctan2(across, along)))
        return lon, np.degrees(np.arctan2(height, np.hypot(along, across)))
