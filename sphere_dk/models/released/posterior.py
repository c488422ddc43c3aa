"""Predicting: each patch is kriged once, and the patches are blended.

Where it matters, in gaps and in rough places, a patch tries several covariances and averages their maps by
how likely each makes its own sites. Directions and roughness thus vary from place to place.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from sphere_dk._float64 import Float64Module
from sphere_dk._threads import each, serial
from sphere_dk.geometry.points import tangent_frame
from sphere_dk.inference.calibration import by_depth
from sphere_dk.inference.draws import Chance, Errors
from sphere_dk.models.released import draws
from sphere_dk.models.released.patches import Cover, Patches
from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import ABSENT, ENTRIES, LEAST_NUGGET, Neighbourhoods

# Changing any of these numbers changes what stored models predict.
# A patch is rough from this multiple of the field's variance.
_ROUGH = 2.0
# A patch's likelihood counts as that of this many independent sites: in full it would pick one covariance.
_EVIDENCE = 20.0
# The local directions tried, and the square root of the ratio of ranges along and across each.
_HEADINGS = 3
_ELONGATION = 1.4
# The range of a patch's scale-free covariance, in radii of its sites. No fixed range interpolates both
# an ordinary grid and its rows round a pole, which are a thousand times as dense.
_REACH = 2.0
# Patches whose sites are looked up at a time.
_SEARCHED = 4096

# Rows of the targets, and what some patches add to them.
Shares = list[tuple[Tensor, Tensor]]


class KrigingPosterior(Float64Module):
    """The sites with their residuals from the linear terms, and the fitted covariances.

    Args:
        covariances: Their states. The first serves beside the data.
        turned: Which of them a patch also tries with directions of its own, if any.
        scale_free: Whether a rough patch also tries to interpolate, with a range that suits its own size.
        neighbours: See :class:`Patches`.
        stationarity: How many neighbours' worth of belief the variance has against their own roughness.

    Attributes:
        columns: The standardised linear terms, and then the residuals.
        variances: ``(covariances, m)``: each map's, under each covariance.
        gaps: The factor that standard errors need, by the unexplained share of the variance.
    """

    x: Tensor
    columns: Tensor
    weights: Tensor
    excess: Tensor
    slopes: Tensor
    slope_covariance: Tensor
    variances: Tensor
    centre: Tensor
    scale: Tensor
    gaps: Tensor
    _covariance: ClassVar[Any] = Covariance

    def __init__(
        self,
        covariances: Sequence[dict[str, Any]],
        turned: int | None,
        scale_free: bool,
        neighbours: int,
        stationarity: float,
        **tables: Tensor,
    ) -> None:
        super().__init__()
        self.covariances: Any = nn.ModuleList(self._covariance(**state) for state in covariances)
        self.turned = turned
        self.scale_free = scale_free
        self.neighbours = neighbours
        self.stationarity = stationarity
        self._keep(**{"gaps": tables["x"].new_ones(2, 1)} | tables)

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        settings = {
            name: getattr(self, name) for name in ("turned", "scale_free", "neighbours", "stationarity")
        }
        states = [covariance.state() for covariance in self.covariances]
        return {"covariances": states, **settings, **dict(self.named_buffers(recurse=False))}

    @cached_property
    def patches(self) -> Patches:
        """Those of the sites."""
        return Patches(self.x, self.neighbours)

    def standard(self, x: Tensor) -> Tensor:
        """Sites as ``self.x`` has them: without a time or a height that the fit found no use for."""
        return x[:, :3]

    def inputs(self, x: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """The :meth:`standard` sites, and their standardised linear terms."""
        q = len(self.slopes)
        x = self.standard(x)
        linear = torch.nn.functional.pad(self._terms(x, covariates), (1, 0), value=1.0)
        return x, (linear - self.centre[:q]) / self.scale[:q]

    def simulated(self) -> tuple[Covariance, Tensor]:
        """The covariance that draws follow, and the maps' variances: the one that was fitted to every scale."""
        directed = [at for at, covariance in enumerate(self.covariances) if covariance.stretch is not None]
        at = directed[0] if directed else self.turned or 0
        return self.covariances[at], self.variances[at]

    def forward(self, x: Tensor, covariates: Tensor, errors: bool = False) -> tuple[Tensor, ...]:
        """The mean ``(n, m)``; with ``errors`` also its variance and the noise's."""
        q = len(self.slopes)
        x, linear = self.inputs(x, covariates)
        residual, signal, noise, unexplained = self.blended(x, linear, errors)
        mean = self.centre[q:] + self.scale[q:] * (residual + linear @ self.slopes)
        if not errors:
            return (mean,)
        units = self.scale[q:] ** 2
        return mean, signal * by_depth(self.gaps, unexplained[:, 0]).T ** 2 * units, noise * units

    def blended(self, x: Tensor, linear: Tensor, errors: bool) -> Sequence[Tensor]:
        """In standard units: the kriged residual, its variance, the noise's, and the unexplained share."""
        maps = self.variances.shape[1]
        total = x.new_zeros(len(x), 3 * maps + 1)
        with serial():
            cover = self.patches.cover(x)

        def shares(patches: Tensor, tried: list[Neighbourhoods], chances: Tensor, in_gap: bool) -> Shares:
            found = []
            for target, weight in cover.pairs(patches, max(ENTRIES // tried[0].present.numel(), 1)):
                parts = self._predicted(tried, chances, x[target], linear[target], in_gap, errors)
                weight = weight * chances.sum(0)[:, None]
                found.append((target.flatten(), (parts * weight[..., None]).flatten(0, 1)))
            return found

        def if_calm(batch: tuple[Tensor, Tensor]) -> tuple[Shares, Tensor]:
            patches, rows = batch
            around = self.around(self.covariances[0], self.variances[0], rows)
            calm = (self._roughness(around, False) <= _ROUGH * self.variances[0]).all(1)
            calm |= self.patches.exact or self.turned is None
            return shares(patches, [around], calm[None].double(), False), patches[~calm]

        def by_trial(in_gap: bool, batch: tuple[Tensor, Tensor]) -> Shares:
            return shares(batch[0], *self._tried(cover.centres[batch[0]], batch[1], in_gap), in_gap)

        by_count = cover.used()
        in_gap = cover.in_gap[by_count]
        rough = [by_count[:0]]
        for found, others in each(if_calm, self.sets(cover, by_count[~in_gap], False), x):
            rough.append(others)
            for part in found:
                total.index_add_(0, *part)
        for chosen, gap in ((torch.cat(rough), False), (by_count[in_gap], True)):
            for part in chain.from_iterable(each(partial(by_trial, gap), self.sets(cover, chosen, gap), x)):
                total.index_add_(0, *part)
        return total.split(maps, 1)

    def errors(self, chance: Chance) -> Errors:
        """Draws of its standardised errors."""
        return draws.errors(self, chance)

    @property
    def places(self) -> Tensor:
        """``(n, 3)``: of its sites."""
        return self.x[:, :3]

    def regression(self, x: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """As ``Fit.regression``."""
        centre, scale = (part[len(self.slopes) :] for part in (self.centre, self.scale))
        return centre + scale * (self.inputs(x, covariates)[1] @ self.slopes), scale

    def beside(self, x: Tensor, count: int, skipped: int = 0) -> tuple[Tensor, ...]:
        """As ``Fit.beside``."""
        near = self.patches.nearest(x, count + skipped)[1][:, skipped:]
        covariance, sites = self.covariances[0], self.x[near]
        cross = covariance(sites, x[:, None])[..., 0]
        matrix = covariance.matrix(sites, self.noise(covariance, self.variances[0], near))
        return sites, self.columns[near][..., len(self.slopes) :], self.slopes[0], matrix, cross, 1 - cross

    def _terms(self, x: Tensor, covariates: Tensor) -> Tensor:
        return covariates

    def sets(self, cover: Cover, patches: Tensor, in_gap: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of patches, with the rows of their sites. Those with many targets go few at a time, to pad little."""
        for some in filter(len, patches.split(_SEARCHED)):
            rows = self.patches.sets(cover.centres[some], in_gap)
            entries = rows.shape[1] * (cover.sizes[some] // 2).clamp(min=rows.shape[1])
            step = (entries.cumsum(0) // ENTRIES).unique_consecutive(return_counts=True)[1].tolist()
            for batch, own in zip(some.split(step), rows.split(step), strict=True):
                yield batch, own[:, : int((own >= 0).sum(1).max())]

    def noise(self, covariance: Covariance, variance: Tensor, rows: Tensor) -> Tensor:
        """At some sites, where -1 pads, over the field's variance."""
        noise = covariance.nugget / self.weights[rows] + self.excess[rows] / variance.mean()
        return noise.clamp(min=LEAST_NUGGET).masked_fill(rows < 0, ABSENT)

    def around(self, covariance: Covariance, variance: Tensor, rows: Tensor) -> Neighbourhoods:
        """The sets of sites ``rows``, ready to krige."""
        return Neighbourhoods(
            covariance, self.x[rows], self.columns[rows], self.noise(covariance, variance, rows)
        )

    def _members(self) -> list[int]:
        """For each covariance that a patch tries, the fitted one that it stems from."""
        return [*range(len(self.covariances)), *([] if self.turned is None else [self.turned] * _HEADINGS)]

    def _tried(self, centres: Tensor, rows: Tensor, in_gap: bool) -> tuple[list[Neighbourhoods], Tensor]:
        """The patches under each of J covariances, and their chances ``(J, P)``."""
        covariances = list(self.covariances)
        if self.turned is not None:
            covariances += _turned(covariances[self.turned], centres)
        pairs = zip(covariances, self.variances[self._members()], strict=True)
        tried = [self.around(covariance, variance, rows) for covariance, variance in pairs]
        if in_gap:
            deviances = torch.stack([_deviance(around, len(self.slopes)) for around in tried])
            return tried, (-_EVIDENCE / 2 * deviances).softmax(0)
        if self.scale_free:
            radius = (self.x[rows[:, -1]] - centres).norm(dim=1, keepdim=True).clamp(min=1e-12)
            covariance = Covariance([1.5], (_REACH * radius).log(), radius.new_tensor(LEAST_NUGGET).log())
            tried.append(self.around(covariance, self.variances[0], rows))
        own = rows[:, : 2 * self.neighbours]  # beside the data, the very errors that count can be measured
        weights = self.weights[own] / self.weights[own].mean(1, keepdim=True) * (self.excess[own] == 0)
        errors = torch.stack([_left_out_error(around, len(self.slopes), weights) for around in tried])
        return tried, (-_EVIDENCE / 2 * errors).softmax(0)

    def _roughness(self, around: Neighbourhoods, in_gap: bool) -> Tensor:
        q = len(self.slopes)
        if not in_gap:
            return around.roughness(self.neighbours)[:, q:]
        # From sizes, not squares: one odd place on the rim says little of a whole gap.
        return (
            math.pi
            / 2
            * (around.innovations[..., q:].abs().sum(1) / around.present.sum(1, keepdim=True)) ** 2
        )

    def _predicted(
        self,
        tried: list[Neighbourhoods],
        chances: Tensor,
        x: Tensor,
        linear: Tensor,
        in_gap: bool,
        errors: bool,
    ) -> Tensor:
        """``(P, t, 3m + 1)``: the results of :meth:`blended` for some patches.

        Beside the data the variances are the first covariance's, whose errors there are calibrated. In a gap
        they are the mixture's, to which the covariances' disagreement adds.
        """
        q = len(self.slopes)
        results = [around.predict(x, errors and (in_gap or not at)) for at, around in enumerate(tried)]
        means = torch.stack([kriged[..., q:] for kriged, _ in results])
        chances = chances[..., None, None]
        mean = (chances * means).sum(0)
        parts = []
        for around, (kriged, unexplained), member in zip(
            tried, results, self._members() if in_gap else [0], strict=False
        ):
            rest = linear - kriged[..., :q]
            unexplained = (unexplained + (rest @ self.slope_covariance * rest).sum(-1))[..., None]
            roughness = self._roughness(around, in_gap)
            local = local_variance(self.variances[member], roughness, self.neighbours, self.stationarity)[
                :, None
            ]
            parts.append(
                (local * unexplained, (local * around.covariance.nugget).expand_as(mean), unexplained)
            )
        signal, noise, unexplained = parts[0]
        if in_gap:
            signals, noises, _ = map(torch.stack, zip(*parts, strict=True))
            signal = (chances * (signals + (means - mean) ** 2)).sum(0)
            noise = (chances * noises).sum(0)
        return torch.cat([mean, signal, noise, unexplained], 2)


def local_variance(variance: Tensor, roughness: Tensor, neighbours: int, stationarity: float) -> Tensor:
    """The field's variance where the neighbours have this roughness, as in a Student process."""
    return torch.lerp(variance, roughness, neighbours / (neighbours + stationarity))


def _turned(covariance: Covariance, centres: Tensor) -> Iterator[Covariance]:
    """The covariance, with ranges that are longer along each of a few headings at the centres ``(P, 3)``."""
    first, second = tangent_frame(centres).unbind(1)
    identity = torch.eye(3, dtype=centres.dtype, device=centres.device)
    for turn in range(_HEADINGS):
        along = math.cos(math.pi * turn / _HEADINGS) * first + math.sin(math.pi * turn / _HEADINGS) * second
        across = torch.linalg.cross(centres, along)
        stretch = identity + (1 / _ELONGATION - 1) * along[:, :, None] * along[:, None]
        stretch = stretch + (_ELONGATION - 1) * across[:, :, None] * across[:, None]
        yield Covariance(**covariance.state() | {"stretch": stretch[:, None]})


def _deviance(around: Neighbourhoods, terms: int) -> Tensor:
    """``(P,)``: -2 log L for a site, given the first and with the variance profiled out."""
    present = around.present[:, 1:]
    count = present.sum(1).clamp(min=1)
    squares = around.innovations[:, 1:, terms:].square().sum(1) / count[:, None]
    logs = 2 * (around.lower.diagonal(dim1=1, dim2=2)[:, 1:].log() * present).sum(1) / count
    return (squares + 1e-30).log().mean(1) + logs


def _left_out_error(around: Neighbourhoods, terms: int, weights: Tensor) -> Tensor:
    """``(P,)``: the logarithm of the squared errors at the first sites, which have these weights."""
    errors = around.leave_one_out(weights.shape[1])[..., terms:]
    return ((weights[..., None] * errors**2).sum(1) + 1e-30).log().mean(1)
