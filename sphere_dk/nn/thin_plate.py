"""The thin-plate kernel of the sphere, K = 1 - π²/6 + Li₂((1 + cos θ) / 2), by a fast dilogarithm."""

import math
from typing import Any

import torch
from torch import Tensor

# B_2k / (2k + 1)! in Li₂(z) = u - u²/4 + Σ B_2k u^(2k+1) / (2k + 1)!, u = -log(1 - z). For z ≤ 1/2,
# seven terms reach the rounding of float64 and three that of float32.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_SERIES = tuple(value / math.factorial(2 * k + 1) for k, value in enumerate(_BERNOULLI, 1))
# Keeps log b finite at a knot, where it multiplies a gradient of 0.
_TINY = 1e-30
# Within this of the antipode, log(b) / (1 - b) is 0/0 and its series takes over.
_ANTIPODE = 1e-3


def thin_plate(b: Tensor) -> Tensor:
    """K - 1 as a function of b = (1 - cos θ) / 2, a quarter of the squared chord.

    Without the constant, nearby points keep their relative precision.
    """
    return (_Kernel if torch.compiler.is_compiling() else _KernelWithJvp).apply(b)


def _slope(b: Tensor) -> Tensor:
    """dK/db = log(b) / (1 - b)."""
    a = 1 - b
    far = a < _ANTIPODE
    series = -(1 + a * (1 / 2 + a * (1 / 3 + a * (1 / 4 + a / 5))))
    return torch.where(far, series, b.clamp(min=_TINY).log() / torch.where(far, 1, a))


class _Kernel(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(b: Tensor) -> Tensor:
        small = torch.minimum(b, 1 - b).clamp_min_(_TINY)
        u = small.neg().log1p_().neg_()
        square = u * u
        terms = _SERIES if b.dtype == torch.float64 else _SERIES[:3]
        series = square * terms[-1]
        for term in terms[-2::-1]:
            series.add_(term).mul_(square)
        dilogarithm = series.add_(1).mul_(u).sub_(square, alpha=0.25)
        # Li₂(1 - b) = π²/6 - log(b) log(1 - b) - Li₂(b)
        near = small.log_().mul_(u).sub_(dilogarithm)
        return torch.where(b < 0.5, near, dilogarithm.sub_(math.pi**2 / 6))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad * _slope(*ctx.saved_tensors)


class _KernelWithJvp(_Kernel):
    """Apart, because ``torch.compile`` cannot trace a custom forward derivative."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0] * _slope(*ctx.saved_tensors)
