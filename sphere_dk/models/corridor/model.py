"""Simultaneous confidence corridors for the mean of a series of maps (Hu and Li)."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.points import as_float64, as_points, shuffle_keys
from sphere_dk.inference.calibration import check_level
from sphere_dk.inference.maps import MapSeries
from sphere_dk.models.corridor.long_run import batch_means, cosine_estimate
from sphere_dk.models.corridor.mean import MapSmoother, Maxima, mesh_for_mean
from sphere_dk.models.series import Progress, SeriesModel
from sphere_dk.models.spline.region import Region
from sphere_dk.nn.spline import SplineBasis

# Fewer maps leave under four degrees of freedom for the long-run variance.
MIN_MAPS = 10
# Points at which the dependence in time is studied, and at which maxima are taken: several for each
# function of the largest mesh, since the rim of a domain varies on its own.
_POINTS = 1000
_MAXIMA_POINTS = 60_000


class CorridorTest(NamedTuple):
    """A mean minus what it was tested against, at each point, and the p-value of "zero everywhere"."""

    difference: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    significant: Tensor
    p_value: float


class MeanCorridor(SeriesModel):
    """The mean of a stationary series of maps, with bounds that hold at all points at once.

    Args:
        mesh: None to choose it by cross-validation of the mean, a number of triangles, or a ``Mesh``.
        domain: As for :class:`~sphere_dk.SplineSmoother`.
        method: ``"cosine"``, which covers under strong serial dependence too, or ``"paper"``: batch
            means and Gaussian simulation as in §4 of Hu and Li.
        period: The length in maps of a seasonal cycle to remove, such as 12.
        planar: Points are ``(n, 2)`` in the plane; implied by a planar mesh.
        seed: Of the folds and the simulation.
    """

    def __init__(
        self,
        mesh: Mesh | int | None = None,
        domain: Any = None,
        method: str = "cosine",
        period: int | None = None,
        *,
        planar: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if method not in ("cosine", "paper"):
            raise ValueError(f"method must be 'cosine' or 'paper', not {method!r}.")
        self._region = Region(mesh, domain, None, planar)
        place = {name: self._region.arguments[name] for name in ("mesh", "domain")}
        self._remember(**place, method=method, period=period, planar=planar, seed=seed)
        if period is not None and not (isinstance(self.hparams["period"], int) and period >= 1):
            raise ValueError(f"period must be a whole number of maps, such as 12, not {period!r}.")
        self._basis: SplineBasis | None = None

    def fit(self, x: Any, maps: Any, *, progress: Progress | None = None) -> Self:
        """Fit to ``maps`` ``(T, n)``, equally spaced in time and NaN where missing, at points ``(n, 3)``.

        ``maps`` may be any array that slices by rows, such as a variable in a file: it is read in chunks.
        """
        progress = progress or (lambda stage: None)
        region = self._region
        settings = self.hparams
        series = MapSeries(x, maps, settings["period"], region.planar)
        least = max(MIN_MAPS, 3 * series.period)
        if series.count < least:
            raise ValueError(f"A corridor needs at least {least} maps with values, but has {series.count}.")
        mean = region.admit(series.mean_map())
        mean.check_enough(mean.tally["outside"])
        series.keep(mean.covariates[:, 0].long())
        mean = replace(mean, covariates=mean.covariates[:, :0])
        centre = series.mean.median()

        if region.given is not None or region.triangles:
            mesh = region.mesh(mean.x, region.triangles or 0)
        else:
            mesh = mesh_for_mean(mean, lambda size: region.mesh(mean.x, size), settings["seed"], progress)
        progress(f"smoothing {series.count:,} maps on {len(mesh):,} triangles")
        basis = self._basis if self._basis and self._basis.space.mesh is mesh else SplineBasis(mesh)
        basis = basis.to(mean.x.device)
        smooth = MapSmoother(basis, mean)
        values = smooth([series.mean[None] - centre])
        anomalies = smooth(series.influence())

        progress("estimating the long-run covariance")
        points = mean.x[shuffle_keys(mean.x).argsort()[:_MAXIMA_POINTS]]
        sampled = _evaluate(basis, anomalies, points[:_POINTS]).T
        estimate = cosine_estimate(sampled)
        if estimate.doubt:
            warnings.warn(
                f"The maps show {estimate.doubt}, so the corridor may be too narrow. Use a shorter period "
                "or remove a seasonal cycle, or model it with FunctionalGLS.",
                stacklevel=2,
            )
        weights = batch_means(sampled) if settings["method"] == "paper" else estimate.weights
        fields = anomalies @ weights / series.count**0.5
        at_points = _evaluate(basis, fields, points)
        maxima = Maxima.of(at_points, settings["method"], settings["seed"])
        self.to(mean.x.device)
        self._basis = basis
        self._tables = {
            "centre": float(centre),
            "values": torch.cat([values, fields], 1),
            "inner": at_points.T @ at_points / len(points),
            "draws": maxima.draws,
            "freedom": maxima.freedom,
            "report": {"maps": series.count, "points": len(mean), "missing": series.missing}
            | mean.tally
            | {
                "triangles": len(mesh),
                "fields": fields.shape[1],
                "quantile95": maxima.quantile(0.95),
                "warning": estimate.doubt,
            },
        }
        return self

    def predict(self, x: Any, covariates: None = None, *, return_std: bool = False) -> Any:
        """The mean at points ``(..., 3)``, NaN outside the domain; with ``return_std`` also its standard error."""
        mean, fields = self._at(x)
        return (mean, _spread(fields)) if return_std else mean

    def interval(self, x: Any, level: float = 0.95, kind: str = "simultaneous") -> tuple[Tensor, Tensor]:
        """Bounds that hold wherever there is data, all at once (4.19), or with ``kind="pointwise"`` one by one."""
        if kind not in ("simultaneous", "pointwise"):
            raise ValueError(f"kind must be 'simultaneous' or 'pointwise', not {kind!r}.")
        check_level(level)
        mean, std = self.predict(x, return_std=True)
        width = self._maxima.quantile(level, kind == "simultaneous") * std
        return mean - width, mean + width

    def test(self, x: Any, against: Any = 0.0, level: float = 0.95) -> CorridorTest:
        """Where among the points ``x`` the mean differs from a number, a map's values there, or another mean.

        Another ``MeanCorridor`` must come from an independent series, such as a separate period. For
        series paired in time, fit their differences.
        """
        check_level(level)
        mean, fields = self._at(x)
        maxima = self._maxima
        if isinstance(against, MeanCorridor):
            if against.hparams["method"] != self.hparams["method"]:
                raise ValueError("The two corridors use different methods; fit both with the same one.")
            against, others = against._at(x)
            fields = _of_difference(fields, others, self.hparams["method"])
            known = fields[fields.isfinite().all(-1)].reshape(-1, fields.shape[-1])
            maxima = Maxima.of(known, self.hparams["method"], self.hparams["seed"]) if len(known) else maxima
        against = as_float64(against, "against", mean.device)
        if against.ndim and against.shape != mean.shape:
            raise ValueError(
                f"against has shape {tuple(against.shape)}; give one number, or {tuple(mean.shape)}."
            )
        difference = mean - against
        std = _spread(fields)
        if not difference.isfinite().any():
            raise ValueError(
                "None of the points lies where both sides have a value; check x against the domain."
            )
        width = maxima.quantile(level) * std
        largest = float((difference / std).abs().nan_to_num(0).max())
        return CorridorTest(
            difference,
            std,
            difference - width,
            difference + width,
            difference.abs() > width,
            maxima.p_value(largest),
        )

    def components(self, x: Any) -> tuple[Tensor, Tensor]:
        """The long-run covariance's eigenvalues ``(K,)`` and eigenfunctions ``(..., K)``, largest first (4.17).

        The eigenfunctions have mean square 1 over the data's points.
        """
        fields = self._at(x)[1]
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(self._tables["inner"].to(fields)))
        count = int((values > 1e-12 * values[0]).sum())
        scale = self._tables["report"]["maps"] / len(values)
        return values[:count] * scale, fields @ vectors[:, :count] / values[:count].sqrt()

    @property
    def fitted_mesh(self) -> Mesh:
        """The mesh of the fit, cut to the domain."""
        self.summary()  # refuses before a fit
        assert self._basis is not None
        return self._basis.space.mesh

    def get_extra_state(self) -> dict[str, Any]:
        return self._tables | ({"mesh": self._basis.space.mesh.state()} if self._basis else {})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._tables = {key: value for key, value in state.items() if key != "mesh"}
        self._basis = SplineBasis(Mesh.from_state(state["mesh"])).to(self.device) if state else None

    @property
    def _maxima(self) -> Maxima:
        return Maxima(self._tables["draws"], self._tables["freedom"])

    def _at(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean ``(...)`` and the fields ``(..., ν)`` whose mean square is its variance."""
        values = self._table("values")
        assert self._basis is not None
        x = as_points(x, planar=self._region.planar)
        points = self._region.onto(x.reshape(-1, x.shape[-1])).to(self.device)
        values = _evaluate(self._basis, values, points).to(x.device)
        values = values.view(*x.shape[:-1], values.shape[1])
        return self._tables["centre"] + values[..., 0], values[..., 1:]


def _evaluate(basis: SplineBasis, values: Tensor, x: Tensor) -> Tensor:
    """``(n, m)``: the splines ``(num_basis, m)`` at the points, NaN off the mesh."""
    parts = []
    for part in x.split(20_000):
        columns, weights = basis.local(part)
        if weights.requires_grad:  # embedding_bag has no second derivative
            total = (weights[:, None] @ values[columns])[:, 0]
        else:
            total = torch.nn.functional.embedding_bag(columns, values, per_sample_weights=weights, mode="sum")
        parts.append(total.masked_fill((weights == 0).all(1, keepdim=True), torch.nan))
    return torch.cat(parts)


def _spread(fields: Tensor) -> Tensor:
    return fields.square().mean(-1).sqrt()


def _of_difference(first: Tensor, second: Tensor, method: str) -> Tensor:
    """Fields for the difference of two independent means."""
    if method == "paper":  # only their covariance counts
        total = first.shape[-1] + second.shape[-1]
        return torch.cat([part * (total / part.shape[-1]) ** 0.5 for part in (first, second)], -1)
    count = min(first.shape[-1], second.shape[-1])
    return first[..., :count] - second[..., :count]
