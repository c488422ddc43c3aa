"""Draws of kriging's errors, by Matheron's rule: simulate a field and its data, krige those, and subtract.

The simulated field is a sum of plane waves, so it is known everywhere at a cost linear in the points. Kriging leaves
only a thin tail of its spectrum, so frequencies are spread evenly over the octaves and weighted by the spectrum.
"""

import math

import numpy as np
import torch
from scipy.special import betaln, gammaln
from torch import Tensor

from sphere_dk._float64 import exact_float32_products, full_precision
from sphere_dk.inference.draws import Chance, square_root, standardised
from sphere_dk.models.kriging.posterior import KrigingPosterior
from sphere_dk.models.kriging.search import extent
from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import ENTRIES

# This many draws share this many frequencies.
_SHARING = 64
_WAVES = 1536
# The octaves run from this frequency over the range to this one over the sites' spacing, and then thin out.
_LOWEST = 0.5
_HIGHEST = 30.0
# The spectrum of an infinitely smooth field ends here.
_SMOOTH_END = 8.0


class Waves:
    """Independent fields with a ``covariance``; the sites are ``spacing`` apart, and one is at ``origin (1, d)``."""

    def __init__(self, covariance: Covariance, origin: Tensor, spacing: float, chance: Chance) -> None:
        self.covariance = covariance
        self.origin = origin
        # Rounding to float32 moves a point by a ten-millionth of the data's extent, and saves two thirds of the time.
        self.dtype = torch.float32 if exact_float32_products(origin.device) else torch.float64
        self.groups = []
        for number, start in enumerate(range(0, chance.count, _SHARING)):
            part = chance.branch(number, min(_SHARING, chance.count - start))
            frequencies, amplitudes = self._spectrum(spacing, part.branch(0).generator())
            phases = part.branch(1).generator().uniform(0, 2 * math.pi, len(amplitudes))
            weights = amplitudes[:, None] * part.normal(len(amplitudes), origin)
            self.groups.append(
                [part.to(self.dtype) for part in (frequencies, origin.new_tensor(phases), weights)]
            )

    def __call__(self, x: Tensor) -> Tensor:
        """``(n, count)``."""
        offsets = self.covariance._offsets(x, self.origin).to(self.dtype)
        fields = x.new_empty(len(x), sum(weights.shape[1] for *_, weights in self.groups))
        step = ENTRIES // _WAVES
        for (frequencies, phases, weights), group in zip(self.groups, fields.split(_SHARING, 1), strict=True):
            for some, result in zip(offsets.split(step), group.split(step), strict=True):
                with full_precision(x):
                    result.copy_(torch.addmm(phases, some, frequencies).cos_() @ weights)
        return fields

    def _spectrum(self, spacing: float, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Frequencies ``(d, waves)`` that act on the covariance's offsets, and their amplitudes."""
        covariance = self.covariance
        stretches = covariance.stretch
        if stretches is None:
            stretches = torch.eye(3, dtype=self.origin.dtype, device=self.origin.device)[None]
        dimension = stretches.shape[-1]
        count = _WAVES // len(covariance.smoothness)
        frequencies, variances = [], []
        for at, smoothness in enumerate(covariance.smoothness):
            scale = float(covariance.scales[at])
            highest = _SMOOTH_END if smoothness == math.inf else _HIGHEST * max(scale / spacing, 1)
            logs, density = _octaves((np.arange(count) + random.random(count)) / count, highest)
            headings = random.standard_normal((dimension, count))
            headings *= np.exp(logs) / np.linalg.norm(headings, axis=0) / scale
            frequencies.append(stretches[min(at, len(stretches) - 1)] @ self.origin.new_tensor(headings))
            shares = np.exp(_log_spectrum(logs, smoothness, dimension)) / density / count
            variances.append(self.origin.new_tensor(shares) * covariance.shares[at])
        return torch.cat(frequencies, 1), (2 * torch.cat(variances)).sqrt()


class KrigingErrors:
    """The errors that a posterior's patches would make, were the field drawn from its richest covariance."""

    def __init__(self, posterior: KrigingPosterior, chance: Chance) -> None:
        self.posterior = posterior
        self.covariance, self.variance = posterior.simulated()
        x = posterior.x
        spacing = max(extent(x), 1e-9) / len(x) ** 0.5
        self.waves = Waves(self.covariance, x[:1], spacing, chance.branch(0))
        self.terms = q = len(posterior.slopes)
        noise = posterior.noise(self.covariance, self.variance)
        values = chance.branch(1).normal(len(x), x).mul_(noise.sqrt()[:, None])
        # The field is added to a site's noise once a patch needs it.
        self.columns = torch.cat([posterior.columns[:, :q], values], 1)
        self.ready = torch.zeros_like(noise, dtype=torch.bool)
        self.root = square_root(
            posterior.slope_covariance * posterior.variances[0].mean() / self.variance.mean()
        )
        self.slopes = self.root @ chance.branch(2).normal(q, x)

    def __call__(self, x: Tensor, covariates: Tensor) -> Tensor:
        posterior = self.posterior
        q = self.terms
        x, linear = posterior.inputs(x, covariates)
        kriged = x.new_zeros(len(x), self.columns.shape[1])
        unexplained = x.new_zeros(len(x))
        cover = posterior.patches.cover(x)
        used = cover.used()
        for in_gap in (False, True):
            for patches, rows in posterior.sets(cover, used[cover.in_gap[used] == in_gap], in_gap):
                fresh = rows[~self.ready[rows]].remainder(len(self.ready)).unique()
                self.columns[fresh, q:] += self.waves(posterior.x[fresh])
                self.ready[fresh] = True
                around = posterior.around(self.covariance, self.variance, rows, self.columns)
                entries = len(rows) * max(rows.shape[1], self.columns.shape[1])
                for target, weight in cover.pairs(patches, max(ENTRIES // entries, 1)):
                    means, variances = around.predict(x[target])
                    kriged.index_add_(0, target.flatten(), means.mul_(weight[..., None]).flatten(0, 1))
                    unexplained.index_add_(0, target.flatten(), (variances * weight).flatten())
        rest = linear - kriged[:, :q]
        errors = self.waves(x).sub_(kriged[:, q:]).addmm_(rest, self.slopes)
        return standardised(errors, unexplained + (rest @ self.root).square().sum(1))


def _octaves(levels: np.ndarray, highest: float) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of a law of the log frequency that is flat, with exponential tails; and its density there."""
    low, high = math.log(_LOWEST), math.log(highest)
    total = high - low + 2
    mass = levels * total
    density = np.minimum(np.minimum(mass, total - mass), 1).clip(1e-300)
    return (low + mass - 1).clip(low, high) + np.where(mass < 1, 1, -1) * np.log(density), density / total


def _log_spectrum(logs: np.ndarray, smoothness: float, dimension: int) -> np.ndarray:
    """The log density of the log frequency, for a Matérn covariance of range 1."""
    half = dimension / 2
    if smoothness == math.inf:
        squares = 2 * logs - math.log(2)
        return math.log(2) + half * squares - np.exp(squares) - gammaln(half)
    squares = 2 * logs - math.log(2 * smoothness)
    return (
        math.log(2)
        + half * squares
        - (half + smoothness) * np.logaddexp(0, squares)
        - betaln(half, smoothness)
    )
