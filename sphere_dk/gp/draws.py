"""Draws of a posterior's errors, by Matheron's rule: simulate a field and its data, krige those, and subtract.

The simulated field is a sum of plane waves, so it is known everywhere at a cost linear in the points. A Matérn
correlation is a mixture of Gaussian ones. Kriging leaves only the narrow ones, so their widths are spread evenly over
the octaves and weighted by the mixture.
"""

import math

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from sphere_dk._float64 import exact_float32_products, full_precision
from sphere_dk.gp.operation import Known
from sphere_dk.gp.posterior import Posterior
from sphere_dk.kernels.base import Columns
from sphere_dk.kernels.terms import SMOOTHNESS, Span, Table

# This many draws share this many waves.
_SHARING = 64
_WAVES = 1536
# The narrowest correlation that gets its full share of waves, over the spacing of the sites.
_FINEST = 0.05


class Waves:
    """``count`` independent fields with the covariance of a table, of which ``sites`` are some of ``rows`` in all."""

    def __init__(self, sites: Table, rows: int, count: int, random: np.random.Generator) -> None:
        self.origin = sites.values[0].clone()
        terms: dict[int, list[Span]] = {}
        for span in sites.layout:
            terms.setdefault(span.loading, []).append(span)
        self.terms = terms
        self.count = count
        self.groups = []
        for start in range(0, count, _SHARING):
            group = []
            for spans in terms.values():
                waves = _WAVES // len(terms)
                parts = [_spectrum(span, sites.values, rows, waves, random) for span in spans]
                amplitudes = np.sqrt(2 * np.prod([share for _, _, share in parts], 0) / waves)
                weights = amplitudes[:, None] * random.standard_normal((waves, min(_SHARING, count - start)))
                group.append((parts, random.uniform(0, 2 * math.pi, waves), weights))
            self.groups.append(group)

    def __call__(self, table: Table) -> Tensor:
        """``(n, count)``."""
        fields = table.values.new_zeros(len(table.values), self.count)
        # A wave's phase is found in float64. Its cosine is three times as quick in float32, and good enough.
        dtype = torch.float32 if exact_float32_products(fields.device) else torch.float64
        for group, results in zip(self.groups, fields.split(_SHARING, 1), strict=True):
            for (loading, spans), (parts, phases, weights) in zip(self.terms.items(), group, strict=True):
                columns = [at for span in spans for at in range(span.start, span.stop)]
                turns = fields.new_tensor(
                    np.concatenate([part[0] * part[1] for part in parts]) / (2 * math.pi)
                )
                start, mix = fields.new_tensor(phases / (2 * math.pi)), fields.new_tensor(weights).to(dtype)
                local = [part[0][:3] for span, part in zip(spans, parts, strict=True) if span.local]
                excess = fields.new_tensor(
                    sum(each[[0, 1, 2, 0, 0, 1]] * each[[0, 1, 2, 1, 2, 2]] for each in local)
                ).to(dtype)
                for rows, result in zip(table.values.split(256), results.split(256), strict=True):
                    waves = torch.addmm(start, rows[:, columns] - self.origin[columns], turns)
                    waves = waves.frac_().to(dtype).mul_(2 * math.pi).cos_()
                    if local:  # the root of the local spectrum over the plain one (Emery and Arroyo 2018)
                        change = rows[:, :6] * rows.new_tensor([2, 2, 2, 4, 4, 4]) - rows.new_tensor(
                            [1, 1, 1, 0, 0, 0]
                        )
                        waves *= (change.to(dtype) @ excess).mul_(-0.25).exp_()
                    with full_precision(rows):
                        result.addcmul_(waves @ mix, rows[:, loading, None])
        return fields


class Errors:
    """``count`` draws of the errors that a posterior makes, over their standard deviation."""

    def __init__(self, posterior: Posterior, count: int, random: np.random.Generator) -> None:
        self.posterior = posterior
        rows = posterior.rows
        local, coarse = posterior.coarse.split(posterior.process(rows[:1000].columns).table)
        self.local, self.coarse = (Waves(table, len(rows), count, random) for table in (local, coarse))
        if posterior.coarse.terms:
            self.at_knots = posterior.coarse.inverse.T @ self.coarse(
                Table(posterior.coarse.knots, coarse.layout)
            )
        spectrum, axes = torch.linalg.eigh(posterior.covariance)
        root = axes * spectrum.clamp(min=0).sqrt()
        self.slopes = root @ root.new_tensor(random.standard_normal((len(root), count)))
        self.noise = torch.from_numpy(random.standard_normal((len(rows), count), np.float32)).to(root.device)

    def __call__(self, columns: Columns, linear: Tensor) -> Tensor:
        """``(n, count)``."""
        posterior = self.posterior

        def data(numbers: Tensor, known: Known) -> Tensor:
            return self.local(known.table).addcmul_(self.noise[numbers], known.noise.sqrt()[:, None])

        def errors(own: Tensor) -> Tensor:
            targets = {name: column[own] for name, column in columns.items()}
            prior = posterior.process(targets)
            kriged, rest, variance = posterior.kriged(targets, prior, linear[own], data)
            found = self.local(prior.table).sub_(kriged).addmm_(rest, self.slopes)
            if posterior.coarse.terms:
                found += self.coarse(prior.table) - posterior.coarse(prior.table)[0] @ self.at_knots
            variance = variance + (rest @ posterior.covariance * rest).sum(1)
            return found.mul_(torch.where(variance > 0, variance.rsqrt(), 0)[:, None])

        return posterior.in_parts(errors, columns, self.local.count)


def _spectrum(
    span: Span, sites: Tensor, rows: int, waves: int, random: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """For one factor: standard frequencies ``(d, waves)``, the inverse width of each one's Gaussian, and its weight."""
    size = span.stop - span.start
    smoothness = SMOOTHNESS[span.order]
    # Drawn a little wide, since kriging leaves the high ones of each Gaussian too.
    wide = 1 + (2.0 if smoothness == math.inf else 0.6) / max(size, 1) ** 0.5
    standard = wide * random.standard_normal((size, waves))
    weights = wide**size * np.exp(np.square(standard).sum(0) / 2 * (wide**-2 - 1))
    weights /= weights.mean()
    if smoothness == math.inf:
        return standard, np.ones(waves), weights
    spacing = float(sites[:, span.start : span.stop].var(0).sum().sqrt()) / math.sqrt(rows)
    low, high = 2 * math.log(min(max(_FINEST * spacing, 1e-9), 0.3)), math.log(2 * smoothness)
    # The squared width is χ² on 2ν degrees. Its logarithm is drawn from a law that is flat, with exponential tails.
    total = high - low + 3
    mass = total * (random.permutation(waves) + random.random(waves)) / waves
    density = np.minimum(np.minimum(mass / 2, total - mass), 1).clip(1e-300)
    logs = (low + mass - 2).clip(low, high) + np.where(mass < 2, 2, -1) * np.log(density)
    mixture = np.exp(smoothness * (logs - math.log(2)) - np.exp(logs) / 2 - gammaln(smoothness))
    return standard, np.exp(-logs / 2), weights * mixture * total / density
