"""Lightning's validation and test loops: scores of held-out values, over all batches and processes."""

import math
from collections import Counter, defaultdict
from typing import Any

import torch
from lightning.pytorch.utilities import CombinedLoader

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.processes import Processes
from sphere_dk.models.survey import without_padding
from sphere_dk.models.training import OnePassTraining


class Scoring(OnePassTraining):
    """Logs the scores of :func:`~sphere_dk.inference.scores.score` as ``val_rmse``, ``test_mae`` and so on.

    ``val_loss`` and ``test_loss`` are minus the mean log probability. With several loaders, each name ends in
    ``/dataloader_idx_0`` and onward, as Lightning's own do.
    """

    def __init__(self) -> None:
        super().__init__()
        # For each loader: the batches taken from it, and the sums of their scores.
        self._batches_taken: Counter[int] = Counter()
        self._score_sums: defaultdict[int, Counter[str]] = defaultdict(Counter)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Held-out rows are checked, but stay on the data's scale."""
        trainer = self.trainer
        if trainer.training or trainer.predicting:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        loader = self._loaders()[dataloader_idx]
        batch = without_padding(batch, self._batches_taken[dataloader_idx], loader)
        self._batches_taken[dataloader_idx] += 1
        return self._checked(batch).to(self.device)

    def on_validation_start(self) -> None:
        super().on_validation_start()
        self._forget_scores()

    def on_test_start(self) -> None:
        self._forget_scores()

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to the scores. The sanity check comes before the fit, so it only checks the rows."""
        if not self.trainer.sanity_checking:
            self._score_sums[dataloader_idx].update(self._summed_scores(batch))

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to the scores."""
        self._score_sums[dataloader_idx].update(self._summed_scores(batch))

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _loaders(self) -> list[Any]:
        """Those of the running loop, in the order of ``dataloader_idx``."""
        trainer = self.trainer
        return CombinedLoader(
            trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        ).flattened

    def _forget_scores(self) -> None:
        self._batches_taken.clear()
        self._score_sums.clear()

    def _log_scores(self, stage: str) -> None:
        pooled: defaultdict[int, Counter[str]] = defaultdict(Counter)
        for share in Processes(self.trainer.global_rank, self.trainer.world_size).gather(self._score_sums):
            for loader, sums in share.items():
                pooled[loader].update(sums)
        self._forget_scores()
        for loader, sums in sorted(pooled.items()):
            if not (count := sums.pop("count", 0)):
                raise ValueError(
                    f"The {'test' if stage == 'test' else 'validation'} loader has no value to score; "
                    "check that some are not missing, and lie in the domain."
                )
            scores = {name: total / count for name, total in sorted(sums.items())}
            scores["rmse"] = math.sqrt(scores["rmse"])
            if stage == "test" or not self._logs_own_loss():
                scores["loss"] = -scores["log_prob"]
            suffix = f"/dataloader_idx_{loader}" if len(self._loaders()) > 1 else ""
            named = {f"{stage}_{name}{suffix}": value for name, value in scores.items()}
            self.log_dict(named, sync_dist=True, add_dataloader_idx=False)

    def _logs_own_loss(self) -> bool:
        """Whether a subclass logs ``val_loss``, with a meaning of its own."""
        return False

    def _checked(self, batch: Any) -> Batch:
        """A loader's batch as checked rows."""
        raise NotImplementedError

    def _summed_scores(self, batch: Batch) -> dict[str, float]:
        """See :func:`~sphere_dk.inference.scores.summed_scores`."""
        raise NotImplementedError
