"""The second stage of Angers and Kim's §4: integrating over the scale τ² and the ratio v = σ²/τ².

Given them, y ~ N(0, τ² (v I + C)) for one component's prior covariance C. After one eigendecomposition
every integral is over v alone, and is taken on a logarithmic grid, in logarithms.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# v ~ F(a, b) with b in the middle of the paper's (2, 4], a = 8 (b + 2) / (b - 2), and τ² ~ 1/τ² (c = 1).
B = 3.0
A = 8 * (B + 2) / (B - 2)
# The grid of log v, relative to the data's total weight. The posterior of log v has a spread of at
# least 0.03 for 2,000 functions, and the trapezoid rule is exact to rounding at a step of that size.
_LOWEST = -52.0
_HIGHEST = 16.0
_STEP = 0.025
# Ratios below this share of the largest eigenvalue are beyond float64.
_RESOLUTION = 1e-15


def ratio_grid(weight: Tensor) -> Tensor:
    """The values of v to integrate over."""
    return weight * torch.arange(_LOWEST, _HIGHEST, _STEP, dtype=weight.dtype, device=weight.device).exp()


def log_prior(log_ratio: Tensor) -> Tensor:
    """The logarithm of the F law's mass in each grid cell, at log v."""
    constant = math.lgamma((A + B) / 2) - math.lgamma(A / 2) - math.lgamma(B / 2) + math.log(_STEP)
    shifted = log_ratio + math.log(A / B)
    return constant + A / 2 * shifted - (A + B) / 2 * torch.nn.functional.softplus(shifted)


@dataclass(frozen=True)
class Component:
    """One prior covariance in its eigenbasis. Given v, the coefficients are ``axes @ (data / (v + spectrum))``.

    Attributes:
        quadratic: ``(grid,)``: yᵀ (v I + C)⁻¹ y.
        likelihood: ``(grid,)``: the log density of y given v, with τ² integrated out, as in (4.14).
        dual: Whether the coefficients multiply kernel functions rather than eigenfunctions.
    """

    spectrum: Tensor
    axes: Tensor
    data: Tensor
    ratios: Tensor
    quadratic: Tensor
    likelihood: Tensor
    count: int
    dual: bool

    @classmethod
    def from_sums(
        cls, gram: Tensor, right: Tensor, squares: Tensor, variances: Tensor, count: int, ratios: Tensor
    ) -> "Component":
        """For C = Φ diag(variances) Φᵀ, from ΦᵀΦ, Φᵀy and yᵀy."""
        root = variances.sqrt()
        spectrum, vectors = torch.linalg.eigh(gram * root * root[:, None])
        spectrum = spectrum.clamp(min=0)
        axes = root[:, None] * vectors
        data = axes.T @ right
        quadratic = (squares - (1 / (ratios[:, None] + spectrum)) @ data**2).clamp(
            min=1e-12 * squares + 1e-200
        ) / ratios
        return cls._of(spectrum, axes, data, ratios, quadratic, count, dual=False)

    @classmethod
    def from_kernel(cls, covariance: Tensor, y: Tensor, ratios: Tensor) -> "Component":
        """For C given in full, ``(n, n)``."""
        spectrum, axes = torch.linalg.eigh(covariance)
        spectrum = spectrum.clamp(min=0)
        data = axes.T @ y
        return cls._of(
            spectrum,
            axes,
            data,
            ratios,
            (1 / (ratios[:, None] + spectrum)) @ (data**2 + 1e-200),
            len(y),
            dual=True,
        )

    @classmethod
    def _of(
        cls,
        spectrum: Tensor,
        axes: Tensor,
        data: Tensor,
        ratios: Tensor,
        quadratic: Tensor,
        count: int,
        dual: bool,
    ) -> "Component":
        logdet = (spectrum / ratios[:, None]).log1p().sum(1) + count * ratios.log()
        likelihood = (-(logdet + count * quadratic.log()) / 2).masked_fill(
            ratios < _RESOLUTION * spectrum[-1], -math.inf
        )
        return cls(spectrum, axes, data, ratios, quadratic, likelihood, count, dual)

    def evidence(self, scale: float) -> Tensor:
        """log m(y), up to a constant, when the prior covariance is ``scale`` times C."""
        return (self.likelihood + log_prior((self.ratios * scale).log())).logsumexp(0)

    def moments(self, scale: float) -> dict[str, Tensor]:
        """The posterior ``mean`` (4.13) and ``covariance`` of the coefficients, and the means of τ² and σ².

        For kernel functions, the field's variance is τ² k(x, x) plus the quadratic form in ``covariance``.
        """
        mass = (self.likelihood + log_prior((self.ratios * scale).log())).softmax(0)
        kept = mass > 1e-14
        mass = mass[kept]
        ratios = self.ratios[kept, None]
        tau = self.quadratic[kept] / (self.count - 2)
        inverse = 1 / (ratios + self.spectrum)
        mean = mass @ (self.data * inverse)
        offsets = self.axes @ (self.data * inverse - mean).T
        within = (mass * tau) @ (-inverse if self.dual else ratios * inverse)
        covariance = self.axes * within @ self.axes.T + offsets * mass @ offsets.T
        return {
            "mean": self.axes @ mean,
            "covariance": covariance,
            "tau": mass @ tau,
            "noise": mass @ (tau * ratios[:, 0]),
        }


def mix(
    components: list[Component], priors: list[float], scale: float | None
) -> tuple[Tensor, Tensor, float]:
    """The components' posterior probabilities (4.9), the log evidence, and the scale.

    Without a ``scale``, the likeliest is used: the F prior holds v near 1, which suits one signal-to-noise ratio only.
    """
    logs = components[0].ratios.new_tensor(priors).log()
    if scale is None:
        likelihood = (torch.stack([part.likelihood for part in components]) + logs[:, None]).logsumexp(0)
        log_ratios = components[0].ratios.log()
        centres = log_ratios[::20]
        scale = math.exp(
            -float(centres[(likelihood + log_prior(log_ratios - centres[:, None])).logsumexp(1).argmax()])
        )
    joint = logs + torch.stack([part.evidence(scale) for part in components])
    return joint.softmax(0), joint.logsumexp(0), scale
