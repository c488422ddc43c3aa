"""The likelihood of a covariance as a product of conditionals on near neighbours (Vecchia, 1988).

Sites stand in random order, so the conditional of the i-th on earlier ones tests the covariance at the
spacing of i sites: the first test the coarse scales and the last the fine ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._threads import each
from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import ABSENT, ENTRIES, LEAST_NUGGET, krige_each


@dataclass(frozen=True)
class Sites:
    """Distinct sites in random order.

    Attributes:
        x: ``(n, 3)``.
        columns: ``(n, q + m)``: the intercept, the covariates and the maps, standardised.
        weights: ``(n,)``.
        excess: ``(n,)``: the further noise variance that marks an outlier.
    """

    x: Tensor
    columns: Tensor
    weights: Tensor
    excess: Tensor

    def noise(self, nugget: Tensor, variance: Tensor | float, rows: Tensor | None = None) -> Tensor:
        """The noise at ``rows``, where -1 pads, or at all, over the variance of a field with this nugget."""
        rows = torch.arange(len(self.x), device=self.x.device) if rows is None else rows
        noise = (nugget / self.weights[rows] + self.excess[rows] / variance).clamp(min=LEAST_NUGGET)
        return noise.masked_fill(rows < 0, ABSENT)


class Model(NamedTuple):
    """The law of the values.

    Attributes:
        variance: The field's, over the whole map.
        stationarity: How many neighbours' worth of belief that has against their own roughness.
    """

    covariance: Covariance
    variance: Tensor
    stationarity: Tensor


class Regression(NamedTuple):
    """Generalised least squares: β ``(q, m)``, its covariance for unit variance, and each map's variance."""

    slopes: Tensor
    slope_covariance: Tensor
    variance: Tensor


