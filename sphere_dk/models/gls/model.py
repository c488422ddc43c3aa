"""Regression of a series of maps on covariates, under long memory (Ovalle-Muñoz and Ruiz-Medina)."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import torch
from scipy import stats
from torch import Tensor

from sphere_dk._rules import require
from sphere_dk.geometry.points import as_float64, as_points
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.calibration import check_level
from sphere_dk.inference.maps import MapSeries
from sphere_dk.models.gls.bands import simultaneous_tail
from sphere_dk.models.gls.design import LEAST_FREEDOM, Design, checked_covariates
from sphere_dk.models.gls.gaps import determined
from sphere_dk.models.gls.regression import fit_maps
from sphere_dk.models.series import Progress, SeriesModel
from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import krige_each

# Degrees chosen unasked, and at most; the spatial basis may hold this many numbers, 1.6 GB.
_DEGREE = 30
MAX_DEGREE = 100
_BASIS_ENTRIES = 200_000_000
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
        period: The length in maps of a seasonal cycle to fit, such as 12, or 365.25.
        trend: Whether to fit a straight line in time; see :meth:`trend`.
        lags: How many earlier values of each covariate a map responds to; see :meth:`response`.
    """

    def __init__(
        self,
        degree: int | None = None,
        memory: str | float | Sequence[float] = "reml",
        link: str = "identity",
        *,
        horizon: int = 24,
        period: float | None = None,
        trend: bool = False,
        lags: int = 0,
    ) -> None:
        super().__init__()
        known = None if isinstance(memory, str) else as_float64(memory, "memory").flatten().tolist()
        self._remember(degree=degree, memory=memory if known is None else known, link=link, horizon=horizon)
        self._remember(period=period, trend=trend, lags=lags)
        period, trend, lags = (self.hparams[key] for key in ("period", "trend", "lags"))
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
            "period": (
                period is None or (isinstance(period, int | float) and 2 <= period < math.inf),
                "None or a number of maps, 2 or more",
            ),
            "trend": (isinstance(trend, bool), "True or False"),
            "lags": (type(lags) is int and 0 <= lags <= 1000, "a whole number from 0 to 1,000"),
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
        table's columns, name the covariates in messages. The first ``lags`` maps are left out, since
        their covariates' past is unknown: to keep them, start the series with empty maps.
        """
        series = MapSeries(x, maps)
        settings = self.hparams
        x = series.x
        values = series.values()
        z, centre, scale, names = checked_covariates(covariates, series.present, names)
        if settings["lags"] and not names:
            raise ValueError(f"lags={settings['lags']} needs covariates; give some, or drop lags.")
        terms = Design(centre, scale, len(z), settings["period"], settings["trend"], settings["lags"])
        design = terms.fitted(z)
        width = design.shape[1]
        values[design.isnan().any(1)] = torch.nan
        design = design.nan_to_num()
        present = values.isfinite().any(1)
        count = int(present.sum())
        enough = values.isfinite().sum(0) > width + 1
        if count < width + LEAST_FREEDOM or not enough.any():
            raise ValueError(
                f"{width} coefficients need {width + LEAST_FREEDOM} maps with values, not {count}; "
                "give more maps, or fit fewer terms."
            )
        terms.check(design[present], names)
        if (unclear := enough & ~determined(values.isfinite(), design)).any():
            enough &= ~unclear
            reason = "the covariates are constant or move together during their records"
            reason += ", or these miss a season" if terms.period else ""
            if not enough.any():
                raise ValueError(f"No point can be fitted: {reason}. Drop a term.")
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
            terms,
            self._degree(len(x)),
            settings["memory"],
            settings["horizon"],
            progress or (lambda stage: None),
        )
        probes = x[:: max(len(x) // 200, 1)]
        spacing = (x[nearest(x, probes, min(5, len(x)))[:, -1]] - probes).norm(dim=1).median()
        self.to(x.device)
        self._relabel({})
        comparison = {
            key: tables.pop(key)[terms.covariate_columns].tolist() for key in ("agreement", "departure")
        }
        self._tables = tables | {
            "length": len(z),
            "history": z[len(z) - terms.lags :].clone(),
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
            **{key: settings[key] for key in ("period", "trend", "lags")},
            "least_squares": comparison,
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
        """The covariates' coefficient maps ``(p, ...)`` at points ``(..., 3)``, and their standard errors.

        With ``lags`` each is the sum of its :meth:`response`: the effect of a change that lasts.
        """
        mean, std = self._maps(x, self._terms().covariate_columns, self._table("scale")[:, None])
        return (mean, std) if return_std else mean

    def response(self, x: Any, *, return_std: bool = False) -> Any:
        """``(p, lags + 1, ...)``: the effect of a unit of each covariate 0, 1, ... maps later, and its errors."""
        terms = self._terms()
        beta = self._table("beta")
        responses = terms.responses(len(beta))
        variance = responses.abs() @ self._table("variance")
        if terms.lags:
            variance[:, 0] = self._table("immediate_variance")
        scale = terms.scale[:, None, None]
        parts = self._at(x, (responses @ beta / scale).flatten(0, 1), (variance / scale**2).flatten(0, 1))
        mean, std = (part.unflatten(0, responses.shape[:2]) for part in parts)
        return (mean, std) if return_std else mean

    def trend(self, x: Any, *, return_std: bool = False) -> Any:
        """The change from one map to the next ``(...)`` at points ``(..., 3)``, and its standard error."""
        terms = self._terms()
        if not terms.trend:
            raise ValueError("This model has no trend; fit FunctionalGLS(trend=True).")
        mean, std = self._maps(x, terms.trend_columns, terms.length)
        return (mean[0], std[0]) if return_std else mean[0]

    def interval(self, x: Any, level: float = 0.95, *, kind: str = "pointwise") -> tuple[Tensor, Tensor]:
        """Bounds ``(p, ...)`` for :meth:`coefficients`.

        ``kind="simultaneous"`` gives each covariate a band that holds at all the fitted points at once.
        """
        mean, std = self.coefficients(x, return_std=True)
        width = self._quantiles(x, level, kind)[: len(mean)].to(std) * std
        return mean - width, mean + width

    def trend_interval(
        self, x: Any, level: float = 0.95, *, kind: str = "pointwise"
    ) -> tuple[Tensor, Tensor]:
        """Bounds ``(...)`` for :meth:`trend`, of either kind of :meth:`interval`."""
        mean, std = self.trend(x, return_std=True)
        width = self._quantiles(x, level, kind)[-1].to(std) * std
        return mean - width, mean + width

    def predict(self, x: Any, covariates: Any = None, *, return_std: bool = False, time: Any = None) -> Any:
        """The maps ``(k, ...)`` that the regression gives for covariates ``(k, p)``, and their standard errors.

        With ``lags`` the covariates are taken to have stayed at these values; by default at their means.
        ``time`` is the position in the series, from 0, of each map or of all: by default they show the
        middle of the trend and the average of the cycle. Without covariates or a list of times there is
        one map ``(...)``. With ``link="exp"`` these are medians.
        """
        rows = self._rows(covariates, time)
        sized = rows[:, :, None] * self._table("variance").sqrt()
        variance = _combined(self._table("correlation"), sized)
        mean, std = self._at(x, rows @ self._table("beta"), variance)
        mean, std = self._linked(mean, std)
        if covariates is None and (time is None or as_float64(time, "time").ndim == 0):
            mean, std = mean[0], std[0]
        return (mean, std) if return_std else mean

    def predict_each(self, x: Any, covariates: Any, *, return_std: bool = False, time: Any = None) -> Any:
        """As :meth:`predict`, but at points ``(n, 3)`` that each have their own covariates ``(n, p)``."""
        rows = self._rows(covariates, time).T
        beta, std = self._at(x, self._table("beta"), self._table("variance"))
        rows = rows.to(beta.device)
        correlation = self._table("correlation")
        if correlation.ndim > 2:
            correlation = correlation[self._nearest_site(x).flatten()]
        variance = _combined(correlation.to(beta.device), rows * std)
        mean, std = self._linked((rows * beta).sum(0), variance.sqrt())
        return (mean, std) if return_std else mean

    def forecast(self, x: Any, covariates: Any = None, *, steps: int | None = None) -> Tensor:
        """The next maps ``(h, ...)`` after the last one fitted, given their covariates ``(h, p)``.

        Adds to the regression the best linear prediction of the errors from their past. Without covariates
        they stay at their means for ``steps`` maps, by default one.
        """
        terms = self._terms()
        z = self._covariates(covariates)
        if steps is not None:
            whole = isinstance(steps, Integral) and 1 <= steps < 2**31
            require({"steps": steps}, steps=(whole, "a whole number, 1 or more"))
            if covariates is not None and len(z) != steps:
                raise ValueError(
                    f"steps={steps}, but covariates has {len(z)} rows; give only the covariates."
                )
            z = z.expand(int(steps), -1)
        ahead = self._table("forecast")
        if len(z) > len(ahead):
            raise ValueError(
                f"This fit looks {len(ahead)} steps ahead, not {len(z)}; refit with horizon={len(z)}."
            )
        history = self._table("history") if terms.lags else z[:0]
        if history.isnan().any():
            raise ValueError(
                f"A forecast needs the last {terms.lags} maps' covariates, and some were missing; refit with them."
            )
        rows = terms.following(history, z, terms.length)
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

    def _terms(self) -> Design:
        settings = (self.hparams[key] for key in ("period", "trend", "lags"))
        return Design(self._table("centre"), self._table("scale"), self._tables.get("length", 0), *settings)

    def _maps(self, x: Any, columns: list[int], unit: Tensor | int) -> tuple[Tensor, Tensor]:
        return self._at(x, self._table("beta")[columns] / unit, self._table("variance")[columns] / unit**2)

    def _quantiles(self, x: Any, level: float, kind: str) -> Tensor:
        """``(p + trend, ...)``: the half-widths of intervals, in standard errors."""
        check_level(level)
        require({"kind": kind}, kind=(kind in ("pointwise", "simultaneous"), "'pointwise' or 'simultaneous'"))
        site = self._nearest_site(x)
        if "freedom" in self._tables:
            freedom = self._table("freedom")[:, site]
        elif kind == "pointwise":  # format 1 takes the memory as known
            count = len(self._table("centre"))
            seen = self._table("seen")[site] if "seen" in self._tables else self.summary()["maps"] + 0 * site
            freedom = (seen - count - 1).expand(count, *site.shape)
        else:
            raise ValueError("This model was saved without simultaneous bands; fit it again.")
        tail: Any = (1 - level) / 2
        if kind == "simultaneous":
            tail = simultaneous_tail(self._table("extremes"), level).view(-1, *[1] * site.ndim).cpu().numpy()
        return torch.as_tensor(stats.t.isf(tail, freedom.cpu().numpy()), device=freedom.device)

    def _rows(self, covariates: Any, time: Any) -> Tensor:
        terms = self._terms()
        z = self._covariates(covariates)
        if time is None:
            return terms.held(z)
        if not (terms.trend or terms.period):
            raise ValueError("time has no effect without a trend or a period; drop it.")
        time = as_float64(time, "time", z.device).flatten()
        if not time.isfinite().all() or (1 not in (len(z), len(time)) and len(z) != len(time)):
            raise ValueError(f"time must be one finite position, or one for each of the {len(z)} maps.")
        count = len(z) if len(time) == 1 else len(time)
        return terms.held(z.expand(count, -1), time.expand(count))

    def _covariates(self, covariates: Any) -> Tensor:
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
        return z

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
