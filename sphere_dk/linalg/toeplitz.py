"""Symmetric positive definite Toeplitz matrices, in O(T²) time and O(T) memory, batched and differentiable."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor


def convolve(taps: Tensor, series: Tensor) -> Tensor:
    """The causal filter Σ_k taps[k] series[t - k] along the last axis, as long as ``series``."""
    length = series.shape[-1]
    size = next_fast_len(length + taps.shape[-1], real=True)
    return torch.fft.irfft(torch.fft.rfft(taps, size) * torch.fft.rfft(series, size), size)[..., :length]


def multiply(row: Tensor, series: Tensor) -> Tensor:
    """The symmetric Toeplitz matrix with this first ``row`` times ``series``, along the last axis."""
    return convolve(row, series) + convolve(row, series.flip(-1)).flip(-1) - row[..., :1] * series


class Toeplitz:
    """The matrices with first rows ``covariance`` ``(G, T)``, inverted by Durbin's recursion.

    Attributes:
        logdet: ``(G,)``.
    """

    def __init__(self, covariance: Tensor) -> None:
        length = covariance.shape[1]
        backward = covariance.flip(1)
        taps = torch.ones_like(covariance[:, :1])
        variance = covariance[:, :1]
        variances = [variance]
        for order in range(1, length):
            reflection = (
                -(taps * backward[:, length - 1 - order : length - 1]).sum(1, keepdim=True) / variance
            )
            taps = torch.nn.functional.pad(taps, (0, 1))
            taps = torch.addcmul(taps, reflection, taps.flip(1))
            variance = variance * (1 - reflection**2)
            variances.append(variance)
        self.logdet = torch.cat(variances, 1).log().sum(1)
        # Gohberg and Semencul: the inverse is A Aᵀ - B Bᵀ, with these first columns of lower triangular factors.
        self._factors = (
            torch.stack([taps, torch.nn.functional.pad(taps.flip(1), (1, -1))], 1)
            / variance[..., None].sqrt()
        )

    def solve(self, series: Tensor, group: int | slice = slice(None)) -> Tensor:
        """Λ⁻¹ times each of ``series`` ``(G, m, T)``; or ``(m, T)`` for all matrices or for one ``group``."""
        factors = self._factors[group].unsqueeze(-2)
        halves = convolve(factors, convolve(factors, series.flip(-1).unsqueeze(-3)).flip(-1))
        return halves.select(-3, 0) - halves.select(-3, 1)

    def quadratic(self, series: Tensor, group: int) -> Tensor:
        """Σ yᵀ Λ⁻¹ y over ``series`` ``(m, T)``, at half the cost of a solve."""
        first, second = convolve(self._factors[group, :, None], series.flip(-1)).square().sum((1, 2))
        return first - second
