"""From sites and covariates to the named columns and the standardised regression that the process takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sphere_dk.gp.rows import Rows, own_order
from sphere_dk.inference.batch import Batch, centre_and_scale, check_independent, independent_columns
from sphere_dk.kernels.base import Columns, Kernel
from sphere_dk.kernels.library import extent


@dataclass(frozen=True)
class Design:
    """The columns of a fit.

    Attributes:
        columns: For each that the kernel acts on besides space: its name, and its place among sites and covariates.
        trends: For each linear term along time or height: its name, its place, and the ends beyond which it is level.
        centre: ``(q + m,)``: of the intercept, the covariates, the trends and the maps; and ``scale`` likewise.
    """

    columns: Sequence[Sequence[Any]]
    trends: Sequence[Sequence[Any]]
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, data: Batch, columns: dict[Any, int], trends: Sequence[str], shared_unit: bool) -> "Design":
        """With those of the ``trends`` that the covariates do not hold. The maps may have to share one unit."""
        found = []
        for name in trends:
            values = data.x[:, columns[name]]
            middle, reach = float(values.median()), 3 * extent(values[:5000, None])
            # Beyond the record a trend in time stays level, and a mistyped date has no lever.
            ends = max(float(values.min()), middle - reach), min(float(values.max()), middle + reach)
            found.append((name, columns[name], *(ends if name == "time" else (-torch.inf, torch.inf))))
        design = cls(list(columns.items()), found, data.y.new_zeros(()), data.y.new_ones(()))
        p = data.covariates.shape[1]
        if found:
            kept = independent_columns(
                design._linear(data.x[:5000], data.covariates[:5000])[:, 1:], len(data) // 5
            )
            design = replace(design, trends=[found[at - p] for at in kept if at >= p])
        centre, scale = centre_and_scale(
            torch.cat([design._linear(data.x, data.covariates), data.y], 1), data.weights
        )
        centre[0] = 0
        if shared_unit:
            scale[-data.y.shape[1] :] = scale[-data.y.shape[1] :].max()
        return replace(design, centre=centre, scale=scale)

    def units(self, maps: int) -> tuple[Tensor, Tensor]:
        """The maps' centre and scale."""
        return self.centre[-maps:], self.scale[-maps:]

    def inputs(self, x: Tensor, covariates: Tensor) -> tuple[Columns, Tensor]:
        """The kernel's columns and the linear terms."""
        table = torch.cat([x, covariates], 1) if self.columns else x
        columns = {"space": x[:, :3]} | {name: table[:, at, None].contiguous() for name, at in self.columns}
        linear = self._linear(x, covariates)
        q = linear.shape[1]
        return columns, (linear - self.centre[:q].to(x.device)) / self.scale[:q].to(x.device)

    def rows(self, data: Batch) -> Rows:
        """The observations, in standard units."""
        columns, linear = self.inputs(data.x, data.covariates)
        given = linear[:, : 1 + data.covariates.shape[1]]
        check_independent(given.T * (data.weights / data.weights.sum()) @ given)
        q = linear.shape[1]
        y = (data.y - self.centre[q:].to(linear.device)) / self.scale[q:].to(linear.device)
        return Rows(columns, linear, y, data.weights, torch.zeros_like(data.weights))

    def _linear(self, x: Tensor, covariates: Tensor) -> Tensor:
        trends = (x[:, at, None].clamp(low, high) for _, at, low, high in self.trends)
        return torch.cat([torch.ones_like(x[:, :1]), covariates, *trends], 1)


def in_own_order(data: Batch) -> Batch:
    """The rows in the random order that the process needs."""
    return data[own_order(torch.cat([data.x, data.covariates], 1), data.y[:, 0])]


def columns_read(kernel: Kernel, data: Batch, names: Sequence[str]) -> dict[Any, int]:
    """The places of the columns that a user's kernel acts on. Covariates go by their ``names`` or their positions."""
    width = data.x.shape[1]
    places: dict[Any, int] = {name: at for at, name in enumerate(data.axes.names, 3)}
    places |= {
        key: width + at for keys in (names, range(data.covariates.shape[1])) for at, key in enumerate(keys)
    }
    table = torch.cat([data.x[:2], data.covariates[:2]], 1)

    class Read(dict):
        def __missing__(self, name: Any) -> Tensor:
            if name not in places:
                raise ValueError(
                    f"The kernel acts on {name!r}, and the data has only {', '.join(map(repr, ['space', *places]))}; "
                    "give that column as time=, height= or among covariates=."
                )
            return self.setdefault(name, table[:, places[name], None].contiguous())

    kernel.terms(read := Read(space=table[:, :3]))
    return {name: at for name, at in places.items() if name in read}
