"""One answer where a decomposition leaves a choice."""

import torch
from torch import Tensor


def canonical_basis(vectors: Tensor) -> Tensor:
    """Orthonormal columns ``(..., n, k)`` turned so that they depend on their span alone.

    LAPACK picks signs, and the basis of a repeated eigenvalue, differently from machine to machine.
    Weights learned on such features would not travel.
    """
    n, k = vectors.shape[-2:]
    row, column = (torch.arange(1, size + 1, device=vectors.device) for size in (n, k))
    # Fixed numbers with no symmetry of their own: cubes modulo a prime.
    mixed = (row[:, None] * 7919 + column * 104_729 + row[:, None] * column) % 1_000_003
    probes = (mixed * mixed % 1_000_003 * mixed % 1_000_003).to(vectors.dtype) / 1_000_003 - 0.5
    turn, triangle = torch.linalg.qr(vectors.mT @ probes)
    return vectors @ turn * triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
