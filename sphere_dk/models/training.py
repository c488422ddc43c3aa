"""Lightning's hooks for a model that is fitted from one pass over its data."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.processes import Processes
from sphere_dk.models.checkpoint import StoredModel
from sphere_dk.models.survey import Survey, without_padding


class OnePassTraining(StoredModel):
    """A trainer's steps fill a survey, to which the model is fitted after one pass, before any validation.

    Batches are ``(x, y)``, ``(x, y, weights)``, ``(x, y, weights, covariates)`` or a dict with those keys,
    which may also have ``time``, ``height`` and ``exposure``.
    """

    _survey: Survey | None = None
    _batches_seen = 0
    # The trainer's own settings, while others stand in for them.
    _replaced: tuple[tuple[str, Any], ...] = ()

    def configure_optimizers(self) -> Any:
        return None

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and self.trainer.world_size > 1:
            self._anchor = torch.nn.Parameter(torch.zeros(()))  # DDP rejects a module without a parameter
        if stage == "fit" and self.trainer.enable_validation:
            self._validate_once()

    def teardown(self, stage: str) -> None:
        for name, value in self._replaced:
            setattr(self.trainer, name, value)
        self._replaced = ()
        self._parameters.pop("_anchor", None)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].pop("_anchor", None)
        super().on_save_checkpoint(checkpoint)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Check labelled batches before they leave the host, so that no step waits on the device for that."""
        trainer = self.trainer
        if trainer.predicting:
            return batch
        if trainer.training:
            index = trainer.fit_loop.epoch_loop.batch_progress.current.ready
            batch = without_padding(batch, index, trainer.train_dataloader)
        return self._received(batch)

    def on_train_epoch_start(self) -> None:
        loader: Any = self.trainer.train_dataloader
        count = self.trainer.num_training_batches

        def again() -> Iterator[Batch]:
            for index, batch in enumerate(islice(loader, None if count == float("inf") else int(count))):
                yield self._received(without_padding(batch, index, loader))

        if isinstance(wrapper := self.trainer.strategy.model, DistributedDataParallel):
            # Sums are pooled once, at the end, so steps need no talk and their numbers may differ.
            wrapper.require_backward_grad_sync = wrapper.broadcast_buffers = False
            # Lightning also asks after SIGTERM at every step, and would wait for a process that is done.
            # It has no public switch for that; a test fails if this private name goes.
            vars(self.trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = lambda: None
        self._survey = self._new_survey(again)
        self._batches_seen = 0

    def training_step(self, batch: Batch, batch_idx: int) -> Any:
        if self._survey is None or batch_idx > self._batches_seen:
            raise ValueError(
                f"{type(self).__name__} is fitted in one pass, which cannot be resumed part of the way "
                "through; fit it again without ckpt_path."
            )
        self._survey.add(batch)
        self._batches_seen += 1
        return 0 * self._anchor if self.trainer.world_size > 1 else None

    def on_validation_start(self) -> None:
        """Lightning validates before it ends the epoch, so the fit cannot wait for that."""
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._end_pass()

    def on_train_epoch_end(self) -> None:
        self._end_pass()
        self.trainer.should_stop = True  # another epoch would find the same answer

    def _validate_once(self) -> None:
        """Within the pass there is nothing to score, and after it no further epoch."""
        trainer = self.trainer
        once = {"val_check_interval": 1.0, "check_val_every_n_epoch": 1, "_val_check_time_interval": None}
        given = {name: getattr(trainer, name, None) for name in once}
        if repr(given) != repr(once):  # an interval of 1 is a batch, and of 1.0 an epoch
            warnings.warn(
                f"{type(self).__name__} is fitted in one pass and validated once, after it; "
                "drop val_check_interval and check_val_every_n_epoch.",
                stacklevel=2,
            )
            self._replaced = tuple(given.items())
            vars(trainer).update(once)

    def _end_pass(self) -> None:
        if (survey := self._survey) is None:
            return
        self._survey = None
        vars(self.trainer.fit_loop.epoch_loop).pop("_broadcast_sigterm_tensor", None)
        if self.trainer.world_size > 1:
            survey.share(Processes(self.trainer.global_rank, self.trainer.world_size), self.device)
        self._fit_survey(survey)
        self._relabel({})

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Predict for a batch of points, or for a batch as in training, whose values are ignored."""
        if isinstance(batch, Mapping):
            axes = {name: batch[name] for name in ("time", "height") if name in batch}
            return self(batch["x"], batch.get("covariates"), **axes)
        if isinstance(batch, list | tuple):
            return self(batch[0], batch[3] if len(batch) > 3 else None)
        return self(batch)

    def _received(self, batch: Any) -> Batch:
        """A loader's batch as checked rows, on the model's device."""
        raise NotImplementedError

    def _new_survey(self, again: Callable[[], Iterable[Batch]]) -> Survey:
        """An empty survey, given a way to read the data again."""
        raise NotImplementedError

    def _fit_survey(self, survey: Survey) -> None:
        """Fit to a finished survey."""
        raise NotImplementedError
