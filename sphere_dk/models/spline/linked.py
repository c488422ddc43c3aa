"""The spline's part in Newton's method: each step fits working values, and moves the mesh and the prior."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from sphere_dk.geometry.mesh import Mesh, remeshed
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.families.newton import Field, Working, newton
from sphere_dk.models.spline.estimator import Estimator, Fit, Settings
from sphere_dk.models.spline.evidence import Pace, likeliest, moved
from sphere_dk.models.spline.penalised import Solution
from sphere_dk.models.spline.refinement import first_mesh, next_size, rule_of_thumb, shares
from sphere_dk.models.spline.region import Region
from sphere_dk.models.spline.smoothness import SMALL_MESH, Prior
from sphere_dk.models.spline.sums import Sums
from sphere_dk.models.survey import Survey

# The steps that choose the order and the range afresh. So does a new mesh with this many rows to a triangle,
# since the last may have hidden a higher order.
_SEARCHES = (1, 4)
_CROWDED = 8
# The posterior leaves out detail finer than the mesh, and doubt about the prior. On simulated fields that is this
# share of a thin plate's standard error, and less at higher orders.
_WIDENING = 0.1


def fit_linked(family: Linked, survey: Survey, region: Region, settings: Settings) -> tuple[Fit, Linked]:
    """The fit on the link's scale, and the family with its parameters."""
    mesh = None
    if region.given is not None or settings.kind != "local":
        size = region.triangles or rule_of_thumb(survey.count, max(settings.degrees))
        mesh = region.mesh(survey.sample.x, size)
    elif not settings.adaptive:
        mesh = fit_linked(family, survey, region, Settings())[0].posterior.pieces.mesh
    steps = _Steps(survey, region, settings, mesh)
    family = newton(family, survey.sample, survey.count, steps).family
    assert steps.fit is not None
    return _widened(steps.fit), family


def _widened(fit: Fit) -> Fit:
    if fit.prior is None:
        return fit
    table = fit.tables["scale"].new_tensor([[0], [1 + _WIDENING / (fit.prior.order - 1)]])
    return replace(fit, tables=fit.tables | {"widening": table})


class _Steps:
    """Fits to working values, on a given mesh or on one that grows.

    Attributes:
        fit: The last.
    """

    def __init__(self, survey: Survey, region: Region, settings: Settings, mesh: Mesh | None) -> None:
        self.fit: Fit | None = None
        self._survey = survey
        self._triangles = region.triangles
        self._restrict = partial(region.restrict, x=survey.sample.x)
        self._device = survey.sample.x.device
        self._size: int | None = None
        if mesh is None:
            mesh, self._size = first_mesh(survey.sample.x, region.triangles, self._restrict)
        self._estimator = Estimator(mesh, settings, self._device, known=True)
        self._prior: Prior | None = None
        self._pace = Pace()

    def __call__(self, working: Working) -> Field:
        self.fit = None  # only one factorisation is held at a time
        if self._estimator.settings.adaptive:
            self.fit = self._adaptive(working)
        else:
            self.fit = self._summed(working).fit(processes=self._survey.team)
        posterior = self.fit.posterior
        return lambda batch: posterior(batch.x, batch.covariates, errors=True)[:2]

    def _summed(self, working: Working) -> Estimator:
        survey = self._survey
        survey.progress(f"step {working.step + 1} on {len(self._estimator.mesh):,} triangles")
        batches: Iterable[Batch] = [working.sample[survey.team.rank :: survey.team.size]]
        if len(working.data) < survey.count:
            batches = map(working, survey.batches())
        self._estimator.reset(self._device)
        return self._estimator.add(batches)

    def _adaptive(self, working: Working) -> Fit:
        search = working.step in _SEARCHES
        while True:
            estimator = self._summed(working)
            sums, centre, scale = estimator.accumulators[0].pool(self._survey.team).standardised(known=True)
            prior = self._chosen(sums, search)
            solution = Solution(prior.problem(estimator.spaces[0], sums, known=True), 1.0)
            self._prior, self._pace = moved(prior, solution, self._pace)
            share = shares(prior, solution)
            if self._size is None or (growth := next_size(share, self._size, self._triangles)) is None:
                return Fit(solution, {"centre": centre, "scale": scale}, prior, 0.0)
            del solution
            self._size = growth[0]
            mesh = self._restrict(remeshed(estimator.mesh, share, self._size))
            self._estimator = Estimator(mesh, estimator.settings, self._device, known=True)
            search = self._survey.count > _CROWDED * self._size

    def _chosen(self, sums: Sums, search: bool) -> Prior:
        space = self._estimator.spaces[0]
        prior = self._prior and self._prior.on(space.mesh)
        if prior is None or (search and len(space.mesh) <= SMALL_MESH):
            self._pace = Pace(gain=self._pace.gain)
            return likeliest(space, sums, prior)
        return prior
