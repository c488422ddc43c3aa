"""A sparse solve that autograd can pass through, any number of times."""

from typing import Any

import torch
from torch import Tensor

from sphere_dk.linalg.cholesky import SparseCholesky
from sphere_dk.linalg.dissection import Dissection


def sparse_solve(plan: Dissection, unknowns: Tensor, blocks: Tensor, right: Tensor) -> Tensor:
    """A⁻¹ ``right``, where A is the sum of symmetric element ``blocks`` on ``unknowns``.

    The gradient is implicit: one more solve with the same factor, and nothing of the factorisation is traced.
    """
    return _Solve.apply(blocks, right, unknowns, SparseCholesky(plan, blocks.detach()))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(blocks: Tensor, right: Tensor, unknowns: Tensor, factor: SparseCholesky) -> Tensor:
        # A failed factorisation has a NaN determinant; pass that on rather than a wrong map.
        return factor.solve(right) + 0 * factor.logdet

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        blocks, _, unknowns, ctx.factor = inputs
        ctx.save_for_backward(blocks, unknowns, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        blocks, unknowns, solution = ctx.saved_tensors
        adjoint = _Solve.apply(blocks, grad, unknowns, ctx.factor)
        if not ctx.needs_input_grad[0]:
            return None, adjoint, None, None
        outer = adjoint[unknowns] @ solution[unknowns].mT
        return -(outer + outer.mT) / 2, adjoint, None, None
