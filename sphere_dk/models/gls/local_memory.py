"""How each place's memory departs from that of the scales, and what that does to a coefficient's variance.

A coefficient's error at a place is Σ a_k z_k, over the cosine transform z of the place's whitened errors.
If the scales' memory holds there, z has a flat spectrum. Here its logarithm is a broken line in the
logarithm of frequency, fitted at each place and shrunk towards the surroundings as far as the map shows no
more variation than chance gives. The variance follows, and its uncertainty gives degrees of freedom.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from sphere_dk.models.gls.memory import MAX_MEMORY, Memory

# The line is straight over the lowest frequencies, from which a trend's variance is extrapolated, and then
# bends each time the frequency has grown by this factor.
_FIRST_BEND = 12
_BEND_RATIO = 3.0
# Powers are summed in bins before their logarithm is taken: the least degrees of freedom, and their growth.
_LEAST_BIN = 3.0
_BIN_RATIO = 1.35
# The first degree of each band of spatial scales that is shrunk as one. The last takes all that is finer.
_BANDS = (0, 1, 4, 8, 16)
# A region's edge has finer scales too faint to detect: a band is granted this share of the last one's signal.
_INHERITED = 0.5
# Frequencies whose residuals show the spatial correlation.
_SAMPLE = 128
# Terms of the map's mean line that are never shrunk, as many as a scale's memory has parameters.
_KEPT = 2


def cosine_transform(series: Tensor) -> Tensor:
    """The orthonormal DCT-II along the last axis, which nearly decorrelates any stationary series."""
    length = series.shape[-1]
    shift = torch.arange(length, device="cpu").to(series) * (math.pi / 2 / length)
    spectrum = torch.fft.rfft(series, 2 * length)[..., :length]
    transform = (spectrum.real * shift.cos() + spectrum.imag * shift.sin()) * math.sqrt(2 / length)
    transform[..., 0] /= math.sqrt(2)
    return transform


class LocalMemory:
    """The frequencies, bins and broken line for a whitened design ``(T, ≥ q)`` and ``contrasts (c, q)``.

    Attributes:
        weights: ``(c, T)``: a_k of each contrast.
        room: ``(T,)``: the share of each frequency's variance that is left in the residuals.
        bins: ``(T, B)``: 1 where a frequency is in a bin.
    """

    def __init__(self, whitened: Tensor, contrasts: Tensor) -> None:
        design = cosine_transform(whitened.T).T
        estimator = torch.linalg.pinv(design)
        self.weights = contrasts @ estimator[: contrasts.shape[1]]
        self.room = (1 - (design * estimator.T).sum(1)).clamp(min=0)
        length = len(design)
        before = self.room.cumsum(0) - self.room / 2
        total = float(self.room.sum())
        edges = [0.0]
        while (edge := max(edges[-1] + _LEAST_BIN, edges[-1] * _BIN_RATIO)) < total - _LEAST_BIN:
            edges.append(edge)
        index = torch.bucketize(before, before.new_tensor(edges[1:]))
        self.bins = torch.nn.functional.one_hot(index).to(design)
        self._sizes = self.room @ self.bins

        frequency = torch.arange(length, device="cpu").to(design).clamp(min=0.5).log()
        span = math.log(length / _FIRST_BEND)
        count = max(min(round(span / math.log(_BEND_RATIO)), len(edges) - 3), 0)
        bends = math.log(_FIRST_BEND) + span * torch.arange(count, device="cpu").to(design) / max(count, 1)
        lines = torch.cat([frequency[:, None], (frequency[:, None] - bends).clamp(min=0)], 1)
        binned = (self.bins.T * self.room) @ lines / self._sizes[:, None]
        precision = 1 / torch.special.polygamma(1, self._sizes / 2)
        centre = precision @ binned / precision.sum()
        # In this basis a place's estimates have independent errors of variance 1.
        orthogonal, triangle = torch.linalg.qr((binned - centre) * precision.sqrt()[:, None])
        self._lines = torch.linalg.solve_triangular(triangle, lines - centre, upper=True, left=False)
        self._binned = orthogonal / precision.sqrt()[:, None]
        self._estimator = orthogonal * precision.sqrt()[:, None]

    def shapes(self, power: Tensor) -> Tensor:
        """``(n, M)``: each place's own line, from its sums of squares ``(n, B)`` in the bins."""
        share = power / power.sum(1, keepdim=True).clamp(min=1e-300)
        return (share.clamp(min=1e-12).log() - torch.special.digamma(self._sizes / 2)) @ self._estimator

    def telling(self, column: int) -> Tensor:
        """The frequencies with residuals that lie nearest those which a contrast rests on."""
        weight = self.bins @ (self.weights[column].square() @ self.bins / self.bins.sum(0))
        count = min(int(self.room.sum().round()), _SAMPLE)
        usable = self.room >= min(0.5, float(self.room.topk(count).values[-1]))
        return torch.where(usable, weight, -1).argsort(descending=True, stable=True)[:count].sort().values

    def flattened(self, sample: Tensor, chosen: Tensor, shapes: Tensor) -> Tensor:
        """Residuals ``(n, K)`` at the ``chosen`` frequencies, whitened by each place's own line."""
        return sample * (-shapes @ self._lines[chosen].T / 2).exp()

    def headroom(self, memory: Memory) -> Tensor:
        """``(bend,)``: how far the line may rise below its first bend, for the errors to stay stationary."""
        length = len(self.room)
        bend = min(_FIRST_BEND, length - 1)
        frequency = torch.arange(bend + 1, device="cpu").to(self.room).clamp(min=0.5) * (math.pi / length)
        gain = (1 - 2 * memory.short * frequency.cos() + memory.short**2) * frequency**memory.alpha
        limit = (gain / frequency**MAX_MEMORY).log()
        return (limit[:-1] - limit[-1]).clamp(min=0)

    def correction(
        self, column: int, power: Tensor, shapes: Tensor, doubt: Tensor, headroom: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The factor ``(n,)`` on a variance that took the spectrum as flat, and the variance of its logarithm.

        ``doubt (k, M, M)`` holds the covariances of parts of the error in ``shapes (n, M)``, and each gives a
        row of the variances ``(k, n)``. An empty ``headroom`` sets no limit.
        """
        weights = self.weights[column].square()
        log_weights = (weights / weights.sum()).log()
        usual = self.room @ self._lines / self.room.sum()
        bend = len(headroom)
        spectrum = []
        spread = []
        for part in shapes.split(1024):
            line = part @ self._lines.T
            excess = (line[:, :bend] - line[:, bend, None] - headroom).clamp(min=0)
            line[:, :bend] -= excess
            shares = (line + log_weights).softmax(1)
            held = shares[:, :bend] * (excess > 0)
            gradient = shares @ self._lines - held @ (self._lines[:bend] - self._lines[bend]) - usual
            spectrum.append((line + log_weights).logsumexp(1).exp())
            spread.append((gradient @ doubt * gradient).sum(2))
        level = (power / (shapes @ self._binned.T).exp()).sum(1) / power.sum(1).clamp(min=1e-300)
        # A line that falls by chance would also make its own error look small: keep a flat one's at least.
        flat = log_weights.exp() @ self._lines - usual
        return level * torch.cat(spectrum), torch.cat(spread, 1).maximum((doubt @ flat @ flat)[:, None])


def shrunk(shapes: Tensor, sample: Tensor, blocks: Sequence[Tensor], areas: Tensor) -> tuple[Tensor, Tensor]:
    """Wiener's filter on the places' ``shapes (n, M)``, and the covariances ``(2, M, M)`` of the error left.

    The first is of the error that the whole map shares, and the second of the rest.
    Neighbours share their noise as well as their memory, so the noise in each band of scales is measured:
    products of two of the whitened residuals ``sample (n, K)`` are correlated in space as powers are.
    ``blocks`` are the degrees' functions, orthonormal under ``areas``.
    """
    noise = torch.nn.functional.normalize(sample[:, 1:] * sample[:, :-1], dim=1, eps=1e-300)
    count = shapes.shape[1]
    rest = torch.cat([shapes, noise], 1)
    bands = [torch.cat(list(blocks[a:b]), 1) for a, b in pairwise(_BANDS) if a < len(blocks)]
    estimate = torch.zeros_like(shapes)
    doubt = shapes.new_zeros(2, count, count)
    unit = torch.eye(count, device="cpu").to(shapes)
    inherited = 0 * unit
    for basis in [*bands, None]:
        part = rest if basis is None else basis @ (basis.T @ (rest * areas[:, None]))
        rest = rest - part
        gram = part.T * areas @ part
        energy = gram.diagonal()[count:]
        chance = energy.sum()
        # Noise alone spreads the variances up to Marchenko and Pastur's edge, given its number of patterns.
        patterns = (2 * energy.mean() ** 2 / energy.var().clamp(min=1e-300)).clamp(min=1)
        edge = (1 + (count / patterns).sqrt()) ** 2
        variances, axes = torch.linalg.eigh(gram[:count, :count])
        signal = axes * ((variances - chance) * (variances > edge * chance)) @ axes.T + inherited
        gain = torch.linalg.solve(signal + chance.clamp(min=1e-12) * unit, signal)
        if basis is bands[0]:
            # The mean slope and curvature are kept whole: their noise stands for that in the scales' α and φ.
            free = unit.clone()
            free[_KEPT:] = 0
            gain = free + (unit - free) @ gain @ (unit - free)
        else:
            inherited = _INHERITED * signal
        estimate += part[:, :count] @ gain
        doubt[int(basis is not bands[0])] += chance * gain
    return estimate, doubt
