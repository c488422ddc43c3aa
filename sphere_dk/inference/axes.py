"""Time and height: further coordinates of a site, kept as columns after those of its point."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.points import as_float64
from sphere_dk.inference.times import as_times


@dataclass(frozen=True)
class Axes:
    """Which further coordinates sites have.

    Attributes:
        names: ``"time"``, ``"height"`` or both, in that order.
        calendar: That of the times, if they are dates. They then count days since 1970.
    """

    names: tuple[str, ...] = ()
    calendar: str | None = None

    @classmethod
    def of(cls, report: dict[str, Any]) -> "Axes":
        """The inverse of :meth:`report`."""
        return cls(tuple(report.get("axes", ())), report.get("calendar"))

    def report(self) -> dict[str, Any]:
        """For a model's summary."""
        return {
            key: value for key, value in (("axes", list(self.names)), ("calendar", self.calendar)) if value
        }

    def sites(self, x: Tensor, time: Any, height: Any) -> Tensor:
        """As :func:`with_axes`, for a model that was fitted with these axes."""
        for name, value in (("time", time), ("height", height)):
            if value is None and name in self.names:
                raise ValueError(
                    f"The model was fitted with {name}; pass {name}=, for each point or for all."
                )
            if value is not None and name not in self.names:
                raise ValueError(f"The model was fitted without {name}; drop {name}=, or fit with it.")
        sites, given = with_axes(x, time, height, self.calendar)
        if given != self:
            fitted, asked = ("dates", "plain numbers") if self.calendar else ("plain numbers", "dates")
            raise ValueError(f"The model's times are {fitted}, and it is given {asked}; pass {fitted}.")
        if self.names and (missing := int(sites.isnan().any(-1).sum())):
            raise ValueError(f"{missing} points have a missing {' or '.join(self.names)}; drop those rows.")
        return sites


def with_axes(x: Tensor, time: Any, height: Any, calendar: str | None = None) -> tuple[Tensor, Axes]:
    """Points ``(..., d)`` with a column for each of ``time`` and ``height`` that is given, and which those are."""
    if time is None or isinstance(time, Tensor):
        calendar = None
    else:
        times = as_times(time, calendar)
        time = times.values
        calendar = times.calendar
    given = {name: value for name, value in (("time", time), ("height", height)) if value is not None}
    columns = [one_for_each(value, x, name) for name, value in given.items()]
    return torch.cat([x, *columns], -1) if columns else x, Axes(tuple(given), calendar)


def one_for_each(values: Any, x: Tensor, name: str) -> Tensor:
    """``(..., 1)`` from a number for each of the points ``x``, or one for all."""
    values = as_float64(values, name, x.device)
    shape = (*x.shape[:-1], 1)
    if values.numel() == 1:
        values = values.reshape(()).expand(shape)
    if values.shape not in (shape, shape[:-1]):
        raise ValueError(
            f"x has shape {tuple(x.shape)} and {name} has shape {tuple(values.shape)}; "
            f"{name} needs one value for each point, or one for all."
        )
    if values.isinf().any():
        raise ValueError(f"{name} holds infinite values; set them to NaN to drop them.")
    return values.reshape(shape)
