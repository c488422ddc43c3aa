"""The one operation: condition a block of rows on a set of others.

The likelihood, predictions, left-out errors and draws are all made of it. The torch form here is the reference, and
serves any device and gradients of any order. On the CPU its twin in :mod:`sphere_dk.gp.compiled` does the work.
"""

from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sphere_dk.kernels.terms import Span, Table

# Entries of covariance matrices that torch builds at a time: few enough for the cache, and enough to hide the calls.
_ENTRIES = 200_000


class Blocks(NamedTuple):
    """B blocks of rows, and the set that each is conditioned on.

    Attributes:
        given: ``(B, k)``: the sets, where -1 pads.
        own: ``(T,)``: the blocks' rows, one block after another.
        ends: ``(B + 1,)``: where each block starts in ``own``, and where the last ends.
    """

    given: Tensor
    own: Tensor
    ends: Tensor

    @classmethod
    def of(cls, given: Tensor, own: Tensor, sizes: Tensor) -> "Blocks":
        """From the number of rows in each block."""
        return cls(given, own, torch.nn.functional.pad(sizes.cumsum(0), (1, 0)))

    @classmethod
    def joined(cls, parts: Sequence["Blocks"]) -> "Blocks":
        """One after another."""
        width = max(part.given.shape[1] for part in parts)
        given = [
            torch.nn.functional.pad(part.given, (0, width - part.given.shape[1]), value=-1) for part in parts
        ]
        sizes = [part.ends.diff() for part in parts]
        return cls.of(torch.cat(given), torch.cat([part.own for part in parts]), torch.cat(sizes))

    def split(self, count: int) -> list["Blocks"]:
        """At most so many runs, of about as many rows each."""
        sizes = (self.ends[:-1] * count // len(self.own)).unique_consecutive(return_counts=True)[1]
        return [
            self.some(run) for run in torch.arange(len(self.given), device=sizes.device).split(sizes.tolist())
        ]

    def some(self, chosen: Tensor) -> "Blocks":
        """The blocks of these numbers."""
        sizes = self.ends.diff()[chosen]
        shift = (self.ends[chosen] - sizes.cumsum(0) + sizes).repeat_interleave(sizes)
        return Blocks.of(
            self.given[chosen], self.own[shift + torch.arange(len(shift), device=shift.device)], sizes
        )

    def compact(self, with_own: bool = True) -> tuple[Tensor, "Blocks"]:
        """The rows that the sets hold, ``with_own`` also those of the blocks; and the same, numbered among those."""
        listed = torch.cat(
            [self.given.new_tensor([-1]), self.given.flatten(), self.own[: len(self.own) * with_own]]
        )
        rows, numbers = listed.unique(return_inverse=True)
        given, own = (numbers[1:] - 1).tensor_split([self.given.numel()])
        return rows[1:], Blocks(given.view_as(self.given), own if with_own else self.own, self.ends)

    def apart(self) -> tuple[Tensor, Tensor, "Blocks"]:
        """With a copy of each row for each block that has it: those rows, their blocks, and the same among them."""
        real = self.given >= 0
        given = (real.flatten().cumsum(0) - 1 + len(self.own)).view_as(real).masked_fill(~real, -1)
        block = torch.cat([torch.repeat_interleave(self.ends.diff()), real.nonzero()[:, 0]])
        own = torch.arange(len(self.own), device=self.own.device)
        return torch.cat([self.own, self.given[real]]), block, Blocks(given, own, self.ends)


class Known(NamedTuple):
    """Observed rows: their ``table``, the variance ``(n,)`` of their noise, and their ``values (n, c)``."""

    table: Table
    noise: Tensor
    values: Tensor


def covariance(a: Table, b: Table, compiled: bool = True) -> Tensor:
    """``(n, m)``: between two tables' rows."""
    if compiled and on_host(a.values) and not a.values.requires_grad:
        return torch.from_numpy(twin().covariance(_layout(a), as_array(a.values), as_array(b.values))).T
    return torch.cat(
        [Table(part, a.layout).against(b) for part in a.values.split(_ENTRIES // len(b.values) + 1)]
    )


def predicted(known: Known, blocks: Blocks, targets: Table, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """At the own rows, of ``targets``: the conditional means ``(T, c)``, and the variances ``(T,)`` explained."""
    if compiled and on_host(targets.values) and not targets.values.requires_grad:
        results = torch.from_numpy(twin().predicted(*_arrays(known, blocks), as_array(targets.values)))
        return results[1:].T, results[0]
    parts = []
    for given, own in _padded(blocks):
        lower, white = _factorised(known, given)
        for some in own.split(max(_ENTRIES // given.numel(), 1), 1):
            cross = known.table.at(given).against(targets.at(blocks.own[some])) * (given >= 0)[..., None]
            cross = torch.linalg.solve_triangular(lower, cross, upper=False)
            parts.append((some, torch.cat([cross.square().sum(1)[..., None], cross.mT @ white], 2)))
    return _split(_in_order(blocks, parts))


def innovations(known: Known, blocks: Blocks, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """Each own row given its set and the earlier rows of its block: standardised errors ``(T, c)``, and the deviation.

    Both are NaN where a factorisation failed.
    """
    if compiled and on_host(known.noise):
        return _unpacked(twin().whitened(*_arrays(known, blocks), *_room(known, blocks, False)))
    parts = []
    for given, own in _padded(blocks):
        lower, white = _factorised(known, torch.cat([given, _rows(blocks, own)], 1))
        parts.append(
            (own, torch.cat([lower.diagonal(dim1=1, dim2=2)[..., None], white], 2)[:, given.shape[1] :])
        )
    return _split(_in_order(blocks, parts))


def sums(known: Known, blocks: Blocks, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """All that a likelihood needs of the :func:`innovations`, differentiable in the table and the noise.

    Returns:
        Each block's Gram matrix of them ``(B, c, c)``, and the logarithm of the covariance's determinant.
    """
    if compiled and on_host(known.noise) and torch.is_grad_enabled():
        return _Sums.apply(known.table.values, known.noise, known, blocks)
    return _summed(blocks, *innovations(known, blocks, compiled))


def left_out(known: Known, blocks: Blocks, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """Each own row given its set and the rest of its block: the errors ``(T, c)``, and their variance ``(T,)``."""
    if compiled and on_host(known.noise):
        data, given, own, ends = _arrays(known, blocks)
        inverses = _room(known, blocks)
        twin().whitened(data, given, own, ends, *inverses)
        results = torch.from_numpy(twin().left_out(given, ends, *inverses, known.values.shape[1]))
        return results[:, :-1], results[:, -1]
    parts = []
    for given, own in _padded(blocks):
        rows = torch.cat([given, _rows(blocks, own)], 1)
        precision = torch.cholesky_inverse(_factorised(known, rows)[0])
        variance = 1 / precision.diagonal(dim1=1, dim2=2)[..., None]
        parts.append(
            (own, torch.cat([variance, precision @ known.values[rows] * variance], 2)[:, given.shape[1] :])
        )
    return _split(_in_order(blocks, parts))


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, table: Tensor, noise: Tensor, known: Known, blocks: Blocks
    ) -> tuple[Tensor, Tensor]:
        context.arrays = *_arrays(known, blocks), *_room(known, blocks)
        return _summed(blocks, *_unpacked(twin().whitened(*context.arrays)))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        grams, determinant = gradients
        results = torch.from_numpy(
            twin().gradient(*context.arrays, as_array((grams + grams.mT) / 2), float(determinant))
        )
        return results.T.contiguous()[:-1].T, results[:, -1], None, None


def _unpacked(results: np.ndarray) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(results[:, :-1]), torch.from_numpy(1 / results[:, -1])


def _summed(blocks: Blocks, errors: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    places = blocks.ends[:-1, None] + torch.arange(int(blocks.ends.diff().max()), device=errors.device)
    padded = errors[places.clamp(max=len(errors) - 1)] * (places < blocks.ends[1:, None])[..., None]
    return padded.mT @ padded, 2 * deviation.log().sum()


def twin() -> Any:
    """The compiled functions."""
    return import_module("sphere_dk.gp.compiled")  # Numba takes a moment to load


def on_host(tensor: Tensor) -> bool:
    """Whether those can read it."""
    return tensor.device.type == "cpu" and type(tensor) is Tensor and not torch.compiler.is_compiling()


def as_array(tensor: Tensor) -> np.ndarray:
    """As they take it."""
    return tensor.detach().contiguous().numpy()


def _arrays(known: Known, blocks: Blocks) -> tuple[Any, ...]:
    return (_layout(known.table), *map(as_array, (known.table.values, *known[1:]))), *map(as_array, blocks)


def _layout(table: Table) -> np.ndarray:
    return np.array(table.layout, np.int64).reshape(-1, len(Span._fields))


def _room(known: Known, blocks: Blocks, wanted: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """For the twin's ``inverses`` and ``places``."""
    sizes = blocks.ends.diff()
    entries = ((blocks.given >= 0).sum(1) + sizes + 7) // 8 * 8 * (sizes + 2 * known.values.shape[1])
    return np.empty(int(entries.sum()) * wanted), as_array(entries.cumsum(0) - entries)


def _padded(blocks: Blocks) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of blocks of like size: their sets, and their places in ``own``, where -1 pads."""
    sizes, order = blocks.ends.diff().sort()
    batch = ((blocks.given.shape[1] + sizes) ** 2).cumsum(0) // _ENTRIES
    for some in order.split(batch.unique_consecutive(return_counts=True)[1].tolist()):
        start, stop = blocks.ends[some, None], blocks.ends[some + 1, None]
        places = start + torch.arange(int((stop - start).max()), device=start.device)
        yield blocks.given[some], places.masked_fill(places >= stop, -1)


def _rows(blocks: Blocks, places: Tensor) -> Tensor:
    return blocks.own[places].masked_fill(places < 0, -1)


def _factorised(known: Known, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of the covariance of ``rows (b, k)``, and their values divided by it."""
    table, real = known.table.at(rows), rows >= 0
    matrix = table.against(table) * (real[:, None] & real[..., None])
    lower, failed = torch.linalg.cholesky_ex(matrix + known.noise[rows].masked_fill(~real, 1).diag_embed())
    lower = lower.masked_fill(failed[:, None, None] > 0, torch.nan)
    return lower, torch.linalg.solve_triangular(lower, known.values[rows] * real[..., None], upper=False)


def _in_order(blocks: Blocks, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
    places, results = (torch.cat([each.flatten(0, 1) for each in kind]) for kind in zip(*parts, strict=True))
    return results[places.argsort()[len(places) - len(blocks.own) :]]


def _split(results: Tensor) -> tuple[Tensor, Tensor]:
    return results[:, 1:], results[:, 0]
