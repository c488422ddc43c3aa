"""What every kernel comes down to, and the covariance of a pair of rows.

    K(i, j) = Σ_c a_ic a_jc Π_f M_f(|e_if − e_jf|)

Each term c gives a row a loading a, and for each of its factors f a position e. These are computed once for a row, so
the work on pairs is the same for every kernel.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

SMOOTHNESS = (0.5, 1.5, 2.5, math.inf)
# Beyond this exponent nothing changes, and numbers near underflow are many times slower.
FADED = 60.0
# Derivatives at a site are taken at this distance, which leaves them six digits in float64.
_NEAREST = 1e-9


class Factor(NamedTuple):
    """A Matérn correlation of the distance between positions.

    Attributes:
        position: ``(..., n, d)``, in ranges: the correlation's argument is √(2ν) times the distance.
        smoothness: ν: 0.5, 1.5, 2.5 or infinity.
        local: Whether the first three coordinates are measured in the rows' own metric, where they have one.
    """

    position: Tensor
    smoothness: float
    local: bool = False


class Term(NamedTuple):
    """A random field: ``loading (..., n)`` times one of variance 1, whose correlation is the product of ``factors``."""

    loading: Tensor
    factors: tuple[Factor, ...] = ()


class Span(NamedTuple):
    """Where a :class:`Table` has a factor: its term's loading, and its own columns from ``start`` to ``stop``."""

    loading: int
    start: int
    stop: int
    order: int  # of its ν in SMOOTHNESS
    local: bool
    last: bool  # of its term


class Table(NamedTuple):
    """Terms side by side in ``values (..., n, D)``. Any metric comes first: half its xx, yy, zz, xy, xz and yz."""

    values: Tensor
    layout: tuple[Span, ...]

    @classmethod
    def of(cls, terms: Sequence[Term], metric: Tensor | None = None) -> "Table":
        """From terms and, for local anisotropy, the entries ``(6, n)`` of each row's positive definite matrix Σ."""
        columns = [] if metric is None else [metric / 2]
        root = 1.0 if metric is None else _adjugate(*metric)[1] ** 0.25
        at = 6 * len(columns)
        layout = []
        for loading, factors in terms:
            factors = factors or (Factor(loading[..., None][..., :0], math.inf),)
            first = at
            at += 1
            positions = []
            for number, (position, smoothness, local) in enumerate(factors, 1):
                local = local and metric is not None
                loading = loading * root if local else loading
                positions.append(
                    position.movedim(-1, 0) * (math.sqrt(2 * smoothness) if smoothness < math.inf else 1)
                )
                stop = at + position.shape[-1]
                layout.append(
                    Span(first, at, stop, SMOOTHNESS.index(smoothness), local, number == len(factors))
                )
                at = stop
            columns += [loading[None], *positions]
        return cls(torch.cat(columns).movedim(0, -1).contiguous(), tuple(layout))

    def at(self, rows: Tensor | slice) -> "Table":
        """Some of the rows."""
        return Table(self.values[rows], self.layout)

    def against(self, other: "Table") -> Tensor:
        """``(..., n, m)``: the covariance of each row with each of the other's."""
        return paired(self.layout, self.values[..., :, None, :], other.values[..., None, :, :])


def paired(layout: Sequence[Span], a: Tensor, b: Tensor) -> Tensor:
    """``(...)``: the covariance of rows ``a (..., D)`` of a table with rows ``b``.

    With local anisotropy the squared distance is dᵀ S⁻¹ d for S = (Σ_i + Σ_j) / 2, and the correlation is multiplied
    by |Σ_i|^¼ |Σ_j|^¼ / |S|^½ (Paciorek and Schervish 2006).
    """
    a_, b_ = a.unbind(-1), b.unbind(-1)
    if any(span.local for span in layout):
        (xx, yy, zz, xy, xz, yz), determinant = _adjugate(*(a_[at] + b_[at] for at in range(6)))
    total = a.new_zeros(torch.broadcast_shapes(a.shape, b.shape)[:-1])
    product: Tensor | float = 1.0
    for span in layout:
        offsets = [a_[at] - b_[at] for at in range(span.start, span.stop)]
        squares: Any = sum(each * each for each in offsets[3 * span.local :])
        if span.local:
            x, y, z = offsets[:3]
            form = x * (xx * x + 2 * (xy * y + xz * z)) + y * (yy * y + 2 * yz * z) + zz * z * z
            squares = squares + form / determinant
            product = product * determinant.rsqrt()
        if offsets:
            product = product * _matern(squares, span.order)
        if span.last:
            total = total + a_[span.loading] * b_[span.loading] * product
            product = 1.0
    return total


def check_smoothness(smoothness: float) -> None:
    """Refuse a ν without a closed form."""
    if smoothness not in SMOOTHNESS:
        raise ValueError(f"smoothness must be one of {SMOOTHNESS}, not {smoothness!r}.")


def _adjugate(*entries: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """Of symmetric 3 × 3 matrices, with the determinant."""
    xx, yy, zz, xy, xz, yz = entries
    first = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    adjugate = first[0], xx * zz - xz * xz, xx * yy - xy * xy, *first[1:], xy * xz - xx * yz
    return adjugate, xx * first[0] + xy * first[1] + xz * first[2]


def _matern(squares: Tensor, order: int) -> Tensor:
    if order == 3:
        return (-(squares / 2).clamp(max=FADED)).exp()
    if squares.requires_grad:  # a clamp alone would drop a site's own term from the curvature at that site
        squares = squares.detach().clamp(min=_NEAREST**2) + (squares - squares.detach())
    r = squares.sqrt().clamp(max=FADED)
    return (-r).exp() * (1 + r * (1 + r / 3) if order == 2 else 1 + r) if order else (-r).exp()
