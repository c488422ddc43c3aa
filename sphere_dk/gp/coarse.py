"""The global part: terms that a few hundred functions can carry become columns of the regression.

No neighbourhood holds a smooth field under noise, a curve in a covariate, or a station's level over its whole record.
Such a term is its kriging from a few knots, with independent standard normal coefficients (Nyström's approximation),
and so is fitted to every row. What the knots leave of it counts as noise in the data, and as error in a prediction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sphere_dk.gp.operation import Known, covariance
from sphere_dk.gp.process import Process
from sphere_dk.gp.rows import Rows
from sphere_dk.kernels.terms import Table, paired

# The most functions in all, and the rows that their knots are chosen from.
_MOST = 256
_POOL = 768
# What the knots leave of a term is at most this share of the noise in the mean of the rows that each stands for.
_LEFT = 0.3


class Coarse(NamedTuple):
    """The functions of the global terms.

    Attributes:
        terms: The column of each one's loading in a table.
        knots: ``(r, D)``: rows of a table.
        inverse: ``(r, r)``: from the covariance with the knots to the functions.
    """

    terms: Sequence[int]
    knots: Tensor
    inverse: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Coarse":
        """With no global terms."""
        return cls([], like.new_zeros(0, 0), like.new_zeros(0, 0))

    @classmethod
    def of(cls, process: Process, rows: Rows) -> "Coarse":
        """As many terms as the functions suffice for, judged at other rows than those that give the knots."""
        table, noise, _ = process.known(rows[: 2 * _POOL])
        pool, others = (
            table.at(slice(min(_POOL, len(rows) // 2))),
            table.at(slice(min(_POOL, len(rows) // 2), None)),
        )
        precision = (1 / noise).mean() * len(rows)
        best = cls.none(noise)
        for term in dict.fromkeys(span.loading for span in reversed(table.layout)):
            trial = cls([*best.terms, term], *best[1:])
            chosen, inverse = _knots(trial.split(pool)[1], float(_LEFT / 30 / precision))
            trial = cls(trial.terms, pool.values[chosen], inverse)
            if trial(others)[1].mean() * precision < _LEFT * len(chosen):
                best = trial
        return best

    def split(self, table: Table) -> tuple[Table, Table]:
        """The other terms, and the global ones."""
        local, own = (
            [span for span in table.layout if (span.loading in self.terms) == kind] for kind in (False, True)
        )
        return Table(table.values, tuple(local)), Table(table.values, tuple(own))

    def known(self, process: Process, rows: Rows) -> Known:
        """As the operation takes them: with the other terms, and the functions as columns after the linear ones."""
        table, noise, _ = process.known(rows)
        functions, left = self(table)
        return Known(self.split(table)[0], noise + left, torch.cat([rows.linear, functions, rows.y], 1))

    def __call__(self, table: Table) -> tuple[Tensor, Tensor]:
        """The functions ``(n, r)`` at some rows, and the variance ``(n,)`` that they leave."""
        if not self.terms:
            return table.values[:, :0], torch.zeros_like(table.values[:, 0])
        own = self.split(table)[1]
        functions = covariance(own, Table(self.knots, own.layout)) @ self.inverse
        return functions, (paired(own.layout, own.values, own.values) - functions.square().sum(1)).clamp(
            min=0
        )


def _knots(pool: Table, tolerance: float) -> tuple[list[int], Tensor]:
    """By a pivoted Cholesky factorisation, until the variance left is ``tolerance`` for each knot, if it gets there."""
    matrix = covariance(pool, pool)
    left = matrix.diagonal().clone()
    favour = 1 - 1e-5 * torch.linspace(0, 1, len(left), dtype=left.dtype, device=left.device)
    upper, chosen = matrix.new_zeros(_MOST, len(matrix)), []
    for count in range(1, min(_MOST, len(matrix)) + 1):
        chosen.append(at := int((left * favour).argmax()))
        upper[count - 1] = (matrix[at] - upper[: count - 1, at] @ upper[: count - 1]) / left[at].sqrt()
        left -= upper[count - 1] ** 2
        if float(left.mean()) <= max(tolerance * count, 1e-10 * float(matrix[0, 0])):
            break
    upper = upper[: len(chosen), chosen].triu()
    return chosen, torch.linalg.solve_triangular(upper, left.new_ones(len(chosen)).diag(), upper=True)
