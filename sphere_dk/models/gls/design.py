"""The columns of the regression: an intercept, covariates, their lags, a trend and a seasonal cycle.

A covariate's lags enter as z[t - l] - z[t]. The coefficient of z[t] is then the summed response, with a
standard error of its own, and a covariate that is held at one value needs no history.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.points import as_float64
from sphere_dk.inference.batch import centre_and_scale, check_independent

# Harmonics of the cycle. They span every cycle of up to 25 maps, and resolve a fortnight of a year.
_HARMONICS = 12
# Residual degrees of freedom below which memory cannot be told from chance.
LEAST_FREEDOM = 10
# Columns whose Gram matrix has an eigenvalue below this share of the largest cannot be told apart.
RANK = 1e-10
# A covariate with this share of its variance in the cycle is taken to stand for it.
_SEASONAL = 0.9


@dataclass(frozen=True)
class Design:
    """How covariates, standardised by ``centre`` and ``scale`` ``(p,)``, and times become rows."""

    centre: Tensor
    scale: Tensor
    length: int
    period: float | None = None
    trend: bool = False
    lags: int = 0

    @property
    def covariate_columns(self) -> list[int]:
        """Those of the summed responses."""
        return list(range(1, 1 + len(self.centre)))

    @property
    def trend_columns(self) -> list[int]:
        """That of the trend, if there is one. Its coefficient is the change over ``length`` maps."""
        return [1 + len(self.centre) * (1 + self.lags)] if self.trend else []

    def responses(self, width: int) -> Tensor:
        """``(p, lags + 1, width)``: the combinations of coefficients that are the response at each lag."""
        count = len(self.centre)
        unit = torch.eye(width, device="cpu").to(self.centre)
        later = unit[1 + count : 1 + count * (1 + self.lags)].view(count, self.lags, width)
        return torch.cat([(unit[1 : 1 + count] - later.sum(1))[:, None], later], 1)

    def held(self, covariates: Tensor, time: Tensor | None = None) -> Tensor:
        """Rows ``(k, q)`` for covariates ``(k, p)`` that stay as they are, at the positions ``time (k,)``.

        Without times they are for the middle of the record and the average of the cycle.
        """
        z = (covariates - self.centre) / self.scale
        clock = self._clock(z.new_zeros(len(z)) if time is None else time) * (time is not None)
        return torch.cat([z.new_ones(len(z), 1), z, z.new_zeros(len(z), z.shape[1] * self.lags), clock], 1)

    def following(self, history: Tensor, covariates: Tensor, start: int) -> Tensor:
        """Rows ``(k, q)`` for consecutive maps from position ``start``, after ``history (lags, p)``."""
        rows = self.held(covariates, start + torch.arange(len(covariates), device="cpu").to(covariates))
        windows = (torch.cat([history, covariates]) / self.scale).unfold(0, self.lags + 1, 1).flip(2)
        changes = (windows[..., 1:] - windows[..., :1]).flatten(1)
        rows[:, 1 + len(self.centre) :][:, : changes.shape[1]] = changes
        return rows

    def fitted(self, covariates: Tensor) -> Tensor:
        """Rows ``(T, q)`` for the record itself, with NaN where a covariate or its past is unknown."""
        return self.following(covariates.new_full((self.lags, len(self.centre)), torch.nan), covariates, 0)

    def check(self, rows: Tensor, names: Sequence[str]) -> None:
        """Refuse the rows of the maps with values if their columns cannot be told apart."""
        labels = [*names, *(f"{name} at lag {lag + 1}" for name in names for lag in range(self.lags))]
        labels += ["the trend"] * self.trend
        gram = rows.T @ rows
        check_independent(gram[: len(labels) + 1, : len(labels) + 1], labels)
        values = torch.linalg.eigvalsh(gram)
        if self.period and values[0] < RANK * values[-1]:
            raise ValueError(
                f"A cycle of {self.period:g} maps cannot be fitted: a covariate repeats with it, or a season "
                "has no maps. Drop the covariate or the cycle, or give more maps."
            )

    def _clock(self, time: Tensor) -> Tensor:
        """``(k, ·)``: the columns of the trend and the cycle."""
        columns = [(time[:, None] - (self.length - 1) / 2) / self.length][: self.trend]
        if self.period:
            orders = torch.arange(1, min(int(self.period / 2), _HARMONICS) + 1, device="cpu").to(time)
            angles = 2 * math.pi / self.period * time[:, None] * orders
            columns += [angles.cos(), angles[:, 2 * orders < self.period].sin()]
        return torch.cat([time.new_zeros(len(time), 0), *columns], 1)


def checked_covariates(
    covariates: Any, present: Tensor, names: Sequence[str] | None
) -> tuple[Tensor, Tensor, Tensor, list[str]]:
    """The covariates ``(T, p)``, their centres and scales over the maps ``present``, and their names."""
    names = getattr(covariates, "columns", None) if names is None else names
    z = as_float64(
        np.zeros((len(present), 0)) if covariates is None else covariates, "covariates", present.device
    ).detach()
    z = z[:, None] if z.ndim == 1 else z
    if z.ndim != 2 or len(z) != len(present) or z.isinf().any():
        raise ValueError(
            f"There are {len(present)} maps and covariates has shape {tuple(z.shape)}; "
            "give one row of finite numbers for each map."
        )
    labels = [f"column {at}" for at in range(z.shape[1])] if names is None else [str(name) for name in names]
    used = z[present & z.isfinite().all(1)]
    if not len(used):
        raise ValueError(f"No map has both values and all of its covariates ({', '.join(labels)}).")
    return z, *centre_and_scale(used), labels


def cycle_obstacle(covariates: Any, steps: Any, period: float, trend: bool, lags: int) -> str | None:
    """Why a cycle should not be fitted unasked to maps at these ``steps`` of ``covariates (T, p)``, if so."""
    z = as_float64(covariates, "covariates")
    terms = Design(z.new_zeros(z.shape[1]), z.new_ones(z.shape[1]), len(z), period, trend, lags)
    rows = terms.fitted(z)[steps]
    rows = rows[rows.isfinite().all(1)]
    if len(z) < 2 * int(period) or len(rows) < rows.shape[1] + LEAST_FREEDOM:
        return "the record is too short"
    cycle = torch.cat([rows[:, :1], rows[:, 1 + z.shape[1] * (1 + lags) + trend :]], 1)
    values = torch.linalg.eigvalsh(cycle.T @ cycle)
    if values[0] < RANK * values[-1]:
        return "a season has no maps"
    # The cosines of the angles between the covariates and the cycle, without their common mean.
    z, cycle = (part - part.mean(0) for part in (rows[:, terms.covariate_columns], cycle[:, 1:]))
    cosines = torch.linalg.svdvals(torch.linalg.qr(z)[0].T @ torch.linalg.qr(cycle)[0])
    return "the covariates follow the seasons" if (cosines**2 > _SEASONAL).any() else None
