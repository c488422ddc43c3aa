"""Gradient descent: its schedule, clipping and early stopping, for :func:`descend` and a trainer alike."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.models.deepkriging.network import Plan, Table, evaluate
from sphere_dk.models.deepkriging.optimiser import Optimiser

# The share of the steps over which the learning rate rises, before it falls linearly to zero.
_WARM_UP = 0.1
# Validations in an annealed run, and the share of them without progress that ends it.
_CHECKS = 20
_PATIENCE = 0.5
# The published schedule, in epochs: halve the rate after 20 flat ones and stop after 40.
_PLATEAU = 20
PUBLISHED_PATIENCE = 40
_PUBLISHED_CLIP = 1.0


class Descent:
    """The rules of one run.

    Args:
        optimiser: Of the parameters.
        steps: Over which the rate is annealed; None holds it.
        checks: How many validations the run will have.
        published: Follow the paper's schedule.

    Attributes:
        best: The least validation loss so far.
    """

    def __init__(self, optimiser: Optimiser, steps: int | None, checks: int, published: bool) -> None:
        self.optimiser = optimiser
        self.schedule: Any = None
        if steps and not published:
            self.schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: _annealed(step, steps))
        self.best = math.inf
        self._published = published
        self._patience = PUBLISHED_PATIENCE if published else _PATIENCE * checks
        self._flat = 0

    @property
    def stalled(self) -> bool:
        """Whether the run should stop early."""
        return self._flat >= self._patience

    def clip(self, network: nn.Module) -> None:
        """Call between the backward pass and the step."""
        if self._published:
            nn.utils.clip_grad_norm_(network.parameters(), _PUBLISHED_CLIP)

    def improved(self, loss: float) -> bool:
        """Record a validation loss, and say whether it is the best."""
        self._flat = 0 if loss < self.best else self._flat + 1
        self.best = self.best if self._flat else loss
        if self._published and self._flat and self._flat % _PLATEAU == 0:
            for group in self.optimiser.param_groups:
                group["lr"] /= 2
        return not self._flat


def descend(
    network: nn.Module, plan: Plan, table: Table, rows: Tensor, held: Tensor | None = None
) -> tuple[float, int]:
    """Train on ``rows``, stop early by the loss on ``held``, and restore the best weights.

    Returns:
        The best held-out loss and the step that reached it.
    """
    descent = Descent(Optimiser(plan.groups(network), fused=True), plan.steps, _CHECKS, plan.published)
    size = min(plan.batch_size, len(rows))
    epoch = len(rows) // size
    every = epoch if plan.published else math.ceil(plan.steps / _CHECKS)
    best_step = plan.steps
    best_weights = None
    network.train()
    for step in range(plan.steps):
        if not (place := step % epoch):
            order = rows[torch.randperm(len(rows), device="cpu").to(rows.device)]
        features, y, weights = table(order[place * size : (place + 1) * size])
        plan.losses(network(features[:, plan.columns]), y, weights, step / plan.steps).mean().backward()
        descent.clip(network)
        descent.optimiser.step()
        descent.optimiser.zero_grad()
        if descent.schedule:
            descent.schedule.step()
        if held is None or ((step + 1) % every and step + 1 < plan.steps):
            continue
        if descent.improved(evaluate(network, plan, table, held)[1]):
            best_step = step + 1
            best_weights = copy.deepcopy(network.state_dict())
        elif descent.stalled:
            break
    if best_weights is not None:
        network.load_state_dict(best_weights)
    network.eval()
    return descent.best, best_step


def _annealed(step: int, steps: int) -> float:
    """The learning rate at a step, as a share of its peak."""
    return max(min((step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP), 1.0), 0.0)
