"""From observations to a posterior: the covariances, outliers, and errors measured beside the data and in gaps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch, centre_and_scale, check_independent
from sphere_dk.inference.calibration import widening_table
from sphere_dk.inference.robust import outlier_limit
from sphere_dk.inference.validation import cut_holes, scored_in_holes
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.kriging import forms
from sphere_dk.models.kriging.patches import Patches
from sphere_dk.models.kriging.posterior import KrigingPosterior, local_variance
from sphere_dk.models.kriging.search import Candidate, maximised
from sphere_dk.models.kriging.vecchia import Conditionals, Regression, Sites, earlier_neighbours, regression
from sphere_dk.nn.kriging import krige_each

# Conditionals that choose a covariance, and the most neighbours each needs for that.
_LIKELIHOOD_ROWS = 2000
_LIKELIHOOD_NEIGHBOURS = 24
# Even places in the order, to this power, give the first sites and so the coarse scales their share.
_GRADING = 3
# Leave-one-out errors, and errors in gaps, for calibration.
_CALIBRATION_ROWS = 8000
_GAP_ROWS = 1000
# How many neighbours' worth of belief in one variance for the whole field; chosen from these.
_STATIONARITY = (math.inf, 128.0, 32.0, 8.0, 2.0)
_SCREENING_ROUNDS = 3
# A point counts as in a gap once it is less well known than this share of the sites, each left out alone.
_USUAL = 0.9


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


class _LeftOut(NamedTuple):
    """Sites given their neighbours: errors ``(t, m)``, the unexplained share, it with noise, and roughness."""

    errors: Tensor
    unexplained: Tensor
    spread: Tensor
    roughness: Tensor


class _Evidence:
    """The conditionals of the sites that are no outliers: of a random sample, and of one with every scale."""

    def __init__(self, sites: Sites, repeats: Tensor, neighbours: int) -> None:
        self.sites = sites
        trusted = (sites.excess == 0).nonzero()[:, 0]
        places = torch.linspace(0, 1, _LIKELIHOOD_ROWS, dtype=torch.float64, device=trusted.device)
        if len(trusted) <= _LIKELIHOOD_ROWS:
            self.even = self.graded = trusted
        else:
            self.even, self.graded = (
                trusted[(places**power * (len(trusted) - 1)).long().unique()] for power in (1, _GRADING)
            )
        self.rows = torch.cat([self.even, self.graded]).unique()
        self.near = earlier_neighbours(sites.x, self.rows, neighbours)
        self.repeats = _thinned(repeats, max(len(repeats) * len(self.even) // len(trusted), 1))

    def regression(self, form: Candidate) -> Regression:
        return regression(form.model(), self.sites, self.rows, self.near, self.repeats)

    def conditionals(self, rows: Tensor, fitted: Regression) -> Conditionals:
        """Of the residuals from the linear terms."""
        residuals = _detrended(self.sites, fitted)[:, len(fitted.slopes) :]
        near = self.near[torch.searchsorted(self.rows, rows[1:]), :_LIKELIHOOD_NEIGHBOURS]
        return Conditionals(self.sites, residuals, rows[1:], near, self.repeats)


def fit_kriging(
    batch: Batch,
    neighbours: int,
    given: dict[str, float],
    robust: bool,
    seed: int,
    progress: Callable[[str], None],
) -> Fit:
    """``given`` holds the smoothness, scale or nugget where they are not to be fitted."""
    columns = torch.cat([batch.linear, batch.y], 1)
    centre, scale = centre_and_scale(columns, batch.weights)
    centre[0] = 0
    columns = (columns - centre) / scale
    linear = columns[:, : -batch.y.shape[1]]
    check_independent(linear.T * (batch.weights / batch.weights.sum()) @ linear)
    sites, repeats = _distinct(batch, columns, seed)
    patches = Patches(sites.x, min(neighbours, len(sites.x)))
    everyone = torch.arange(len(sites.x), device=sites.x.device)

    progress("fitting the covariance")
    single = forms.first_guess(sites, given)
    for remaining in range(_SCREENING_ROUNDS if robust else 0, -1, -1):
        evidence = _Evidence(sites, repeats, patches.neighbours)
        conditionals = evidence.conditionals(evidence.even, evidence.regression(single))
        warm = 0 < remaining < _SCREENING_ROUNDS
        single = maximised(single, conditionals) if warm else forms.single(conditionals, given)
        if remaining:
            fitted = evidence.regression(single)
            left_out = _leave_one_out(sites, patches, everyone, single, fitted)
            spread = _calibrated(left_out, fitted.variance, sites.excess == 0, patches)[2]
            limit = outlier_limit(left_out.errors / spread.sqrt())
            sites = replace(sites, excess=(left_out.errors**2 - limit**2 * spread).clamp(min=0).amax(1))
    fits = {"single": (single, evidence.regression(single))}
    if "scale" not in given:
        progress("fitting scales and directions")
        graded = evidence.conditionals(evidence.graded, fits["single"][1])
        for name, form in forms.richer(single, graded, given).items():
            fits[name] = form, evidence.regression(form)

    progress("measuring errors")
    rows = _thinned(everyone, _CALIBRATION_ROWS)
    trusted = sites.excess[rows] == 0
    plain = [name for name in ("single", "scales") if name in fits]
    tried = {name: _leave_one_out(sites, patches, rows, *fits[name]) for name in plain}
    scales = {name: _calibrated(tried[name], fits[name][1].variance, trusted, patches) for name in plain}
    first = min(plain, key=lambda name: scales[name][0])  # the best in calm places; rough ones try them all
    members = list(dict.fromkeys([first, plain[-1], *(name for name in fits if name != "single")]))
    fitted = fits[first][1]
    _, stationarity, spread = scales[first]
    errors = tried[first].errors / spread.sqrt()
    posterior = KrigingPosterior(
        [fits[name][0].model().covariance.state() for name in members],
        None if "scale" in given else members.index(plain[-1]),
        not given,
        patches.neighbours,
        stationarity,
        x=sites.x,
        columns=_detrended(sites, fitted),
        weights=sites.weights,
        excess=sites.excess,
        slopes=fitted.slopes,
        slope_covariance=fitted.slope_covariance,
        variances=torch.stack([fits[name][1].variance for name in members]).clamp(min=1e-100),
        centre=centre,
        scale=scale,
    )
    posterior.patches = patches
    if not patches.exact:
        _measure_gaps(posterior, tried[first].unexplained[trusted], errors[trusted], seed)
    return Fit(posterior, errors, fits)


def _detrended(sites: Sites, fitted: Regression) -> Tensor:
    """The linear terms, and then the maps' residuals from them."""
    linear, maps = sites.columns.tensor_split([len(fitted.slopes)], 1)
    return torch.cat([linear, maps - linear @ fitted.slopes], 1)


