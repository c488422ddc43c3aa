"""Each place's long-run variance, from its lowest frequencies and from what other places show.

The cosine transforms of a stationary series are nearly independent, and their variances trace its spectrum, whose
value at frequency 0 is T times the mean's variance (Müller, 2007). Each place weighs a catalogue of spectral shapes by
its own transforms. The field as a whole says how common each shape is, and its neighbours what level and
persistence to expect.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

# The most transforms used, which leaves Student's t all but normal.
BAND = 80
# Where a spectrum starts to fall: so many corners, from this number of half-periods in the record to past the band.
_CORNERS = 14
_SLOWEST = 2.0
_BEYOND = 2.0
# The damping of a second-order fall (None for the first order), and the white share of frequency 0; with prior weights.
_DAMPINGS = {None: 0.6, 1.0: 0.1, 0.7: 0.1, 0.5: 0.1, 0.35: 0.1}
_FLOORS = {0.0: 0.6, 0.03: 0.08, 0.1: 0.08, 0.25: 0.08, 0.5: 0.08, 0.75: 0.08}
# Spectra that rise by these factors across the band, white first, with their prior weights.
_RISES = {1.0: 0.15, 1.5: 0.02, 2.5: 0.02, 5.0: 0.02, 15.0: 0.02}
# The catalogue's prior weighs as much as the field does when that is worth so many other places.
_EVEN_PLACES = 3.0
_STEPS = 30
_START = 0.05
# The terms of the correction that all places share.
_RIPPLES = 6
# Shapes are of one kind between these ratios of frequency 0 to the band, and neighbours bear on the kind.
_KINDS = (1.5, 3.0, 6.0, 15.0, 50.0)
_TRUSTS = (0.0, 0.5, 0.8, 0.95, 0.99)
# Neighbours count for at most this many transforms.
_MOST_POOLED = 30.0
# Student's tails overstate the doubt about a very persistent series, so it has at least this freedom.
_LEAST_FREEDOM = 6.0
# A fit warns if this share of the places have one of the slowest corners.
_DOUBT = 0.3
_ROWS = 1024


def transforms(times: Tensor) -> Tensor:
    """``(T, K)``: weights for the cosine transforms of maps at these times, less any straight trend.

    The first cosine is little but that trend, and is left out.
    """
    length = len(times)
    index = torch.arange(length, dtype=times.dtype, device=times.device)
    cosines = math.sqrt(2 / length) * torch.cos(
        math.pi / length * torch.outer(index + 0.5, index[2 : BAND + 2])
    )
    line = torch.nn.functional.normalize(times - times.mean(), dim=0)
    return cosines - torch.outer(line, line @ cosines)


@dataclass(frozen=True)
class Spectra:
    """What the field says of its places' spectra.

    Attributes:
        shapes: ``(G, 1 + K)``: at frequency 0 and at the transforms', whose geometric mean is 1.
        chances: ``(G,)``: how common each is.
        probes: ``(P, d)``: places, and ``levels (P,)`` the log variance that their neighbours expect of them.
        pooled: How many transforms that counts for.
        odds: ``(P, kinds)``: how much more common each kind of shape is near them than in the whole field.
    """

    shapes: Tensor
    chances: Tensor
    probes: Tensor
    levels: Tensor
    pooled: float
    odds: Tensor

    @classmethod
    def of(cls, x: Tensor, fields: Tensor, length: int) -> tuple[Self, str | None]:
        """From the transforms ``(P, K)`` at representative points ``(P, d)``; and any doubt about the series."""
        shapes, prior, slow = _catalogue(length, fields)
        spectra = cls(shapes, prior, x[:1], x.new_zeros(1), 0.0, x.new_ones(1, len(_KINDS) + 1))
        varying = fields.square().mean(1) > 1e-12 * fields.square().mean()
        x, fields = x[varying], fields[varying]
        if len(x) < 2:
            return spectra, None
        logs = _log_levels(fields, shapes)
        likelihood = (-fields.shape[1] / 2 * logs).softmax(1)
        white = torch.nn.functional.normalize(
            fields * (_weighed(likelihood, prior) @ (1 / shapes[:, 1:])).sqrt(), dim=1
        )
        # Estimates of variance go together as the squared correlation, of which chance alone gives 1 / K.
        shared = ((white @ white.T).square() - 1 / white.shape[1]) / (1 - 1 / white.shape[1])
        others = 1 / max(float(shared.mean()), 1 / len(x)) - 1
        chances = _common(likelihood, prior, others)
        residual = fields.square() * (_weighed(likelihood, chances) @ (1 / shapes[:, 1:]))
        shapes = shapes * _correction((residual / residual.mean(1, keepdim=True)).mean(0), others + 1)
        spectra = replace(spectra, shapes=shapes)
        logs = _log_levels(fields, shapes)
        likelihood = (-fields.shape[1] / 2 * logs).softmax(1)
        chances = _common(likelihood, prior, others)
        posterior = _weighed(likelihood, chances)
        doubt = "long memory or a curved trend" if posterior.mean(0)[slow].sum() > _DOUBT else None
        spectra = replace(spectra, chances=chances)
        # The near places that vary independently of each.
        neighbours = (1 - shared.clamp(0, 1)) ** 8 * _nearness(x, x) * (shared < 0.2)
        if not neighbours.sum(1).all():
            return spectra, doubt
        neighbours = neighbours / neighbours.sum(1, keepdim=True)
        levels, pooled = _expected_levels(neighbours, (posterior * logs).sum(1), fields.shape[1])
        kinds = torch.nn.functional.one_hot(spectra._kinds, len(_KINDS) + 1).to(x)
        odds = _local_odds(neighbours, posterior @ kinds, chances @ kinds)
        return replace(spectra, probes=x, levels=levels, pooled=min(pooled, others), odds=odds), doubt

    @property
    def _kinds(self) -> Tensor:
        return torch.bucketize(self.shapes[:, 0].contiguous(), self.shapes.new_tensor(_KINDS))

    def __call__(self, x: Tensor, fields: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The long-run variance ``(n,)``, its degrees of freedom, and the transforms made white."""
        parts = [self._at(*part) for part in zip(x.split(_ROWS), fields.split(_ROWS), strict=True)]
        variance, freedom, white = map(torch.cat, zip(*parts, strict=True))
        return variance, freedom, white

    def _at(self, x: Tensor, fields: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count = fields.new_tensor(fields.shape[1] + self.pooled)
        near = _nearness(x, self.probes)
        near = near / near.sum(1, keepdim=True)
        logs = _log_levels(fields, self.shapes, self.pooled, (near @ self.levels).exp()[:, None])
        prior = self.chances * (near @ self.odds)[:, self._kinds]
        chances = (prior.log() - count / 2 * logs).softmax(1)
        logs = logs + self.shapes[:, 0].log()
        centre = (chances * logs).sum(1)
        # For a normal law this is the variance; it is more if there is a small chance of a far larger value.
        spread = 2 * (chances * (logs - centre[:, None]).exp()).sum(1).log()
        spread = spread + torch.special.polygamma(1, count / 2)
        # The scaled inverse χ² law whose logarithm has this mean and variance.
        freedom = _freedom(spread).clamp(min=min(_LEAST_FREEDOM, float(count)))
        variance = (centre + _log_bias(freedom) - _log_bias(count)).exp()
        return variance * fields.ne(0).any(1), freedom, fields * (chances @ (1 / self.shapes[:, 1:])).sqrt()


def _log_levels(
    fields: Tensor, shapes: Tensor, pooled: float = 0.0, expected: Tensor | float = 0.0
) -> Tensor:
    """``(n, G)``: the log of each shape's level, with an expected one that counts for ``pooled`` transforms."""
    sums = fields.square() @ (1 / shapes[:, 1:]).T + pooled * expected
    return (sums / (fields.shape[1] + pooled) + 1e-300).log()


def _catalogue(length: int, fields: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shapes, their prior, and which have the slowest corners."""
    count = fields.shape[1]
    steps = fields.new_tensor([0.5, *range(2, count + 2)])  # a finite record's mean feels a little above 0
    squares = (2 * length / math.pi * (steps * math.pi / (2 * length)).sin()).square()
    corners = torch.linspace(
        math.log(_SLOWEST), math.log(_BEYOND * count), _CORNERS, dtype=fields.dtype, device=fields.device
    )
    ratios = squares / (2 * corners[:, None]).exp()
    shapes = [1 + (fields.new_tensor(list(_RISES))[:, None] - 1) * squares / squares[-1]]
    prior = list(_RISES.values())
    for damping, weight in _DAMPINGS.items():
        fall = 1 / (1 + ratios if damping is None else (1 - ratios) ** 2 + 4 * damping**2 * ratios)
        for floor, share in _FLOORS.items():
            shapes.append(floor + (1 - floor) * fall)
            prior += [(1 - sum(_RISES.values())) * weight * share / _CORNERS] * _CORNERS
    table = torch.cat(shapes)
    place = torch.arange(len(table), device=fields.device) - len(_RISES)
    slow = (place >= 0) & (place % _CORNERS < 2) & (table[:, -1] < 0.25 * table[:, 0])
    return table / table[:, 1:].log().mean(1, keepdim=True).exp(), fields.new_tensor(prior), slow


def _common(likelihood: Tensor, prior: Tensor, others: float) -> Tensor:
    """How common each shape is, by expectation and maximisation; the places are worth ``others`` beside any one."""
    # Many shapes can hardly be told apart. Starting from the best one for all places keeps the simplest among them.
    chances = torch.lerp(
        (prior.log() + others * (likelihood + 1e-300).log().mean(0)).softmax(0), prior, _START
    )
    share = 1 / (1 + (others / _EVEN_PLACES) ** 2)
    for _ in range(_STEPS):
        seen = chances * ((1 / (likelihood @ chances)) @ likelihood) / len(likelihood)
        chances = torch.lerp(seen, prior, share)
    return chances


def _correction(residual: Tensor, worth: float) -> Tensor:
    """``(1 + K,)``: a smooth factor for what all the shapes miss of the mean whitened spectrum ``(K,)``.

    Its ripples are shrunk as by James and Stein, and to nothing unless they explain twice what chance would.
    """
    count = len(residual)
    ripples = min(_RIPPLES, count // 4)
    steps = residual.new_tensor([0, *range(2, count + 2)])
    waves = (math.pi / (count + 2) * torch.outer(steps, 1 + torch.arange(ripples, device=steps.device))).cos()
    waves = waves - waves[1:].mean(0)
    sizes = torch.linalg.solve(waves[1:].T @ waves[1:], waves[1:].T @ (residual - 1))
    explained = (waves[1:] @ sizes).square().sum() * worth / 2
    return (waves @ sizes * (1 - 2 * ripples / explained).clamp(min=0)).exp()


def _local_odds(neighbours: Tensor, posterior: Tensor, chances: Tensor) -> Tensor:
    """The neighbours' shares of each kind over the field's, trusted as far as they foretell each place's own."""
    evidence = posterior / (chances + 1e-300)
    local = neighbours @ evidence
    scores = [(((1 - trust + trust * local) * posterior).sum(1)).log().sum() for trust in _TRUSTS]
    trust = _TRUSTS[int(torch.stack(scores).argmax())]
    # Between a quiet neighbour and a persistent one lies every kind in between.
    shares = local * chances
    shares = torch.minimum(shares.cummax(1).values, shares.flip(1).cummax(1).values.flip(1))
    return 1 - trust + trust * shares / (chances + 1e-300)


def _expected_levels(neighbours: Tensor, logs: Tensor, count: int) -> tuple[Tensor, float]:
    """What its neighbours say of each place's log level, and the freedom of that guess."""
    expected = neighbours @ logs
    own = logs.new_tensor(count)
    excess = (logs - expected).square().mean() - torch.special.polygamma(1, own / 2)
    freedom = _freedom(excess.clamp(min=1e-6)).clamp(max=_MOST_POOLED)
    return expected - _log_bias(own) + _log_bias(freedom), float(freedom)


def _nearness(x: Tensor, others: Tensor) -> Tensor:
    """Shepard's weights ``(n, P)``, as the inverse fourth power of distance."""
    squares = x.square().sum(1, keepdim=True) + others.square().sum(1) - 2 * x @ others.T
    return squares.clamp(min=1e-14 * float(others.square().sum(1).max()) + 1e-100).square().reciprocal()


def _weighed(likelihood: Tensor, prior: Tensor) -> Tensor:
    return likelihood * prior / (likelihood @ prior)[:, None]


def _freedom(variance: Tensor) -> Tensor:
    """Of the χ² law whose logarithm has this variance; within 2% from 3 degrees on."""
    return 2 / variance + 1 / (1 + variance / 6)


def _log_bias(freedom: Tensor) -> Tensor:
    """The mean logarithm of χ² over its degrees of freedom."""
    return torch.special.digamma(freedom / 2) - (freedom / 2).log()
