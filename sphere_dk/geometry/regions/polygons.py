"""Reading polygons as one valid region: in the plane, or within -180..180 by -90..90 degrees."""

import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from sphere_dk.geometry.regions.gis import is_gis, read_polygons

# Degrees are rounded to multiples of this (0.03 mm), so that adding 360 is exact and leaves no crack.
_GRAIN = 2.0**-32
# Files miss the date line and the poles by rounding; within this many degrees (1 m) they mean them.
_SNAP = 1e-5
# A step between longitudes this long is a jump across the seam, never a side drawn the long way.
_LONGEST_SIDE = 270


def read_region(value: Any, planar: bool) -> shapely.Geometry:
    """The union of the polygons in a file, a GeoJSON mapping or a shapely geometry."""
    if isinstance(value, str | os.PathLike):
        value = _read_file(Path(value), planar)
    polygons = polygon_parts(list(_geometries(getattr(value, "__geo_interface__", value))))
    points = shapely.get_coordinates(polygons)
    if not np.isfinite(points).all():
        raise ValueError("The domain has missing or infinite coordinates; remove those points.")
    if planar:
        return merged([_repaired(polygon) for polygon in polygons])
    if (np.abs(points) > [720, 90 + _SNAP]).any():
        east, north = np.abs(points).max(0)
        raise ValueError(
            f"The domain reaches {east:g} in longitude and {north:g} in latitude. Give degrees, longitude "
            "first; a domain in a map projection needs a planar mesh."
        )
    return merged([_on_sphere(polygon) for polygon in polygons])


def polygon_parts(geometries: Any) -> np.ndarray:
    """The non-empty polygons within geometries, however they are nested."""
    parts = shapely.get_parts(np.array(geometries, dtype=object))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]


def merged(geometries: Any) -> shapely.Geometry:
    """The union of valid geometries, without its lines and points."""
    return shapely.MultiPolygon(list(polygon_parts(shapely.union_all(polygon_parts(geometries)))))


def folded(region: shapely.Geometry) -> shapely.Geometry:
    """A valid region whose longitudes run on past the date line, brought within -180..180."""
    if region.is_empty:
        return region
    west, _, east, _ = region.bounds
    if west >= -180 and east <= 180:
        return region
    turns = 360 * np.arange(np.floor((west + 180) / 360), np.ceil((east + 180) / 360))
    return merged([translate(region & shapely.box(t - 180, -90, t + 180, 90), -t) for t in turns])


def enclosed(ring: np.ndarray) -> shapely.Geometry:
    """What a small closed ring of short sides encloses, across the date line or round a pole."""
    east, north = rounded(ring[:, 0], 180), rounded(ring[:, 1], 90)
    turns = np.append(0, np.round(np.diff(east) / 360).cumsum())
    return _filled(np.column_stack([east - 360 * turns, north]), None)


def rounded(degrees: np.ndarray, limit: float) -> np.ndarray:
    """Degrees that can be shifted by whole turns exactly, and that hit multiples of ``limit`` if close."""
    nearest = np.round(degrees / limit) * limit
    return np.where(np.abs(degrees - nearest) <= _SNAP, nearest, np.round(degrees / _GRAIN) * _GRAIN)


def _read_file(path: Path, planar: bool) -> Any:
    if is_gis(path.expanduser()):
        return read_polygons(path.expanduser(), planar)
    try:
        return json.loads(path.expanduser().read_bytes())
    except OSError as error:
        raise ValueError(f"Cannot read the domain {path}: {error.strerror}. Give a GeoJSON file.") from None
    except ValueError:
        raise ValueError(
            f"The domain {path} is not GeoJSON, a GeoPackage or a shapefile; convert it, for example by ogr2ogr."
        ) from None


def _geometries(value: Any) -> Iterator[shapely.Geometry]:
    if not isinstance(value, dict):
        raise ValueError(
            "A domain is a GeoJSON path or mapping, a shapely polygon, (lon, lat, mask), a 2-D DataArray "
            f"or a Mesh, not {type(value).__name__}."
        )
    kind = value.get("type")
    try:
        if kind in ("Polygon", "MultiPolygon"):
            yield shapely.force_2d(shapely.geometry.shape(value))
            return
        if kind == "Feature":
            members = [value["geometry"]] if value["geometry"] else []
        else:
            key = {"FeatureCollection": "features", "GeometryCollection": "geometries"}.get(str(kind))
            members = list(value[key]) if key else []
    except (KeyError, IndexError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"The domain's {kind} is not valid GeoJSON ({error}); correct it.") from None
    for member in members:
        yield from _geometries(member)


