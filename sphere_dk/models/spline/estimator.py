"""The spline estimator from end to end: settings and passes over the data in, a posterior out."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from sphere_dk._rules import require
from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.processes import ALONE, Processes
from sphere_dk.inference.robust import check_loss, pseudo_data
from sphere_dk.models.spline import smoothness as tuning
from sphere_dk.models.spline.criteria import CRITERIA, fit_evenly
from sphere_dk.models.spline.draws import Precision
from sphere_dk.models.spline.gaps import Gaps, tighten
from sphere_dk.models.spline.penalised import Solution
from sphere_dk.models.spline.posterior import SplinePosterior
from sphere_dk.models.spline.sums import Accumulator
from sphere_dk.splines.space import ENERGIES, SplineSpace, space_kind

# The degrees that Gu et al. cross-validate.
_PAPER_DEGREES = (2, 3, 4, 5)
# Steps toward Huber's estimate from least squares, and from an earlier robust fit.
_COLD_STEPS = 4
_WARM_STEPS = 2


@dataclass(frozen=True)
class Settings:
    """How to fit on a mesh; the fields are the arguments of :class:`~sphere_dk.SplineSmoother`."""

    degree: int | str | Sequence[int] = 5
    smoothness: int = 1
    strength: str | float = "auto"
    loss: str = "squared"
    space: str | None = None
    energy: str | None = None
    folds: int = 5
    bootstrap: int = 0
    undersmooth: float | str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        if not self.degrees:
            raise ValueError("degree must be a whole number, a list of them, or 'cv'.")
        for degree in self.degrees:
            space_kind(degree, self.smoothness, self.space)
        check_loss(self.loss)
        number = isinstance(self.strength, Real) and 0 <= float(self.strength) < math.inf
        counted = isinstance(self.bootstrap, Integral) and 0 <= self.bootstrap <= 10_000
        require(
            vars(self),
            strength=(
                number or self.strength in ("auto", *CRITERIA),
                "'auto', 'gcv', 'reml', 'cv' or a number from 0",
            ),
            undersmooth=(
                self.undersmooth == "auto" or (isinstance(self.undersmooth, Real) and self.undersmooth >= 1),
                "'auto', or 1 or more",
            ),
            energy=(self.energy in (None, *ENERGIES), f"one of {ENERGIES}"),
            folds=(isinstance(self.folds, Integral) and 2 <= self.folds <= 50, "a whole number from 2 to 50"),
            bootstrap=(counted and self.bootstrap != 1, "0, or from 2 to 10,000 replicates"),
        )

    @property
    def degrees(self) -> tuple[Any, ...]:
        """The degrees to choose among."""
        if isinstance(self.degree, str):
            return _PAPER_DEGREES if self.degree == "cv" else ()
        return tuple(self.degree) if isinstance(self.degree, Sequence) else (self.degree,)

    @property
    def kind(self) -> str:
        """The kind of space: local, full or sum."""
        return space_kind(
            self.degrees[0], self.smoothness, self.space or ("full" if len(self.degrees) > 1 else None)
        )

    @property
    def adaptive(self) -> bool:
        """Whether the penalty's order and local strength are chosen from the data."""
        return self.strength == "auto" and self.kind == "local" and self.energy is None

    def energy_for(self, degree: int) -> str:
        """The penalty. A Hessian taken triangle by triangle would not see the kinks of a C⁰ spline."""
        if self.smoothness == 0 or degree == 1:
            return self.energy or "slope"
        return self.energy or ("hessian" if self.kind == "local" else "paper")


@dataclass(frozen=True)
class Fit:
    """A solution for standardised data, and the adaptive prior and tension if any.

    ``tables`` are the posterior's that the solution lacks. Without a prior, ``energy`` names the penalty.
    """

    solution: Solution
    tables: dict[str, Tensor]
    prior: tuning.Prior | None
    tension: float
    energy: str = ""

    @cached_property
    def posterior(self) -> SplinePosterior:
        """In the data's units."""
        return SplinePosterior.of(self.solution, **self.tables)

    def precision(self) -> Precision:
        """What draws need."""
        sums = self.solution.problem.sums
        if self.prior:
            return Precision(self.prior.weights, sums.moments, self.prior.strengths)
        return Precision(self.energy, sums.moments, torch.full_like(sums.count, self.solution.strength))


