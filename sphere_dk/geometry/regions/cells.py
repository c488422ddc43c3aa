"""Averaging over a region: boxes in longitude and latitude, halved until small, and clipped to it."""

import numpy as np
import shapely
import torch
from torch import Tensor

from sphere_dk.geometry.points import to_lonlat, to_xyz

# Once the cells are enough and hold an anchor each, they are all halved this many more times.
_LAST_HALVINGS = 2
# Anchors that are still together after this many are one.
_HALVINGS = 64


def area_rule(
    outline: shapely.Geometry, count: int, anchors: Tensor | None = None, planar: bool = False
) -> tuple[Tensor, Tensor]:
    """Points ``(n, 3 or 2)`` in a region, and the areas ``(n,)`` that they stand for, in steradians on the sphere.

    Args:
        outline: The region, as ``outline_of`` gives it.
        count: About the least number of points.
        anchors: Points among which the rule is to be finer: it has about six of its own for each.
        planar: Whether the region lies in the plane.
    """
    if not outline.area > 0:
        return torch.empty(0, 3 - planar, dtype=torch.float64), torch.empty(0, dtype=torch.float64)
    marks = np.empty((0, 2))
    if anchors is not None:
        marks = (anchors[:, :2] if planar else torch.stack(to_lonlat(anchors), 1)).cpu().numpy()
        shapely.prepare(outline)
        marks = marks[shapely.intersects_xy(outline, *marks.T)]
    cells = _Cells(outline, marks, planar)
    for _ in range(_HALVINGS):
        sizes = cells.sizes().prod(1)
        coarse = (sizes > sizes.max() / 2) & (len(sizes) << _LAST_HALVINGS < count)
        chosen = coarse if coarse.any() else np.bincount(cells.holding, minlength=len(sizes)) > 1
        if not chosen.any():
            break
        cells.halve(chosen)
    for _ in range(_LAST_HALVINGS):
        cells.halve(np.ones(len(cells.boxes), dtype=bool))
    return cells.rule()


class _Cells:
    """Boxes ``(n, 2, 2)`` by two corners, each with its piece of the region unless that fills it."""

    def __init__(self, outline: shapely.Geometry, marks: np.ndarray, planar: bool) -> None:
        self.planar = planar
        self.boxes = np.reshape(outline.bounds, (1, 2, 2))
        self.pieces = np.array([outline], dtype=object)
        self.marks = marks
        self.holding = np.zeros(len(marks), dtype=np.int64)

    def sizes(self) -> np.ndarray:
        """``(n, 2)``: the widths and heights."""
        sizes = self.boxes[:, 1] - self.boxes[:, 0]
        sizes[:, 0] *= 1 if self.planar else np.cos(np.radians(self.boxes[..., 1].mean(1)))
        return sizes

    def halve(self, chosen: np.ndarray) -> None:
        """Split some cells across their longer side, and drop the halves that are outside."""
        rows = np.flatnonzero(chosen)
        axes = self.sizes().argmax(1)
        middles = self.boxes.mean(1)[np.arange(len(axes)), axes]
        halves = len(axes) + np.arange(len(rows))
        beyond = self.marks[np.arange(len(self.marks)), axes[self.holding]] > middles[self.holding]
        moved = len(axes) + chosen.cumsum()[self.holding] - 1
        holding = np.where(chosen[self.holding] & beyond, moved, self.holding)
        boxes = np.concatenate([self.boxes, self.boxes[rows]])
        pieces = np.concatenate([self.pieces, self.pieces[rows]])
        boxes[rows, 1, axes[rows]] = boxes[halves, 0, axes[rows]] = middles[rows]
        cut = np.concatenate([rows, halves])
        cut = cut[shapely.is_geometry(pieces[cut])]
        frames = shapely.box(*boxes[cut].reshape(-1, 4).T)
        clipped = shapely.intersection(pieces[cut], frames)
        mixed = shapely.get_type_id(clipped) == shapely.GeometryType.GEOMETRYCOLLECTION
        clipped[mixed] = shapely.buffer(clipped[mixed], 0)  # without their lines and points
        filled = shapely.area(clipped) / shapely.area(frames)
        pieces[cut] = np.where(filled > 1 - 1e-9, None, clipped)
        kept = np.ones(len(boxes), dtype=bool)
        kept[cut] = filled > 0
        self.boxes = boxes[kept]
        self.pieces = pieces[kept]
        self.marks = self.marks[kept[holding]]
        self.holding = (kept.cumsum() - 1)[holding[kept[holding]]]

    def rule(self) -> tuple[Tensor, Tensor]:
        """Each cell's centre, or a point in its piece if the centre is not, and its area."""
        sides = self.boxes[:, 1] - self.boxes[:, 0]
        centres = self.boxes.mean(1)
        areas = sides.prod(1)
        cut = shapely.is_geometry(self.pieces)
        pieces = self.pieces[cut]
        middles = shapely.centroid(pieces)
        centres[cut] = shapely.get_coordinates(middles)
        areas[cut] = shapely.area(pieces)
        if not self.planar:
            north, height = np.radians([centres[:, 1], sides[:, 1] * ~cut])
            areas *= np.radians(1) ** 2 * np.cos(north) * np.sinc(height / (2 * np.pi))
            # More of a box lies towards the equator.
            centres[:, 1] -= np.degrees(np.tan(north) * height**2 / 12)
        astray = ~shapely.intersects(pieces, middles)
        centres[np.flatnonzero(cut)[astray]] = shapely.get_coordinates(
            shapely.point_on_surface(pieces[astray])
        )
        lon, lat = torch.from_numpy(centres).T
        # With a turn added, a small region near (0, 0) is not suspected of being in radians.
        points = torch.from_numpy(centres) if self.planar else to_xyz(lon=lon + 360, lat=lat)
        return points, torch.from_numpy(areas)
