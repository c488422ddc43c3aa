"""One pass over a model's data, in one process or several."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.processes import ALONE, Processes


@dataclass
class Survey:
    """What one pass over the data keeps: counts, and the rows themselves or a random sample of them.

    Attributes:
        capacity: The most rows to keep, or None for all.
        again: Starts another pass over this process's batches.
        progress: Told of each step of the fit.
        team: The processes that share the fit.
        summed_by: Is given every batch, whether or not it is kept.
        means_only: Whether the fit is a trial, of which no standard error will be asked.
        names: Of the covariates, where a table gave them.
    """

    capacity: int | None
    again: Callable[[], Iterable[Batch]]
    progress: Callable[[str], None] = lambda stage: None
    team: Processes = ALONE
    count: int = 0
    tally: Counter[str] = field(default_factory=Counter)
    _weight: Tensor | float = 0.0
    _kept: list[Batch] = field(default_factory=list)
    _held: int = 0
    summed_by: Callable[[list[Batch]], object] | None = None
    means_only: bool = False
    names: Sequence[str] = ()

    def add(self, batch: Batch) -> None:
        """Count a batch and keep its share of the sample."""
        self.count += len(batch)
        self.tally.update(batch.tally)
        self._weight = self._weight + batch.weights.sum()
        if self.summed_by:
            self.summed_by([batch])
        self._kept.append(batch)
        self._held += len(batch)
        if self.capacity and self._held > 1.5 * self.capacity:
            self._held = len(self.sample)

    def share(self, team: Processes, device: torch.device) -> None:
        """Pool the counts and samples of the processes, so that every process makes the same choices."""
        own = [self.sample.to(torch.device("cpu"))] if self._kept else []
        counts, tallies, weights, samples = zip(
            *team.gather((self.count, self.tally, self.weight, own)), strict=True
        )
        self.team = team
        self.count = sum(counts)
        self._weight = sum(weights)
        self.tally = Counter()
        for tally in tallies:
            self.tally.update(tally)
        self._kept = [sample.to(device) for kept in samples for sample in kept]

    @property
    def weight(self) -> float:
        """The sum of the weights."""
        return float(self._weight)

    @property
    def sample(self) -> Batch:
        """All rows, if they are within the capacity."""
        if not self._kept:
            raise ValueError("The data loader gave no batch; a fit needs observations.")
        self._kept = [Batch.joined(self._kept).sample(self.capacity or self.count)]
        return self._kept[0]

    def report(self) -> dict[str, Any]:
        """What every model's summary says of its data."""
        shape = {"maps": self.sample.y.shape[1], "covariates": self.sample.covariates.shape[1]}
        shape |= self.sample.axes.report()
        return {"observations": self.count, **self.tally, **shape, "mean_weight": self.weight / self.count}

    def batches(self) -> Iterable[Batch]:
        """This process's part of the data once more, without reading it again if it was all kept."""
        if len(self.sample) == self.count:
            return [self.sample[self.team.rank :: self.team.size]]
        return self._counted(self.again())

    def _counted(self, batches: Iterable[Batch]) -> Iterable[Batch]:
        count = 0
        for batch in batches:
            count += len(batch)
            yield batch
        if (count := sum(self.team.gather(count))) != self.count:
            raise ValueError(
                f"The data gave {self.count:,} rows, and {count:,} when read again; "
                "use a loader that can be iterated twice, or give a mesh."
            )


def without_padding(batch: Any, index: int, loader: Any) -> Any:
    """A loader's batch, less the row that a distributed sampler repeats to give every process as many."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or isinstance(batch, Batch):
        return batch
    real = range(sampler.rank, len(loader.dataset), sampler.num_replicas)
    remaining = len(real) - index * (loader.batch_size or 1)
    # Without a batch size, each item of the dataset is a whole batch.
    rows = slice(max(remaining, 0)) if loader.batch_size or remaining <= 0 else slice(None)
    if isinstance(batch, Mapping):
        return {key: None if part is None else part[rows] for key, part in batch.items()}
    return [None if part is None else part[rows] for part in batch]
