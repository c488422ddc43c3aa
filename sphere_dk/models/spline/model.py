"""Triangulated spherical spline smoothing (Gu, Yu, Wang, Lai and Wang, 2025)."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import error_quantiles, leave_one_out_errors, multiplier
from sphere_dk.inference.draws import Chance, Errors, Simulator
from sphere_dk.inference.families.linked import Linked
from sphere_dk.models.smoother import Smoother, effects_report
from sphere_dk.models.spline.bootstrap import wild_bootstrap
from sphere_dk.models.spline.draws import Precision
from sphere_dk.models.spline.estimator import Estimator, Fit, Settings, clipped
from sphere_dk.models.spline.linked import fit_linked
from sphere_dk.models.spline.posterior import SplineMean, SplinePosterior
from sphere_dk.models.spline.refinement import choose_mesh, rule_of_thumb
from sphere_dk.models.spline.region import Region
from sphere_dk.models.spline.smoothness import Prior, typical_strength
from sphere_dk.models.survey import Survey
from sphere_dk.splines.space import SplineSpace

# Rows whose leave-one-out errors calibrate the observation interval: 0.1% error in its level.
_CALIBRATION_ROWS = 50_000
# Barycentric coordinates of the points that stand for a triangle's detail.
_ANCHORS = ((4, 1, 1), (1, 4, 1), (1, 1, 4))


class SplineSmoother(Smoother):
    """A penalised spline on a triangulation, solved in closed form from sums over the data.

    With no arguments it chooses the mesh, the order of the penalty, a strength for each triangle, and the
    tension that keeps it from overshooting in gaps.
    ``y`` may be ``(n, m)``: m maps on the same points share one smoothness and one factorisation.

    Args:
        mesh: None to choose it, a number of triangles, or a :class:`~sphere_dk.Mesh`.
        domain: None for the whole sphere; ``"data"`` for the triangles that cover the data; a GeoJSON
            path or shapely geometry; a gridded mask ``(lon, lat, mask)``; a ``Mesh``, for the area that it
            covers; or, with ``mesh`` a ``Mesh``, a boolean for each of its vertices or triangles. The fit
            does not cross the boundary and is NaN outside.
        degree: Of the polynomials; a list, or ``"cv"`` for 2 to 5, is chosen from by cross-validation.
        smoothness: The number of continuous derivatives.
        strength: ``"auto"``, or one strength for all triangles: ``"gcv"``, ``"reml"``, ``"cv"`` or λ itself.
        loss: ``"squared"``, or ``"huber"`` for data with outliers.
        space: ``"local"`` (the fast C¹ quintic, the default where it exists), ``"full"`` (all of S^r_d)
            or ``"sum"`` (degrees d and d - 1 together).
        energy: The penalty: ``"hessian"``, ``"slope"`` or ``"paper"``, equation (3). By default
            the Hessian in the local space, the slope for C⁰ splines, and otherwise the paper's.
        folds: Of the cross-validation.
        bootstrap: Replicates of the wild bootstrap to keep, for :meth:`replicates` and :meth:`interval`.
        undersmooth: The bootstrap works at the strength divided by this, since it cannot see bias.
            ``"auto"`` chooses it from the data, and corrects the residuals for their leverage. A number
            resamples them as they are; 1 is the paper's Algorithm 1 as printed.
        tolerance_km: How far outside the domain an observation may lie and still count.
        seed: Of the folds and the bootstrap.
        family: The law of the values: ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"negative_binomial"``,
            ``"gamma"``, ``"tweedie"``, ``"fraction"`` or ``"angle"``.

    Examples:
        >>> from sphere_dk.data.simulate import random_points
        >>> x = random_points(500)
        >>> model = SplineSmoother().fit(x, 3 * x[:, 2])
        >>> round(model.predict([0, 0, 1]).item(), 2)
        3.0
    """

    _capacity = 1_000_000

    def __init__(
        self,
        mesh: Mesh | int | None = None,
        domain: Any = None,
        degree: int | str | Sequence[int] = 5,
        smoothness: int = 1,
        strength: str | float = "auto",
        loss: str = "squared",
        *,
        space: str | None = None,
        energy: str | None = None,
        folds: int = 5,
        bootstrap: int = 0,
        undersmooth: float | str = "auto",
        tolerance_km: float | None = None,
        seed: int = 0,
        family: str = "gaussian",
    ) -> None:
        super().__init__(family=family)
        self._settings = Settings(
            degree, smoothness, strength, loss, space, energy, folds, bootstrap, undersmooth, seed
        )
        if loss != "squared" and isinstance(self._family, Linked):
            raise ValueError(f"family={family} has its own loss; drop loss={loss!r}, or use family=gaussian.")
        if bootstrap and family != "gaussian":
            raise ValueError(f"The bootstrap needs family=gaussian, not {family}; drop bootstrap=.")
        self._region = Region(mesh, domain, tolerance_km)
        self._remember(**self._region.arguments, **asdict(self._settings), family=family)
        self._planar = self._region.planar
        self._posterior: SplineMean | None = None
        self._replicates: SplineMean | None = None
        self._precision: Precision | None = None
        self._running: Estimator | None = None

    @property
    def fitted_mesh(self) -> Mesh:
        """The mesh of the fit, cut to the domain."""
        self._check_fitted()
        assert self._posterior is not None
        return self._posterior.pieces.mesh

    def replicates(self, x: Any, covariates: Any = None) -> Tensor:
        """``(..., bootstrap)``: the bootstrap refits at points ``(..., 3)``."""
        return self._bootstrapped(*self._located(x, None, None, covariates))[..., 1:]

    def _bootstrapped(self, x: Tensor, covariates: Any) -> Tensor:
        if (refits := self._replicates) is None:
            raise ValueError("This fit kept no bootstrap replicates; use SplineSmoother(bootstrap=100).")
        return self._in_chunks(lambda points, given: refits(self._region.onto(points), given), x, covariates)[
            0
        ]

    def interval(
        self,
        x: Any,
        level: float = 0.95,
        kind: str = "field",
        *,
        covariates: Any = None,
        weights: Any = None,
        time: Any = None,
        height: Any = None,
        exposure: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds: for the ``"field"`` or a new ``"observation"``, as for every model.

        With ``bootstrap``, ``kind`` may also be ``"bootstrap"`` or ``"percentile"``: equations (8) and (9).
        """
        if kind not in ("bootstrap", "percentile"):
            return super().interval(
                x,
                level,
                kind,
                covariates=covariates,
                weights=weights,
                time=time,
                height=height,
                exposure=exposure,
            )
        width = multiplier(level)
        fits = self._bootstrapped(*self._located(x, time, height, covariates))
        mean = fits[..., 0]
        draws = fits[..., 1:]
        if kind == "bootstrap":
            spread = width * draws.std(-1, correction=0)
            return mean - spread, mean + spread
        tail = (1 - level) / 2
        if self._settings.undersmooth == "auto":  # the k-th of B draws leaves k / (B + 1) below it on average
            count = draws.shape[-1]
            tail = max((count + 1) * tail - 1, 0) / (count - 1)
        return draws.quantile(tail, -1), draws.quantile(1 - tail, -1)

    def _admit(self, batch: Batch) -> Batch:
        return self._region.admit(batch)

    def _new_survey(self, again: Callable[[], Iterable[Batch]]) -> Survey:
        """On a given mesh the sums are taken in the first pass, so the data need not be read twice."""
        if self._running:  # the spaces of a given mesh serve every fit
            self._running.reset(self.device)
        elif self._region.fixed is not None and not isinstance(self._family, Linked):
            self._running = Estimator(self._region.fixed, self._settings, self.device)
        return Survey(self._capacity, again, summed_by=self._running.add if self._running else None)

    def _has_large_kernels(self, survey: Survey) -> bool:
        return self._settings.kind != "local" and super()._has_large_kernels(survey)

    def _fit(self, survey: Survey) -> dict[str, Any]:
        settings = self._settings
        if isinstance(self._family, Linked):
            fit, self._family = fit_linked(self._family, survey, self._region, settings)
            self._posterior = fit.posterior
            self._precision = fit.precision()
            return _described(fit)
        estimator = self._running
        if settings.bootstrap and survey.sample.y.shape[1] > 1:
            raise ValueError("The bootstrap takes one map at a time; pass one column of y.")
        prior = robust_fit = None
        if estimator is None:
            mesh, prior, robust_fit = self._choose_mesh(survey)
            estimator = Estimator(mesh, settings, self.device)
            if robust_fit is None:
                estimator.add(survey.batches())
        survey.progress(f"solving on {len(estimator.mesh):,} triangles")
        seen = survey.sample.sample(_CALIBRATION_ROWS)
        if settings.loss == "squared":
            fit = estimator.fit(prior, processes=survey.team, sample=seen, errors=not survey.means_only)
        else:
            robust_fit = (
                robust_fit or estimator.fit_huber(survey.batches, None, processes=survey.team).posterior
            )
            fit = estimator.fit_huber(
                survey.batches, robust_fit, prior, reject=True, processes=survey.team, sample=seen
            )

        if survey.means_only:
            self._posterior = SplineMean.of(fit.solution, **fit.tables)
            return {}
        survey.progress("estimating errors")
        self._posterior = fit.posterior
        self._precision = fit.precision()
        self._replicates = None
        fitted = fit.posterior(seen.x, seen.covariates, errors=True)
        self._quantiles = error_quantiles(leave_one_out_errors(seen, *fitted))
        report = _described(fit)
        if settings.bootstrap:
            batches = survey.batches()
            if settings.loss == "huber":
                batches = (clipped(batch, fit.posterior, reject=True) for batch in batches)
            self._replicates, report["undersmooth"] = wild_bootstrap(
                fit.solution,
                fit.posterior,
                batches,
                settings.bootstrap,
                settings.undersmooth,
                settings.seed,
                survey.team,
            )
        return report

    def _choose_mesh(self, survey: Survey) -> tuple[Mesh, Prior | None, SplinePosterior | None]:
        region = self._region
        settings = self._settings
        x = survey.sample.x
        if region.given is not None or settings.kind != "local":
            size = region.triangles or rule_of_thumb(survey.count, max(settings.degrees))
            return region.mesh(x, size), None, None
        return choose_mesh(
            survey.sample,
            survey.count,
            region.triangles,
            lambda mesh: region.restrict(mesh, x),
            settings.loss == "huber",
            survey.progress,
        )

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        assert self._posterior is not None
        return self._posterior(self._region.onto(x), covariates, errors)

    def _check_draws(self) -> None:
        super()._check_draws()
        if self._precision is None:
            raise ValueError(
                "This spline was saved by release 0.1, without what draws and the errors of averages need; refit it."
            )

    def _simulator(self, x: Tensor, covariates: Tensor) -> Simulator:
        assert isinstance(self._posterior, SplinePosterior) and self._precision is not None
        settings = self._settings
        space = SplineSpace(self.fitted_mesh, self._report["degree"], settings.smoothness, settings.kind)
        simulate = self._precision.simulator(space.to(x.device), self._posterior)

        def in_domain(chance: Chance) -> Errors:
            errors = simulate(chance)
            return lambda points, given: errors(self._region.onto(points), given)

        return in_domain

    def _own_mesh(self) -> Mesh | None:
        mesh = self.fitted_mesh
        return (
            mesh if mesh.planar or mesh.tiles is not None or mesh.areas.sum() < 4 * math.pi - 1e-6 else None
        )

    def _anchors(self) -> Tensor:
        corners = self.fitted_mesh.corners
        points = (corners.new_tensor(_ANCHORS) / 6 @ corners).flatten(0, 1)
        return points if self._planar else torch.nn.functional.normalize(points, dim=1)

    def _state(self) -> dict[str, Any]:
        parts = {"posterior": self._posterior, "replicates": self._replicates, "precision": self._precision}
        return {name: part.state() for name, part in parts.items() if part is not None}

    def _restore(self, state: dict[str, Any]) -> None:
        self._posterior = SplinePosterior.from_state(state["posterior"])
        self._replicates = SplineMean.from_state(state["replicates"]) if "replicates" in state else None
        self._precision = Precision(**state["precision"]) if "precision" in state else None


def _described(fit: Fit) -> dict[str, Any]:
    """What was chosen, and the covariates' effects in the data's units."""
    solution = fit.solution
    prior = fit.prior
    space = fit.solution.problem.space
    report: dict[str, Any] = {
        "triangles": len(space.mesh),
        "degree": space.pieces.polynomials.degrees[0],
        "dimension": space.dimension,
        "freedom": solution.freedom,
        "strength": typical_strength(prior.strengths, solution.problem.sums) if prior else solution.strength,
    }
    if prior:
        report["order"] = prior.order
        report["tension"] = fit.tension
    return report | effects_report(
        solution.slopes, solution.slope_covariance, solution.noise, fit.posterior.scale
    )
