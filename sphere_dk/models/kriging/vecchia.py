"""Gaussian processes by nearest neighbours (Vecchia, 1988): conditionals, likelihood and its maximum.

The covariance of the values is variance × (Matérn correlation + nugget / weight).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import LEAST_NUGGET, krige_each

# Fisher scoring: most steps, longest step in the logarithms, and a gain in log-likelihood that is chance.
_STEPS = 12
_LONGEST = 2.0
_GAIN = 0.3


@dataclass(frozen=True)
class Parameters:
    """The Matérn ν, its range as a chord of the unit sphere, and the noise-to-signal ratio at weight 1."""

    smoothness: float
    scale: float
    nugget: float


@dataclass(frozen=True)
class Sites:
    """Distinct sites in random order.

    Attributes:
        x: ``(n, 3)``.
        columns: ``(n, q + m)``: the intercept, the covariates and the maps.
        weights: ``(n,)``.
        excess: ``(n,)``: further noise, relative to the signal, that marks an outlier.
    """

    x: Tensor
    columns: Tensor
    weights: Tensor
    excess: Tensor

    def noise(self, covariance: Parameters) -> Tensor:
        """``(n,)``: each site's noise variance, relative to the signal's."""
        return (covariance.nugget / self.weights + self.excess).clamp(min=LEAST_NUGGET)


def earlier_neighbours(x: Tensor, rows: Tensor, count: int) -> Tensor:
    """``(t, count)``: the sites nearest each of ``rows`` among those before it, padded with -1."""
    points = x.cpu().numpy()
    ranks = rows.cpu().numpy()
    near = np.full((len(ranks), count), -1)
    stop = len(points)
    while stop:
        # Two thirds of this tree come before each of these rows, so twice the count nearly always suffices.
        start = 2 * stop // 3 if stop > 2 * count else 0
        if (members := np.flatnonzero((ranks >= start) & (ranks < stop))).size:
            tree = cKDTree(points[:stop], 64, compact_nodes=False, balanced_tree=False)  # quick to build
            found = tree.query(points[ranks[members]], range(1, min(2 * count, stop) + 1))[1]
            later = found >= ranks[members, None]
            best = np.take_along_axis(np.where(later, -1, found), later.argsort(1, kind="stable"), 1)[
                :, :count
            ]
            near[members, : best.shape[1]] = best
        stop = start
    return torch.from_numpy(near).to(x.device)


class Likelihood:
    """The restricted likelihood of some rows, each given its earlier neighbours.

    Args:
        sites: All the sites.
        rows: Those whose conditionals enter.
        near: Their :func:`earlier_neighbours`.
        repeats: ``(r, m)``: contrasts among values at one site, which show the noise alone.
        maps: m.
    """

    def __init__(self, sites: Sites, rows: Tensor, near: Tensor, repeats: Tensor, maps: int) -> None:
        self.sites = sites
        self.rows = rows
        self.terms = sites.columns.shape[1] - maps
        self.near = near
        self.repeats = torch.nn.functional.pad(repeats, (self.terms, 0))

    def regression(self, covariance: Parameters) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Generalised least squares: β ``(q, m)``, its precision, the innovations and their variances."""
        sites = self.sites
        q = self.terms
        noise = self.sites.noise(covariance)
        mean, unexplained, _ = krige_each(
            Covariance(**vars(covariance)), sites.x, sites.columns, noise, sites.x[self.rows], self.near
        )
        errors = torch.cat([sites.columns[self.rows] - mean, self.repeats])
        variance = torch.cat(
            [unexplained + noise[self.rows], unexplained.new_full((len(self.repeats),), covariance.nugget)]
        )
        gram = (errors[:, :q] / variance[:, None]).T @ errors
        precision = gram[:, :q] + 1e-12 * torch.eye(q, dtype=gram.dtype, device=gram.device)
        slopes = torch.linalg.solve_ex(precision, gram[:, q:])[0]
        return slopes, precision, errors[:, q:] - errors[:, :q] @ slopes, variance

    def maximise(self, start: Parameters, bounds: dict[str, tuple[float, float]]) -> tuple[float, Parameters]:
        """Fisher scoring in the logarithms of the parameters in ``bounds``; returns -2 log L too."""
        best = start
        score, errors, logs = self._evaluate(start)
        for _ in range(_STEPS if bounds else 0):
            step, gain = self._direction(best, bounds, errors, logs)
            if not gain > _GAIN:
                break
            for shrink in (1, 0.4, 0.1):
                trial = _moved(best, {name: shrink * size for name, size in step.items()}, bounds)
                result = self._evaluate(trial)
                if result[0] < score:
                    break
            else:
                break
            best = trial
            score, errors, logs = result
        return score, best

    def _evaluate(self, covariance: Parameters) -> tuple[float, Tensor, Tensor]:
        """-2 log L with the variance profiled out, the innovations, and their log variances."""
        _, precision, errors, variance = self.regression(covariance)
        spread = (errors**2 / variance[:, None]).mean(0).clamp(min=1e-100)
        score = (len(errors) - self.terms) * spread.log().mean() + variance.log().sum() + precision.logdet()
        return float(score.nan_to_num(math.inf)), errors, (variance[:, None] * spread).log()

    def _direction(
        self, at: Parameters, bounds: dict[str, tuple[float, float]], errors: Tensor, logs: Tensor
    ) -> tuple[dict[str, float], float]:
        """The scoring step, from forward differences, and the gain it promises."""
        names = list(bounds)
        delta = 1e-3
        probes = [
            self._evaluate(replace(at, **{name: getattr(at, name) * math.exp(delta)})) for name in names
        ]
        deviation = (logs / 2).exp()
        shift = torch.stack([((probe[1] - errors) / deviation).flatten() for probe in probes]) / delta
        widen = torch.stack([(probe[2] - logs).flatten() for probe in probes]) / delta
        widen = widen - widen.mean(1, keepdim=True)
        white = (errors / deviation).flatten()
        gradient = (shift @ white + widen @ (1 - white**2) / 2).nan_to_num().cpu().numpy()
        information = (shift @ shift.T + widen @ widen.T / 2).nan_to_num().cpu().numpy()
        # A parameter that presses against its bound stays there.
        value = np.array([getattr(at, name) for name in names])
        low, high = np.array([*bounds.values()]).T
        free = np.where(gradient > 0, value > 1.001 * low, value < high / 1.001)
        gradient = gradient * free
        information = information * np.outer(free, free)
        step = -np.linalg.solve(information + 0.05 * np.eye(len(names)), gradient)
        step *= min(1, _LONGEST / max(np.abs(step).max(), 1e-300))
        return dict(zip(names, step.tolist(), strict=True)), float(-gradient @ step / 2)


def _moved(at: Parameters, step: dict[str, float], bounds: dict[str, tuple[float, float]]) -> Parameters:
    values = {name: getattr(at, name) * math.exp(size) for name, size in step.items()}
    return replace(
        at, **{name: min(max(value, bounds[name][0]), bounds[name][1]) for name, value in values.items()}
    )
