"""The long-run covariance of a series of fields, and the law of its studentised maximum.

The first ν cosine transforms of a stationary series are nearly independent copies of √T times its
mean's error (Müller, 2007; Lazarus, Lewis, Stock and Watson, 2018). "Nearly" fails under strong
dependence, where the spectrum falls within those frequencies; a fitted autoregression restores it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# ν lies between these multiples of T^(2/3), as far up as the fitted spectrum stays within a factor of 2.
_BAND = (0.6, 1.5)
_FLAT = 2.0
# Where it has fallen by this factor the correction is extrapolation, so ν stops there, down to this many.
_STEEP = 10.0
_FEWEST = 12
# Leading components that may have an autoregression of their own, and the highest order tried.
_OWN = 8
_ORDER = 8
# Warn of long memory at this exponent of the whitened spectrum, and of a trend at this t-ratio.
_MEMORY = 0.3
_TREND = 4.0
# Entries of simulated fields held at a time.
_ENTRIES = 500_000


@dataclass(frozen=True)
class LongRun:
    """Weights ``(T, ν)`` that make ν fields whose mean square is the long-run variance, and any doubt."""

    weights: Tensor
    doubt: str | None


def cosines(length: int, count: int, like: Tensor) -> Tensor:
    """``(length, count)``: orthonormal cosines of 1 to ``count`` half-periods."""
    time, index = (torch.arange(size, dtype=like.dtype, device=like.device) for size in (length, count))
    return math.sqrt(2 / length) * torch.cos(math.pi / length * torch.outer(time + 0.5, index + 1))


def cosine_estimate(series: Tensor) -> LongRun:
    """For a centred series ``(T, k)`` of a field at k representative points."""
    length = len(series)
    series = series / series.std(0).clamp(min=1e-300)
    scores, variances = _components(series)
    if not variances[0] > 0:
        return LongRun(cosines(length, max(length // 4, 3), series), None)
    index = torch.arange(1, length, dtype=series.dtype, device=series.device)
    frequencies = math.pi / length * index

    def transform(columns: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(columns, 2 * length, 0)[1:length]
        return (spectrum * torch.polar(torch.ones_like(index), -frequencies / 2)[:, None]).real * math.sqrt(
            2 / length
        )

    power = transform(series).square().sum(1)
    leading = transform(scores)
    # How many independent series the field is worth.
    worth = float(variances.sum() ** 2 / variances.square().sum())
    shapes = [_autoregression(power, frequencies, worth)[0]]
    for own in leading.square().T:
        shape, score = _autoregression(own, frequencies, 1.0)
        shapes.append(shape if score < _whittle(own, shapes[0]) - math.log(length) else shapes[0])
    table = torch.stack(shapes, 1)

    low, high = (min(max(round(factor * length ** (2 / 3)), 4), length // 2) for factor in _BAND)
    count = min(max(int((table.log().abs().amax(1) < math.log(_FLAT)).cumprod(0).sum()), low), high)
    count = min(count, max(int((table.amin(1) > 1 / _STEEP).cumprod(0).sum()), _FEWEST))
    gain = table[:count].rsqrt()
    # Every component is raised by the common gain, and the leading ones by the difference to their own.
    weights = (
        cosines(length, count, series) * gain[:, 0]
        + scores @ (leading[:count] * (gain[:, 1:] - gain[:, :1])).T
    )
    return LongRun(weights, _doubt(power, frequencies, worth, high))


def batch_means(series: Tensor) -> Tensor:
    """Weights ``(T, l)`` for Hu and Li's (4.15), with blocks of length B = [T^(1/5) log log T]."""
    length = len(series)
    size = max(int(length**0.2 * math.log(math.log(length))), 1)
    blocks = length // size
    member = torch.arange(length, device=series.device)[:, None] // size == torch.arange(
        blocks, device=series.device
    )
    weights = member.to(series.dtype) / math.sqrt(size)
    return weights - weights.mean(1, keepdim=True)


def rotated_maxima(fields: Tensor, draws: int, seed: int) -> Tensor:
    """Draws of max |t| over the points, with ν - 1 degrees of freedom, from fields ``(k, ν)``.

    Independent Gaussian fields keep their joint law under any rotation among themselves, so a random
    combination of them can play the mean's error, and the rest its variance. No correlation is estimated.
    """
    directions = torch.nn.functional.normalize(_normals(fields, draws, seed), dim=0)
    cosine = _largest(torch.nn.functional.normalize(fields, dim=1, eps=1e-300), directions).clamp(
        max=1 - 1e-12
    )
    return cosine * ((fields.shape[1] - 1) / (1 - cosine**2)).sqrt()


