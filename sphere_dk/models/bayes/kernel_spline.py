"""The smoothing spline with a given kernel, and its generalised cross-validation.

With T the unpenalised columns at the sites and Q the kernel there, the field is t(x)ᵀd + q(x)ᵀc. Theorem 3.1
of Angers and Kim gives c and d; written in the complement of T, one eigendecomposition serves every strength.
"""

import math

import torch
from torch import Tensor

from sphere_dk.inference.search import minimise


def kernel_spline(fixed: Tensor, kernel: Tensor, y: Tensor, ratio: float | None) -> dict[str, Tensor]:
    """Solve for ``fixed (n, κ)``, ``kernel (n, n)`` and ``y (n,)`` at ``ratio`` = nξ, by default GCV's choice.

    Returns the ``mean`` coefficients of [t, q], the ``covariance`` and ``tau`` that give the posterior
    variance as tau · q(x, x) + [t, q] covariance [t, q]ᵀ, and the ``noise``, ``ratio`` and ``freedom``.
    """
    n, size = fixed.shape
    if n <= size + 1 or torch.linalg.matrix_rank(fixed) < size:
        raise ValueError(f"The {n} sites do not determine the {size} unpenalised functions; lower degree.")
    axes, upper = torch.linalg.qr(fixed, mode="complete")
    spectrum, vectors = torch.linalg.eigh(axes[:, size:].T @ kernel @ axes[:, size:])
    spectrum = spectrum.clamp(min=0)
    free = axes[:, size:] @ vectors
    data = free.T @ y
    top = float(spectrum[-1])

    def gcv(value: float) -> tuple[float, float]:
        shrinkage = value / (value + spectrum)
        return math.log(float((shrinkage * data).square().sum() / shrinkage.sum() ** 2) + 1e-300), value

    if ratio is None:
        start = min((gcv(top * 10.0**power) for power in range(2, -13, -1)), key=lambda pair: pair[0])[1]
        ratio = minimise(gcv, start, 1e-13 * top, 1e3 * top)
    shrinkage = ratio / (ratio + spectrum)
    projector = free / (ratio + spectrum) @ free.T
    inverse = torch.linalg.solve_triangular(upper[:size], axes[:, :size].T, upper=True)
    shifted = kernel + ratio * torch.eye(n, dtype=y.dtype, device=y.device)
    lift = inverse - inverse @ shifted @ projector  # y ↦ d
    noise = (shrinkage * data).square().sum() / shrinkage.sum()
    blocks = [torch.cat([lift @ shifted @ inverse.T, -lift], 1), torch.cat([-lift.T, -projector], 1)]
    return {
        "mean": torch.cat([lift @ y, projector @ y]),
        "covariance": noise / ratio * torch.cat(blocks),
        "tau": noise / ratio,
        "noise": noise,
        "ratio": y.new_tensor(ratio),
        "freedom": n - shrinkage.sum(),
    }
