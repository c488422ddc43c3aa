"""Regression of a series of maps on covariates, under long memory (Ovalle-Muñoz and Ruiz-Medina)."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sphere_dk._rules import require
from sphere_dk.geometry.points import as_float64, as_points
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import centre_and_scale, check_independent
from sphere_dk.inference.calibration import check_level
from sphere_dk.inference.maps import MapSeries
from sphere_dk.models.gls.gaps import determined
from sphere_dk.models.gls.regression import fit_maps
from sphere_dk.models.series import Progress, SeriesModel
from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import krige_each

# Degrees chosen unasked, and at most; the spatial basis may hold this many numbers, 1.6 GB.
_DEGREE = 30
MAX_DEGREE = 100
_BASIS_ENTRIES = 200_000_000
# Residual degrees of freedom below which memory cannot be told from chance.
_LEAST_FREEDOM = 10
# Between the data's points the maps are interpolated from this many, with a range of this many spacings.
_NEIGHBOURS = 20
_RANGE = 8.0
_NUGGET = 1e-9


class FunctionalGLS(SeriesModel):
    """Y_t(x) = H(β₀(x) + Σ_j z_tj β_j(x) + ε_t(x)), where each spatial scale of ε has its own memory.

    Args:
        degree: The finest scale with a memory of its own; by default 30, or what the points resolve.
            Finer detail stays in the maps and shares one memory.
        memory: ``"reml"`` (restricted likelihood, with a short-memory term where needed), ``"contrast"``
            (the paper's (24)), or the known α = 2d: one number, or one for each degree from 0.
            0 gives ordinary least squares.
        link: H: ``"identity"``, or ``"exp"`` for positive maps.
        horizon: How many steps :meth:`forecast` can look ahead.
    """

    def __init__(
        self,
        degree: int | None = None,
        memory: str | float | Sequence[float] = "reml",
        link: str = "identity",
        *,
        horizon: int = 24,
    ) -> None:
        super().__init__()
        known = None if isinstance(memory, str) else as_float64(memory, "memory").flatten().tolist()
        self._remember(degree=degree, memory=memory if known is None else known, link=link, horizon=horizon)
        rules = {
            "degree": (
                degree is None or self.hparams["degree"] in range(MAX_DEGREE + 1),
                f"None or 0 to {MAX_DEGREE}",
            ),
            "memory": (
                memory in ("reml", "contrast") if known is None else known and all(-1 < a < 1 for a in known),
                "'reml', 'contrast' or α between -1 and 1",
            ),
            "link": (link in ("identity", "exp"), "'identity' or 'exp'"),
            "horizon": (self.hparams["horizon"] in range(1, 1001), "a whole number from 1 to 1,000"),
        }
        require(self.hparams, **rules)

    def fit(
        self,
        x: Any,
        maps: Any,
        covariates: Any = None,
        *,
        names: Sequence[str] | None = None,
        progress: Progress | None = None,
    ) -> Self:
        """Fit ``maps (T, n)`` at points ``(n, 3)`` on ``covariates (T, p)`` and an intercept.

        Maps are equally spaced in time; NaN marks a missing value, map or covariate. ``names``, or a
        table's columns, name the covariates in messages.
        """
        series = MapSeries(x, maps)
        settings = self.hparams
        x = series.x
        values = series.values()
        design, centre, scale, names = _design(covariates, series.present, names)
        values[design.isnan().any(1)] = torch.nan
        design = design.nan_to_num()
        count = int(values.isfinite().any(1).sum())
        enough = values.isfinite().sum(0) > design.shape[1] + 1
        if count < design.shape[1] + _LEAST_FREEDOM or not enough.any():
            raise ValueError(
                f"{len(names)} covariates need {design.shape[1] + _LEAST_FREEDOM} maps with values, not {count}."
            )
        if (unclear := enough & ~determined(values.isfinite(), design)).any():
            enough &= ~unclear
            reason = "the covariates are constant or move together during their records"
            if not enough.any():
                raise ValueError(f"No point can be fitted: {reason}. Drop a covariate.")
            warnings.warn(f"{int(unclear.sum()):,} points are left out: {reason}.", stacklevel=2)
        if not enough.all():
            x = x[enough]
            values = values[:, enough]
        if settings["link"] == "exp":
            if (values <= 0).any():
                raise ValueError(
                    "link='exp' takes the logarithm, but some values are not positive; use 'identity'."
                )
            values.log_()
        tables, memory = fit_maps(
            x,
            values,
            design,
            self._degree(len(x)),
            settings["memory"],
            settings["horizon"],
            progress or (lambda stage: None),
        )
        probes = x[:: max(len(x) // 200, 1)]
        spacing = (x[nearest(x, probes, min(5, len(x)))[:, -1]] - probes).norm(dim=1).median()
        self.to(x.device)
        self._relabel({})
        self._tables = tables | {
            "x": x,
            "centre": centre,
            "scale": scale,
            "range": _RANGE * max(float(spacing), 1e-9),
        }
        self._tables |= {
            "memory": memory.alpha[:-1],
            "memory_std": memory.std[:-1],
            "short_memory": memory.short[:-1],
        }
        self._tables["report"] = {
            "maps": count,
            "points": len(x),
            "missing": series.missing,
            "covariates": names,
            "degree": len(memory.alpha) - 2,
            **{key: self._tables[key].tolist() for key in ("memory", "memory_std", "short_memory")},
        }
        return self

    @property
    def memory(self) -> Tensor:
        """α = 2d for each degree from 0: the errors' spectrum grows like ω^(-α) near frequency 0."""
        return self._table("memory")

    @property
    def memory_std(self) -> Tensor:
        """The standard errors of :attr:`memory`."""
        return self._table("memory_std")

    def coefficients(self, x: Any, *, return_std: bool = False) -> Any:
        """The covariates' coefficient maps ``(p, ...)`` at points ``(..., 3)``, and their standard errors."""
        scale = self._table("scale")[:, None]
        mean, std = self._at(x, self._table("beta")[1:] / scale, self._table("variance")[1:] / scale**2)
        return (mean, std) if return_std else mean

    def interval(self, x: Any, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Pointwise bounds ``(p, ...)`` for the coefficient maps."""
        check_level(level)
        mean, std = self.coefficients(x, return_std=True)
        seen = self.summary()["maps"]
        if "seen" in self._tables:
            seen = self._table("seen")[self._nearest_site(x)].cpu().numpy()
        width = std.new_tensor(stats.t.isf((1 - level) / 2, seen - len(mean) - 1)) * std
        return mean - width, mean + width

    def predict(self, x: Any, covariates: Any = None, *, return_std: bool = False) -> Any:
        """The maps ``(k, ...)`` that the regression gives for covariates ``(k, p)``, and their standard errors.

        Without covariates, the one map ``(...)`` at their means. With ``link="exp"`` these are medians.
        """
        rows = self._rows(covariates)
        sized = rows[:, :, None] * self._table("variance").sqrt()
        variance = _combined(self._table("correlation"), sized)
        mean, std = self._at(x, rows @ self._table("beta"), variance)
        mean, std = self._linked(mean, std)
        mean, std = (mean, std) if covariates is not None else (mean[0], std[0])
        return (mean, std) if return_std else mean

    def predict_each(self, x: Any, covariates: Any, *, return_std: bool = False) -> Any:
        """As :meth:`predict`, but at points ``(n, 3)`` that each have their own covariates ``(n, p)``."""
        rows = self._rows(covariates).T
        beta, std = self._at(x, self._table("beta"), self._table("variance"))
        rows = rows.to(beta.device)
        correlation = self._table("correlation")
        if correlation.ndim > 2:
            correlation = correlation[self._nearest_site(x).flatten()]
        variance = _combined(correlation.to(beta.device), rows * std)
        mean, std = self._linked((rows * beta).sum(0), variance.sqrt())
        return (mean, std) if return_std else mean

    def forecast(self, x: Any, covariates: Any) -> Tensor:
        """The next maps ``(h, ...)`` after the last one fitted, given their covariates ``(h, p)``.

        Adds to the regression the best linear prediction of the errors from their past.
        """
        rows = self._rows(covariates)
        ahead = self._table("forecast")
        if len(rows) > len(ahead):
            raise ValueError(
                f"This fit looks {len(ahead)} steps ahead, not {len(rows)}; refit with horizon={len(rows)}."
            )
        maps = rows @ self._table("beta") + ahead[: len(rows)]
        return self._linked(*self._at(x, maps, torch.zeros_like(maps)))[0]

    def _linked(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        return (mean.exp(), mean.exp() * std) if self.hparams["link"] == "exp" else (mean, std)

    def _degree(self, points: int) -> int:
        degree = self.hparams["degree"]
        known = self.hparams["memory"]
        if degree is None and not isinstance(known, str) and len(known) > 1:
            degree = len(known) - 1
        if degree is None:  # at least two points for each function, and a quarter of the most memory
            return max(min(_DEGREE, int(min(points / 2, _BASIS_ENTRIES / 4 / points) ** 0.5) - 1), 0)
        if points * min((degree + 1) ** 2, points) > _BASIS_ENTRIES:
            raise ValueError(
                f"degree={degree} on {points:,} points needs too much memory; lower it or thin the grid."
            )
        return int(degree)

    def _rows(self, covariates: Any) -> Tensor:
        centre = self._table("centre")
        z = centre[None] if covariates is None else as_float64(covariates, "covariates", centre.device)
        z = (
            z.reshape(-1, max(len(centre), 1))
            if z.ndim < 2 and (len(centre) == 1 or z.numel() == len(centre))
            else z
        )
        if z.ndim != 2 or z.shape[1] != len(centre):
            raise ValueError(
                f"covariates has shape {tuple(z.shape)}; give one row of {len(centre)} for each map."
            )
        return torch.nn.functional.pad((z - centre) / self._table("scale"), (1, 0), value=1.0)

    def _nearest_site(self, x: Any) -> Tensor:
        """``(...)``: the fitted point whose record stands for each of the points ``(..., 3)``."""
        sites = self._table("x")
        x = as_points(x, device=sites.device)
        return nearest(sites, x.reshape(-1, 3), 1).view(x.shape[:-1])

    def _at(self, x: Any, maps: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Maps ``(k, n)`` and their deviations at new points. Away from the data the deviation grows."""
        x = as_points(x)
        sites = self._table("x")
        points = x.reshape(-1, 3).to(sites.device)
        centre = maps.median(1, keepdim=True).values
        covariance = Covariance.single(1.5, self._tables["range"], _NUGGET).to(sites.device)
        nugget = sites.new_full((len(sites),), _NUGGET)
        columns = (maps - centre).T.contiguous()
        means = []
        variances = []
        for part in points.split(65_536):
            near = nearest(sites, part, min(_NEIGHBOURS, len(sites)))
            mean, unexplained, roughness = krige_each(covariance, sites, columns, nugget, part, near)
            means.append(mean.T + centre)
            variances.append(variance[:, near[:, 0]] + unexplained * roughness.T)
        shape = (len(maps), *x.shape[:-1])
        mean = torch.cat(means, 1).reshape(shape).to(x.device)
        return mean, torch.cat(variances, 1).sqrt().reshape(shape).to(x.device)


def _combined(correlation: Tensor, deviations: Tensor) -> Tensor:
    """``(..., n)``: the variance of a sum of terms ``(..., q, n)`` correlated by ``(q, q)`` or ``(n, q, q)``."""
    if correlation.ndim == 2:
        return (correlation @ deviations * deviations).sum(-2)
    return torch.einsum("...in,nij,...jn->...n", deviations, correlation, deviations).clamp(min=0)


def _design(
    covariates: Any, present: Tensor, names: Sequence[str] | None
) -> tuple[Tensor, Tensor, Tensor, list[str]]:
    """The intercept and standardised covariates ``(T, 1 + p)``, their centres and scales, and their names."""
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
    centre, scale = centre_and_scale(used)
    rows = torch.nn.functional.pad((used - centre) / scale, (1, 0), value=1.0)
    check_independent(rows.T @ rows, labels)
    return torch.nn.functional.pad((z - centre) / scale, (1, 0), value=1.0), centre, scale, labels
