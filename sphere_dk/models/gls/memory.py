"""Estimating long memory: one ARFIMA(1, α/2, 0) for each group of series that share it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sphere_dk.linalg.toeplitz import Toeplitz
from sphere_dk.nn.gls import autocovariance, gls_weights

# Just inside stationarity.
MAX_MEMORY = 0.98
_MAX_SHORT = 0.96
# γ in the contrast's weight |ω|^γ, which the paper leaves open: the variance is finite for all α from γ = 1/2.
_CONTRAST_EXPONENT = 0.5
# Newton's method on the restricted likelihood: differences, longest step, most steps, and a step that ends it.
_DELTA = 4e-3
_LONGEST = 0.15
_STEPS = 6
_SETTLED = 0.02


@dataclass(frozen=True)
class Memory:
    """For each group: α, its standard error, and the autoregressive coefficient φ."""

    alpha: Tensor
    std: Tensor
    short: Tensor

    def covariance(self, length: int) -> Tensor:
        """``(G, length)``: the autocovariances for unit innovations."""
        return autocovariance(self.alpha, length, self.short)

    def whitening(self, length: int) -> Tensor:
        """``(G, length)``: the taps of (1 - φB)(1 - B)^(α/2)."""
        lag = torch.arange(1, length, dtype=self.alpha.dtype, device=self.alpha.device)
        taps = torch.nn.functional.pad((lag - 1 - self.alpha[:, None] / 2) / lag, (1, 0), value=1.0).cumprod(
            1
        )
        return taps - self.short[:, None] * torch.nn.functional.pad(taps, (1, -1))

    def averaged(self, weights: Tensor) -> "Memory":
        """One group, between these in proportion to ``weights (G,)``."""
        shares = weights[None] / weights.sum()
        return Memory(shares @ self.alpha, shares @ self.std, shares @ self.short)


def minimum_contrast(groups: Sequence[Tensor]) -> Memory:
    """Equation (24) of Ovalle-Muñoz and Ruiz-Medina, for groups of residual series ``(m, T)``."""
    power, frequencies, sizes = _periodograms(groups)
    log_gain = (2 * (frequencies / 2).sin()).log()
    weight = frequencies**_CONTRAST_EXPONENT
    # The contrast is least where the model's weighted mean of the log gain equals the periodogram's.
    wanted = (power * weight) @ log_gain / (power @ weight)
    low = torch.zeros_like(wanted)
    high = torch.full_like(wanted, MAX_MEMORY)
    for _ in range(30):
        alpha = (low + high) / 2
        share = (weight.log() - alpha[:, None] * log_gain).softmax(1)
        low, high = torch.where(
            share @ log_gain > wanted, torch.stack([alpha, high]), torch.stack([low, alpha])
        )
    offsets = log_gain - (share @ log_gain)[:, None]
    std = (share * offsets).norm(dim=1) / (share * offsets**2).sum(1) / sizes.sqrt()
    return Memory(alpha, std, torch.zeros_like(alpha))


def restricted_likelihood(groups: Sequence[Tensor], design: Tensor) -> Memory:
    """The exact restricted likelihood, from Whittle's start. φ is 0 unless BIC asks for it."""
    at, has_short = _whittle(groups)
    bounds = at.new_tensor([[0, -_MAX_SHORT], [MAX_MEMORY, _MAX_SHORT]])
    moves = at.new_tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]][: 6 if has_short.any() else 3])
    for _ in range(_STEPS):
        scores = [_deviance(groups, design, at + _DELTA * move) for move in moves]
        here, right, left, up, down, across = scores + scores[:1] * (6 - len(scores))
        gradient = torch.stack([right - left, (up - down) * has_short], 1) / (2 * _DELTA)
        mixed = (across - right - up + here) * has_short
        second = torch.where(has_short, up + down - 2 * here, 1)
        hessian = torch.stack([right + left - 2 * here, mixed, mixed, second], 1).view(-1, 2, 2) / _DELTA**2
        values, axes = torch.linalg.eigh(hessian.nan_to_num())
        inverse = axes / values.abs().clamp(min=1)[:, None] @ axes.mT
        step = -(inverse @ gradient.nan_to_num()[..., None])[..., 0]
        # Against a bound on α, only φ moves.
        stuck = ((at[:, 0] <= 0) & (step[:, 0] < 0)) | ((at[:, 0] >= MAX_MEMORY) & (step[:, 0] > 0))
        alone = (-gradient / hessian[:, 1, 1:].abs().clamp(min=1)).nan_to_num() * at.new_tensor([0, 1])
        step = torch.where(stuck[:, None], alone, step)
        before = at
        at = (at + step / (step.abs().amax(1, keepdim=True) / _LONGEST).clamp(min=1)).clamp(*bounds)
        if (at - before).abs().max() < _SETTLED:
            break
    return Memory(at[:, 0], (2 * inverse[:, 0, 0]).sqrt(), at[:, 1])


def innovation_variance(
    groups: Sequence[Tensor], design: Tensor, matrices: Toeplitz, weights: Tensor
) -> Tensor:
    """``(G,)``: the restricted estimate of each group's innovation variance."""
    totals = [
        matrices.quadratic(series - series @ weights[at].T @ design.T, at) / len(series)
        for at, series in enumerate(groups)
    ]
    return torch.stack(totals).clamp(min=1e-300) / (design.shape[0] - design.shape[1])


def _deviance(groups: Sequence[Tensor], design: Tensor, at: Tensor) -> Tensor:
    """``(G,)``: -2 log of the restricted likelihood at (α, φ) ``(G, 2)``, with the variance profiled out."""
    matrices = Toeplitz(autocovariance(at[:, 0], len(design), at[:, 1]))
    weights, covariance = gls_weights(matrices, design)
    variance = innovation_variance(groups, design, matrices, weights)
    sizes = at.new_tensor([len(g) for g in groups])
    return sizes * (
        (design.shape[0] - design.shape[1]) * variance.log() + matrices.logdet - covariance.logdet()
    )


def _periodograms(groups: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's mean periodogram ``(G, F)``, the frequencies and the groups' sizes."""
    length = groups[0].shape[1]
    power = torch.stack(
        [torch.fft.rfft(series)[:, 1 : (length + 1) // 2].abs().square().mean(0) for series in groups]
    )
    index = torch.arange(1, power.shape[1] + 1, dtype=power.dtype, device=power.device)
    return power + 1e-300, 2 * math.pi / length * index, power.new_tensor([len(series) for series in groups])


def _whittle(groups: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The best (α, φ) on a grid, ``(G, 2)``, and which groups need φ."""
    power, frequencies, sizes = _periodograms(groups)
    steps = torch.arange(50, dtype=power.dtype, device=power.device)
    grid = torch.cartesian_prod(steps * MAX_MEMORY / 49, (steps[:49] - 24) * _MAX_SHORT / 24)
    alpha, short = grid.T[..., None]
    inverse = (2 * (frequencies / 2).sin()) ** alpha * (1 - 2 * short * frequencies.cos() + short**2)
    scores = 2 * sizes[:, None] * (power.shape[1] * (power @ inverse.T).log() - inverse.log().sum(1))
    best = grid[(scores + (grid[:, 1] != 0) * (2 * power.shape[1] * sizes[:, None]).log()).argmin(1)]
    return best, best[:, 1] != 0
