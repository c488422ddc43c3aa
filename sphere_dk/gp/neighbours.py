"""Blocks of near rows, and the sets that they are conditioned on. The searches run on the host."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree

from sphere_dk._threads import budget, each
from sphere_dk.gp.chart import Chart, distinct
from sphere_dk.gp.operation import Blocks
from sphere_dk.kernels.base import Columns

# The most rows in a block of the likelihood. In a larger one, too many would lie on the rim.
_LARGEST = 32
# Rows or centres that are worth sharing among threads.
_MANY = 2000


class Neighbours:
    """Searches among rows in random order. Any start of that order is a thinner sample of the same region."""

    def __init__(self, chart: Chart, columns: Columns) -> None:
        self.chart = chart
        self.points = chart.coordinates(columns)
        self.device = columns["space"].device
        self._trees: dict[tuple[int, int], cKDTree] = {}
        self._groups: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def places(self) -> cKDTree:
        """Of the distinct places."""
        return _tree(distinct(self.points[:, :3])) if self.chart.knots else self._tree(0, len(self.points))

    def nearest(self, centres: np.ndarray, count: int, search: int = 0, among: int | None = None) -> Any:
        """The distances and the rows, each ``(centres, count)``, in one of the metrics and ``among`` the first rows."""
        tree = self._tree(search, len(self.points) if among is None else among)
        ranks = range(1, min(count, tree.n) + 1)
        return tree.query(
            self.chart.image(centres, search), ranks, workers=budget() if len(centres) > _MANY else 1
        )

    def around(self, centres: np.ndarray, size: int, among: int | None = None, coarse: int = 0) -> np.ndarray:
        """``(centres, k)``: the union of the searches for about ``size`` rows, padded with -1.

        In a gap the nearest rows all lie on one side. As far as the centre is clear of the data, the set gains thrice
        ``coarse`` more, and ``coarse`` from each of ever thinner samples, which find the other sides.
        """
        among = len(self.points) if among is None else among
        shares = (share for _, share, _ in self.chart.searches)
        results = [
            self.nearest(centres, math.ceil(share * size), at, among) for at, share in enumerate(shares)
        ]
        found = [rows for _, rows in results]
        distances = results[0][0]
        wanted = coarse * (distances[:, 0] / distances[:, -1].clip(1e-300)) ** 2
        clear = np.flatnonzero(wanted >= 2)
        start, multiple = found[0].shape[1], 3
        while len(clear) and among > coarse // 2:
            rows = self.nearest(centres[clear], start + multiple * coarse, 0, among)[1][:, start:]
            found.append(np.full((len(centres), rows.shape[1]), -1))
            found[-1][clear] = np.where(np.arange(rows.shape[1]) < multiple * wanted[clear, None], rows, -1)
            among, start, multiple = among // 4, 0, 1
        return found[0] if len(found) == 1 else _without_repeats(np.concatenate(found, 1))

    def levels(self, size: int, most: int | None = None) -> list[Blocks]:
        """The blocks of the likelihood (Vecchia 1988; Guinness 2018), from coarse to fine.

        Each level doubles the rows. Its blocks are conditioned on the earlier ones of ``size`` rows around them.
        Of each level, blocks with about ``most`` rows are taken, evenly spread.
        """
        count, own = len(self.points), min(size, _LARGEST)
        ends = [min(size if size > own else 2 * size, count)]
        while ends[-1] < count:
            ends.append(count if 2.5 * ends[-1] > count else 2 * ends[-1])

        def level(span: tuple[int, int]) -> Blocks:
            # Blocks take their shapes in turn from the metrics, so that some span each kind of lag.
            search = self.chart.round + round(math.log2(count / span[1]))
            search %= min(len(self.chart.searches), 2 + len(self.chart.knots))
            return self._grouped(*span, own, own + size, most, search, np.less)

        first = self.blocks(np.full((1, 1), -1), np.arange(ends[0]), np.array(ends[:1]))
        return [first, *list(each(level, list(pairwise(ends))[::-1], first.own, count > _MANY))[::-1]]

    def surrounded(self, size: int, most: int | None = None) -> Blocks:
        """Blocks of all the rows, or of about ``most``, each with a set of about ``size`` others around it."""
        if size >= len(self.points):
            return self.levels(size)[0]
        return self._grouped(
            0, len(self.points), _LARGEST // 2, size + _LARGEST // 2, most, self.chart.round, np.not_equal
        )

    def blocks(self, given: np.ndarray, own: np.ndarray, sizes: np.ndarray) -> Blocks:
        """On the rows' device."""
        return Blocks.of(
            *(torch.from_numpy(part).to(self.device, torch.long) for part in (given, own, sizes))
        )

    def _grouped(
        self, start: int, stop: int, size: int, around: int, most: int | None, search: int, allowed: np.ufunc
    ) -> Blocks:
        """Blocks of some rows, each given those ``around`` it whose block's number is ``allowed`` beside its own."""
        if (key := (start, stop, size, search)) not in self._groups:
            self._groups[key] = groups(self.chart.image(self.points[start:stop], search), size)
        order, sizes = self._groups[key]
        numbers, block = np.arange(len(sizes)), np.full(stop + 1, -1)
        block[start + order] = numbers.repeat(sizes)
        if most is not None and most < len(order):
            chosen = (
                np.diff(np.floor(np.arange(len(sizes) + 1) * max(most / len(order), 1 / len(sizes)) + 0.5))
                > 0
            )
            order, sizes, numbers = order[chosen.repeat(sizes)], sizes[chosen], numbers[chosen]
        centres = np.add.reduceat(self.points[start + order], sizes.cumsum() - sizes) / sizes[:, None]
        centres[:, 3:] = (centres[:, 3:] + 1e-6).round()
        given = self.around(centres, around, stop)
        return self.blocks(np.where(allowed(block[given], numbers[:, None]), given, -1), start + order, sizes)

    def _tree(self, search: int, among: int) -> cKDTree:
        if (search, among) not in self._trees:
            self._trees[search, among] = _tree(self.chart.image(self.points[:among], search))
        return self._trees[search, among]


def groups(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """An order of the points, and the sizes of its runs, which are halved at the median down to ``size``."""
    sizes = np.array([len(points)])
    while sizes.max() > size:
        first = np.where(sizes > size, sizes // 2, 0)
        sizes = np.c_[first, sizes - first].ravel()
        sizes = sizes[sizes > 0]
    if len(sizes) == 1:
        return np.arange(len(points)), sizes
    # Rows of one date, or of one place, are parted by their numbers and not by rounding.
    jitter = np.linspace(0, 1e-7 * np.ptp(points[:1000]), len(points))[:, None] * np.sqrt(
        np.arange(points.shape[1]) + 1
    )
    order = cKDTree(points + jitter, size).indices
    return np.sort(np.arange(len(sizes)).repeat(sizes) * len(order) + order) % len(order), sizes


def _tree(points: np.ndarray) -> cKDTree:
    return cKDTree(points, 32, compact_nodes=False, balanced_tree=False)  # quick to build


def _without_repeats(rows: np.ndarray) -> np.ndarray:
    rows = np.sort(rows, 1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    rows.sort(1)
    return rows[:, (rows >= 0).any(0)]
