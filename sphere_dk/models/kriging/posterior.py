"""Universal kriging from nearest neighbours: choosing the covariance, screening outliers, predicting."""

import math
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch, centre_and_scale, check_independent
from sphere_dk.inference.robust import outlier_limit
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.kriging.gaps import cut_gaps, widening, widening_table
from sphere_dk.models.kriging.vecchia import (
    Likelihood,
    Parameters,
    Sites,
    earlier_neighbours,
)
from sphere_dk.nn.covariance import SMOOTHNESS, Covariance
from sphere_dk.nn.kriging import LEAST_NUGGET, krige_each

# Conditionals that choose the covariance, and the most neighbours each needs for that.
_LIKELIHOOD_ROWS = 2500
_LIKELIHOOD_NEIGHBOURS = 30
# Conditionals for the linear terms, and leave-one-out errors for calibration.
_REGRESSION_ROWS = 7500
_MEAN_ROWS = 300
_CALIBRATION_ROWS = 10_000
# How many neighbours' worth of belief in one variance for the whole field; chosen from these.
_STATIONARITY = (2.0, 8.0, 32.0, 128.0, math.inf)
# No gap widens a variance past this multiple of the values' own: that of guessing another site's value.
_WIDEST = 2.0
# Rounds of screening for outliers.
_SCREENING_ROUNDS = 3


