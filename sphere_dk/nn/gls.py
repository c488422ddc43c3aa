"""Generalised least squares under long-memory errors, as a layer."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sphere_dk.linalg.toeplitz import Toeplitz, convolve
from sphere_dk.nn.layer import result_dtype

# Lags after which the largest short-memory coefficient, 0.97, has decayed to rounding.
_SHORT_LAGS = 1200


def autocovariance(memory: Tensor, length: int, short: Tensor | None = None) -> Tensor:
    """``(G, length)`` for ARFIMA(1, α/2, 0) with unit innovations, from ``memory`` α and ``short`` φ, ``(G,)``."""
    if short is None:
        d = memory[:, None] / 2
        lag = torch.arange(1, length, dtype=d.dtype, device=d.device)
        first = (torch.lgamma(1 - 2 * d) - 2 * torch.lgamma(1 - d)).exp()
        return torch.cat([first, (lag - 1 + d) / (lag - d)], 1).cumprod(1)
    lags = torch.arange(-_SHORT_LAGS, length + _SHORT_LAGS, device=memory.device).abs()
    kernel = short[:, None] ** lags[: 2 * _SHORT_LAGS + 1] / (1 - short[:, None] ** 2)
    return convolve(kernel, autocovariance(memory, length + _SHORT_LAGS)[:, lags])[:, 2 * _SHORT_LAGS :]


def gls_weights(matrices: Toeplitz, design: Tensor) -> tuple[Tensor, Tensor]:
    """For ``design`` X ``(T, p)``: the estimator (XᵀΛ⁻¹X)⁻¹XᵀΛ⁻¹ ``(G, p, T)``, and (XᵀΛ⁻¹X)⁻¹."""
    solved = matrices.solve(design.T)
    covariance = torch.linalg.inv_ex(solved @ design)[0]
    return covariance @ solved, covariance


class LongMemoryGLS(nn.Module):
    """Equation (16) of Ovalle-Muñoz and Ruiz-Medina, differentiable in the data, the design and the memory.

    Args:
        memory: Where each of G groups' learnable α = 2d starts, between -1 and 1.

    Examples:
        >>> design = torch.stack([torch.ones(50), torch.arange(50.0)], 1)
        >>> beta, covariance = LongMemoryGLS([0.7])(design, (design @ torch.tensor([1.0, 2.0]))[None, :, None])
        >>> beta.flatten().round().tolist()
        [1.0, 2.0]
    """

    def __init__(self, memory: Sequence[float] | Tensor) -> None:
        super().__init__()
        start = torch.as_tensor(memory, dtype=torch.get_default_dtype(), device="cpu").flatten()
        if not (start.abs() < 1).all():
            raise ValueError(f"memory must lie strictly between -1 and 1, not {start.tolist()}.")
        self._start = start.detach().atanh()
        device = memory.device if isinstance(memory, Tensor) else None
        self.unbounded = nn.Parameter(torch.empty(len(start), device=device))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Put the memory back where it started."""
        with torch.no_grad():
            self.unbounded.copy_(self._start)

    @property
    def memory(self) -> Tensor:
        """``(G,)``: α."""
        return self.unbounded.double().tanh()

    def forward(self, design: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """For ``design (T, p)`` and ``series (..., G, T, m)``: β ``(..., G, p, m)`` and its covariance ``(G, p, p)``.

        The covariance is for innovations of variance 1.
        """
        weights, covariance = gls_weights(Toeplitz(autocovariance(self.memory, len(design))), design.double())
        return (weights @ series.double()).to(result_dtype(series)), covariance.to(result_dtype(series))

    def extra_repr(self) -> str:
        return f"groups={len(self.unbounded)}"
