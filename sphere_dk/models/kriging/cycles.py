"""The cycles that a record is long and dense enough to show."""

import torch
from torch import Tensor

from sphere_dk.inference.times import year_length
from sphere_dk.kernels.base import Columns

# A cycle needs this many steps, and the record this many cycles.
_LEAST_STEPS = 3.5
_LEAST_CYCLES = 1.5
# A period that no calendar vouches for needs more, and this multiple of the power at frequencies nearby.
_LEAST_FOUND = 2.5
_PEAK = 30.0
_NEARBY = 6
# The longest periodogram, and its frequencies for each of Fourier's own.
_BINS = 2**15
_PADDING = 32


def periods(columns: Columns, y: Tensor, step: float, calendar: str | None) -> list[float]:
    """In the time's units: for dates the day and the year, and for plain numbers a clear peak of the periodogram.

    Args:
        columns: With ``"space"`` and ``"time"``.
        y: ``(n,)``.
        step: Of the time.
        calendar: None for plain numbers.
    """
    x = torch.cat([columns["space"], (columns["time"] - columns["time"].min()) / step], 1)
    span = float(x[:, 3].max()) + 1
    found = [1, year_length(calendar)] if calendar else [step * period for period in _peak(x, y, span)]
    return [float(period) for period in found if _LEAST_STEPS <= period / step <= span / _LEAST_CYCLES]


def _peak(x: Tensor, y: Tensor, span: float) -> list[float]:
    """From the mean series and its slopes across space, since two hemispheres' cycles would cancel."""
    width = max(span / _BINS, 1)
    bins = (x[:, 3] / width).round().long()
    count = int(bins.max()) + 1
    if count < _LEAST_STEPS * _LEAST_FOUND:
        return []
    design = torch.nn.functional.pad(x[:, :4] - x[:, :4].mean(0), (1, 0), value=1.0)
    design[:, 1:4] /= design[:, 1:4].var(0).sum().sqrt()
    design[:, 4] /= span
    residual = y - design @ (torch.linalg.pinv(design.T @ design) @ (design.T @ y))
    series = design.new_zeros(count, 4).index_add_(0, bins, design[:, :4] * residual[:, None])
    power = torch.fft.rfft(series, _PADDING * count, dim=0).abs().square().sum(1)
    coarse = torch.nn.functional.pad(power[::_PADDING], (_NEARBY, _NEARBY), value=torch.nan)
    usual = coarse.unfold(0, 2 * _NEARBY + 1, 1).nanmedian(1).values.repeat_interleave(_PADDING)
    clear = power * (power > _PEAK * usual[: len(power)])
    clear[: int(_LEAST_FOUND * _PADDING)] = 0
    return [width * _PADDING * count / int(clear.argmax())] if clear.any() else []
