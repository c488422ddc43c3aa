"""Simultaneous confidence corridors for the mean of a series of maps (Hu and Li)."""

import warnings
from dataclasses import asdict, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.points import as_float64, as_points, shuffle_keys
from sphere_dk.inference.calibration import check_level
from sphere_dk.inference.maps import MapSeries
from sphere_dk.models.corridor.maxima import Error, Maxima, false_discovery, scaled
from sphere_dk.models.corridor.mean import MapSmoother, batch_means, mesh_for_mean
from sphere_dk.models.corridor.spectra import Spectra, transforms
from sphere_dk.models.series import Progress, SeriesModel
from sphere_dk.models.spline.region import Region
from sphere_dk.nn.spline import SplineBasis

# Fewer maps say too little of their dependence.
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
    """The mean of a series of maps, stationary but for a straight trend, with bounds that hold at all points at once.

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
        fields = anomalies @ transforms(series.present.nonzero()[:, 0].to(anomalies)) / series.count**0.5
        spectra, doubt = Spectra.of(
            points[:_POINTS], _evaluate(basis, fields, points[:_POINTS]), series.count
        )
        if doubt:
            warnings.warn(
                f"The maps show {doubt}, so the corridor may be too narrow. Use a shorter period "
                "or remove a seasonal cycle, or model it with FunctionalGLS.",
                stacklevel=2,
            )
        paper = settings["method"] == "paper"
        if paper:
            fields = anomalies @ batch_means(series.count, anomalies) / series.count**0.5
        at_points = _evaluate(basis, fields, points)
        if not paper:
            at_points = _error(spectra, points, at_points).fields
        maxima = Maxima.of(at_points, settings["method"], settings["seed"])
        self.to(mean.x.device)
        self._basis = basis
        self._tables = {
            "centre": float(centre),
            "values": torch.cat([values, fields], 1),
            "inner": at_points.T @ at_points / len(points),
            "draws": maxima.draws,
            "freedom": maxima.freedom,
            "spectra": None if paper else asdict(spectra),
            "report": {"maps": series.count, "points": len(mean), "missing": series.missing}
            | mean.tally
            | {
                "triangles": len(mesh),
                "fields": fields.shape[1],
                "quantile95": maxima.quantile(0.95),
                "warning": doubt,
            },
        }
        return self

    def predict(self, x: Any, covariates: None = None, *, return_std: bool = False) -> Any:
        """The mean at points ``(..., 3)``, NaN outside the domain; with ``return_std`` also its standard error."""
        if not return_std:
            return self._splines(x, 1)[1][..., 0] + self._tables["centre"]
        mean, error = self._at(x)
        return mean, error.std

    def interval(self, x: Any, level: float = 0.95, kind: str = "simultaneous") -> tuple[Tensor, Tensor]:
        """Bounds that hold wherever there is data, all at once (4.19), or with ``kind="pointwise"`` one by one."""
        if kind not in ("simultaneous", "pointwise"):
            raise ValueError(f"kind must be 'simultaneous' or 'pointwise', not {kind!r}.")
        check_level(level)
        mean, error = self._at(x)
        width = error.half_width(self._maxima.tail(level) if kind == "simultaneous" else (1 - level) / 2)
        return mean - width, mean + width

    def test(
        self, x: Any, against: Any = 0.0, level: float = 0.95, *, control: str = "simultaneous"
    ) -> CorridorTest:
        """Where among the points ``x`` the mean differs from a number, a map's values there, or another mean.

        Another ``MeanCorridor`` must come from an independent series, such as a separate period. For
        series paired in time, fit their differences.

        With ``control="simultaneous"``, the chance of any false finding is ``1 - level``. With ``"fdr"``, that is
        the expected share of false ones among the points found, which is what the bounds then hold to.
        """
        check_level(level)
        if control not in ("simultaneous", "fdr"):
            raise ValueError(f"control must be 'simultaneous' or 'fdr', not {control!r}.")
        mean, error = self._at(x)
        two = isinstance(against, MeanCorridor)
        if two:
            if against.hparams["method"] != self.hparams["method"]:
                raise ValueError("The two corridors use different methods; fit both with the same one.")
            against, other = against._at(x)
            error = error.minus(other)
        against = as_float64(against, "against", mean.device)
        if against.ndim and against.shape != mean.shape:
            raise ValueError(
                f"against has shape {tuple(against.shape)}; give one number, or {tuple(mean.shape)}."
            )
        difference = mean - against
        known = difference.isfinite()
        if not known.any():
            raise ValueError(
                "None of the points lies where both sides have a value; check x against the domain."
            )
        tails = error.tails(difference)[known]
        if control == "fdr":
            tail, p_value = false_discovery(tails, 1 - level)
        else:
            settings = (self.hparams["method"], self.hparams["seed"])
            maxima = Maxima.of(error.fields[known], *settings) if two else self._maxima
            tail, p_value = maxima.tail(level), maxima.p_value(float(tails.min()))
        width = error.half_width(tail)
        return CorridorTest(
            difference, error.std, difference - width, difference + width, difference.abs() > width, p_value
        )

    def components(self, x: Any) -> tuple[Tensor, Tensor]:
        """The long-run covariance's eigenvalues ``(K,)`` and eigenfunctions ``(..., K)``, largest first (4.17).

        The eigenfunctions have mean square 1 over the data's points.
        """
        fields = self._at(x)[1].fields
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

    def _at(self, x: Any) -> tuple[Tensor, Error]:
        """The mean ``(...)`` and its error."""
        points, values = self._splines(x)
        mean = self._tables["centre"] + values[..., 0]
        if not (stored := self._tables.get("spectra")):  # the paper's method, or a fit of release 0.1
            return mean, Error(values[..., 1:], self._tables["freedom"])
        parts: Any = {key: part.to(mean) if torch.is_tensor(part) else part for key, part in stored.items()}
        spectra = Spectra(**parts)
        return mean, _error(spectra, points, values[..., 1:])

    def _splines(self, x: Any, count: int | None = None) -> tuple[Tensor, Tensor]:
        """The points ``(n, d)`` on the mesh, and there the first of the stored splines ``(..., count)``."""
        values = self._table("values")[:, :count]
        assert self._basis is not None
        x = as_points(x, planar=self._region.planar)
        points = self._region.onto(x.reshape(-1, x.shape[-1]))
        values = _evaluate(self._basis, values, points.to(self.device)).to(x.device)
        return points, values.view(*x.shape[:-1], values.shape[1])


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


def _error(spectra: Spectra, x: Tensor, fields: Tensor) -> Error:
    """From the cosine transforms ``(..., K)`` at the points ``(n, d)``."""
    variance, freedom, white = spectra(x, fields.reshape(-1, fields.shape[-1]))
    return Error(scaled(white, variance).view(fields.shape), freedom.view(fields.shape[:-1]))