def _repaired(polygon: shapely.Geometry) -> shapely.Geometry:
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def _on_sphere(polygon: shapely.Polygon) -> shapely.Geometry:
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    rings = [np.column_stack([rounded(ring[:, 0], 180), rounded(ring[:, 1], 90)]) for ring in rings]
    # A small hole that lies within the outline as written shows that the outline is meant as written.
    if any(np.ptp(ring[:, 0]) < 180 for ring in rings[1:]) and _long_sides_are_parallels(rings[0]):
        written = shapely.Polygon(rings[0], rings[1:])
        if written.is_valid and not _turns(rings[0]).sum():
            return folded(written)
    shell, *holes = (_unwrapped(ring) for ring in rings)
    circling = [_mean_latitude(ring) for ring in holes if ring[0, 0] != ring[-1, 0]]
    pole = None
    if circling and shell[0, 0] != shell[-1, 0]:  # a belt: the inside is on the side of the hole
        pole = 90 if circling[0] > _mean_latitude(shell) else -90
    return _filled(shell, pole) - merged([_filled(ring, pole) for ring in holes])


def _long_sides_are_parallels(ring: np.ndarray) -> bool:
    east, north = np.diff(ring, axis=0).T
    return not north[np.abs(east) > 180].any()


def _turns(ring: np.ndarray) -> np.ndarray:
    """The whole turns to add to each step in longitude, so that it goes the short way round."""
    east, north = np.diff(ring, axis=0).T
    turns = np.where(np.abs(east) > 180, -np.round(east / 360), 0)
    # A step of 360° that goes on along the seam is the side of a band; any other is no step at all.
    meridian = (east == 0) & (north != 0)
    turns[(np.abs(east) == 360) & (np.roll(meridian, 1) | np.roll(meridian, -1))] = 0
    at_pole = np.flatnonzero((np.abs(ring[1:, 1]) == 90) & (north == 0))
    if len(at_pole):  # a step along a pole has no length, so it takes whatever closes the ring
        turns[at_pole[np.abs(east[at_pole]).argmax()]] -= turns.sum()
    return turns


def _unwrapped(ring: np.ndarray) -> np.ndarray:
    """The ring with continuous longitudes; around a pole it ends a whole turn from its start."""
    ring = ring[np.append(True, np.diff(ring, axis=0).any(1))]
    if len(ring) < 3:
        return ring[:1]
    turns = _turns(ring)
    short = ring + np.outer(np.append(0, turns.cumsum()), [360, 0])
    if not turns.any() or len(ring) < 4:
        return short
    written = shapely.LinearRing(ring)
    parallels = _long_sides_are_parallels(ring)
    if parallels and len(ring) == 5 and len(np.unique(ring[:, 0])) == 2:
        return ring if written.is_ccw or _is_wide_box(ring) else short
    sound = not turns.sum() and shapely.LinearRing(short).is_simple
    wide = written.is_simple and np.abs(np.diff(ring[:, 0])).max() < _LONGEST_SIDE
    if parallels and wide and not sound:
        return ring
    # A ring that crosses itself as written can only mean the short way.
    if written.is_simple:
        _warn_of_long_side(ring, turns)
    return short


def _is_wide_box(ring: np.ndarray) -> bool:
    """Whether a clockwise box is as wide as written. ``box(170, 0, -170, 9)`` is clockwise too, and is not."""
    west, east = np.unique(ring[:, 0])
    wide = east - west < _LONGEST_SIDE
    warnings.warn(
        f"The domain's box between the longitudes {west:g} and {east:g} is clockwise, and is taken to be "
        f"{east - west if wide else 360 - east + west:g}° wide. For the other way round, "
        + (f"write it from {east:g} to {west + 360:g}." if wide else "write it counter-clockwise."),
        stacklevel=2,
    )
    return wide


def _warn_of_long_side(ring: np.ndarray, turns: np.ndarray) -> None:
    """RFC 7946 draws every side as written, so taking one across the seam is a choice to be told of."""
    has_length = (np.diff(ring[:, 0]) % 360 != 0) & (np.abs(ring[1:, 1] + ring[:-1, 1]) < 180)
    for at in np.flatnonzero((turns != 0) & has_length)[:1]:
        start, end = (f"({lon:g}, {lat:g})" for lon, lat in ring[at : at + 2])
        warnings.warn(
            f"The domain's side from {start} to {end} spans more than 180° and is taken the short way round. "
            "For the long way, as GeoJSON has it, put a point in its middle.",
            stacklevel=2,
        )


def _mean_latitude(ring: np.ndarray) -> float:
    return float(np.diff(ring[:, 0]) @ (ring[1:, 1] + ring[:-1, 1]) / 2 / (ring[-1, 0] - ring[0, 0]))


def _filled(ring: np.ndarray, pole: float | None) -> shapely.Geometry:
    """What an unwrapped ring encloses; if it circles the axis, the cap of ``pole`` or of the nearer one."""
    turn = ring[-1, 0] - ring[0, 0]
    if turn:
        pole = pole or (90 if _mean_latitude(ring) >= 0 else -90)
        start = (ring[:-1, 1] * pole).argmax()  # from here the way to the pole is clear
        ring = np.concatenate([ring[start:-1], ring[: start + 1] + np.array([turn, 0])])
        ring = np.concatenate([ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]])
    return folded(_repaired(shapely.Polygon(ring if len(ring) > 3 else None)))
