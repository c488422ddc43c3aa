"""From a map projection to longitude and latitude, through pyproj."""

from functools import lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyproj import CRS, Transformer


@lru_cache(maxsize=16)
def degrees_from(crs: "CRS") -> "Transformer":
    """What takes x and y to degrees east and north: of WGS 84, or of their own datum if it is another planet's."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        own = pyproj.crs.GeographicCRS(datum=crs.datum)
    try:
        return pyproj.Transformer.from_crs(crs, own, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(f"{crs.name} cannot be inverted; give longitudes and latitudes.") from None
