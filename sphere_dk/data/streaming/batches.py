"""Rows in memory or in files, as the batches of one process among several."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from lightning import Trainer

# Rows in a batch of a closed-form fit: enough that Lightning's own cost per batch is lost.
_ROWS = 100_000


@dataclass(frozen=True)
class InMemory:
    """The arguments of a model's ``fit``, as a stream of one part."""

    rows: dict[str, Any]

    @property
    def counts(self) -> np.ndarray:
        return np.array([len(self.rows["y"])])

    def take(self, part: int) -> dict[str, Any]:
        return self.rows


@dataclass(eq=False)
class Shares:
    """Each row once, in one process. With enough parts, each process reads only its own."""

    source: Any
    trainer: "Trainer"

    def __iter__(self) -> Iterator[dict[str, Any]]:
        rank = self.trainer.global_rank
        world = self.trainer.world_size
        parts = np.flatnonzero(self.source.counts)
        if len(parts) >= world:
            parts = parts[rank::world]
            rank = 0
            world = 1
        for part in parts:
            rows = self.source.take(part)
            own = np.arange(rank, self.source.counts[part], world)
            for start in range(0, len(own), _ROWS):
                yield _batch(rows, own[start : start + _ROWS])


@dataclass(eq=False)
class Minibatches:
    """Shuffled anew in each epoch, with as many batches in every process, as averaged gradients need."""

    source: Any
    trainer: "Trainer"
    size: int
    seed: int

    def __len__(self) -> int:
        return steps_per_epoch(self.source, self.size)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        trainer = self.trainer
        # Before the trainer takes the loader, the model reads it to choose its settings: from all the rows.
        rank, world = (
            (0, 1) if trainer.train_dataloader is None else (trainer.global_rank, trainer.world_size)
        )
        random = np.random.default_rng([self.seed, trainer.current_epoch])
        for part in random.permutation(np.flatnonzero(self.source.counts)):
            rows = self.source.take(part)
            count = self.source.counts[part]
            for batch in np.array_split(random.permutation(count), math.ceil(count / self.size)):
                yield _batch(rows, batch[rank::world])


def steps_per_epoch(source: Any, size: int) -> int:
    """Batches of at most ``size`` rows in a pass over the source."""
    return int(np.ceil(source.counts / size).sum())


def _batch(rows: dict[str, Any], chosen: np.ndarray) -> dict[str, Any]:
    return {name: column[chosen] for name, column in rows.items() if column is not None}
