"""Errors at sites that are left out: they show outliers, and how far the variance follows the roughness."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from sphere_dk.inference.robust import outlier_limit
from sphere_dk.models.kriging.evidence import detrended
from sphere_dk.models.kriging.posterior import local_variance
from sphere_dk.models.kriging.search import Candidate
from sphere_dk.models.kriging.vecchia import Regression, Sites
from sphere_dk.nn.kriging import krige_each

# How many neighbours' worth of belief in one variance for the whole field; chosen from these.
_STATIONARITY = (math.inf, 128.0, 32.0, 8.0, 2.0)
SCREENING_ROUNDS = 3


class LeftOut(NamedTuple):
    """Sites given their neighbours: errors ``(t, m)``, the unexplained share, it with noise, and roughness."""

    errors: Tensor
    unexplained: Tensor
    spread: Tensor
    roughness: Tensor

    def variances(self, variance: Tensor, neighbours: int, stationarity: float) -> Tensor:
        """``(t, m)``: of the errors."""
        local = local_variance(variance, self.roughness, neighbours, stationarity)
        return (self.spread * local).clamp(min=1e-300)


def leave_out(sites: Sites, rows: Tensor, near: Tensor, form: Candidate, fitted: Regression) -> LeftOut:
    """Each of ``rows``, given the others in its row of ``near``."""
    covariance, variance, _ = form.model()
    q = len(fitted.slopes)
    columns = detrended(sites, fitted)
    near = near.masked_fill(near == rows[:, None], -1)
    noise = sites.noise(covariance.nugget, variance)
    kriged, unexplained, roughness = krige_each(covariance, sites.x, columns, noise, sites.x[rows], near)
    errors = columns[rows] - kriged
    unexplained = unexplained + (errors[:, :q] @ fitted.slope_covariance * errors[:, :q]).sum(1)
    spread = unexplained + covariance.nugget / sites.weights[rows]
    return LeftOut(errors[:, q:], unexplained, spread[:, None], roughness[:, q:])


def calibrated(
    left_out: LeftOut, variance: Tensor, trusted: Tensor, neighbours: int, exact: bool
) -> tuple[float, float, Tensor]:
    """The least deviance of the trusted errors, the stationarity that gives it, and all errors' variances."""

    def deviance(stationarity: float) -> float:
        spread = left_out.variances(variance, neighbours, stationarity)[trusted]
        return float(spread.log().mean() + (left_out.errors[trusted] ** 2 / spread).mean().log())

    best = math.inf if exact else min(_STATIONARITY, key=deviance)
    return deviance(best), best, left_out.variances(variance, neighbours, best)


def screened(sites: Sites, every: LeftOut, variance: Tensor, neighbours: int, exact: bool) -> Sites:
    """The sites, with as much more noise as makes none an outlier when it is left out."""
    errors, variances = every.errors, calibrated(every, variance, sites.excess == 0, neighbours, exact)[2]
    limit = outlier_limit(errors / variances.sqrt())
    return replace(sites, excess=(errors**2 - limit**2 * variances).clamp(min=0).amax(1))
