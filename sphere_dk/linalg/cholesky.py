"""Multifrontal Cholesky factorisation in torch: solves, log-determinant and selected inverse."""

from typing import Any

import torch
from torch import Tensor

from sphere_dk.linalg.dissection import Dissection

# Entries of element blocks placed at a time, to keep their index in the cache.
_CHUNK_ENTRIES = 400_000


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
        self._factors: list[list[tuple[Tensor, Tensor]]] = []
        here, above = self._workspaces(blocks)
        here[: plan.levels[0][1]].zero_()
        for part in self._parts():
            values = blocks[part] if other is None else torch.add(blocks[part], other[part], alpha=scale)
            here.scatter_add_(0, plan.elements.index(part), values.reshape(-1))

        logs = []
        failures = []
        sizes_above = [entries for _, entries in plan.levels[1:]] + [1]
        for (batches, _), entries in zip(plan.levels, sizes_above, strict=True):
            above[:entries].zero_()
            self._factors.append([])
            for batch in batches:
                fronts = batch.fronts(here)
                own = batch.own.shape[1]
                fronts.diagonal(dim1=1, dim2=2)[:, :own] += batch.own == plan.size
                lower, info = torch.linalg.cholesky_ex(fronts[:, :own, :own])
                coupling = torch.linalg.solve_triangular(lower, fronts[:, :own, own:], upper=False)
                update = torch.baddbmm(fronts[:, own:, own:], coupling.mT, coupling, alpha=-1)
                above.scatter_add_(0, batch.parent.index(), update.view(-1))
                self._factors[-1].append((lower, coupling))
                logs.append(lower.diagonal(dim1=1, dim2=2).log().sum())
                failures.append(info.any())
            here, above = above, here
        self.logdet = torch.where(torch.stack(failures).any(), torch.nan, 2 * torch.stack(logs).sum())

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
        here, above = self._workspaces(self.logdet)
        above[0] = 0
        for (batches, _), factors in zip(self.plan.levels[::-1], self._factors[::-1], strict=True):
            for batch, (lower, coupling) in zip(batches, factors, strict=True):
                fronts = batch.fronts(here)
                own = batch.own.shape[1]
                rim = batch.rim.shape[1]
                outer = above.take(batch.parent.index()).view(-1, rim, rim)
                identity = torch.eye(own, dtype=lower.dtype, device=lower.device)
                inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
                reach = inverse.mT @ coupling
                cross = (reach @ outer).neg_()
                fronts[:, :own, :own] = (inverse.mT @ inverse).baddbmm_(cross, reach.mT, alpha=-1)
                fronts[:, :own, own:] = cross
                fronts[:, own:, :own] = cross.mT
                fronts[:, own:, own:] = outer
            here, above = above, here
        del here
        blocks = above.new_empty(self._shape)
        for part in self._parts():
            torch.take(above, self.plan.elements.index(part), out=blocks[part].view(-1))
        return blocks

    def _steps(self) -> list[tuple[Any, Tensor, Tensor]]:
        return [
            (batch, *factor)
            for (batches, _), factors in zip(self.plan.levels, self._factors, strict=True)
            for batch, factor in zip(batches, factors, strict=True)
        ]

    def _backward(self, x: Tensor) -> Tensor:
        for batch, lower, coupling in reversed(self._steps()):
            own = torch.baddbmm(x[batch.own], coupling, x[batch.rim], alpha=-1)
            x[batch.own] = torch.linalg.solve_triangular(lower.mT, own, upper=True)
        return x[:-1]

    def _workspaces(self, like: Tensor) -> tuple[Tensor, Tensor]:
        entries = max(entries for _, entries in self.plan.levels)
        return like.new_empty(entries), like.new_empty(entries)

    def _parts(self) -> list[slice]:
        step = max(_CHUNK_ENTRIES // self._shape[1] ** 2, 1)
        return [slice(start, start + step) for start in range(0, self._shape[0], step)]
