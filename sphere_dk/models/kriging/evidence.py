"""From observations to distinct sites, and to the conditionals that choose a covariance."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch, centre_and_scale, check_independent
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.kriging.search import Candidate
from sphere_dk.models.kriging.vecchia import Conditionals, Regression, Sites, regression

# Conditionals that choose a covariance. Even places in the order, to the power that follows, give the first
# sites and so the coarse scales their share.
_SAMPLE = (2000, 3)


class Evidence:
    """The conditionals of the sites that are no outliers: of a random sample, and of one with every scale.

    Args:
        sites: All the sites, and ``repeats`` the contrasts among values at one.
        earlier: Gives the neighbours of some rows among the sites before each.
        most: How many of those a covariance is chosen with; the regression takes all.
        sample: The number of conditionals, and the power that grades them.
        even: Whether a random sample is wanted beside the graded one.
        within: As for :func:`regression`.
    """

    def __init__(
        self,
        sites: Sites,
        repeats: Tensor,
        earlier: Callable[[Tensor], Tensor],
        most: int | None = None,
        sample: tuple[int, int] = _SAMPLE,
        even: bool = True,
        within: Tensor | None = None,
    ) -> None:
        self.sites = sites
        self.most = most
        self.within = within
        self.graded = _graded(sites, *sample)
        self.even = _graded(sites, sample[0], 1) if even else self.graded
        self.rows = torch.cat([self.even, self.graded]).unique()
        self.near = earlier(self.rows)
        trusted = int((sites.excess == 0).sum())
        self.repeats = thinned(repeats, max(len(repeats) * len(self.even) // trusted, 1))

    def regression(self, form: Candidate) -> Regression:
        """The linear terms and the variance, under a covariance."""
        return regression(form.model(), self.sites, self.rows, self.near, self.repeats, self.within)

    def conditionals(self, rows: Tensor, fitted: Regression) -> Conditionals:
        """Of the residuals from the linear terms."""
        residuals = detrended(self.sites, fitted)[:, len(fitted.slopes) :]
        near = self.near[torch.searchsorted(self.rows, rows[1:].contiguous()), : self.most]
        return Conditionals(self.sites, residuals, rows[1:], near, self.repeats)


def _graded(sites: Sites, count: int, power: float) -> Tensor:
    """At most ``count`` rows that are no outliers, at even places in the order raised to a power."""
    trusted = (sites.excess == 0).nonzero()[:, 0]
    if len(trusted) <= count:
        return trusted
    places = torch.linspace(0, 1, count, dtype=torch.float64, device=trusted.device)
    return trusted[(places**power * (len(trusted) - 1)).long().unique()]


def standardised(batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The linear terms and the maps ``(n, q + m)`` in standard units, and their centre and scale."""
    columns = torch.cat([batch.linear, batch.y], 1)
    centre, scale = centre_and_scale(columns, batch.weights)
    centre[0] = 0
    columns = (columns - centre) / scale
    linear = columns[:, : -batch.y.shape[1]]
    check_independent(linear.T * (batch.weights / batch.weights.sum()) @ linear)
    return columns, centre, scale


def distinct(batch: Batch, columns: Tensor, seed: int) -> tuple[Sites, Tensor]:
    """Rows at one site averaged, lest they crowd out all other neighbours, and their contrasts."""
    keys, site = shuffle_keys(torch.cat([batch.x, batch.covariates], 1), seed).unique(return_inverse=True)
    w = batch.weights[:, None]
    count, weights = segment_sum(torch.cat([torch.ones_like(w), w], 1), site, len(keys)).T.contiguous()
    means = (segment_sum(w * part, site, len(keys)) / weights[:, None] for part in (batch.x, columns))
    sites = Sites(next(means), next(means), weights, torch.zeros_like(weights))
    rows = (count[site] > 1).nonzero()[:, 0]
    rows = rows[site[rows].argsort(stable=True)]
    contrasts = (columns[rows] - sites.columns[site[rows]])[:, -batch.y.shape[1] :]
    contrasts = contrasts / (1 / w[rows] - 1 / weights[site[rows], None]).clamp(min=1e-300).sqrt()
    # Identical values are a row entered twice, such as a grid's seam, and no sign that noise is absent.
    return sites, contrasts[contrasts.abs().amax(1) > 1e-9]


def detrended(sites: Sites, fitted: Regression) -> Tensor:
    """The linear terms, and then the maps' residuals from them."""
    linear, maps = sites.columns.tensor_split([len(fitted.slopes)], 1)
    return torch.cat([linear, maps - linear @ fitted.slopes], 1)


def thinned(rows: Tensor, most: int) -> Tensor:
    """At most that many rows, evenly spread."""
    return rows[:: math.ceil(max(len(rows), 1) / most)]
