"""Nested dissection of a matrix that is a sum of small dense blocks, one per mesh element.

The elements are halved again and again by planes. An unknown is eliminated in the smallest part
that holds all its elements, in a dense *front* that also carries the unknowns on that part's rim.
Fronts of one level and similar size are padded into batches, so the factorisation is a short
sequence of dense torch calls. This file only builds the index tables.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# Elements in the smallest parts: fewer make fronts too small for BLAS, more waste arithmetic.
_LEAF_ELEMENTS = 10
# Entries of one batch of fronts: about what the processor's cache holds.
_BATCH_ENTRIES = 400_000
# Planes tried for each cut, in the part's two widest directions.
_DIRECTIONS = 6


@dataclass(frozen=True)
class Placement:
    """Where blocks ``(B, k, k)`` go in a level's workspace: entry (i, j) at ``rows[i] + columns[j]``."""

    rows: Tensor
    columns: Tensor

    def index(self, part: slice = slice(None)) -> Tensor:
        """The flat positions of the blocks in ``part``."""
        return (self.rows[part, :, None] + self.columns[part, None, :]).view(-1)


@dataclass(frozen=True)
class Batch:
    """Fronts that are factorised together. Padding is the extra unknown ``Dissection.size``."""

    start: int
    own: Tensor
    rim: Tensor
    parent: Placement

    def fronts(self, workspace: Tensor) -> Tensor:
        """This batch's ``(B, own + rim, own + rim)`` view of its level's workspace."""
        count = len(self.own)
        width = self.own.shape[1] + self.rim.shape[1]
        return workspace[self.start : self.start + count * width**2].view(count, width, width)


