"""Cutting a mesh along a coast: one copy of a triangle for each connected piece of water in it.

Each coastal triangle is handled in its own barycentric coordinates, where arcs are straight and the
date line and the poles are nothing special. They are rounded to whole numbers, so that "on this side
of the triangle" is an exact test.
"""

import numpy as np
import shapely
import torch

from sphere_dk.geometry.regions.coast import Coast, ranks, ring_edges
from sphere_dk.geometry.regions.tiling import tiled
from sphere_dk.geometry.triangulate import joined_corners
from sphere_dk.geometry.triangulation import SomeMesh, Triangulation

# Barycentric coordinates sum to this: finer than the locator's tolerance, coarser than rounding errors.
_WHOLE = 2**30
_OUTLINE = np.array([[0, 0], [_WHOLE, 0], [0, _WHOLE], [0, 0]], dtype=float)
# Pieces that share no more of an edge than this, of _WHOLE, only touch: the rest is rounding.
_TOUCH = 8
# As shares of the domain's size: a point this close to an edge is on it; a tile this thin is no tile.
_ON_EDGE = 1e-11
_THINNEST = 2e-9


def cut(mesh: SomeMesh, coast: Coast) -> SomeMesh:
    """The wet part of an uncut mesh, as whole triangles with the tiles that say where each one holds."""
    corners = mesh.corners.numpy()
    home, lines = _clipped(mesh, coast)
    whole = np.setdiff1d(np.arange(len(mesh)), home)
    whole = whole[coast.encloses(coast.placed(corners[whole].sum(1)))]
    faces, parent = _wet_faces(home, lines, corners, coast)
    tiles, face = _tiles(faces, corners[parent], coast)
    filled, face = np.unique(face, return_inverse=True)
    faces = faces[filled]
    parent = np.concatenate([whole, parent[filled]])
    if not len(parent):
        raise ValueError(
            "No triangle of the mesh lies in the domain. Check that both cover the same place, "
            "and that longitude comes before latitude."
        )
    sides, piece = ring_edges(faces)
    sides = np.concatenate([np.tile(np.stack([_OUTLINE[:-1], _OUTLINE[1:]], 1), (len(whole), 1, 1)), sides])
    piece = np.concatenate([np.arange(len(whole)).repeat(3), len(whole) + piece])
    triangles = mesh.triangles.numpy()[parent]
    used, triangles = joined_corners(triangles, *_neighbours(mesh, parent, piece, sides))
    triangles, copy = np.unique(triangles, axis=0, return_inverse=True)
    state = {
        "vertices": mesh.vertices.numpy()[used],
        "triangles": triangles,
        "tiles": np.concatenate([corners[whole], tiles]),
        "owners": copy.ravel()[np.concatenate([np.arange(len(whole)), len(whole) + face])],
    }
    return mesh.from_state({name: torch.from_numpy(part) for name, part in state.items()})