class Estimator:
    """Sums for each candidate space on one mesh, and the fit that follows from them.

    ``known`` is as for :class:`~sphere_dk.models.spline.penalised.Problem`.
    """

    def __init__(self, mesh: Mesh, settings: Settings, device: torch.device, known: bool = False) -> None:
        self.known = known
        self.mesh = mesh
        self.settings = settings
        self.spaces = [SplineSpace(mesh, d, settings.smoothness, settings.kind) for d in settings.degrees]
        self.reset(device)

    def reset(self, device: torch.device) -> None:
        """Forget the data, and expect more on this device."""
        settings = self.settings
        self.spaces = [space.to(device) for space in self.spaces]
        folds = settings.folds if settings.strength == "cv" or len(self.spaces) > 1 else 1
        self.accumulators = [Accumulator(space.pieces, folds, settings.seed) for space in self.spaces]

    def add(self, batches: Iterable[Batch]) -> "Estimator":
        """Add data to the sums."""
        for batch in batches:
            for accumulator in self.accumulators:
                accumulator.add(batch)
        return self

    def fit(
        self,
        prior: tuning.Prior | None = None,
        adapt: bool = True,
        processes: Processes = ALONE,
        sample: Batch | None = None,
        errors: bool = True,
    ) -> Fit:
        """Pool the sums and solve.

        An adaptive fit starts from ``prior``, if any. With ``adapt`` it updates that once and, given a
        ``sample`` of the rows that is the same on every process, puts its gaps under tension and, with ``errors``,
        calibrates them.
        """
        settings = self.settings
        fits = []
        for space, accumulator in zip(self.spaces, self.accumulators, strict=True):
            sums, centre, scale = accumulator.pool(processes).standardised(self.known)
            gaps = Gaps()
            score = 0.0
            energy = ""
            if not settings.adaptive:
                strength = (
                    ("reml" if self.known else "gcv") if settings.strength == "auto" else settings.strength
                )
                energy = settings.energy_for(space.pieces.polynomials.degrees[0])
                prior = None
                solution, score = fit_evenly(
                    space, sums.split(accumulator.folds), energy, strength, self.known
                )
            elif adapt:
                prior, problem, noise = tuning.adapt(space, sums, prior)
                if sample is not None:
                    gaps = tighten(problem, noise, sample, centre, scale, errors)
                solution = Solution(problem, 1.0)
            else:
                prior, solution = tuning.fit_with(space, sums, prior)
            tables = {} if gaps.widening is None else {"widening": gaps.widening}
            tables |= {"centre": centre, "scale": scale}
            fits.append((score, Fit(solution, tables, prior, gaps.tension, energy)))
        return min(fits, key=lambda pair: pair[0])[1]

    def fit_huber(
        self,
        batches: Callable[[], Iterable[Batch]],
        previous: SplinePosterior | None,
        prior: tuning.Prior | None = None,
        reject: bool = False,
        processes: Processes = ALONE,
        sample: Batch | None = None,
    ) -> Fit:
        """Steps toward Huber's estimate, each a fit to pseudo-data about the last.

        They start from ``previous``, or else from least squares on the sums so far. With ``reject`` they
        finish a fit: outliers lose all influence, and the prior adapts. ``sample`` is as in :meth:`fit`.
        """
        count = _COLD_STEPS if previous is None else _WARM_STEPS
        posterior = previous or self.fit(prior, False, processes).posterior
        for step in range(1, count + 1):
            self.reset(posterior.centre.device)
            self.add(clipped(batch, posterior, reject) for batch in batches())
            fit = self.fit(prior, reject, processes, sample if step == count else None)
            posterior = fit.posterior
            prior = fit.prior if reject else prior
        return fit


def clipped(batch: Batch, fitted: SplinePosterior, reject: bool) -> Batch:
    """Pseudo-data about a fitted spline."""
    mean, _, noise = fitted(batch.x, batch.covariates, errors=True)
    return pseudo_data(batch, mean, noise, reject)