class Dissection:
    """The elimination order and tables for one sparsity pattern.

    Args:
        unknowns: ``(T, k)``: the unknowns of each element, together covering ``0 .. size - 1``.
        centres: ``(T, 3)``: where each element is.
        vertices: ``(T, 3)``: each element's vertices, to measure a cut by.

    Attributes:
        levels: The batches of each level and the entries they take, from the leaves to the root.
        elements: Where the elements' blocks go among the leaves.
    """

    def __init__(self, unknowns: Tensor, centres: Tensor, vertices: Tensor) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array)).to(unknowns.device, torch.int64)

        dofs = unknowns.cpu().numpy()
        self.size = size = int(dofs.max()) + 1
        depth = max(int(np.ceil(np.log2(len(dofs) / _LEAF_ELEMENTS))), 0)
        leaf = _halve(centres.cpu().numpy(), vertices.cpu().numpy(), depth)[
            : len(dofs)
        ]  # one element may span the mesh
        low = np.full(size, 1 << depth)
        high = np.zeros(size, np.int64)
        np.minimum.at(low, dofs.ravel(), leaf.repeat(dofs.shape[1]))
        np.maximum.at(high, dofs.ravel(), leaf.repeat(dofs.shape[1]))
        height = np.frexp(low ^ high)[1]  # levels above the leaves at which each unknown is eliminated

        self.levels: list[tuple[list[Batch], int]] = []
        below = _Level(leaf[:, None], dofs, height, 0, 1 << depth)
        self.elements = Placement(*map(tensor, below.place(leaf, dofs)))
        for step in range(1, depth + 2):
            rim = ~below.is_own
            above = _Level(below.node[rim] // 2, below.dof[rim], height, step, 1 << max(depth - step, 0))
            batches = [
                Batch(start, tensor(own), tensor(rim), Placement(*map(tensor, above.place(nodes // 2, rim))))
                for start, nodes, own, rim in below.batches
            ]
            self.levels.append((batches, below.entries))
            below = above

    @property
    def flops(self) -> float:
        """Floating-point operations of one factorisation as carried out, padding included."""
        shapes = [(*batch.own.shape, batch.rim.shape[1]) for batches, _ in self.levels for batch in batches]
        return float(sum(count * (e**3 / 3 + e * e * r + 2 * e * r * r) for count, e, r in shapes))


class _Level:
    """The fronts of one level: their unknowns, their batches and their places in the workspace."""

    def __init__(self, node: np.ndarray, dof: np.ndarray, height: np.ndarray, step: int, nodes: int) -> None:
        self.size = size = len(height)
        self.keys = np.unique(node * size + dof)
        self.node, self.dof = np.divmod(self.keys, size)
        self.is_own = height[self.dof] == step
        own, rim = (np.bincount(self.node[part], minlength=nodes) for part in (self.is_own, ~self.is_own))
        lists = (self.dof[self.is_own], own), (self.dof[~self.is_own], rim)
        self.base, self.width, padded = (np.zeros(nodes, np.int64) for _ in range(3))
        self.batches = []
        self.entries = 0
        for members in _similar(own, rim):
            tables = [_padded(values, count, members, size) for values, count in lists]
            width = tables[0].shape[1] + tables[1].shape[1]
            self.base[members] = self.entries + width**2 * np.arange(len(members))
            self.width[members] = width
            padded[members] = tables[0].shape[1]
            self.batches.append((self.entries, members, tables[0], tables[1]))
            self.entries += len(members) * width**2
        own_rank = np.cumsum(self.is_own) - 1 - (np.cumsum(own) - own)[self.node]
        rim_rank = np.cumsum(~self.is_own) - 1 - (np.cumsum(rim) - rim)[self.node]
        self.position = np.append(np.where(self.is_own, own_rank, padded[self.node] + rim_rank), 0)

    def place(self, node: np.ndarray, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Row offsets and columns of ``dofs`` ``(B, k)`` in the fronts ``node``. Padding goes to 0."""
        found = np.searchsorted(self.keys, node[:, None] * self.size + dofs)
        position = np.where(dofs == self.size, 0, self.position[found])
        return self.base[node, None] + position * self.width[node, None], position


def _padded(values: np.ndarray, count: np.ndarray, members: np.ndarray, fill: int) -> np.ndarray:
    """The runs of ``values`` that belong to ``members``, as rows of one width, at least 1."""
    column = np.arange(max(count[members].max(), 1))
    present = column < count[members, None]
    table = np.full(present.shape, fill)
    table[present] = values[((np.cumsum(count) - count)[members, None] + column)[present]]
    return table


def _similar(own: np.ndarray, rim: np.ndarray) -> list[np.ndarray]:
    """Groups of fronts whose sizes are close, each small enough for the cache."""
    if len(own) * (own.max() + rim.max()) ** 2 <= _BATCH_ENTRIES:
        return [np.arange(len(own))]
    kind = np.round(np.log(own + 8) / np.log(1.4))
    groups = []
    for value in np.unique(kind):
        members = np.flatnonzero(kind == value)
        members = members[np.argsort(-rim[members], kind="stable")]
        while len(members):
            count = max(_BATCH_ENTRIES // max(own[members].max() + rim[members[0]], 1) ** 2, 1)
            groups.append(members[:count])
            members = members[count:]
    return groups


def _halve(centres: np.ndarray, vertices: np.ndarray, depth: int) -> np.ndarray:
    """Each element's leaf, after ``depth`` rounds of cutting every part where it is narrowest."""
    part = np.zeros(len(centres), np.int64)
    for level in range(depth):
        parts = 1 << level
        count = np.bincount(part, minlength=parts)
        mean = np.column_stack([np.bincount(part, column, parts) for column in centres.T]) / count[:, None]
        offset = centres - mean[part]
        outer = (offset[:, :, None] * offset[:, None]).reshape(-1, 9)
        scatter = np.column_stack([np.bincount(part, column, parts) for column in outer.T])
        along = np.einsum("ti,tij->tj", offset, np.linalg.eigh(scatter.reshape(-1, 3, 3))[1][part])
        along /= 4 * np.abs(along).max() + 1e-300  # within ±1/2, so that adding `part` sorts by both
        keys, shared = np.unique(part[:, None] * (vertices.max() + 1) + vertices, return_inverse=True)
        shared = shared.ravel()
        owner = keys // (vertices.max() + 1)
        uses = np.bincount(shared)
        middle = (np.cumsum(count) - count + count // 2)[part]
        best = np.full(parts, np.inf)
        side = np.zeros(len(part), bool)
        for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
            rank = np.empty_like(part)
            rank[np.argsort(part + np.cos(angle) * along[:, 2] + np.sin(angle) * along[:, 1])] = np.arange(
                len(part)
            )
            right = np.bincount(shared, np.repeat(rank >= middle, vertices.shape[1]))
            cut = np.bincount(owner, (right > 0) & (right < uses), parts)
            side = np.where((cut < best)[part], rank >= middle, side)
            best = np.minimum(cut, best)
        part = 2 * part + side
    return part
