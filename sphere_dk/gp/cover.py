"""Overlapping cells that cover the sphere, whose weights add to 1, so that a map made cell by cell is continuous.

The faces of a cube are halved until each cell is small beside the distance to its neighbours, so cells are large deep
in a gap. The data alone fixes them, and only those that hold a target are ever made.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.kernels.base import Columns

# Each face's axis, and then two directions along it.
_FACES = np.array([sign * np.roll(np.eye(3), turn, 0) for turn in range(3) for sign in (1, -1)])
# Halvings after which a cell is a millimetre across on the Earth.
_DEEPEST = 66


class Cover(NamedTuple):
    """Cells, and the pairs of a cell and a target in it, cell by cell.

    Attributes:
        centres: ``(cells, 3 + axes)``, in the chart's coordinates.
        sizes: ``(cells,)``: the pairs of each.
        target: ``(pairs,)``.
        weight: ``(pairs,)``: smooth in the target, and adding to 1 for each.
    """

    centres: np.ndarray
    sizes: np.ndarray
    target: np.ndarray
    weight: Tensor


def cover(
    neighbours: Neighbours, columns: Columns, places: int, overlap: Sequence[float], clearance: float
) -> Cover:
    """The cells of some targets.

    Args:
        neighbours: Of the data.
        columns: Of the targets.
        places: A cell's radius is at most the distance to so many, less the share ``clearance`` of that to the first.
        overlap: Cells fade into each other over this share of their half-width, on either side of an edge: the
            first amid the data, and up to the second in a gap, where they are large enough to be seen.
        clearance: See ``places``.
    """
    points = neighbours.chart.coordinates(columns)
    centres, boxes, cell, target = _leaves(neighbours, points[:, :3], places, overlap, clearance)
    space = columns["space"]
    frames = space.new_tensor(_FACES) @ neighbours.chart.rotation.to(space.device).T
    box = space.new_tensor(boxes[cell])
    local = (frames[box[:, 0].long()] * space[torch.from_numpy(target).to(space.device), None]).sum(2)
    offsets = (torch.atan(local[:, 1:] / local[:, :1]) * (4 / math.pi) - box[:, 1:3]) / box[:, 3:5]
    weight = torch.mul(*_fade(offsets, box[:, 5:]).unbind(1))
    for steps in points[:, 3:].T:  # along a further axis there is a cell at each step
        lowest = np.floor(steps[target])
        shares = _fade(space.new_tensor(2 * (steps[target] - lowest)[:, None] - [0, 2]), overlap[0])
        pair, side = shares.cpu().numpy().nonzero()
        numbers, step = np.unique(lowest[pair] + side, return_inverse=True)
        keys, cell = np.unique(cell[pair] * len(numbers) + step, return_inverse=True)
        centres = np.c_[centres[keys // len(numbers)], numbers[keys % len(numbers)]]
        target, weight = target[pair], weight[pair] * shares[pair, side]
    order = cell.argsort(kind="stable")
    target, weight = target[order], weight[order]
    rows = torch.from_numpy(target).to(space.device)
    weight = weight / space.new_zeros(len(space)).index_add(0, rows, weight)[rows]
    sizes = np.bincount(cell, minlength=len(centres))
    return Cover(centres[sizes > 0], sizes[sizes > 0], target, weight)


def _fade(offsets: Tensor, overlap: Tensor | float) -> Tensor:
    share = ((1 + overlap - offsets.abs()) / (2 * overlap)).clamp(0, 1)
    return share * share * (3 - 2 * share)


def _leaves(
    neighbours: Neighbours, points: np.ndarray, places: int, overlap: Sequence[float], clearance: float
) -> list[np.ndarray]:
    """The cells' centres; their faces, middles, half-widths and overlaps; and the cell and the target of each pair."""
    local = (points @ _FACES.reshape(-1, 3).T).reshape(-1, 6, 3)
    target, cell = (
        local[..., 0] * math.tan((1 + overlap[1]) * math.pi / 4) > np.abs(local[..., 1:]).max(2)
    ).nonzero()
    local = local[target, cell]
    # Within its face a position runs from -1 to 1, and so does a target's offset within its cell.
    offsets = list(np.arctan(local[:, 1:].T / local[:, 0]) * (4 / math.pi))
    face, middle, half = np.arange(6), np.zeros((6, 2)), np.ones(2)
    found, made = [], 0
    ranks = [1, min(places, neighbours.places.n)]
    for depth in range(_DEEPEST + 1):
        rays = np.einsum(
            "ci,cij->cj", np.c_[np.ones(len(face)), np.tan(middle * (math.pi / 4))], _FACES[face]
        )
        centres = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        first, reach = neighbours.places.query(centres, ranks)[0].T
        leaf = (np.hypot(*half) * math.pi / 4 <= reach - clearance * first) | (depth == _DEEPEST)
        done = leaf[cell]
        own = overlap[0] + (overlap[1] - overlap[0]) * (first / (reach + 1e-300)) ** 2
        boxes = np.c_[face, middle, np.broadcast_to(half, middle.shape), own]
        ended = np.flatnonzero(done)
        ended = ended[np.maximum(*(np.abs(each[ended]) for each in offsets)) < 1 + own[cell[ended]]]
        found.append((centres[leaf], boxes[leaf], (made + leaf.cumsum() - 1)[cell[ended]], target[ended]))
        made += leaf.sum()
        axis = depth % 2
        half[axis] /= 2
        sides = [
            np.flatnonzero(
                ~done & (sign * offsets[axis] > -overlap[1] / 2) & (sign * offsets[axis] < 1 + overlap[1] / 2)
            )
            for sign in (-1, 1)
        ]
        pair = np.concatenate(sides)
        if not len(pair):
            break
        target, child, offsets = target[pair], 2 * cell[pair], [each[pair] for each in offsets]
        child[len(sides[0]) :] += 1
        offsets[axis] = 2 * offsets[axis] + (1 - 2 * (child & 1))
        used = np.bincount(child) > 0
        cell, children = (used.cumsum() - 1)[child], np.flatnonzero(used)
        face, middle = face[children // 2], middle[children // 2]
        middle[:, axis] += (2 * (children % 2) - 1) * half[axis]
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]
