"""The penalised least squares of :class:`SmoothingHead`, for a stack of sets at once.

Each function takes centred values ``y (..., n, c)`` and weights ``w (..., n, 1)``. With A = BᵀWB + λP it returns
the fit ``(..., m, c)`` and, if ``errors``, what a head makes them from: bᵀA⁻¹b at each new point, the noise's
variance of 1, the minimised sum and the number of values.
"""

import math

import torch
from torch import Tensor, nn

from sphere_dk.linalg.segment import segment_sum
from sphere_dk.linalg.solve import StackedCholesky
from sphere_dk.nn.layer import SpectralBasis
from sphere_dk.nn.sets import rows, runs
from sphere_dk.nn.spline import SplineBasis

# Relative to the diagonal: just enough for an answer where there is no data and no penalty.
_RIDGE = 1e-12
# Coefficients gathered at a time, which then stay in the cache.
_GATHERED = 200_000


def dense_fit(
    basis: nn.Module, strength: Tensor, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor, errors: bool
) -> tuple[Tensor, ...]:
    """On any basis with a ``penalty``."""
    if isinstance(basis, SpectralBasis):
        penalty = basis.roughness.diag()
    else:  # a user's own basis expects its own precision
        penalty = torch.as_tensor(basis.penalty).to_dense()
        x = x.to(penalty.dtype)
        x_new = x_new.to(penalty.dtype)
    design = basis(x).double()
    weighted = (design * w).mT
    matrix = weighted @ design + strength * penalty.double()
    matrix = matrix + torch.diag_embed(_RIDGE * matrix.diagonal(dim1=-2, dim2=-1) + 1e-100)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    factor = factor.masked_fill((failed > 0)[..., None, None], torch.nan)
    right = weighted @ y
    solution = torch.cholesky_solve(right, factor)
    new = basis(x_new).double()
    if not errors:
        return (new @ solution,)
    white = torch.linalg.solve_triangular(factor, new.mT, upper=False)
    return new @ solution, white.square().sum(-2)[..., None], *_scale(y, w, right, solution)


def spline_fit(
    basis: SplineBasis, strength: Tensor, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor, errors: bool
) -> tuple[Tensor, ...]:
    """Sparsely. Outside the mesh, data is ignored and the results are NaN."""
    space = basis.space
    polynomials = space.pieces.polynomials
    triangles = len(space.transform)
    cell, b = basis.locate(x)
    cell = cell.view(*x.shape[:-1], 1)
    w = w * (cell >= 0)
    systems = w.shape[:-2]
    maps = torch.broadcast_shapes(systems, y.shape[:-2])
    if systems and systems != maps:
        systems = maps
        w = w.expand(*maps, -1, -1)

    def by_triangle(values: Tensor) -> Tensor:
        """``(S, T, k)`` from ``(*systems, n, k)``."""
        index = cell.clamp(min=0) + triangles * torch.arange(count, device=x.device).view(*systems, 1, 1)
        return segment_sum(values.flatten(0, -2), index.flatten(), count * triangles).unflatten(
            0, (count, triangles)
        )

    def at(points: Tensor, values: Tensor) -> Tensor:
        return values.unflatten(0, points.shape[:-1])

    count = math.prod(systems)
    gram = polynomials.gram(by_triangle(w * at(x, polynomials.product_monomials(b))).flatten(0, 1))
    blocks = space.restrict(gram.unflatten(0, (count, triangles))) + strength * basis.penalty_blocks()
    blocks = blocks + torch.diag_embed(_RIDGE * blocks.diagonal(dim1=-2, dim2=-1))
    factor = StackedCholesky(space.plan, space.unknowns, blocks, errors)

    # Sets that share their points and weights are further columns of one system.
    columns = y if systems else y.movedim(-2, 0).flatten(1)
    width = columns.shape[-1]
    sums = by_triangle(((w * at(x, polynomials(b)))[..., None] * columns[..., None, :]).flatten(-2))
    right = space.gather(sums.unflatten(-1, (polynomials.size, width)).permute(1, 2, 0, 3).flatten(2))
    solution = factor.solve(right.unflatten(1, (count, width)).transpose(0, 1)).transpose(0, 1).flatten(1)
    shape = (*maps, y.shape[-1])
    coefficients = space.coefficients(solution).unflatten(-1, shape).movedim((0, 1), (-3, -2)).flatten(-2)

    cell, b = basis.locate(x_new)
    cell = cell.view(*x_new.shape[:-1], 1)
    fitted = _evaluate(coefficients, cell, at(x_new, polynomials(b)))
    if not errors:
        return (fitted,)
    form = polynomials.quadratic_form(space.extend(factor.selected_inverse()).flatten(0, 1))
    form = form.view(*systems, triangles, polynomials.products)
    spread = _evaluate(form, cell, at(x_new, polynomials.product_monomials(b)))
    return (
        fitted,
        spread,
        *_scale(y, w, *(part.unflatten(1, shape).movedim(0, -2) for part in (right, solution))),
    )


def _evaluate(table: Tensor, cell: Tensor, terms: Tensor) -> Tensor:
    """``(..., m, c)``: ``terms (..., m, k)`` times the row ``cell (..., m, 1)`` of ``table (..., T, k c)``."""
    size = terms.shape[-1]
    each = math.prod(torch.broadcast_shapes(table.shape[:-2], cell.shape[:-2])) * table.shape[-1]
    parts = [
        (rows(table, own)[..., 0, :].unflatten(-1, (size, table.shape[-1] // size)) * part[..., None]).sum(-2)
        for own, part in runs([cell.clamp(min=0), terms], max(_GATHERED, table.numel()), each)
    ]
    return torch.where(cell < 0, torch.nan, torch.cat(parts, -2))


def _scale(y: Tensor, w: Tensor, right: Tensor, solution: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    least = (w * y * y).sum(-2, keepdim=True) - (right * solution).sum(-2, keepdim=True)
    return y.new_ones(()), least, (w > 0).sum(-2, keepdim=True)
