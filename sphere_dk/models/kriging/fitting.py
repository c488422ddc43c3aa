"""From observations to a posterior: the covariances, outliers, and errors measured beside the data and in gaps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import GAP_START, widening_table
from sphere_dk.inference.validation import cut_holes, scored_in_holes
from sphere_dk.models.kriging import forms
from sphere_dk.models.kriging.evidence import Evidence, detrended, distinct, standardised, thinned
from sphere_dk.models.kriging.left_out import SCREENING_ROUNDS, calibrated, leave_out, screened
from sphere_dk.models.kriging.patches import Patches
from sphere_dk.models.kriging.posterior import KrigingPosterior
from sphere_dk.models.kriging.search import Candidate, maximised
from sphere_dk.models.kriging.vecchia import Regression, Sites, earlier_neighbours

# The most neighbours that a conditional needs to choose a covariance.
_LIKELIHOOD_NEIGHBOURS = 24
# Leave-one-out errors, and errors in gaps, for calibration.
_CALIBRATION_ROWS = 8000
_GAP_ROWS = 1000


@dataclass(frozen=True)
class Fit:
    """A posterior, and how it was arrived at.

    Attributes:
        errors: Standardised leave-one-out errors.
        forms: The covariances by name, the ``"single"`` Matérn among them, with their regressions.
    """

    posterior: KrigingPosterior
    errors: Tensor
    forms: dict[str, tuple[Candidate, Regression]]


def fit_kriging(
    batch: Batch,
    neighbours: int,
    given: dict[str, float],
    robust: bool,
    seed: int,
    progress: Callable[[str], None],
    gaps: bool = True,
) -> Fit:
    """``given`` holds the smoothness, scale or nugget where they are not to be fitted.

    With ``gaps`` the standard errors are calibrated in holes too.
    """
    columns, centre, scale = standardised(batch)
    sites, repeats = distinct(batch, columns, seed)
    del columns
    patches = Patches(sites.x, min(neighbours, len(sites.x)))
    everyone = torch.arange(len(sites.x), device=sites.x.device)
    earlier = partial(earlier_neighbours, sites.x, count=patches.neighbours)
    calibrate = partial(calibrated, neighbours=patches.neighbours, exact=patches.exact)

    def near(rows: Tensor) -> Tensor:
        return patches.nearest(sites.x[rows], patches.neighbours + 1)[1]

    progress("fitting the covariance")
    single = forms.first_guess(sites, given)
    for remaining in range(SCREENING_ROUNDS if robust else 0, -1, -1):
        evidence = Evidence(sites, repeats, earlier, _LIKELIHOOD_NEIGHBOURS)
        conditionals = evidence.conditionals(evidence.even, evidence.regression(single))
        warm = 0 < remaining < SCREENING_ROUNDS
        single = maximised(single, conditionals) if warm else forms.single(conditionals, given)
        if remaining:
            fitted = evidence.regression(single)
            left_out = leave_out(sites, everyone, near(everyone), single, fitted)
            sites = screened(sites, left_out, fitted.variance, patches.neighbours, patches.exact)
    fits = {"single": (single, evidence.regression(single))}
    if "scale" not in given:
        progress("fitting scales and directions")
        graded = evidence.conditionals(evidence.graded, fits["single"][1])
        for name, form in forms.richer(single, graded, given).items():
            fits[name] = form, evidence.regression(form)

    progress("measuring errors")
    rows = thinned(everyone, _CALIBRATION_ROWS)
    trusted = sites.excess[rows] == 0
    plain = [name for name in ("single", "scales") if name in fits]
    around = near(rows)
    tried = {name: leave_out(sites, rows, around, *fits[name]) for name in plain}
    scales = {name: calibrate(tried[name], fits[name][1].variance, trusted) for name in plain}
    first = min(plain, key=lambda name: scales[name][0])  # the best in calm places; rough ones try them all
    members = list(dict.fromkeys([first, plain[-1], *(name for name in fits if name != "single")]))
    _, stationarity, spread = scales[first]
    errors = tried[first].errors / spread.sqrt()
    posterior = KrigingPosterior(
        [fits[name][0].model().covariance.state() for name in members],
        None if "scale" in given else members.index(plain[-1]),
        not given,
        patches.neighbours,
        stationarity,
        **tables(sites, [fits[name][1] for name in members], centre, scale),
    )
    posterior.patches = patches
    if gaps and not patches.exact:
        in_holes = errors_in_holes(posterior, cut_holes(sites.x, seed), _GAP_ROWS)
        posterior.gaps = widening(*in_holes, tried[first].unexplained[trusted], errors[trusted])
    return Fit(posterior, errors, fits)


def tables(sites: Sites, fits: list[Regression], centre: Tensor, scale: Tensor) -> dict[str, Tensor]:
    """A posterior's, given the regression under each of its covariances."""
    return {
        "x": sites.x,
        "columns": detrended(sites, fits[0]),
        "weights": sites.weights,
        "excess": sites.excess,
        "slopes": fits[0].slopes,
        "slope_covariance": fits[0].slope_covariance,
        "variances": torch.stack([fitted.variance for fitted in fits]).clamp(min=1e-100),
        "centre": centre,
        "scale": scale,
    }


def errors_in_holes(posterior: KrigingPosterior, hole: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """At some sites in the holes of ``cut_holes``: the unexplained share, and the standardised errors."""
    rows = scored_in_holes(hole, most)
    rows = rows[posterior.excess[rows] == 0]
    linear, values = posterior.columns[rows].tensor_split([len(posterior.slopes)], 1)
    if not len(rows):
        return linear[:, 0], values
    mean, signal, noise, unexplained = posterior.restricted(hole < 0).blended(posterior.x[rows], linear, True)
    spread = (signal + noise / posterior.weights[rows, None]).sqrt().clamp(min=1e-150)
    return unexplained[:, 0], (values - mean) / spread


def widening(unexplained: Tensor, errors: Tensor, usual_unexplained: Tensor, usual_errors: Tensor) -> Tensor:
    """A posterior's ``gaps``, from errors in gaps and the results of leaving out single sites."""
    usual = float(usual_errors.abs().quantile(0.95))
    return widening_table(unexplained, errors, usual_unexplained.quantile(GAP_START), usual)
