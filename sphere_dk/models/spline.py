"""Triangulated spherical spline smoothing (Gu, Yu, Wang, Lai and Wang, 2025)."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

from torch import Tensor

from sphere_dk.geometry.mesh import Mesh, check_triangle_count
from sphere_dk.inference import smoothness as tuning
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.noise import error_quantiles
from sphere_dk.inference.penalised import Problem, Solution
from sphere_dk.inference.posterior import SplinePosterior
from sphere_dk.inference.refinement import choose_mesh
from sphere_dk.inference.sums import Accumulator
from sphere_dk.models.smoother import Smoother, Survey
from sphere_dk.splines.space import SplineSpace

# Rows whose leave-one-out errors calibrate the observation interval: 0.1% error in its level.
_CALIBRATION_ROWS = 50_000


class SplineSmoother(Smoother):
    """A penalised spline on a triangulation, solved in closed form."""

    _capacity = 1_000_000

    def __init__(
        self,
        mesh: Mesh | int | None = None,
        domain: Any = None,
        degree: int = 5,
        smoothness: int = 1,
        strength: str | float = "auto",
        loss: str = "squared",
        seed: int = 0,
    ) -> None:
        super().__init__()
        if isinstance(mesh, dict):
            mesh = Mesh.from_state(mesh)
        if mesh is not None and not isinstance(mesh, Mesh):
            check_triangle_count(mesh)
        if strength != "auto" and not (isinstance(strength, Real) and 0 < strength < math.inf):
            raise ValueError(f"strength must be 'auto' or a positive number, not {strength!r}.")
        if (domain, degree, smoothness, loss) != (None, 5, 1, "squared"):
            raise ValueError("Only the C¹ quintic with squared loss on the whole sphere is available.")
        self._remember(
            mesh=mesh,
            domain=domain,
            degree=degree,
            smoothness=smoothness,
            strength=strength,
            loss=loss,
            seed=seed,
        )
        self._mesh, self._strength = mesh, strength
        self._planar = isinstance(mesh, Mesh) and mesh.planar
        self.posterior: SplinePosterior | None = None
        self._running: tuple[SplineSpace, Accumulator] | None = None

    def _start(self, again: Callable[[], Iterable[Batch]]) -> Survey:
        self._running = self._begin(self._mesh) if isinstance(self._mesh, Mesh) else None
        return super()._start(again)

    def _begin(self, mesh: Mesh) -> tuple[SplineSpace, Accumulator]:
        space = SplineSpace(mesh).to(self.device)
        return space, Accumulator(space.pieces)

    def _observe(self, survey: Survey, batch: Batch) -> None:
        survey.add(batch)
        if self._running:
            self._running[1].add(batch)

    def _fit(self, survey: Survey) -> dict[str, Any]:
        prior, running, self._running = None, self._running, None
        if running is None:
            mesh, prior = choose_mesh(survey.sample, survey.count, self._mesh, lambda m: m, survey.progress)
            running = self._begin(mesh)
            for batch in survey.batches():
                running[1].add(batch)
        space, accumulator = running
        survey.progress(f"solving on {len(space.mesh):,} triangles")
        sums, centre, scale = accumulator.standardised()
        if self._strength == "auto":
            if prior is None:
                prior, solution = tuning.choose_prior(space, sums, len(space.mesh) <= tuning.SMALL_MESH)
                prior = tuning.with_fitted_decay(tuning.adapted(prior, solution), solution)
            prior, solution = tuning.solve(space, sums, prior.on(space.mesh), steps=1)
            chosen = {"order": prior.order, "strength": tuning.typical_strength(prior.strengths, sums)}
        else:
            solution = Solution(Problem(space, sums, space.pieces.energy()), self._strength)
            chosen = {"order": 2, "strength": solution.strength}
        survey.progress("estimating errors")
        self.posterior = SplinePosterior.of(solution, centre, scale)
        self._quantiles = error_quantiles(
            self.posterior.held_out_errors(survey.sample.sample(_CALIBRATION_ROWS))
        )
        return {"triangles": len(space.mesh), "freedom": solution.freedom} | chosen

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        return self.posterior(x, covariates, errors)

    def _state(self) -> dict[str, Any]:
        return self.posterior.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self.posterior = SplinePosterior.from_state(state)
