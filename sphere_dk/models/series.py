"""What the models of a series of maps share."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from sphere_dk._float64 import full_precision
from sphere_dk.geometry.points import as_float64
from sphere_dk.models.checkpoint import StoredModel

Progress = Callable[[str], None]


class SeriesModel(StoredModel):
    """A closed-form model of maps ``(T, n)``.

    A trainer's batches are runs of maps in order of time, so its loader must not shuffle:
    ``(x, maps)`` or ``(x, maps, covariates)``, or a dict with those keys, where ``x`` may be repeated
    for each map as a loader's collation does.
    """

    def __init__(self) -> None:
        super().__init__()
        self._batches: list[list[Tensor]] = []
        self._tables: dict[str, Any] = {}

    def summary(self) -> dict[str, Any]:
        """What was fitted and chosen, as plain values: ``maps``, ``points``, ``missing`` and the model's own."""
        return dict(self._table("report"))

    def forward(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        """The same as ``predict``."""
        return self.predict(x, *arguments, **keywords)

    def get_extra_state(self) -> dict[str, Any]:
        return self._tables

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._tables = dict(state)

    def _table(self, name: str) -> Any:
        """A part of the fit, on the model's device."""
        if not self._tables:
            raise ValueError(f"This {type(self).__name__} has not been fitted; call fit first.")
        table = self._tables[name]
        return table.to(self.device) if isinstance(table, Tensor) else table

    def configure_optimizers(self) -> Any:
        return None

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise ValueError(
                f"{type(self).__name__} cannot be distributed: it needs the maps in order. Use one device."
            )
        super().setup(stage)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return super().transfer_batch_to_device(batch, self.device, dataloader_idx)

    def on_train_epoch_start(self) -> None:
        if isinstance(
            getattr(self.trainer.train_dataloader, "sampler", None), torch.utils.data.RandomSampler
        ):
            raise ValueError(f"{type(self).__name__} needs the maps in order of time; pass shuffle=False.")
        self._batches = []

    def training_step(self, batch: Any, batch_idx: int) -> None:
        if batch_idx > len(self._batches):
            raise ValueError(
                f"{type(self).__name__} is fitted in one pass, which cannot be resumed part of the way "
                "through; fit it again without ckpt_path."
            )
        if isinstance(batch, Mapping):
            batch = [batch[key] for key in ("x", "maps", "covariates") if key in batch]
        x, *rest = (as_float64(part, "batch") for part in batch)
        self._points = x[0] if x.ndim > rest[0].ndim else x
        self._batches.append(rest)

    def on_train_epoch_end(self) -> None:
        parts = map(torch.cat, zip(*self._batches, strict=True))
        self._batches = []
        with full_precision(self._points):
            self.fit(self._points, *parts)
        self.trainer.should_stop = True

    def fit(self, x: Any, maps: Any, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError

    def predict(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError
