"""The network of DeepKriging and its loss."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.models.deepkriging.likelihood import Likelihood
from sphere_dk.models.deepkriging.parts import Joined, Parts

# The share of the steps after which real peaks are fitted well enough not to pass for outliers.
_SHAPED = 0.25
_PUBLISHED_DROPOUT = 0.01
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
        skip: How many of the first of those are left out: they are time's, the finest first.
        threshold: Huber's δ, in the units of the targets.
        published: The paper's layers and schedule instead of SiLU and an annealed rate.
        penalty: Half this times the squared weights joins the loss, in place of AdamW's decay. It holds the
            network near a smoothing spline, which suits rough fields; decay lets it sharpen fronts and peaks.
        gross: If not 0, larger residuals stop pulling once the field has taken shape. Huber's loss alone
            only slows a network's learning of each outlier.
        likelihood: Takes the place of ``loss``, and has its own targets. It serves training, and is not stored.
        marks: The first of the columns that choose among several outputs, and the one after the last.
        parts: The user's own, of which only the weights are stored here.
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
    skip: int = 0
    likelihood: Likelihood | None = field(default=None, compare=False)
    marks: Sequence[int] = (0, 0)
    parts: Parts = field(default=Parts(), compare=False)

    @property
    def columns(self) -> slice:
        """Of the features that the network reads."""
        return slice(self.skip, self.inputs)

    def network(self) -> nn.Module:
        """A new float32 network ``(n, inputs - skip) -> (n,)``, drawn from torch's global generator."""
        first, last = (max(mark - self.skip, 0) for mark in self.marks)
        if not self.parts and first == last:
            return self._layers(self.inputs - self.skip, 1).append(nn.Flatten(0))
        joined = Joined(self.parts.encoder, slice(first, last)).float().cpu()
        rows = torch.eye(3, dtype=torch.float32, device="cpu").repeat(1, self.inputs)[
            :, self.skip - self.inputs :
        ]
        rows = joined.checked(joined.inputs, "encoder", rows, None)
        outputs = max(last - first, 1)
        own = copy.deepcopy(self.parts.network)
        joined.body = self._layers(rows.shape[1], outputs) if own is None else own.float().cpu()
        joined.checked(joined.body, "network", rows, outputs)
        return joined

    def _layers(self, inputs: int, outputs: int) -> nn.Sequential:
        layers: list[nn.Module] = []
        for before, after in pairwise([inputs, *self.hidden]):
            linear = nn.Linear(before, after, bias=not self.published, device="cpu", dtype=torch.float32)
            if self.published:
                nn.init.kaiming_normal_(linear.weight, nonlinearity="relu")
                norm = nn.BatchNorm1d(after, device="cpu", dtype=torch.float32)
                layers += [linear, norm, nn.ReLU(), nn.Dropout(_PUBLISHED_DROPOUT)]
            else:
                if not layers:  # few features must fold early; of many, the fine ones would start as noise
                    nn.init.normal_(linear.weight, std=0.6 * before**-0.5)
                layers += [linear, nn.SiLU()]
        last = nn.Linear([inputs, *self.hidden][-1], outputs, device="cpu", dtype=torch.float32)
        return nn.Sequential(*layers, last)

    def losses(self, mean: Tensor, y: Tensor, weights: Tensor, done: float = 0.0) -> Tensor:
        """``(n,)``: the loss of each weighted residual, when a share ``done`` of the training is over."""
        if self.likelihood:
            return weights * self.likelihood.losses(mean, y)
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
        body = network.body if isinstance(network, Joined) else network
        matrices = [part for part in body.parameters() if part.ndim > 1]
        inner = [] if self.published or self.penalty or self.parts.network is not None else matrices[1:-1]
        free = [part for part in network.parameters() if all(part is not matrix for matrix in matrices)]
        common = {"lr": self.learning_rate, "betas": (0.9, 0.999 if self.published else 0.99)}
        held = common | {"weight_decay": self.weight_decay, "penalty": self.penalty}
        orthogonal = held | {"lr": _ORTHOGONAL_RATE * self.learning_rate, "orthogonal": True}
        return [
            held | {"params": [matrices[0], matrices[-1]] if inner else matrices},
            common | {"params": free, "weight_decay": 0},
            *(
                orthogonal | {"params": [part for part in inner if part.shape == shape]}
                for shape in dict.fromkeys(part.shape for part in inner)
            ),
        ]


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
            means.append(network(features[:, plan.columns].to(next(network.parameters()).dtype)))
            total += float(plan.losses(means[-1], y.double(), weights).sum())
    network.train(training)
    return torch.cat(means), total / len(rows)
