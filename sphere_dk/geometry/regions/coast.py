"""The boundary of a region as short straight or great-circle segments, with the inside on their left."""

from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import cKDTree

from sphere_dk.geometry.triangulate import unit

# An arc strays from the line drawn in degrees by at most this share of the region's size (130 m at most).
_SAG = 2e-5
# Over a step of this many degrees the curvature at the two ends bounds the curvature between them.
_LONGEST_DEGREES = 5.0
# Arcs that cut across a thin barrier are halved at most this often; each time their sag falls fourfold.
_HALVINGS = 5
# Segments are cut into about this many equal steps when looking for the nearest one,
_STEPS = 50_000
# and this many of the closest steps are measured exactly.
_CANDIDATES = 8
# No segment is longer than the boundary over this, which keeps the search for crossings local.
_LEAST_SEGMENTS = 64


class Coast:
    """Where a valid region ends. The date line and the poles are no boundary.

    Attributes:
        segments: ``(S, 2, 3)``: the ends of each segment, as unit vectors or planar ``(x, y, 1)``.
        area: The region's area, in steradians on the sphere.
        size: Its square root; at most one radian.
        sag: How far a segment may lie from the boundary as it was drawn.
    """

    def __init__(self, region: shapely.Geometry, planar: bool) -> None:
        self.region = region
        self.planar = planar
        shapely.prepare(region)
        lines = ring_edges(shapely.get_parts(shapely.simplify(region, 0, preserve_topology=False)))[0]
        if planar:
            self.area = region.area
            self.size = region.area**0.5
            self.sag = 0.0
            lines = _divided(lines, _lengths(lines) * _LEAST_SEGMENTS / region.length)
            self.segments = np.pad(lines, ((0, 0), (0, 0), (0, 1)), constant_values=1)
            return
        east, north = np.radians(lines[:, 1] - lines[:, 0]).T
        mean_sine = np.sin(np.radians(lines[..., 1].mean(1))) * np.sinc(north / (2 * np.pi))
        self.area = abs(float(east @ mean_sine))  # Green's theorem
        self.size = min(self.area**0.5, 1.0)
        self.sag = _SAG * self.size
        lines = _without_seams(lines)
        lines = _divided(lines, _lengths(lines) / _LONGEST_DEGREES)
        self.segments = _vectors(_untangled(_divided(lines, np.sqrt(_sag(lines) / self.sag))))

    def encloses(self, x: np.ndarray) -> np.ndarray:
        """Whether points ``(n, 3)`` are in the region; within ``sag`` of a segment either answer may come."""
        return shapely.intersects_xy(self.region, x[:, :2] if self.planar else _degrees(x))

    def near(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of indices that include every triangle ``(T, 3, 3)`` with each segment that meets it."""
        tree, reach = self._middles
        centre = self.placed(corners.mean(1))
        radius = np.linalg.norm(corners - centre[:, None], axis=-1).max(1)
        if not self.planar:  # a cap past a hemisphere need not hold the triangle between its points
            radius[radius > 2**0.5] = 2
        found = tree.query_ball_point(centre, 1.001 * (radius + reach), return_sorted=True)
        triangle = np.repeat(np.arange(len(corners)), list(map(len, found)))
        return triangle, np.concatenate(found).astype(np.int64)

    def nearest(self, x: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
        """The closest boundary point to each of ``(n, 3)``, and the chord to it if ``within``, else inf."""
        tree, steps, reach = self._steps
        feet = x.copy()
        distance = np.full(len(x), np.inf)
        close = np.flatnonzero(np.isfinite(tree.query(x, distance_upper_bound=within + reach)[0]))
        for rows in np.array_split(close, len(close) // _STEPS + 1):
            start, end = np.moveaxis(steps[tree.query(x[rows], _CANDIDATES)[1]], 2, 0)
            along = end - start
            point = x[rows, None]
            share = ((point - start) * along).sum(-1) / (along**2).sum(-1).clip(1e-300)
            foot = self.placed(start + share.clip(0, 1)[..., None] * along)
            chord = np.linalg.norm(foot - point, axis=-1)
            feet[rows] = foot[np.arange(len(rows)), chord.argmin(1)]
            distance[rows] = chord.min(1)
        return feet, np.where(distance <= within, distance, np.inf)

    def placed(self, vectors: np.ndarray) -> np.ndarray:
        """Positive combinations of points, scaled back onto the sphere or the plane z = 1."""
        return vectors / vectors[..., 2:] if self.planar else unit(vectors)

    @cached_property
    def _middles(self) -> tuple[cKDTree, float]:
        return cKDTree(self.placed(self.segments.sum(1))), 0.51 * _lengths(self.segments).max(initial=0)

    @cached_property
    def _steps(self) -> tuple[cKDTree, np.ndarray, float]:
        length = _lengths(self.segments)
        step = max(length.sum() / _STEPS, 1e-300)
        steps = self.placed(_divided(self.segments, length / step))
        return cKDTree(steps.mean(1)), steps, step


def ring_edges(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sides ``(S, 2, 2)`` of polygons, with the inside on their left, and the polygon of each."""
    rings, polygon = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    start = np.flatnonzero((ring[1:] == ring[:-1]) & (points[1:] != points[:-1]).any(1))
    return np.stack([points[start], points[start + 1]], 1), polygon[ring[start]]


def ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of the given sizes laid end to end: each member's group, and its place within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (counts.cumsum() - counts)[group]


def _lengths(lines: np.ndarray) -> np.ndarray:
    return np.linalg.norm(lines[:, 1] - lines[:, 0], axis=-1)


def _divided(lines: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each line in at least so many equal parts, which share their ends exactly."""
    parts = np.ceil(parts).clip(1).astype(np.int64)
    line, place = ranks(parts)
    share = ((place[:, None] + np.arange(2)) / parts[line, None])[..., None]
    start = lines[line, :1]
    end = lines[line, 1:]
    return np.where(share == 1, end, start + share * (end - start))


def _without_seams(lines: np.ndarray) -> np.ndarray:
    """Drop the sides along the poles, and those parts of the date line that have the region on both sides."""
    lon = lines[..., 0]
    lat = lines[..., 1]
    seam = (np.abs(lon[:, 0]) == 180) & (lon[:, 0] == lon[:, 1])
    pole = (np.abs(lat[:, 0]) == 90) & (lat[:, 0] == lat[:, 1])
    stops, index = np.unique(lat[seam].ravel(), return_inverse=True)
    northward = np.bincount(index, np.tile([1.0, -1.0], seam.sum())).cumsum()[:-1]
    spans = np.column_stack([stops[:-1], stops[1:]])
    spans = np.concatenate([spans[northward > 0], spans[northward < 0, ::-1]])
    return np.concatenate([lines[~seam & ~pole], np.stack([np.full_like(spans, 180), spans], -1)])


def _sag(lines: np.ndarray) -> np.ndarray:
    """A bound, in radians, on the gap between a short line in degrees and the arc between its ends."""
    east, north = np.radians(lines[:, 1] - lines[:, 0]).T[..., None]
    lat = np.radians(lines[..., 1])
    return np.abs(np.sin(lat) * np.hypot(2 * east * north, np.cos(lat) * east**2)).max(1) / 8


def _untangled(lines: np.ndarray) -> np.ndarray:
    """Halve the lines whose arcs cross, as the two shores of a barrier thinner than the sag would."""
    for _ in range(_HALVINGS):
        middle = lines.mean(1)
        bulge = _degrees(_vectors(lines).sum(1)) - middle
        bulge[:, 0] = (bulge[:, 0] + 180) % 360 - 180
        bent = np.flatnonzero(_sag(lines) > 0)
        # An arc lies between its line and the point where its end tangents meet: twice as far as its middle.
        hulls = shapely.linestrings(np.stack([lines[:, 0], middle + 2 * bulge, lines[:, 1]], 1)[bent])
        straight = shapely.linestrings(lines)
        hull, line = shapely.STRtree(straight).query(hulls)
        apart = ~(lines[bent[hull], :, None] == lines[line, None]).all(-1).any((1, 2))
        hull = hull[apart]
        line = line[apart]
        tangled = bent[hull[shapely.intersects(hulls[hull], straight[line])]]
        if not len(tangled):
            break
        lines = _divided(lines, 1 + np.isin(np.arange(len(lines)), tangled))
    return lines


def _vectors(degrees: np.ndarray) -> np.ndarray:
    east = np.radians(degrees[..., 0] % 360)
    north = degrees[..., 1]
    radius = np.sin(np.radians(90 - np.abs(north)))
    return np.stack([radius * np.cos(east), radius * np.sin(east), np.sin(np.radians(north))], -1)


def _degrees(x: np.ndarray) -> np.ndarray:
    a, b, c = x.T
    return np.degrees(np.column_stack([np.arctan2(b, a), np.arctan2(c, np.hypot(a, b))]))
