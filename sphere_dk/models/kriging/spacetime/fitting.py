"""From observations with a time or a height to a posterior."""

from collections.abc import Callable
from dataclasses import asdict

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import by_depth
from sphere_dk.inference.validation import cut_holes
from sphere_dk.models.kriging.evidence import Evidence, distinct, standardised, thinned
from sphere_dk.models.kriging.fitting import Fit, errors_in_holes, tables, widening
from sphere_dk.models.kriging.left_out import (
    SCREENING_ROUNDS,
    LeftOut,
    calibrated,
    leave_out,
    screened,
)
from sphere_dk.models.kriging.patches import without_repeats
from sphere_dk.models.kriging.spacetime import forms
from sphere_dk.models.kriging.spacetime.frame import Frame
from sphere_dk.models.kriging.spacetime.posterior import SpaceTimePosterior
from sphere_dk.models.kriging.spacetime.windows import Windows
from sphere_dk.models.kriging.vecchia import Regression

# Conditionals that choose the covariance, and the power that grades them towards the coarse scales.
_LIKELIHOOD = (1500, 2)
# The first steps take one in this many.
_SPARSE = 3
# Errors for calibration: of values left out alone, and of those left out in holes or with their whole place.
_CALIBRATION_ROWS = 1500
_GAP_ROWS = 750
# Linear terms matter if their Wald statistic is this much above twice their number.
_WALD = 10.0
# Points within this chord are one place.
_SAME_PLACE = 1e-12


def fit_spacetime(
    batch: Batch,
    neighbours: int,
    given: dict[str, float],
    robust: bool,
    seed: int,
    progress: Callable[[str], None],
) -> Fit | None:
    """As ``fit_kriging``; or None, if the values do not depend on their time and height."""
    if (frame := Frame.of(batch)) is None:
        return None
    batch = frame.applied(batch)
    columns, centre, scale = standardised(batch)
    sites, repeats = distinct(batch, columns, seed)
    windows = Windows(sites.x, frame, min(neighbours, len(sites.x)))
    everyone = torch.arange(len(sites.x), device=sites.x.device)

    def left_out(rows: Tensor, whole_place: bool = False) -> LeftOut:
        near = windows.sets(sites.x[rows])
        if whole_place:
            own = (sites.x[near, :3] - sites.x[rows, None, :3]).abs().amax(2) < _SAME_PLACE
            near = without_repeats(near.masked_fill(own, -1))
        return leave_out(sites, rows, near, form, fitted)

    progress("fitting the covariance")
    form = forms.first_guess(sites, frame, given)
    for remaining in range(SCREENING_ROUNDS if robust else 0, -1, -1):
        evidence = Evidence(sites, repeats, windows.earlier, sample=_LIKELIHOOD, even=False)
        form = forms.settled(
            form, evidence.conditionals(evidence.graded[::_SPARSE], evidence.regression(form))
        )
        fitted = evidence.regression(form)
        if remaining:
            every = LeftOut(*map(torch.cat, zip(*map(left_out, everyone.split(50_000)), strict=True)))
            sites = screened(sites, every, fitted.variance, windows.neighbours, windows.exact)
    conditionals = evidence.conditionals(evidence.graded, fitted)
    form = forms.refined(forms.enriched(form, frame, "scale" not in given), conditionals)
    if not (
        _terms_matter(fitted, len(frame.terms))
        or forms.axes_matter(form, evidence.conditionals(evidence.graded[::_SPARSE], fitted), conditionals)
    ):
        return None
    fitted = evidence.regression(form)

    progress("measuring errors")
    rows = thinned(everyone, _CALIBRATION_ROWS)
    trusted = sites.excess[rows] == 0
    alone = left_out(rows)
    _, stationarity, spread = calibrated(alone, fitted.variance, trusted, windows.neighbours, windows.exact)
    errors = alone.errors / spread.sqrt()
    posterior = SpaceTimePosterior(
        asdict(frame),
        covariances=[form.model().covariance.state()],
        turned=None,
        scale_free=False,
        neighbours=windows.neighbours,
        stationarity=stationarity,
        **tables(sites, [fitted], centre, scale),
    )
    posterior.patches = windows
    if not windows.exact:
        new = left_out(rows[trusted][:_GAP_ROWS], whole_place=True)
        trials = (
            (
                new.unexplained,
                new.errors / new.variances(fitted.variance, windows.neighbours, stationarity).sqrt(),
            ),
            errors_in_holes(posterior, cut_holes(windows.slices(), seed), _GAP_ROWS),
        )
        posterior.gaps = _widest(
            [widening(*each, alone.unexplained[trusted], errors[trusted]) for each in trials]
        )
    return Fit(posterior, errors, {"single": (form, fitted)})


def _widest(widenings: list[Tensor]) -> Tensor:
    knots = torch.cat([table[0] for table in widenings]).unique()
    return torch.stack([knots, torch.cat([by_depth(table, knots.exp()) for table in widenings]).amax(0)])


def _terms_matter(fitted: Regression, count: int) -> bool:
    """Whether the last ``count`` linear terms do."""
    if not count:
        return False
    slopes = fitted.slopes[-count:]
    wald = (slopes * torch.linalg.solve(fitted.slope_covariance[-count:, -count:], slopes)).sum(0)
    return bool((wald / fitted.variance).mean() > 2 * count + _WALD)
