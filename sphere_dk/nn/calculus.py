"""Derivatives of a field along the sphere, for physics-informed losses."""

from collections.abc import Callable

import torch
from torch import Tensor

Field = Callable[[Tensor], Tensor]


def surface_gradient(field: Field, x: Tensor) -> Tensor:
    """The gradient along the unit sphere, as a tangent vector in space.

    Args:
        field: Takes points ``(..., 3)`` to ``(...)`` or ``(..., channels)``, each point on its own.
            A layer, a fitted model or any function in torch.
        x: Unit vectors, or planar points ``(..., 2)``.

    Returns:
        ``(..., 3)`` or ``(..., channels, 3)``, differentiable in the field's parameters and in ``x``.
        It is NaN where the field is.
    """
    return _derivatives(field, x, second=False)


def surface_laplacian(field: Field, x: Tensor) -> Tensor:
    """The Laplacian on the unit sphere, shaped like ``field(x)``; see :func:`surface_gradient`."""
    return _derivatives(field, x, second=True)


def _derivatives(field: Field, x: Tensor, second: bool) -> Tensor:
    keep = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = x if x.requires_grad else x.clone().requires_grad_()
        # Constant along rays, so that derivatives in space are derivatives along the sphere.
        values = field(x / x.norm(dim=-1, keepdim=True) if x.shape[-1] == 3 else x)
        if not values.requires_grad:
            _check_constant(values, x)
        results = []
        for channel in values.unbind(-1) if values.ndim == x.ndim else [values]:
            result = _gradient(channel, x)
            if second:
                diagonal = [_gradient(result[..., i], x)[..., i] for i in range(x.shape[-1])]
                result = torch.stack(diagonal).sum(0)
            missing = channel.isnan() if second else channel.isnan()[..., None]
            results.append(result.masked_fill(missing, torch.nan))
        result = torch.stack(results, x.ndim - 1) if values.ndim == x.ndim else results[0]
    return result if keep else result.detach()


def _check_constant(values: Tensor, x: Tensor) -> None:
    """Values that autograd has not followed have the derivative 0 only if they are all the same."""
    rows = values.nan_to_num().reshape(x.shape[:-1].numel(), -1) if values.numel() > 1 else values.reshape(-1)
    if (rows != rows[:1]).any():
        raise ValueError(
            "The field varies but is detached from x; compute it in torch, without detach() or no_grad()."
        )


def _gradient(values: Tensor, x: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0]