def _leave_one_out(
    sites: Sites, patches: Patches, rows: Tensor, form: Candidate, fitted: Regression
) -> _LeftOut:
    covariance, variance, _ = form.model()
    q = len(fitted.slopes)
    columns = _detrended(sites, fitted)
    near = patches.nearest(sites.x[rows], patches.neighbours + 1)[1]
    near = near.masked_fill(near == rows[:, None], -1)
    noise = sites.noise(covariance.nugget, variance, torch.arange(len(columns), device=rows.device))
    kriged, unexplained, roughness = krige_each(covariance, sites.x, columns, noise, sites.x[rows], near)
    errors = columns[rows] - kriged
    unexplained = unexplained + (errors[:, :q] @ fitted.slope_covariance * errors[:, :q]).sum(1)
    spread = unexplained + covariance.nugget / sites.weights[rows]
    return _LeftOut(errors[:, q:], unexplained, spread[:, None], roughness[:, q:])


def _calibrated(
    left_out: _LeftOut, variance: Tensor, trusted: Tensor, patches: Patches
) -> tuple[float, float, Tensor]:
    """The least deviance of the trusted errors, the stationarity that gives it, and all errors' variances."""

    def variances(stationarity: float) -> Tensor:
        local = local_variance(variance, left_out.roughness, patches.neighbours, stationarity)
        return (left_out.spread * local).clamp(min=1e-300)

    def deviance(stationarity: float) -> float:
        spread = variances(stationarity)[trusted]
        return float(spread.log().mean() + (left_out.errors[trusted] ** 2 / spread).mean().log())

    best = math.inf if patches.exact else min(_STATIONARITY, key=deviance)
    return deviance(best), best, variances(best)


def _measure_gaps(
    posterior: KrigingPosterior, usual_unexplained: Tensor, usual_errors: Tensor, seed: int
) -> None:
    """Set the posterior's ``gaps`` from its errors in holes, given the results of leaving out single sites."""
    hole = cut_holes(posterior.x, seed)
    rows = scored_in_holes(hole, _GAP_ROWS)
    rows = rows[posterior.excess[rows] == 0]
    if not len(rows):
        return
    linear, values = posterior.columns[rows].tensor_split([len(posterior.slopes)], 1)
    mean, signal, noise, unexplained = posterior.restricted(hole < 0).blended(posterior.x[rows], linear, True)
    errors = (values - mean) / (signal + noise / posterior.weights[rows, None]).sqrt().clamp(min=1e-150)
    usual = float(usual_errors.abs().quantile(0.95))
    posterior.gaps = widening_table(unexplained[:, 0], errors, usual_unexplained.quantile(_USUAL), usual)


def _distinct(batch: Batch, columns: Tensor, seed: int) -> tuple[Sites, Tensor]:
    """Rows at one site averaged, lest they crowd out all other neighbours, and their contrasts."""
    keys, site = shuffle_keys(torch.cat([batch.x, batch.covariates], 1), seed).unique(return_inverse=True)
    w = batch.weights[:, None]
    sums = segment_sum(torch.cat([torch.ones_like(w), w, w * batch.x, w * columns], 1), site, len(keys))
    count = sums[:, 0]
    weights = sums[:, 1]
    means = sums[:, 2:] / sums[:, 1:2]
    sites = Sites(means[:, :3].contiguous(), means[:, 3:].contiguous(), weights, torch.zeros_like(weights))
    rows = (count[site] > 1).nonzero()[:, 0]
    rows = rows[site[rows].argsort(stable=True)]
    contrasts = (columns[rows] - sites.columns[site[rows]])[:, -batch.y.shape[1] :]
    contrasts = contrasts / (1 / w[rows] - 1 / weights[site[rows], None]).clamp(min=1e-300).sqrt()
    # Identical values are a row entered twice, such as a grid's seam, and no sign that noise is absent.
    return sites, contrasts[contrasts.abs().amax(1) > 1e-9]


def _thinned(rows: Tensor, most: int) -> Tensor:
    return rows[:: math.ceil(max(len(rows), 1) / most)]
