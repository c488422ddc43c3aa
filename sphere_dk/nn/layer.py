"""What the layers share: their precision and the check of their input."""

from collections.abc import Callable
from contextlib import suppress
from typing import Self

import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module
from sphere_dk.geometry.points import check_point_shape

# Layers scale their input to length 1, so a network may push points off the sphere; degrees go much further.
_LONGEST = 3.0
# Beyond this many functions a diagonal penalty is returned sparse.
_DENSE_PENALTY = 5000


class Layer(Float64Module):
    """Keeps its tables in float64 through any cast, and answers in the precision of its input."""

    def __init__(self) -> None:
        super().__init__()
        self._dtype = torch.get_default_dtype()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._dtype = fn(torch.empty(0, dtype=self._dtype, device="cpu")).dtype
        return super()._apply(fn, recurse)


class SpectralBasis(Layer):
    """A basis whose penalty is diagonal.

    Attributes:
        roughness: ``(num_basis,)``: the penalty's diagonal, in float64.
    """

    roughness: Tensor

    @property
    def num_basis(self) -> int:
        """The number of functions."""
        return len(self.roughness)

    @property
    def penalty(self) -> Tensor:
        """``(num_basis, num_basis)``: cᵀ P c is the roughness of Σ c_j φ_j. Sparse past 5,000 functions."""
        diagonal = self.roughness.to(self._dtype)
        if self.num_basis <= _DENSE_PENALTY:
            return diagonal.diag()
        indices = torch.arange(self.num_basis, device=diagonal.device).expand(2, -1)
        return torch.sparse_coo_tensor(
            indices, diagonal, device=diagonal.device, check_invariants=False
        ).coalesce()


def layer_points(x: Tensor, planar: bool = False) -> Tensor:
    """Points as float64, scaled onto the sphere, so that gradients are tangent to it."""
    check_point_shape(x, planar=planar)
    x = x.to(torch.float64)
    if planar:
        return x
    length = (x * x).sum(-1, keepdim=True).sqrt()
    if x.device.type == "cpu" and not torch.compiler.is_compiling():  # elsewhere, reading values would stall
        with suppress(RuntimeError):  # as it cannot be done under vmap
            if (length > _LONGEST).any():
                raise ValueError(
                    "Points must be unit vectors. Convert degrees with to_xyz(lon=..., lat=...)."
                )
    return x / length


def result_dtype(like: Tensor) -> torch.dtype:
    """The precision of an input, or torch's default if it holds integers."""
    return like.dtype if like.is_floating_point() else torch.get_default_dtype()
