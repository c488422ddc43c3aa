"""Sparse solves and inverses that autograd can pass through, any number of times, for a stack of matrices."""

from typing import Any

import torch
from torch import Tensor

from sphere_dk.linalg.dissection import Dissection


class StackedCholesky:
    """The factors of S sums of element blocks with one pattern, in the same batched calls.

    It follows the plan as :class:`~sphere_dk.linalg.cholesky.SparseCholesky` does. That one overwrites two
    workspaces, to fit a large mesh in memory; this one overwrites nothing, so that it can be traced.
    A matrix that has no factor gives NaN, and leaves the others alone.

    Args:
        plan: The elimination order.
        unknowns: ``(T, k)``: those of each element.
        blocks: ``(S, T, k, k)``, symmetric.
        inverse: Whether :meth:`selected_inverse` needs a gradient. Otherwise the factorisation is not traced.
    """

    def __init__(self, plan: Dissection, unknowns: Tensor, blocks: Tensor, inverse: bool = False) -> None:
        self.plan = plan
        self.unknowns = unknowns
        self.blocks = blocks
        self._factors: list[list[tuple[Tensor, Tensor]]] = []
        count = blocks.shape[0]
        failed = blocks.new_zeros(count, dtype=torch.bool)
        updates = [(plan.elements, blocks if inverse else blocks.detach())]
        for batches, entries in plan.levels:
            level = blocks.new_zeros(count, entries)
            for place, update in updates:
                level.scatter_add_(1, place.index().expand(count, -1), update.flatten(1))
            updates = []
            self._factors.append([])
            shapes = [(len(batch.own), *[batch.own.shape[1] + batch.rim.shape[1]] * 2) for batch in batches]
            parts = level.split([number * width**2 for number, width, _ in shapes], 1)
            for batch, part, shape in zip(batches, parts, shapes, strict=True):
                sizes = [batch.own.shape[1], batch.rim.shape[1]]
                top, bottom = part.unflatten(1, shape).split(sizes, -2)
                own, beside = top.split(sizes, -1)
                lower, info = torch.linalg.cholesky_ex(own + (batch.own == plan.size).to(own).diag_embed())
                coupling = torch.linalg.solve_triangular(lower, beside, upper=False)
                updates.append((batch.parent, bottom[..., sizes[0] :] - coupling.mT @ coupling))
                self._factors[-1].append((lower, coupling))
                failed = failed | info.any(1)
        self._failed = failed[:, None, None]

    def solve(self, right: Tensor) -> Tensor:
        """For right sides ``(S, size, m)``. The gradient is implicit: one more solve with the same factors."""
        return _Solve.apply(self.blocks, right, self)

    def selected_inverse(self) -> Tensor:
        """The inverses' entries among each element's unknowns, ``(S, T, k, k)``, by Takahashi's recursion."""
        above = self.blocks.new_zeros(self.blocks.shape[0], 1)
        for (batches, _), factors in zip(self.plan.levels[::-1], self._factors[::-1], strict=True):
            fronts = []
            for batch, (lower, coupling) in zip(batches, factors, strict=True):
                rim = batch.rim.shape[1]
                outer = _columns(above, batch.parent.index()).unflatten(1, (len(batch.rim), rim, rim))
                identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
                inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
                reach = inverse.mT @ coupling
                cross = -(reach @ outer)
                top = torch.cat([inverse.mT @ inverse - cross @ reach.mT, cross], -1)
                fronts.append(torch.cat([top, torch.cat([cross.mT, outer], -1)], -2).flatten(1))
            above = torch.cat(fronts, 1)
        blocks = _columns(above, self.plan.elements.index()).view(self.blocks.shape)
        return blocks.masked_fill(self._failed[..., None], torch.nan)

    def _substitute(self, right: Tensor) -> Tensor:
        steps = [
            (batch, *factor)
            for (batches, _), factors in zip(self.plan.levels, self._factors, strict=True)
            for batch, factor in zip(batches, factors, strict=True)
        ]
        x = torch.nn.functional.pad(right, (0, 0, 0, 1))
        for batch, lower, coupling in steps:
            x[:, batch.own] = own = torch.linalg.solve_triangular(lower, x[:, batch.own], upper=False)
            x.index_add_(1, batch.rim.view(-1), (coupling.mT @ own).flatten(1, 2), alpha=-1)
        for batch, lower, coupling in reversed(steps):
            own = x[:, batch.own] - coupling @ x[:, batch.rim]
            x[:, batch.own] = torch.linalg.solve_triangular(lower.mT, own, upper=True)
        return x[:, :-1].masked_fill(self._failed, torch.nan)


def _columns(table: Tensor, index: Tensor) -> Tensor:
    return table.gather(1, index.expand(table.shape[0], -1))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(blocks: Tensor, right: Tensor, factor: StackedCholesky) -> Tensor:
        return factor._substitute(right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        blocks, _, ctx.factor = inputs
        ctx.save_for_backward(blocks, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        blocks, solution = ctx.saved_tensors
        adjoint = _Solve.apply(blocks, grad, ctx.factor)
        if not ctx.needs_input_grad[0]:
            return None, adjoint, None
        outer = adjoint[:, ctx.factor.unknowns] @ solution[:, ctx.factor.unknowns].mT
        return -(outer + outer.mT) / 2, adjoint, None
