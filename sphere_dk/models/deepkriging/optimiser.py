"""AdamW, with Muon's orthogonal steps (Jordan et al., 2024) for the matrices between hidden layers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
# Rounds and coefficients of the quintic Newton-Schulz iteration that takes singular values near 1.
_ROUNDS = 4
_QUINTIC = (3.4445, -4.775, 2.0315)


class Optimiser(torch.optim.AdamW):
    """One optimiser, as a trainer needs, whose groups of parameters may have two further options.

    ``penalty`` adds that multiple of the weights to their gradient. ``orthogonal`` gives matrices of one
    shape steps of equal size in all directions; a deep network on few features then fits fine detail in
    a quarter of Adam's steps. Torch's own Muon is a separate optimiser, in bfloat16, from version 2.9.
    """

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            parts = [part for part in group["params"] if part.grad is not None]
            if group.get("penalty"):
                for part in parts:
                    part.grad.add_(part, alpha=group["penalty"])
            if group.get("orthogonal") and parts:
                self._orthogonal_step(parts, group["lr"], group["weight_decay"])
        super().step()
        return loss

    def _orthogonal_step(self, parts: list[Any], rate: float, decay: float) -> None:
        gradients = torch.stack([part.grad for part in parts])
        state = self.state[parts[0]]
        if not state:  # AdamW expects a step count in any state that it loads
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(gradients))
        momentum = state["momentum"].lerp_(gradients, 1 - _MOMENTUM)
        for part, step in zip(parts, orthogonalised(gradients.lerp_(momentum, _MOMENTUM)), strict=True):
            part.mul_(1 - rate * decay).sub_(step, alpha=rate)
            part.grad = None  # AdamW then passes it by


def orthogonalised(matrices: Tensor) -> Tensor:
    """``(b, m, n)``: the same singular vectors, with all but negligible singular values near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    result = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    linear, cubic, quintic = _QUINTIC
    for _ in range(_ROUNDS):
        gram = result @ result.mT
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        result = torch.baddbmm(result, factor, result, beta=linear)
    return result