def earlier_neighbours(x: Tensor, rows: Tensor, count: int) -> Tensor:
    """``(t, count)``: the sites nearest each of ``rows`` among those before it, padded with -1."""
    points = x.cpu().numpy()
    ranks = rows.cpu().numpy()
    near = np.full((len(ranks), count), -1)
    ends = [len(points)]
    # Two thirds of a tree come before each of its rows, so twice the count nearly always suffices.
    while ends[-1]:
        ends.append(2 * ends[-1] // 3 if ends[-1] > 2 * count else 0)

    def search(span: tuple[int, int]) -> None:
        stop, start = span
        if (members := np.flatnonzero((ranks >= start) & (ranks < stop))).size:
            tree = cKDTree(points[:stop], 64, compact_nodes=False, balanced_tree=False)  # quick to build
            found = tree.query(points[ranks[members]], range(1, min(2 * count, stop) + 1))[1]
            later = found >= ranks[members, None]
            best = np.take_along_axis(np.where(later, -1, found), later.argsort(1, kind="stable"), 1)
            near[members, : best.shape[1]] = best[:, :count]

    list(each(search, pairwise(ends), x))
    return torch.from_numpy(near).to(x.device)


def regression(
    model: Model, sites: Sites, rows: Tensor, near: Tensor, repeats: Tensor, within: Tensor | None = None
) -> Regression:
    """From the conditionals of ``rows`` on ``near``, and contrasts ``(r, m)`` among values at one site.

    Where the noise is known, so is the variance, and ``within`` is the Gram matrix of the whitened contrasts of all
    the columns within sites.
    """
    covariance = model.covariance
    q = sites.columns.shape[1] - repeats.shape[1]
    noise = sites.noise(covariance.nugget, model.variance)
    mean, unexplained, _ = krige_each(covariance, sites.x, sites.columns, noise, sites.x[rows], near)
    errors = (sites.columns[rows] - mean) / (unexplained + noise[rows]).sqrt()[:, None]
    gram = errors[:, :q].T @ errors + (0 if within is None else model.variance * within[:q])
    inverse = torch.linalg.inv(gram[:, :q] + 1e-12 * torch.eye(q, dtype=gram.dtype, device=gram.device))
    slopes = inverse @ gram[:, q:]
    if within is not None:
        return Regression(slopes, inverse, model.variance[None])
    errors = torch.cat([errors[:, q:] - errors[:, :q] @ slopes, repeats / covariance.nugget.sqrt()])
    return Regression(slopes, inverse, errors.square().sum(0) / max(len(errors) - q, 1))


class Conditionals:
    """Some sites, each given its earlier neighbours. With several maps, they take the maps in turn.

    Args:
        sites: All the sites.
        residuals: ``(n, m)``: the maps less their linear terms.
        rows: ``(t,)``, and ``near`` their :func:`earlier_neighbours`.
        repeats: ``(r, m)``: contrasts among values at one site, which show the noise alone.
    """

    def __init__(self, sites: Sites, residuals: Tensor, rows: Tensor, near: Tensor, repeats: Tensor) -> None:
        self.sites = sites
        self.rows = torch.cat([rows[:, None], near], 1)
        spread = (residuals[rows] - residuals[near[:, 0]]).square().mean(0).sqrt().clamp(min=1e-100)
        units = spread / spread.max()  # so that the maps share one variance
        maps = torch.arange(len(rows), device=rows.device)[:, None] % len(units)
        self.values = residuals[self.rows, maps] / units[maps]
        self.repeats = (repeats / units).gather(
            1, maps.new_tensor(range(len(repeats)))[:, None] % len(units)
        )[:, 0]

    def __call__(self, build: Callable[[Tensor], Model], parameters: Tensor) -> list[Tensor]:
        """The errors ``(t + r,)``, their log variances, and the derivatives ``(t + r, p)`` of each.

        Every conditional gets its own copy of the parameters, so that one backward pass gives them all.
        """

        def differentiated(part: tuple[Tensor, Tensor]) -> list[Tensor]:
            copies = parameters.repeat(len(part[0]), 1).requires_grad_()
            return _with_derivatives(self._conditionals(build(copies), *part), copies)

        step = max(ENTRIES // self.rows.shape[1] ** 2, 1)
        with torch.inference_mode(False), torch.enable_grad():
            parts = list(
                each(
                    differentiated,
                    zip(self.rows.split(step), self.values.split(step), strict=True),
                    self.values,
                )
            )
            if len(self.repeats):
                copies = parameters.repeat(len(self.repeats), 1).requires_grad_()
                model = build(copies)
                noise = (model.variance * model.covariance.nugget).log()
                parts.append(_with_derivatives((self.repeats + 0 * noise, noise), copies))
        return [torch.cat(part) for part in zip(*parts, strict=True)]

    def _conditionals(self, model: Model, rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        noise = self.sites.noise(model.covariance.nugget[:, None], model.variance.detach()[:, None], rows)
        first = torch.zeros_like(values)
        first[:, 0] = 1
        matrix, changed = model.covariance.linearised(self.sites.x[rows], noise)
        lower = torch.linalg.cholesky_ex(matrix)[0]
        white = torch.linalg.solve_triangular(lower, torch.stack([values, first], 2), upper=False)
        solved, precision = torch.linalg.solve_triangular(lower.mT, white, upper=True).unbind(2)
        # With a the weights that make the first site's error and u = K⁻¹y among the others, a change dK
        # moves the error by -u dK a, its variance by a dK a, and the neighbours' y K⁻¹ y by -u dK u.
        a = precision / precision[:, :1]
        u = solved - a * solved[:, :1]
        change = changed(torch.stack([a, u], 2))
        squares = (u * values).sum(1).clamp(min=0) - change[:, 1, 1]
        count = (rows[:, 1:] >= 0).sum(1)
        local = (squares + model.stationarity * model.variance) / (count + model.stationarity)
        variance = (1 / precision[:, 0] + change[:, 0, 0]) * local
        return solved[:, 0] / precision[:, 0] - change[:, 0, 1], variance.log()


def _with_derivatives(results: tuple[Tensor, Tensor], copies: Tensor) -> list[Tensor]:
    derivatives = [torch.autograd.grad(result.sum(), copies, retain_graph=True)[0] for result in results]
    return [*(result.detach() for result in results), *derivatives]