class KrigingPosterior(Float64Module):
    """The sites with their residuals from the linear terms, and the fitted covariance.

    ``columns`` holds the standardised linear terms and then the residuals; ``variance`` is each map's.
    ``gaps`` is the table by which standard errors widen away from the sites.
    """

    x: Tensor
    columns: Tensor
    noise: Tensor
    slopes: Tensor
    slope_covariance: Tensor
    variance: Tensor
    centre: Tensor
    scale: Tensor
    gaps: Tensor

    def __init__(
        self, covariance: dict[str, Any], neighbours: int, stationarity: float, **tables: Tensor
    ) -> None:
        super().__init__()
        self.given = covariance
        self.covariance = Covariance(**covariance)
        self.neighbours = neighbours
        self.stationarity = stationarity
        self._keep(**{"gaps": tables["x"].new_ones(2, 1)} | tables)

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        settings = {"neighbours": self.neighbours, "stationarity": self.stationarity}
        return {"covariance": self.given, **settings, **dict(self.named_buffers(recurse=False))}

    def forward(self, x: Tensor, covariates: Tensor, errors: bool = False) -> tuple[Tensor, ...]:
        """The mean ``(n, m)``; with ``errors`` also its variance and the noise's."""
        q = len(self.slopes)
        linear = (torch.nn.functional.pad(covariates, (1, 0), value=1.0) - self.centre[:q]) / self.scale[:q]
        residual, unexplained, roughness = self._krige(x, linear, self._nearest(x, self.neighbours))
        mean = self.centre[q:] + self.scale[q:] * (residual + linear @ self.slopes)
        if not errors:
            return (mean,)
        signal, noise = self._variances(unexplained, roughness)
        wider = (signal * widening(self.gaps, unexplained) ** 2).clamp(max=_WIDEST)
        return mean, torch.maximum(signal, wider) * self.scale[q:] ** 2, noise * self.scale[q:] ** 2

    def measure_gaps(self, sites: Sites, unexplained: Tensor, errors: Tensor) -> None:
        """Set ``gaps``, given the results of leaving out single sites: ``unexplained (n,)`` and standardised errors."""
        q = len(self.slopes)
        rows, near = cut_gaps(self.x, self.neighbours, self._nearest)
        rows, near = (part[sites.excess[rows] == 0] for part in (rows, near))
        if len(rows):
            residual, far, roughness = self._krige(self.x[rows], self.columns[rows, :q], near)
            signal, noise = self._variances(far, roughness)
            inside = (self.columns[rows, q:] - residual) / (signal + noise / sites.weights[rows, None]).sqrt()
            self.gaps = widening_table(far[:, 0], inside, unexplained, errors)

    def leave_one_out(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Errors of some sites given the others, the signal's share of their variance, and the roughness."""
        q = len(self.slopes)
        near = self._nearest(self.x[rows], self.neighbours + 1)
        near = near.masked_fill(near == rows[:, None], -1)
        residual, unexplained, roughness = self._krige(self.x[rows], self.columns[rows, :q], near)
        return self.columns[rows, q:] - residual, unexplained, roughness

    def local_variance(self, roughness: Tensor, stationarity: float) -> Tensor:
        """The field's variance where the neighbours have this roughness, as in a Student process."""
        share = self.neighbours / (self.neighbours + stationarity)
        return share * roughness + (1 - share) * self.variance

    def _variances(self, unexplained: Tensor, roughness: Tensor) -> tuple[Tensor, Tensor]:
        """Of the mean and of the noise, in standard units."""
        local = self.local_variance(roughness, self.stationarity)
        # Far from its neighbours, a point learns nothing from their roughness.
        signal = torch.lerp(local, self.variance.expand_as(local), unexplained.clamp(max=1))
        return signal * unexplained, local * self.covariance.nugget

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.x.cpu().numpy(), balanced_tree=False, compact_nodes=False)

    def _nearest(self, x: Tensor, count: int) -> Tensor:
        count = min(count, len(self.x))
        found = self._tree.query(x.cpu().numpy(), count, workers=torch.get_num_threads())[1]
        return torch.from_numpy(found.reshape(len(x), count)).to(x.device)

    def _krige(self, x: Tensor, linear: Tensor, near: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        q = len(self.slopes)
        mean, unexplained, roughness = krige_each(self.covariance, self.x, self.columns, self.noise, x, near)
        rest = linear - mean[:, :q]
        return (
            mean[:, q:],
            (unexplained + (rest @ self.slope_covariance * rest).sum(1))[:, None],
            roughness[:, q:],
        )


def fit_kriging(
    batch: Batch, neighbours: int, given: dict[str, float], robust: bool, seed: int
) -> tuple[KrigingPosterior, Tensor, int]:
    """The posterior, standardised leave-one-out errors, and the number of outliers.

    ``given`` holds the fields of :class:`Parameters` that are not to be fitted.
    """
    columns = torch.cat([batch.linear, batch.y], 1)
    share = batch.weights / batch.weights.sum()
    centre, scale = centre_and_scale(columns, batch.weights)
    centre[0] = 0
    columns = (columns - centre) / scale
    maps = batch.y.shape[1]
    check_independent(columns[:, :-maps].T * share @ columns[:, :-maps])
    sites, repeats = _distinct(batch, columns, seed)
    everyone = torch.arange(len(sites.x), device=share.device)
    neighbours = min(neighbours, len(sites.x))

    covariance = None
    for remaining in range(_SCREENING_ROUNDS if robust else 0, -1, -1):
        trusted = everyone[sites.excess == 0]
        # The first rows are spread over the whole field and pin the mean; the rest pin everything else.
        rows = _thinned(trusted, _REGRESSION_ROWS)
        count = len(rows)
        rows = torch.cat([rows, trusted[:_MEAN_ROWS][~torch.isin(trusted[:_MEAN_ROWS], rows)]])
        near = earlier_neighbours(sites.x, rows, neighbours)
        some = _thinned(everyone[:count], _LIKELIHOOD_ROWS)
        shown = _thinned(repeats, max(len(repeats) * len(some) // len(trusted), 1))
        likelihood = Likelihood(sites, rows[some], near[some, :_LIKELIHOOD_NEIGHBOURS], shown, maps)
        covariance = _choose_covariance(likelihood, given, covariance if remaining else None)
        slopes, precision, errors, spread = Likelihood(sites, rows, near, shown, maps).regression(covariance)
        linear = sites.columns[:, :-maps]
        posterior = KrigingPosterior(
            asdict(covariance),
            neighbours,
            math.inf,
            x=sites.x,
            columns=torch.cat([linear, sites.columns[:, -maps:] - linear @ slopes], 1),
            noise=sites.noise(covariance),
            slopes=slopes,
            slope_covariance=torch.linalg.inv(precision),
            variance=(errors**2 / spread[:, None]).sum(0) / max(len(errors) - len(slopes), 1),
            centre=centre,
            scale=scale,
        )
        rows = everyone if remaining else _thinned(everyone, _CALIBRATION_ROWS)
        errors, unexplained, roughness = posterior.leave_one_out(rows)
        spread = unexplained + covariance.nugget / sites.weights[rows, None]
        if neighbours < len(sites.x):
            kept = sites.excess[rows] == 0
            posterior.stationarity = _stationarity(posterior, (errors**2 / spread)[kept], roughness[kept])
        spread = spread * posterior.local_variance(roughness, posterior.stationarity)
        if remaining:
            sites = replace(sites, excess=_excess(errors, spread, posterior.variance))
    errors = errors / spread.sqrt()
    if neighbours < len(sites.x):
        posterior.measure_gaps(sites, unexplained[kept, 0], errors[kept])
    return posterior, errors, int((sites.excess > 0).sum())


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


def _choose_covariance(
    likelihood: Likelihood, given: dict[str, float], last: Parameters | None
) -> Parameters:
    """The most likely range and nugget at each ν in turn, for as long as a smoother field is likelier."""
    sites = likelihood.sites
    extent = float(sites.x.var(0, correction=0).sum().sqrt())
    weight = float(sites.weights.median())
    bounds = {"scale": (1e-4 * extent, 30 * extent), "nugget": (LEAST_NUGGET * weight, 1e4 * weight)}
    bounds = {name: limits for name, limits in bounds.items() if name not in given}
    if last is not None:
        return likelihood.maximise(last, bounds)[1]
    results: list[tuple[float, Parameters]] = []
    start = Parameters(0.5, extent / 2, 0.02 * weight)
    for smoothness in [given["smoothness"]] if "smoothness" in given else SMOOTHNESS:
        results.append(likelihood.maximise(replace(start, **{"smoothness": smoothness} | given), bounds))
        if results[-1] is not min(results, key=lambda result: result[0]):
            break
        # A smoother field reaches the same variogram at a shorter range, and leaves more to noise.
        found = results[-1][1]
        start = replace(found, scale=min(found.scale, extent) / 2, nugget=max(found.nugget, 1e-4 * weight))
    return min(results, key=lambda result: result[0])[1]


def _stationarity(posterior: KrigingPosterior, squares: Tensor, roughness: Tensor) -> float:
    """The choice under which the leave-one-out errors are likeliest."""

    def score(stationarity: float) -> float:
        variance = posterior.local_variance(roughness, stationarity).clamp(min=1e-300)
        return float(variance.log().mean() + (squares / variance).mean().log())

    return min(_STATIONARITY[::-1], key=score)


def _excess(errors: Tensor, spread: Tensor, variance: Tensor) -> Tensor:
    """The further noise that would make each outlying error an ordinary one."""
    limit = outlier_limit(errors / spread.clamp(min=1e-300).sqrt())
    excess = (errors**2 - limit**2 * spread).clamp(min=0) / variance.clamp(min=1e-300)
    return excess.amax(1)
