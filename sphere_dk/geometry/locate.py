"""Point location: a quadtree on the faces of a cube lists the few triangles each cell can hold.

The lists are conservative, so the search cannot miss, however graded or full of holes the mesh.
A planar mesh is scaled onto the cube's top face and shares the code.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.geometry.triangulate import unit

# A float32 point on the boundary of a mesh is off by this much, in radians or in mesh radii.
_TOLERANCE = 2e-7
# Cells stop shrinking at a few times the tolerance.
_MAX_DEPTH = 21
# A cell is split until its half-width is this share of its triangles' size.
_FINENESS = 0.2
# The top levels are flattened into one table of about this many entries a triangle.
_TABLE_ENTRIES = 32


class Locator(Float64Module):
    """Finds the triangle that holds each point.

    Args:
        corners: ``(T, 3, 3)``: counter-clockwise corners, as unit vectors or as planar ``(x, y, 1)``.
        planar: Which of the two they are.
        owners: ``(T,)``: if the triangles are only tiles, the index to report for each.
    """

    frame: Tensor
    normals: Tensor
    table: Tensor
    branches: Tensor
    first: Tensor
    count: Tensor
    candidates: Tensor
    owners: Tensor

    def __init__(self, corners: Tensor, planar: bool = False, owners: Tensor | None = None) -> None:
        super().__init__()
        points = corners.cpu().numpy()
        frame = np.eye(3)
        if planar:
            low = points[..., :2].min((0, 1))
            high = points[..., :2].max((0, 1))
            radius = 0.51 * (high - low).max()
            frame[:2] = np.column_stack([np.eye(2), -(low + high) / 2]) / radius
            points = points @ frame.T
        start = np.roll(points, -1, 1)
        end = np.roll(points, -2, 1)
        normals = np.cross(start, end - start)
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        if owners is not None:
            normals = np.concatenate([normals, _blunting(points)], 1)
        tables, self.depth, self.table_depth = _build_tree(points, normals)
        self.planar = planar
        self.longest = max(int(tables["count"].max()), 1)
        tables["owners"] = np.arange(len(points)) if owners is None else owners.cpu().numpy()
        device = corners.device
        self._keep(frame=torch.from_numpy(frame).to(device), normals=torch.from_numpy(normals).to(device))
        self._keep_indices(**{name: torch.from_numpy(part).to(device) for name, part in tables.items()})

    def forward(self, x: Tensor, static: bool = False) -> Tensor:
        """The triangle of each of the points ``(n, 3)``, or -1 outside the mesh.

        With ``static`` no shape depends on the data, as ``vmap``, ``compile`` and a GPU want;
        without it, points leave the search once found, which is faster on a CPU.
        """
        x = x.detach().to(torch.float64)
        if self.planar:
            x = x @ self.frame.T
        leaf = self._leaf(x)
        first = self.first[leaf]
        count = self.count[leaf]
        found = self.candidates[first]
        margin = self._margin(found, x)
        if static:
            for rank in range(1, self.longest):
                rival = self.candidates[first + (count - 1).clamp(0, rank)]
                gain = self._margin(rival, x)
                found = torch.where(gain > margin, rival, found)
                margin = torch.maximum(gain, margin)
        else:
            open_ = ((margin < 0) & (count > 1)).nonzero()[:, 0]
            for rank in range(1, self.longest):
                if not len(open_):
                    break
                rival = self.candidates[first[open_] + rank]
                gain = self._margin(rival, x.index_select(0, open_))
                held = margin[open_]
                found[open_] = torch.where(gain > held, rival, found[open_])
                margin[open_] = torch.maximum(gain, held)
                open_ = open_[(gain < 0) & (count[open_] > rank + 1)]
        return torch.where((margin >= -_TOLERANCE) & (count > 0), self.owners[found], -1)

    def clearance(self, tile: Tensor, x: Tensor) -> Tensor:
        """How far the points ``(n, 3)`` lie within the given triangles, in radians or in mesh radii."""
        return self._margin(tile, x @ self.frame.T)

    def _margin(self, triangle: Tensor, x: Tensor) -> Tensor:
        """Distance to the nearest edge, negative outside."""
        n = self.normals.index_select(0, triangle)
        d = n[..., 0] * x[:, 0, None] + n[..., 1] * x[:, 1, None] + n[..., 2] * x[:, 2, None]
        return functools.reduce(torch.minimum, d.unbind(1))

    def _leaf(self, x: Tensor) -> Tensor:
        a, b, c = x.nan_to_num(0.0, 0.0, 0.0).unbind(-1)
        on_z = c.abs() >= torch.maximum(a.abs(), b.abs())
        on_y = b.abs() >= a.abs()
        w = torch.where(on_z, c, torch.where(on_y, b, a))
        u = torch.where(on_z, a, torch.where(on_y, c, b))
        v = torch.where(on_z, b, torch.where(on_y, a, c))
        face = 2 * torch.where(on_z, 2, on_y.long()) + (w < 0)
        side = 1 << self.depth
        reach = w.abs().clamp(min=1e-300)
        i = ((u / reach + 1) * (side / 2)).long().clamp(0, side - 1)
        j = ((v / reach + 1) * (side / 2)).long().clamp(0, side - 1)
        top = 1 << self.table_depth
        rest = self.depth - self.table_depth
        node = self.table[(face * top + (i >> rest)) * top + (j >> rest)]
        for bit in range(rest - 1, -1, -1):
            node = self.branches[4 * node + 2 * ((i >> bit) & 1) + ((j >> bit) & 1)]
        return node


def _blunting(corners: np.ndarray) -> np.ndarray:
    """Normals ``(T, 2, 3)`` of planes across the two sharpest corners.

    Tiles can be needles, and the tolerance around the sides of a needle reaches far beyond its tips.
    """
    corners = unit(corners)
    opposite = np.linalg.norm(np.roll(corners, 1, 1) - np.roll(corners, -1, 1), axis=-1)
    rows = np.arange(len(corners))[:, None]
    sharp = opposite.argsort(1)[:, :2]
    tips = corners[rows, sharp]
    inward = sum(unit(corners[rows, (sharp + turn) % 3] - tips) for turn in (1, 2))
    return unit(inward - (inward * tips).sum(-1, keepdims=True) * tips)


def _on_faces(vectors: np.ndarray) -> np.ndarray:
    """``(T, k, 3)`` vectors as ``(3 components, k vectors, 6 T)`` in the axes (u, v, w) of each face."""
    faces = [np.roll(vectors, -axis - 1, -1) * [1, 1, sign] for axis in range(3) for sign in (1, -1)]
    return np.ascontiguousarray(np.concatenate(faces).T)


def _build_tree(corners: np.ndarray, normals: np.ndarray) -> tuple[dict[str, np.ndarray], int, int]:
    """Search tables, the tree's depth and the depth of the flattened top, one level at a time."""
    total = len(corners)
    sides = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=-1)
    log_size = np.log(np.maximum(sides.min(1), sides.max(1) / 2))
    planes = _on_faces(normals)
    cu, cv, cw = _on_faces(corners)
    # Each triangle's bounding box on each face; unbounded if it reaches behind the face.
    ahead = (cw > 1e-9).all(0)
    seen = np.stack([cu, cv]) / np.where(ahead, cw, 1)
    low = np.where(ahead, seen.min(1), -2)
    high = np.where(ahead, seen.max(1), 2)
    facing = np.min([(cw + side).max(0) for side in (cu, -cu, cv, -cv)], 0) >= -2 * _TOLERANCE
    pair = np.flatnonzero(facing & (cw.max(0) > 0))

    node = pair // total
    centre = np.zeros((2, 6))
    half = 1.0
    quadrants = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])
    branches = []
    leaves = []
    listed = []
    offset = 0
    depth = 0
    while True:
        at = centre[:, node]
        reach = half + 2 * _TOLERANCE
        boxed = ((low[:, pair] <= at + reach) & (high[:, pair] >= at - reach)).all(0)
        node = node[boxed]
        pair = pair[boxed]
        at = at[:, boxed]
        a, b, c = planes[:, :, pair]
        margin = a * at[0] + b * at[1] + c
        touches = (margin + half * (np.abs(a) + np.abs(b))).min(0) >= -2 * _TOLERANCE
        node = node[touches]
        pair = pair[touches]
        margin = margin.min(0)[touches]

        nodes = centre.shape[1]
        count = np.bincount(node, minlength=nodes)
        size = np.exp(np.bincount(node, log_size[pair % total], nodes) / np.maximum(count, 1))
        split = (count > 2) & (half / (1 + (centre**2).sum(0)) ** 0.75 > _FINENESS * size)
        split &= depth < _MAX_DEPTH
        child = 4 * (np.cumsum(split) - 1)
        itself = offset + np.arange(nodes)[:, None]
        branches.append(np.where(split[:, None], offset + nodes + child[:, None] + np.arange(4), itself))
        done = ~split[node]
        likeliest = np.lexsort((-margin[done], node[done]))
        leaves.append(np.where(split, 0, count))
        listed.append(pair[done][likeliest] % total)
        if not split.any():
            break
        offset = offset + nodes
        half = half / 2
        depth = depth + 1
        centre = (centre[:, split, None] + half * quadrants[:, None]).reshape(2, -1)
        node = (child[node[~done], None] + np.arange(4)).ravel()
        pair = np.repeat(pair[~done], 4)

    tree = np.concatenate(branches)
    count = np.concatenate(leaves)
    table = np.arange(6).reshape(6, 1, 1)
    table_depth = 0
    while table_depth < depth and table.size < _TABLE_ENTRIES * total:
        side = table.shape[1]
        table = tree[table].reshape(6, side, side, 2, 2).swapaxes(2, 3).reshape(6, 2 * side, 2 * side)
        table_depth += 1
    tables = {
        "table": table.ravel(),
        "branches": tree.ravel(),
        "first": np.cumsum(count) - count,
        "count": count,
        "candidates": np.concatenate([*listed, [0]]),  # the last empty leaves point past the end
    }
    return tables, depth, table_depth
