"""The effect of covariates that act non-linearly, learned from contrasts between neighbours.

A value less its neighbours' mean is nearly free of the field, which leaves the covariates' effect to learn, as in
Zhan and Datta's NN-GLS (2025).
"""

import torch
from torch import Tensor, nn

from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import Batch, centre_and_scale
from sphere_dk.models.deepkriging.descent import descend
from sphere_dk.models.deepkriging.network import Plan, evaluate

_NEIGHBOURS = 5
_WIDTH = 48
_ROWS = 60_000
_HELD = 0.15
_STEPS = 1200
# The network is kept if its held-out loss is below this share of a linear effect's.
_GAIN = 0.98


class Effect(nn.Module):
    """``(..., 3 + p) -> (..., 1)``: of points and their covariates. Beyond the data's range it stays level."""

    limits: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("limits", torch.zeros(4, columns, dtype=torch.float64))
        self.layers = nn.Sequential(
            nn.Linear(columns, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 1)
        )

    def standardised(self, columns: Tensor) -> Tensor:
        centre, scale, low, high = self.limits
        return (columns.clamp(low, high) - centre) / scale

    def forward(self, columns: Tensor) -> Tensor:
        return self.layers(self.standardised(columns))


class _Contrast(nn.Module):
    def __init__(self, layers: nn.Module) -> None:
        super().__init__()
        self.layers = layers

    def forward(self, features: Tensor) -> Tensor:
        return _contrast(self.layers(features.unflatten(1, (_NEIGHBOURS + 1, -1))))[:, 0]


def learned_effects(data: Batch) -> list[Effect]:
    """A float64 network for each map that one explains better than linear effects do."""
    if not data.covariates.shape[1]:
        return []
    columns = torch.cat([data.x, data.covariates], 1)
    own = torch.randperm(len(data))[:_ROWS].to(columns.device)
    near = nearest(data.x - data.x[0], data.x[own] - data.x[0], _NEIGHBOURS + 1)
    near = torch.cat([own[:, None], torch.where(near == own[:, None], near[:, :1], near)[:, 1:]], 1)
    held, rows = torch.arange(len(own), device=own.device).tensor_split([int(_HELD * len(own))])
    weights = (data.weights[own] / data.weights.mean()).float()
    found = []
    for y in _contrast(data.y[near]).unbind(1):
        effect = Effect(columns.shape[1]).to(columns.device)
        effect.limits = torch.stack([*centre_and_scale(columns), *columns.aminmax(dim=0)])
        inputs = effect.standardised(columns)[near]
        design = _contrast(inputs)
        gram = design[rows].T @ design[rows]
        linear = design @ (torch.linalg.pinv(gram, hermitian=True) @ (design[rows].T @ y[rows]))
        unit = (y - linear).abs().mean().clamp(min=1e-9 * float(y.abs().mean()) + 1e-300)
        table = inputs.flatten(1).float(), (y / unit).float(), weights
        plan = Plan(table[0].shape[1], (), 0.01, 0.02, _STEPS, 256, "huber", 2.0)
        network = _Contrast(effect.layers)

        def at(chosen: Tensor, table: tuple[Tensor, Tensor, Tensor] = table) -> tuple[Tensor, Tensor, Tensor]:
            return table[0][chosen], table[1][chosen], table[2][chosen]

        descend(network, plan, at, rows, held)
        plain = plan.losses((linear / unit)[held], table[1][held], weights[held]).mean()
        if evaluate(network, plan, at, held)[1] < _GAIN * plain:
            found.append(effect.double().requires_grad_(False))
    return found


def _contrast(values: Tensor) -> Tensor:
    """Each site's own less its neighbours' mean, from ``(n, 1 + neighbours, c)``."""
    return values[:, 0] - values[:, 1:].mean(1)
