"""Multifrontal Cholesky factorisation in torch: solves, log-determinant and selected inverse."""

from functools import partial
from threading import Lock

import torch
from torch import Tensor

from sphere_dk._threads import each, in_parts
from sphere_dk.linalg.dissection import Batch, Dissection

# Entries of element blocks placed at a time, to keep their index in the cache.
_CHUNK_ENTRIES = 400_000
# Unknowns from which threads pay.
_LARGE = 15_000


class NotPositiveDefinite(ValueError):
    """The matrix has no Cholesky factor."""


class SparseCholesky:
    """The factor of a sum of element blocks.

    Args:
        plan: The elimination order for the blocks' pattern.
        blocks: ``(T, k, k)`` symmetric float64 blocks, whose sum is positive definite.
        other: Optional blocks of the same shape, added with the weight ``scale``.

    Attributes:
        logdet: The logarithm of the matrix's determinant.
    """

    def __init__(
        self, plan: Dissection, blocks: Tensor, other: Tensor | None = None, scale: float = 1
    ) -> None:
        self.plan = plan
        self._shape = blocks.shape
        self._step = max(_CHUNK_ENTRIES // blocks.shape[1] ** 2, 1)
        self._large = plan.size >= _LARGE
        self._factors: list[list[tuple[Batch, Tensor, Tensor]]] = []
        logs = []
        adding = Lock()  # an entry has two addends at most, so their order changes no digit

        def placed(start: int) -> tuple[Tensor, Tensor]:
            part = slice(start, start + self._step)
            values = blocks[part] if other is None else torch.add(blocks[part], other[part], alpha=scale)
            return plan.elements.index(part), values.reshape(-1)

        def eliminated(here: Tensor, above: Tensor, batch: Batch) -> tuple[Batch, Tensor, Tensor]:
            fronts = batch.fronts(here)
            own = batch.own.shape[1]
            fronts.diagonal(dim1=1, dim2=2)[:, :own] += batch.own == plan.size
            lower, info = torch.linalg.cholesky_ex(fronts[:, :own, :own])
            lower[:, 0, 0].masked_fill_(info > 0, torch.nan)
            coupling = torch.linalg.solve_triangular(lower, fronts[:, :own, own:], upper=False)
            update = torch.baddbmm(fronts[:, own:, own:], coupling.mT, coupling, alpha=-1)
            index = batch.parent.index()
            with adding:
                above.scatter_add_(0, index, update.view(-1))
            return batch, lower, coupling

        here, above = self._workspaces(blocks)
        _clear(here[: plan.levels[0][1]])
        for index, values in each(placed, range(0, len(blocks), self._step), blocks, self._large):
            here.scatter_add_(0, index, values)
        sizes_above = [entries for _, entries in plan.levels[1:]] + [1]
        for (batches, _), entries in zip(plan.levels, sizes_above, strict=True):
            _clear(above[:entries])
            self._factors.append(list(each(partial(eliminated, here, above), batches, blocks, self._large)))
            logs += [lower.diagonal(dim1=1, dim2=2).flatten() for _, lower, _ in self._factors[-1]]
            here, above = above, here
        self.logdet = 2 * torch.cat(logs).log().sum()

    def checked(self) -> "SparseCholesky":
        """Raise unless the factorisation succeeded. Apart, because it waits for the device."""
        if not self.logdet.isfinite():
            raise NotPositiveDefinite(
                "The data and the penalty do not determine the fit. Use a larger strength or a coarser mesh."
            )
        return self

    def solve(self, right: Tensor) -> Tensor:
        """The solution ``(size, m)`` for right sides ``(size, m)``."""
        x = torch.cat([right, right.new_zeros(1, right.shape[1])])
        for batch, lower, coupling in self._steps():
            x[batch.own] = own = torch.linalg.solve_triangular(lower, x[batch.own], upper=False)
            x.index_add_(0, batch.rim.view(-1), (coupling.mT @ own).flatten(0, 1), alpha=-1)
        return self._backward(x)

    def coloured(self, white: Tensor) -> Tensor:
        """From independent standard normals ``(size, m)``, draws whose covariance is the matrix's inverse."""
        return self._backward(torch.cat([white, white.new_zeros(1, white.shape[1])]))

    def selected_inverse(self) -> Tensor:
        """The inverse's entries among each element's unknowns, ``(T, k, k)``, by Takahashi's recursion."""

        def inverted(here: Tensor, above: Tensor, factor: tuple[Batch, Tensor, Tensor]) -> None:
            batch, lower, coupling = factor
            fronts = batch.fronts(here)
            own = batch.own.shape[1]
            rim = batch.rim.shape[1]
            outer = above.index_select(0, batch.parent.index()).view(-1, rim, rim)
            identity = torch.eye(own, dtype=lower.dtype, device=lower.device)
            inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
            reach = inverse.mT @ coupling
            cross = (reach @ outer).neg_()
            fronts[:, :own, :own] = (inverse.mT @ inverse).baddbmm_(cross, reach.mT, alpha=-1)
            fronts[:, :own, own:] = cross
            fronts[:, own:, :own] = cross.mT
            fronts[:, own:, own:] = outer

        def gathered(part: slice) -> None:
            torch.index_select(above, 0, self.plan.elements.index(part), out=blocks[part].view(-1))

        here, above = self._workspaces(self.logdet)
        above[0] = 0
        for factors in reversed(self._factors):
            list(each(partial(inverted, here, above), factors, here, self._large))
            here, above = above, here
        del here
        blocks = above.new_empty(self._shape)
        in_parts(gathered, len(blocks), self._step, blocks)
        return blocks

    def _steps(self) -> list[tuple[Batch, Tensor, Tensor]]:
        return [factor for factors in self._factors for factor in factors]

    def _backward(self, x: Tensor) -> Tensor:
        for batch, lower, coupling in reversed(self._steps()):
            own = torch.baddbmm(x[batch.own], coupling, x[batch.rim], alpha=-1)
            x[batch.own] = torch.linalg.solve_triangular(lower.mT, own, upper=True)
        return x[:-1]

    def _workspaces(self, like: Tensor) -> tuple[Tensor, Tensor]:
        entries = max(entries for _, entries in self.plan.levels)
        return like.new_empty(entries), like.new_empty(entries)


def _clear(entries: Tensor) -> None:
    in_parts(lambda part: entries[part].zero_(), len(entries), 4 * _CHUNK_ENTRIES, entries)
