"""The contract of a kernel, sums and products, and parameters with priors."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.kernels.terms import Table, Term

# Each column ``(..., n, d)`` by its name.
Columns = Mapping[Any, Tensor]


class Kernel(nn.Module):
    """A covariance between rows. A new one implements :meth:`terms`.

    In a fit each of its parameters has a standard normal prior, and the values have a standard deviation of 1.
    """

    def terms(self, columns: Columns) -> list[Term]:
        """The loadings and positions of some rows."""
        raise NotImplementedError

    def prepare(self, columns: Columns, unit: float | None) -> None:
        """Suit the priors to the data, before a fit.

        Args:
            columns: Some of its rows.
            unit: The standard deviation that the values were divided by; None if another factor has the variance.
        """

    @property
    def fixes_variance(self) -> bool:
        """Whether a variance is given, so that a fit may not rescale the whole."""
        return any(part.fixes_variance for part in self.children() if isinstance(part, Kernel))

    def forward(self, a: Tensor | Columns, b: Tensor | Columns) -> Tensor:
        """``(..., n, d), (..., m, d) -> (..., n, m)``; or likewise for two mappings of such columns by name."""
        first, second = (Table.of(self.terms(_in_float64(rows))) for rows in (a, b))
        result = first.against(second)
        return result.to(a.dtype) if isinstance(a, Tensor) and a.is_floating_point() else result

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented


class _Joined(Kernel):
    def __init__(self, *parts: Kernel) -> None:
        super().__init__()
        flat = [each for part in parts for each in (part.parts if type(part) is type(self) else [part])]
        self.parts: Any = nn.ModuleList(flat)

    @property
    def fixes_variance(self) -> bool:
        return any(part.fixes_variance for part in self.parts)


class Sum(_Joined):
    """Independent fields, added."""

    def terms(self, columns: Columns) -> list[Term]:
        return [term for part in self.parts for term in part.terms(columns)]

    def prepare(self, columns: Columns, unit: float | None) -> None:
        for at, part in enumerate(self.parts):
            part.prepare(columns, unit or 1.0)
            for name, unknown in part.named_modules():
                if "log_scale." in name:  # like parts that start alike would stay alike
                    unknown.centre += unknown.spread * (at / len(self.parts) - 0.5)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(_Joined):
    """The product of covariances. It has one variance: that of the first part which gives one, or else fitted."""

    def terms(self, columns: Columns) -> list[Term]:
        terms = self.parts[0].terms(columns)
        for part in self.parts[1:]:
            others = part.terms(columns)
            terms = [Term(a.loading * b.loading, a.factors + b.factors) for a in terms for b in others]
        return terms

    def prepare(self, columns: Columns, unit: float | None) -> None:
        leader = max(self.parts, key=lambda part: part.fixes_variance)
        for part in self.parts:
            part.prepare(columns, unit if part is leader else None)

    def __repr__(self) -> str:
        return " * ".join(f"({part!r})" if isinstance(part, Sum) else repr(part) for part in self.parts)


class Unknown(nn.Module):
    """Numbers with a normal prior: ``centre + spread · standard``, where ``standard`` is the parameter.

    Args:
        shape: Of the numbers.
        spread: The prior's standard deviation. With 0 they are fixed.
        optional: Whether a fit leaves them at the centre unless the data calls for more.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, shape: tuple[int, ...], spread: float, optional: bool = False) -> None:
        super().__init__()
        self.standard = nn.Parameter(torch.zeros(shape, dtype=torch.float64, device="cpu"), spread > 0)
        self.register_buffer("centre", torch.zeros_like(self.standard.data))
        self.register_buffer("spread", self.centre.new_tensor(0 if optional else spread))
        self.optional = spread * optional

    def forward(self) -> Tensor:
        return torch.addcmul(self.centre, self.spread, self.standard)

    def fix(self, value: float) -> None:
        """Hold them at a value."""
        self.centre.fill_(value)
        self.spread.zero_()
        self.standard.requires_grad_(False)


def positive(name: str, value: Any) -> float:
    """The value, if it is a positive number."""
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, or None to fit it, not {value!r}.")
    return float(value)


def _in_float64(rows: Tensor | Columns) -> Columns:
    if isinstance(rows, Tensor):
        return defaultdict(rows.double)
    return {name: column.double() for name, column in rows.items()}
