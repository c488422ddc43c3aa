"""The kernels that come with the package."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sphere_dk.kernels.base import Columns, Kernel, Unknown, positive
from sphere_dk.kernels.terms import FADED, Factor, Term, check_smoothness

Name = str | int
# The prior standard deviation of the logarithm of a range or of a standard deviation: weak, but proper.
_VAGUE = 2.0


class _OnColumns(Kernel):
    """A kernel with one variance, that remembers its arguments."""

    def __init__(self, on: Name | Sequence[Name], variance: float | None, **arguments: Any) -> None:
        super().__init__()
        self.on = [on] if isinstance(on, Name) else list(on)
        if not self.on or not all(isinstance(name, Name) for name in self.on):
            raise ValueError(f"on must be a column's name, such as 'space', or a list of names, not {on!r}.")
        given = {"on": on if isinstance(on, Name) else self.on, **arguments, "variance": variance}
        self.arguments = {
            name: value for name, value in given.items() if value is not None and value is not False
        }
        self.log_deviation = Unknown((), _VAGUE)
        if variance is not None:
            self.log_deviation.fix(math.log(positive("variance", variance)) / 2)

    @property
    def fixes_variance(self) -> bool:
        return "variance" in self.arguments

    def prepare(self, columns: Columns, unit: float | None) -> None:
        if self.fixes_variance or unit is None:
            self.log_deviation.fix(math.log(self.arguments.get("variance", 1)) / 2 - math.log(unit or 1))

    def _term(self, factor: Factor) -> list[Term]:
        return [Term(self.log_deviation().exp().expand(factor.position.shape[:-1]), (factor,))]

    def __repr__(self) -> str:
        words = (f"{name}={value!r}".removeprefix("on=") for name, value in self.arguments.items())
        return f"{type(self).__name__}({', '.join(words)})"


class Matern(_OnColumns):
    """variance · M_ν(√(2ν) · distance / scale), where the distance in space is the chord of the unit sphere.

    Args:
        on: A column, or several that share one distance, with a scale each.
        smoothness: ν: 0.5, 1.5, 2.5 or infinity. Outside a fit, it is 1.5 unless it is given.
        scale: The range, in the column's units: chords for space, and days for dates. With several columns, a list
            in which None is fitted.
        variance: In the values' units, squared.
        dims: For plain tensors, the number of their columns, with a scale each.
        anisotropy: Whether the range in space may depend on the direction, if the data calls for that.
        advection: Whether the field may move through space with time, likewise.

    Examples:
        >>> Matern(dims=8)(torch.zeros(5, 8), torch.ones(2, 8)).shape
        torch.Size([5, 2])
    """

    origin: Tensor

    def __init__(
        self,
        on: Name | Sequence[Name] = "space",
        smoothness: float | None = None,
        scale: float | Sequence[float | None] | None = None,
        variance: float | None = None,
        *,
        dims: int | None = None,
        anisotropy: bool = False,
        advection: bool = False,
    ) -> None:
        flags = {"anisotropy": anisotropy, "advection": advection}
        super().__init__(on, variance, smoothness=smoothness, scale=scale, dims=dims, **flags)
        if smoothness is not None:
            check_smoothness(smoothness)
        if dims is not None and (
            type(dims) is not int or dims < 1 or len(self.on) > 1 or any(flags.values())
        ):
            raise ValueError(
                "dims is the number of a plain tensor's columns, and takes no list, nor anisotropy."
            )
        if (anisotropy or advection) and self.on[: 1 + advection] != ["space", "time"][: 1 + advection]:
            raise ValueError("anisotropy needs on='space' first, and advection needs on=['space', 'time'].")
        count = dims or len(self.on)
        scales = list(scale) if isinstance(scale, Sequence) else [scale] * count
        if len(scales) != count:
            raise ValueError(f"scale needs {count} entries, one for each column, and has {len(scales)}.")
        self.smoothness = 1.5 if smoothness is None else float(smoothness)
        unknowns = [Unknown((), _VAGUE) for _ in scales]
        self.log_scale: Any = torch.nn.ModuleList(unknowns)
        for unknown, value in zip(unknowns, scales, strict=True):
            if value is not None:
                unknown.fix(math.log(positive("scale", value)))
        self.stretch = Unknown((5,), 0.25, optional=True) if anisotropy else None
        self.velocity = Unknown((3,), 0.5, optional=True) if advection else None
        self.register_buffer("origin", torch.zeros((), dtype=torch.float64, device="cpu"))

    @property
    def scales(self) -> Tensor:
        """The ranges, one for each column."""
        return torch.stack([unknown() for unknown in self.log_scale]).exp()

    @property
    def metric(self) -> Tensor | None:
        """``(3, 3)``: the map of space, which keeps volumes, after which the field is isotropic."""
        if self.stretch is None or not self.stretch.spread:
            return None
        return torch.linalg.matrix_exp(traceless(self.stretch()))

    def prepare(self, columns: Columns, unit: float | None) -> None:
        super().prepare(columns, unit)
        parts = (
            columns[self.on[0]].split(1, -1) if "dims" in self.arguments else [columns[on] for on in self.on]
        )
        for unknown, part in zip(self.log_scale, self._checked(parts), strict=True):
            if unknown.spread:
                unknown.centre.fill_(math.log(extent(part) / 2))
        if self.velocity:
            self.origin.copy_(columns["time"].median())

    def terms(self, columns: Columns) -> list[Term]:
        if "dims" in self.arguments:
            self._checked(columns[self.on[0]].split(1, -1))
            return self._term(Factor(columns[self.on[0]] / self.scales, self.smoothness))
        scales = self.scales
        parts = [columns[on] / scale for on, scale in zip(self.on, scales, strict=True)]
        if self.velocity and self.velocity.spread:  # in ranges of space for each range of time
            parts[0] = parts[0] - (parts[1] - self.origin / scales[1]) * self.velocity()
        if (metric := self.metric) is not None:
            parts[0] = parts[0] @ metric
        return self._term(Factor(torch.cat(parts, -1), self.smoothness, self.on[0] == "space"))

    def get_extra_state(self) -> float:
        return self.smoothness

    def set_extra_state(self, state: float) -> None:
        self.smoothness = state

    def _checked(self, parts: Sequence[Tensor]) -> Sequence[Tensor]:
        if len(parts) != len(self.log_scale):
            raise ValueError(f"The kernel has dims={len(self.log_scale)}, and is given {len(parts)} columns.")
        return parts


class Periodic(_OnColumns):
    """variance · exp(−2 sin²(π · lag / period) / scale²): a cycle of any shape.

    Args:
        on: A column.
        period: In the column's units; days for dates.
        scale: The range, in radians of the cycle.
        variance: In the values' units, squared.
    """

    def __init__(
        self, on: Name, period: float, scale: float | None = None, variance: float | None = None
    ) -> None:
        super().__init__(on, variance, period=period, scale=scale)
        if period is None or len(self.on) > 1:
            raise ValueError("Periodic takes one column and its period, such as Periodic('time', 365.25).")
        self.period = positive("period", period)
        self.log_width = Unknown((), _VAGUE / 2)
        if scale is not None:
            self.log_width.fix(math.log(positive("scale", scale)))

    def terms(self, columns: Columns) -> list[Term]:
        phase = columns[self.on[0]] * (2 * math.pi / self.period)
        return self._term(
            Factor(torch.cat([phase.cos(), phase.sin()], -1) / self.log_width().exp(), math.inf)
        )


class Linear(_OnColumns):
    """variance · Σ z z′ over the columns z: slopes with a normal prior. Times a field, they vary as it does."""

    def __init__(self, on: Name | Sequence[Name], variance: float | None = None) -> None:
        super().__init__(on, variance)

    def prepare(self, columns: Columns, unit: float | None) -> None:
        super().prepare(columns, unit)
        if not self.fixes_variance:
            size = float(torch.cat([columns[on] for on in self.on], -1).square().mean().sqrt())
            self.log_deviation.centre.fill_(-math.log(size or 1))

    def terms(self, columns: Columns) -> list[Term]:
        deviation = self.log_deviation().exp()
        return [Term(deviation * column) for on in self.on for column in columns[on].unbind(-1)]


class Group(_OnColumns):
    """variance where two rows have the same value in the column, and else 0. Times a field, each group has its own."""

    def __init__(self, on: Name | Sequence[Name], variance: float | None = None) -> None:
        super().__init__(on, variance)

    def terms(self, columns: Columns) -> list[Term]:
        # Values that differ in any bit are far apart, and no unit has to be chosen.
        bits = (torch.cat([columns[on] for on in self.on], -1).detach() + 0.0).view(torch.int32)
        return self._term(Factor(bits.double() * FADED, 0.5))


def extent(column: Tensor) -> float:
    """The usual distance of rows ``(n, d)`` from their centre, which a few far ones do not change: 1 for the globe."""
    distances = (column - column.mean(0)).norm(dim=1)
    central = column[distances <= distances.quantile(0.9)]
    return float((column - central.mean(0)).norm(dim=1).quantile(0.7)) or float(distances.max()) or 1.0


def traceless(entries: Tensor) -> Tensor:
    """``(5, ...) -> (3, 3, ...)``: symmetric matrices of trace 0, in a basis that favours no direction."""
    first, second, xy, xz, yz = entries
    second = second / math.sqrt(3)
    rows = first + second, xy, xz, xy, second - first, yz, xz, yz, -2 * second
    return torch.stack(rows).unflatten(0, (3, 3))