def _clipped(mesh: Triangulation, coast: Coast) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the coast in each triangle: its index, ascending, and ends ``(n, 2, 2)`` as (b₁, b₂)."""
    corners = mesh.corners.numpy()
    triangles = mesh.triangles.numpy()
    # Both triangles of an edge measure from its lower vertex, so they agree on every crossing.
    forward = (np.roll(triangles, -1, 1) < np.roll(triangles, -2, 1))[..., None]
    one = np.roll(corners, -1, 1)
    other = np.roll(corners, -2, 1)
    start = np.where(forward, one, other)
    end = np.where(forward, other, one)
    normals = np.cross(start, end - start) / np.linalg.norm(end - start, axis=-1, keepdims=True)
    offsets = (normals * start).sum(-1)
    heights = (normals * (corners - start)).sum(-1)

    home, segment = coast.near(corners)
    distance = coast.segments[segment] @ normals[home].swapaxes(1, 2) - offsets[home, None]
    b = np.where(np.abs(distance) < _ON_EDGE * coast.size, 0, distance) / heights[home, None]
    meets = ((b[:, 0] >= 0) | (b[:, 1] >= 0)).all(1)
    home = home[meets]
    first = b[meets, 0]
    last = b[meets, 1]
    crossing = first / np.where(first == last, 1, first - last)
    enter = np.where(first < 0, crossing, 0).max(1)
    leave = np.where(last < 0, crossing, 1).min(1)
    kept = enter < leave
    share = np.column_stack([enter, leave])[kept, :, None]
    b = ((1 - share) * first[kept, None] + share * last[kept, None]).clip(0)
    b = np.round(b / b.sum(-1, keepdims=True) * _WHOLE)
    excess = b.sum(-1, keepdims=True) - _WHOLE
    b -= excess * (np.arange(3) == b.argmax(-1)[..., None])  # the largest gives way, so zeros stay zero
    long = (b[:, 0] != b[:, 1]).any(1)
    return home[kept][long], b[long, :, 1:]


def _wet_faces(
    home: np.ndarray, lines: np.ndarray, corners: np.ndarray, coast: Coast
) -> tuple[np.ndarray, np.ndarray]:
    """The polygons of water into which the lines divide their triangles, and the triangle of each."""
    if not len(home):
        return np.empty(0, dtype=object), home
    coastal, group = np.unique(home, return_inverse=True)
    # Lines that follow on are passed as one string: GEOS spends its time per string.
    ends = np.append((home[1:] != home[:-1]) | (lines[1:, 0] != lines[:-1, 1]).any(1), True)
    string = (ends.cumsum() - ends).repeat(1 + ends)
    strings = shapely.linestrings(lines[np.column_stack([np.ones_like(ends), ends])], indices=string)
    strings = np.append(strings, np.full(len(coastal), shapely.LineString(_OUTLINE)))
    group = np.append(group[ends], np.arange(len(coastal)))
    order = group.argsort(kind="stable")
    drawings = shapely.node(shapely.multilinestrings(strings[order], indices=group[order]))
    faces, group = shapely.get_parts(shapely.polygonize(drawings[:, None]), return_index=True)
    parent = coastal[group]

    # The coast has water on its left. That settles even a face thinner than the segments' sag.
    sides, face = ring_edges(faces)
    known = _keys(home, lines)
    side = np.isin(_keys(parent[face], sides), known) * 1.0 - np.isin(
        _keys(parent[face], sides[:, ::-1]), known
    )
    vote = np.bincount(face, side * np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1), len(faces))
    wet = vote > 0
    open_ = np.flatnonzero(vote == 0)
    inner = shapely.get_coordinates(shapely.point_on_surface(faces[open_]))
    wet[open_] = coast.encloses(coast.placed((_barycentric(inner)[:, None] @ corners[parent[open_]])[:, 0]))
    return faces[wet], parent[wet]


def _keys(triangle: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each directed line in its triangle."""
    keys = triangle.astype(np.int64)
    for column in lines.reshape(-1, 4).astype(np.int64).T:
        keys = keys * 6364136223846793005 + column  # Knuth's multiplier; overflow wraps
    return keys


def _barycentric(points: np.ndarray) -> np.ndarray:
    return np.concatenate([_WHOLE - points.sum(-1, keepdims=True), points], -1)


def _tiles(faces: np.ndarray, corners: np.ndarray, coast: Coast) -> tuple[np.ndarray, np.ndarray]:
    """Counter-clockwise triangles ``(n, 3, 3)`` that fill the faces, and the face of each."""
    points, face = tiled(faces)
    tiles = coast.placed(_barycentric(points) / _WHOLE @ corners[face])
    a, b, c = tiles.swapaxes(0, 1)
    volume = (a * np.cross(b - a, c - a)).sum(1)
    tiles[volume < 0] = tiles[volume < 0, ::-1]
    longest = np.linalg.norm(tiles - np.roll(tiles, 1, 1), axis=-1).max(1)
    thick = np.abs(volume) > np.maximum(_THINNEST * coast.size * longest, (_ON_EDGE * coast.size) ** 2)
    return tiles[thick], face[thick]


def _neighbours(
    mesh: Triangulation, parent: np.ndarray, piece: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of pieces whose water meets on an edge, each as ``3 * piece + the corner opposite``."""
    b = _barycentric(sides)
    side, corner = np.nonzero((b == 0).all(1))
    piece = piece[side]
    triangle = parent[piece]
    triangles = mesh.triangles.numpy()
    forward = triangles[triangle, (corner + 1) % 3] < triangles[triangle, (corner + 2) % 3]
    # All edges are laid end to end on one line, each from its lower vertex.
    span = np.sort(b[side, :, (corner + 1 + forward) % 3], 1).astype(np.int64)
    low, high = (span + 2 * _WHOLE * mesh.edge_table[1].numpy()[triangle, corner, None]).T
    left = np.flatnonzero(forward)
    right = np.flatnonzero(~forward)
    right = right[low[right].argsort()]
    first = np.searchsorted(high[right], low[left] + _TOUCH, side="right")
    last = np.searchsorted(low[right], high[left] - _TOUCH)
    row, place = ranks((last - first).clip(0))
    name = 3 * piece + corner
    return name[left[row]], name[right[first[row] + place]]
