"""Filling planar polygons with triangles of any shape."""

import numpy as np
import shapely

from sphere_dk.geometry.regions.coast import ranks, ring_edges


def tiled(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles ``(n, 3, 2)`` that fill valid polygons exactly, and the polygon of each."""
    try:
        filled = shapely.constrained_delaunay_triangles(polygons)
    except shapely.errors.GEOSException:  # its ear clipping can fail where holes touch, as a mask's do
        if len(polygons) == 1:
            triangles = _trapezoids(ring_edges(polygons)[0])
            return triangles, np.zeros(len(triangles), dtype=np.int64)
        parts = [tiled(polygon)[0] for polygon in polygons[:, None]]
        return np.concatenate(parts), ranks(np.array([len(part) for part in parts]))[0]
    points, polygon = shapely.get_coordinates(filled, return_index=True)
    return points.reshape(-1, 4, 2)[:, :3], polygon[::4]


def _trapezoids(sides: np.ndarray) -> np.ndarray:
    """Halves of the trapezoids between the sides ``(S, 2, 2)`` of one polygon: thin, but never failing."""
    levels, level = np.unique(sides[..., 1].ravel(), return_inverse=True)
    low, high = np.sort(level.reshape(-1, 2), 1).T

    def point(side: np.ndarray, y: np.ndarray) -> np.ndarray:
        (x0, y0), (x1, y1) = sides[side].transpose(1, 2, 0)
        return np.column_stack([x0 + (y - y0) / (y1 - y0) * (x1 - x0), y])

    side, place = ranks(high - low)
    slab = low[side] + place
    # The inside is left of a side, so it starts at a falling one and ends at the next rising one.
    rising = sides[side, 1, 1] > sides[side, 0, 1]
    order = np.lexsort((point(side, (levels[slab] + levels[slab + 1]) / 2)[:, 0], slab, rising))
    left, right = side[order].reshape(2, -1)
    slab = slab[order][: len(order) // 2]
    order = np.lexsort((slab, right, left))
    left = left[order]
    right = right[order]
    slab = slab[order]
    starts = np.append(True, (np.diff(left) != 0) | (np.diff(right) != 0) | (np.diff(slab) != 1))
    bottom = levels[slab[starts]]
    top = levels[slab[np.roll(starts, -1)] + 1]
    a, d = (point(left[starts], y) for y in (bottom, top))
    b, c = (point(right[starts], y) for y in (bottom, top))
    return np.concatenate([np.stack([a, b, c], 1), np.stack([a, c, d], 1)])
