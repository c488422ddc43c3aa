"""The network of DeepKriging, its loss and its gradient descent."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.models.deepkriging.optimiser import Optimiser

# The share of the steps over which the learning rate rises, before it falls linearly to zero.
_WARM_UP = 0.1
# The share of the steps after which real peaks are fitted well enough not to pass for outliers.
_SHAPED = 0.25
# Validations in an annealed run, and the share of them without progress that ends it.
_CHECKS = 20
PATIENCE = 0.5
# The published schedule, in epochs: halve the rate after 20 flat ones and stop after 40.
PLATEAU = 20
PUBLISHED_PATIENCE = 40
PUBLISHED_DROPOUT = 0.01
PUBLISHED_CLIP = 1.0
# Orthogonal steps have length 1 in each direction, and take this multiple of Adam's rate.
_ORTHOGONAL_RATE = 3.0
# Rows put through the network at a time when it is only evaluated.
_ROWS = 4096

# Features ``(b, k)``, targets ``(b,)`` and weights ``(b,)`` of the rows with the given indices.
Table = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class Plan:
    """Everything that fixes one training run.

    Attributes:
        inputs: The leading feature columns used.
        threshold: Huber's δ, in the units of the targets.
        published: The paper's layers and schedule instead of SiLU and an annealed rate.
        penalty: Half this times the squared weights joins the loss, in place of AdamW's decay. It holds the
            network near a smoothing spline, which suits rough fields; decay lets it sharpen fronts and peaks.
        gross: If not 0, larger residuals stop pulling once the field has taken shape. Huber's loss alone
            only slows a network's learning of each outlier.
    """

    inputs: int
    hidden: Sequence[int]
    weight_decay: float
    learning_rate: float
    steps: int
    batch_size: int
    loss: str
    threshold: float
    quantile: float = 0.5
    published: bool = False
    penalty: float = 0.0
    gross: float = 0.0

    def network(self) -> nn.Sequential:
        """A new float32 network ``(n, inputs) -> (n,)``, drawn from torch's global generator."""
        layers: list[nn.Module] = []
        for before, after in pairwise([self.inputs, *self.hidden]):
            linear = nn.Linear(before, after, bias=not self.published, device="cpu", dtype=torch.float32)
            if self.published:
                nn.init.kaiming_normal_(linear.weight, nonlinearity="relu")
                norm = nn.BatchNorm1d(after, device="cpu", dtype=torch.float32)
                layers += [linear, norm, nn.ReLU(), nn.Dropout(PUBLISHED_DROPOUT)]
            else:
                if not layers:  # few features must fold early; of many, the fine ones would start as noise
                    nn.init.normal_(linear.weight, std=0.6 * before**-0.5)
                layers += [linear, nn.SiLU()]
        last = nn.Linear([self.inputs, *self.hidden][-1], 1, device="cpu", dtype=torch.float32)
        return nn.Sequential(*layers, last, nn.Flatten(0))

    def losses(self, mean: Tensor, y: Tensor, weights: Tensor, done: float = 0.0) -> Tensor:
        """``(n,)``: the loss of each weighted residual, when a share ``done`` of the training is over."""
        residual = (y - mean.to(y.dtype)) * weights.sqrt()
        if self.gross and done > _SHAPED:
            residual = residual.clamp(-self.gross, self.gross)
        if self.loss == "squared":
            return residual**2 / 2
        if self.loss == "quantile":
            return torch.maximum(self.quantile * residual, (self.quantile - 1) * residual)
        return nn.functional.huber_loss(residual, torch.zeros_like(y), "none", self.threshold)

    def groups(self, network: nn.Module) -> list[dict[str, Any]]:
        """For an :class:`Optimiser`: the decay or the penalty acts on the weight matrices alone."""
        matrices = [part for part in network.parameters() if part.ndim > 1]
        inner = [] if self.published or self.penalty else matrices[1:-1]
        common = {"lr": self.learning_rate, "betas": (0.9, 0.999 if self.published else 0.99)}
        held = common | {"weight_decay": self.weight_decay, "penalty": self.penalty}
        orthogonal = held | {"lr": _ORTHOGONAL_RATE * self.learning_rate, "orthogonal": True}
        return [
            held | {"params": [matrices[0], matrices[-1]] if inner else matrices},
            common | {"params": [part for part in network.parameters() if part.ndim == 1], "weight_decay": 0},
            *(
                orthogonal | {"params": [part for part in inner if part.shape == shape]}
                for shape in dict.fromkeys(part.shape for part in inner)
            ),
        ]


def annealed(step: int, steps: int) -> float:
    """The learning rate at a step, as a share of its peak."""
    return max(min((step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP), 1.0), 0.0)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Gradients on and random numbers from ``seed``; the caller's generators are put back afterwards."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield


def evaluate(network: nn.Module, plan: Plan, table: Table, rows: Tensor) -> tuple[Tensor, float]:
    """The network's values ``(n,)`` at some rows, and their mean loss."""
    training = network.training
    means = []
    total = 0.0
    network.eval()
    with torch.no_grad():
        for part in rows.split(_ROWS):
            features, y, weights = table(part)
            means.append(network(features[:, : plan.inputs].to(next(network.parameters()).dtype)))
            total += float(plan.losses(means[-1], y.double(), weights).sum())
    network.train(training)
    return torch.cat(means), total / len(rows)


def descend(
    network: nn.Module, plan: Plan, table: Table, rows: Tensor, held: Tensor | None = None
) -> tuple[float, int]:
    """Train on ``rows``, stop early by the loss on ``held``, and restore the best weights.

    Returns:
        The best held-out loss and the step that reached it.
    """
    optimiser = Optimiser(plan.groups(network), fused=True)
    size = min(plan.batch_size, len(rows))
    peaks = [group["lr"] for group in optimiser.param_groups]
    epoch = len(rows) // size
    every = epoch if plan.published else math.ceil(plan.steps / _CHECKS)
    patience = PUBLISHED_PATIENCE if plan.published else PATIENCE * _CHECKS
    best = math.inf
    best_step = plan.steps
    weights = None
    flat = 0
    share = 1.0
    network.train()
    for step in range(plan.steps):
        if not (place := step % epoch):
            order = rows[torch.randperm(len(rows), device="cpu").to(rows.device)]
        for group, peak in zip(optimiser.param_groups, peaks, strict=True):
            group["lr"] = peak * (share if plan.published else annealed(step, plan.steps))
        features, y, row_weights = table(order[place * size : (place + 1) * size])
        optimiser.zero_grad()
        plan.losses(network(features[:, : plan.inputs]), y, row_weights, step / plan.steps).mean().backward()
        if plan.published:
            nn.utils.clip_grad_norm_(network.parameters(), PUBLISHED_CLIP)
        optimiser.step()
        if held is None or ((step + 1) % every and step + 1 < plan.steps):
            continue
        if (loss := evaluate(network, plan, table, held)[1]) < best:
            best = loss
            best_step = step + 1
            weights = copy.deepcopy(network.state_dict())
            flat = 0
        elif (flat := flat + 1) >= patience:
            break
        elif flat % PLATEAU == 0:
            share /= 2
    if weights is not None:
        network.load_state_dict(weights)
    optimiser.zero_grad()
    network.eval()
    return best, best_step
