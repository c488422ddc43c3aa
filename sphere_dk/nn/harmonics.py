"""Real spherical harmonics."""

import math

import numpy as np
import torch
from torch import Tensor

from sphere_dk.nn.layer import SpectralBasis, layer_points, result_dtype

# A million functions; well past it the sectoral harmonics underflow float64.
MAX_DEGREE = 1000


class Harmonics(SpectralBasis):
    """Real orthonormal harmonics up to a degree: ``(..., 3) -> (..., (degree + 1)²)``.

    Degree l and order m = -l .. l stand at l² + l + m; m < 0 goes with sin(-mλ) and m ≥ 0 with cos(mλ),
    without the Condon–Shortley sign. The recursion is polynomial in (x, y, z), so the poles are
    ordinary points. The penalty is ∫ (Δf)², or (l (l + 1))².

    Attributes:
        degrees: ``(num_basis,)``: each function's l.

    Examples:
        >>> Harmonics(degree=3).num_basis
        16
    """

    degrees: Tensor
    recursion: Tensor

    def __init__(self, degree: int = 20) -> None:
        super().__init__()
        if not isinstance(degree, int | np.integer) or not 0 <= degree <= MAX_DEGREE:
            raise ValueError(f"degree must be a whole number from 0 to {MAX_DEGREE}, not {degree!r}.")
        self.degree = int(degree)
        index = np.arange((degree + 1) ** 2)
        n = np.floor(np.sqrt(index))
        m = index - n * n - n
        # Y_l = rise (z Y_(l-1) - fall Y_(l-2)) at one order.
        rise = np.sqrt(np.abs(4 * n * n - 1) / np.maximum(n * n - m * m, 1))
        fall = np.sqrt(np.maximum((n - 1) ** 2 - m * m, 0) / np.abs(4 * (n - 1) ** 2 - 1))
        self._keep_indices(degrees=torch.from_numpy(n.astype(np.int64)))
        self._keep(
            roughness=torch.from_numpy((n * (n + 1)) ** 2),
            recursion=torch.from_numpy(np.stack([rise, rise * fall])[..., None]),
        )

    def forward(self, x: Tensor) -> Tensor:
        a, b, z = layer_points(x).reshape(-1, 3).T.contiguous()[:, None]
        cosine = torch.full_like(z, 1 / math.sqrt(4 * math.pi))
        sine = torch.zeros_like(z)
        before = sine
        last = cosine
        rows = [cosine.to(result_dtype(x))]
        for n in range(1, self.degree + 1):
            rise, fall = self.recursion[:, n * n + 1 : n * n + 2 * n]
            scale = math.sqrt((2 * n + 1) / (2 * n) * (2 if n == 1 else 1))
            cosine, sine = scale * (a * cosine - b * sine), scale * (a * sine + b * cosine)
            inner = rise * z * last - fall * before
            before = torch.nn.functional.pad(last, (0, 0, 1, 1))
            last = torch.cat([sine, inner, cosine])
            rows.append(last.to(result_dtype(x)))
        return torch.cat([row.T for row in rows], 1).view(*x.shape[:-1], self.num_basis)

    def extra_repr(self) -> str:
        return f"degree={self.degree}, num_basis={self.num_basis}"
