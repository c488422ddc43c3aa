"""The region that cells of a curvilinear grid cover, given only their centres."""

from itertools import product

import numpy as np
import shapely
from scipy.ndimage import map_coordinates

from sphere_dk.geometry.regions.polygons import enclosed, merged, polygon_parts

# Degrees across a block of cells: so small that a ring round a pole can only mean its own cap.
_BLOCK = 40.0
# Beyond this latitude a cell's sides bend in longitude and latitude, and get further points.
_POLAR = 75.0
# Degrees: closes the cracks that rounding leaves where blocks meet the date line.
_CRACK = 1e-8


def index_cells(across: np.ndarray, up: np.ndarray, inside: np.ndarray) -> shapely.Geometry:
    """The boxes between these edges that are inside."""
    row, column = np.nonzero(np.diff(inside, axis=1, prepend=False, append=False))
    runs = shapely.box(across[column[::2]], up[row[::2]], across[column[1::2]], up[row[::2] + 1])
    return merged(runs)


def curved_cells(lon: np.ndarray, lat: np.ndarray, inside: np.ndarray) -> shapely.Geometry:
    """The whole cells that are inside. Their corners lie midway between centres, in degrees and all 2-D."""
    east, north = np.radians(lon), np.radians(lat)
    centres = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)
    padded = _padded(_padded(centres).swapaxes(0, 1)).swapaxes(0, 1)
    around = np.stack([padded[:-1, :-1], padded[1:, :-1], padded[:-1, 1:], padded[1:, 1:]])
    corners = np.nansum(around, 0)  # only their directions matter
    inside = inside & np.isfinite(centres).all(-1)
    steps = [np.linalg.norm(np.diff(centres, axis=axis), axis=-1) for axis in (0, 1)]
    size = max(int(np.radians(_BLOCK) / max(np.nanpercentile(step, 99) + 1e-12 for step in steps)), 1)
    spacing = 0.25 if np.nanmax(np.abs(lat)) > _POLAR else 1.0

    def within(ring: shapely.LinearRing) -> shapely.Geometry:
        at = np.round(shapely.get_coordinates(shapely.segmentize(ring, spacing)) / spacing) * spacing
        x, y, z = (
            map_coordinates(corners[..., axis], at.T[::-1], order=1, mode="nearest") for axis in range(3)
        )
        return enclosed(np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])))

    pieces = []
    for top, left in product(*(range(0, length, size) for length in inside.shape)):
        edges = np.arange(size + 1.0)
        for polygon in polygon_parts(
            index_cells(left + edges, top + edges, inside[top:, left:][:size, :size])
        ):
            shell, *holes = map(within, shapely.get_rings(polygon))
            pieces.append(shell - merged(holes))
    closed = merged(pieces).buffer(_CRACK, join_style="mitre").buffer(-_CRACK, join_style="mitre")
    return merged([shapely.make_valid(closed) & shapely.box(-180, -90, 180, 90)])


def _padded(centres: np.ndarray) -> np.ndarray:
    """With a row beyond each end: the real neighbours if the grid wraps round or folds there."""
    rows = []
    for end, inner in ((0, 1), (-1, -2)):
        beyond = 2 * centres[end] - centres[inner]
        step = np.linalg.norm(centres[end] - centres[inner], axis=-1)
        for neighbours in (centres[-1 - end], centres[end, ::-1]):
            if np.mean(np.linalg.norm(neighbours - beyond, axis=-1) < step / 2) > 0.9:
                beyond = neighbours
                break
        rows.append(beyond[None])
    return np.concatenate([rows[0], centres, rows[1]])
