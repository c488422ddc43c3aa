"""Averaging rows that the covariance cannot tell apart, so that a few dozen neighbours say enough.

Repeats of a site would crowd out all other neighbours, and under heavy noise, or for rare counts, the nearest hundred
rows hold little. Two rows are the same as their weighted mean and their difference, which is all but pure noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sphere_dk._threads import each
from sphere_dk.gp.neighbours import Neighbours, groups
from sphere_dk.gp.process import Process
from sphere_dk.gp.rows import Rows
from sphere_dk.kernels.terms import Span, paired

# The field's variance within a cell is at most this share of the noise in the cell's mean.
# Fewer rows than so many afford finer cells, in proportion.
_BLUR = 0.05
_MANY = 30_000
# The share of rows that must be that near their neighbour, or none is merged.
_WORTH = 0.1
# Rows that one thread takes at a time.
_PART = 2**15


class Merged(NamedTuple):
    """Cells as rows, in random order, and what the differences within them add to the likelihood.

    Attributes:
        gram: Of the standardised differences in the linear terms and the maps.
        log_determinant: What that of all the rows has beyond that of the cells.
    """

    rows: Rows
    gram: Tensor | float = 0.0
    log_determinant: Tensor | float = 0.0


def merged(process: Process, rows: Rows, neighbours: Neighbours) -> Merged:
    """Near rows are joined in pairs, and then those pairs, for as long as the field hardly varies within them."""
    limit = _BLUR * min(len(rows) / _MANY, 1)
    pairs = torch.from_numpy(neighbours.nearest(neighbours.points[:1000], 2, neighbours.chart.round)[1]).to(
        rows.y.device
    )
    (first, noise, _), (second, other, _) = (process.known(rows[part]) for part in pairs.T)
    if (_apart(first.layout, first.values, second.values) < limit * (noise + other)).double().mean() < _WORTH:
        return Merged(rows)
    order, sizes = groups(neighbours.chart.image(neighbours.points, 0), _PART)

    def part(own: np.ndarray) -> tuple[Tensor, ...]:
        inner = groups(neighbours.chart.image(neighbours.points[own], 0), 2)
        return _cells(process, rows, torch.from_numpy(own[inner[0]]).to(rows.y.device), limit)

    parts = list(each(part, np.split(order, sizes.cumsum()[:-1]), rows.y))
    gram, determinant = (torch.stack([each[at] for each in parts]).sum(0) for at in (2, 3))
    numbers, packed = (torch.cat([each[at] for each in parts]) for at in (0, 1))
    widths = [column.shape[1] for column in (*rows.columns.values(), rows.linear, rows.y)]
    *columns, linear, y, noise = packed[numbers.argsort()].split([*widths, 1], 1)
    # All of a cell's noise is in its excess.
    cells = Rows(
        dict(zip(rows.columns, columns, strict=True)), linear, y, noise[:, 0] + torch.inf, noise[:, 0]
    )
    return Merged(cells, gram, determinant)


def _cells(process: Process, rows: Rows, numbers: Tensor, limit: float) -> tuple[Tensor, ...]:
    """For rows in the order of a balanced tree: each cell's first row; its columns and noise; and the two sums."""
    own = rows[numbers]
    table, noise, values = process.known(own)
    width, columns = table.values.shape[1], values.shape[1]
    packed = torch.cat([table.values, *own.columns.values(), values], 1)
    blur, place = torch.zeros_like(noise), torch.arange(len(noise), device=noise.device)
    gram, determinant = noise.new_zeros(columns, columns), noise.new_zeros(())
    for left, right in ((place.new_tensor(a), place.new_tensor(b)) for a, b in _siblings(len(noise))):
        if not len(keep := (blur[left] + blur[right] < limit).nonzero()[:, 0]):
            blur[left] = torch.inf
            continue
        a, b = packed[left[keep]], packed[right[keep]]
        both = noise[left[keep]] + noise[right[keep]]
        apart = _apart(table.layout, a[:, :width], b[:, :width]) / both
        total = torch.full_like(blur[left], torch.inf).index_put_(
            (keep,), blur[left[keep]] + blur[right[keep]] + apart
        )
        blur[left] = total
        joined = total[keep] < limit
        a, b, both, apart, left, right = (
            each[joined] for each in (a, b, both, apart, left[keep], right[keep])
        )
        differences = (a - b)[:, -columns:] / (both * (1 + apart)).sqrt()[:, None]
        gram += differences.T @ differences
        determinant += (both * (1 + apart)).log().sum()
        packed[left] = torch.lerp(a, b, (noise[left] / both)[:, None])
        noise[left] *= noise[right] / both
        numbers[left] = torch.minimum(numbers[left], numbers[right])
        place[right] = -1
    return (
        numbers[place >= 0],
        torch.cat([packed[:, width:], noise[:, None]], 1)[place >= 0],
        gram,
        determinant,
    )


def _apart(layout: Sequence[Span], a: Tensor, b: Tensor) -> Tensor:
    """The variance of the field's difference between rows of a table."""
    parts = paired(layout, torch.stack([a, b, a]), torch.stack([a, b, b]))
    return (parts[0] + parts[1] - 2 * parts[2]).clamp(min=0)


def _siblings(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each depth of a balanced tree, from the leaves up: where its left and its right halves start."""
    found = []
    starts, sizes = np.array([0]), np.array([count])
    while (split := sizes > 1).any():
        starts, sizes = starts[split], sizes[split]
        found.append((starts, starts + sizes // 2))
        starts, sizes = np.r_[starts, starts + sizes // 2], np.r_[sizes // 2, sizes - sizes // 2]
    return found[::-1]