def gaussian_maxima(fields: Tensor, draws: int, seed: int, share: float) -> Tensor:
    """Hu and Li's §4.3: draws of max |ζ| from the principal components that hold ``share`` of the variance."""
    values, vectors = torch.linalg.eigh(fields.T @ fields)
    count = int((values.flip(0).cumsum(0) <= share * values.sum()).sum()) + 1
    leading = torch.nn.functional.normalize(fields, dim=1, eps=1e-300) @ vectors[:, -count:]
    return _largest(leading, _normals(leading, draws, seed))


def _normals(fields: Tensor, draws: int, seed: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((fields.shape[1], draws))).to(fields)


def _largest(rows: Tensor, columns: Tensor) -> Tensor:
    parts = rows.float().split(max(_ENTRIES // columns.shape[1], 1))  # ample for draws
    single = columns.float()
    return torch.stack([(part @ single).abs_().amax(0) for part in parts]).amax(0).double()


def _components(series: Tensor) -> tuple[Tensor, Tensor]:
    """The leading principal components' scores ``(T, K)``, of norm 1, and all variances, largest first."""
    wide = series.shape[1] > len(series)
    values, vectors = torch.linalg.eigh(series @ series.T if wide else series.T @ series)
    values = values.flip(0).clamp(min=0)
    vectors = vectors.flip(1)[:, : int((values[:_OWN] > 1e-3 * values[0]).sum())]
    return vectors if wide else torch.nn.functional.normalize(series @ vectors, dim=0), values


def _autoregression(
    power: Tensor, frequencies: Tensor, worth: float, orders: range | None = None
) -> tuple[Tensor, float]:
    """The spectrum relative to frequency 0 of the autoregression with the least BIC, and that BIC.

    Centring removed the power at frequency 0. Filling it in from the fit removes most of the bias
    toward short memory that Yule–Walker estimates have.
    """
    length = len(power) + 1
    orders = orders or range(min(_ORDER, length // 10) + 1)
    lags = torch.arange(orders[-1] + 1, device=power.device)
    tried = power.new_tensor(orders)
    angles = torch.outer(lags.to(power.dtype), frequencies)
    cos = angles.cos()
    sin = angles.sin()
    origin = (power[:3].mean() + 1e-300).expand(len(orders), 1)
    # All orders at once: a lag beyond the order gets the equation "its tap is 0".
    used = lags[1:] <= tried[:, None]
    for _ in range(3):
        covariance = cos @ power + origin
        correlation = covariance / covariance[:, :1]
        matrix = correlation[:, (lags[1:, None] - lags[1:]).abs()] * (used[:, None] & used[..., None])
        matrix.diagonal(dim1=1, dim2=2).fill_(1 + 1e-9)
        taps = torch.nn.functional.pad(
            -torch.linalg.solve(matrix, correlation[:, 1:] * used), (1, 0), value=1.0
        )
        # A series cannot show a memory longer than itself.
        shapes = (taps.sum(1, keepdim=True) ** 2 / ((taps @ cos) ** 2 + (taps @ sin) ** 2)).clamp(
            min=length**-2.0
        )
        origin = (power / shapes).mean(1, keepdim=True)
    scores = worth * _whittle(power, shapes) + tried * math.log(worth * length)
    return shapes[scores.argmin()], float(scores.min())


def _whittle(power: Tensor, shape: Tensor) -> Tensor:
    """-2 log likelihood of one series' cosine transforms, with the level profiled out."""
    return len(power) * (power / shape).mean(-1).clamp(min=1e-300).log() + shape.log().sum(-1)


def _doubt(power: Tensor, frequencies: Tensor, worth: float, count: int) -> str | None:
    """What the lowest frequencies show beyond a first-order autoregression."""
    shape = _autoregression(power, frequencies, worth, range(1, 2))[0]
    white = (power / shape)[:count].clamp(min=1e-300)
    if (
        white[0] / white[1:].median() > 1 + _TREND * (_TREND / worth + math.sqrt(2 / worth))
        or shape[1] < 0.25
    ):
        return "a trend"
    offsets = frequencies[:count].log() - frequencies[:count].log().mean()
    exponent = -float(offsets @ white.log() / offsets.square().sum())
    error = math.sqrt(float(torch.special.polygamma(1, power.new_tensor(worth / 2)) / offsets.square().sum()))
    return "long memory" if exponent > max(_MEMORY, 3 * error) else None
