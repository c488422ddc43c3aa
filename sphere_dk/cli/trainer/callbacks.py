"""The user's own callbacks, from ``trainer.callbacks``."""

from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from sphere_dk.cli.settings import Settings, build, callback_nodes


def own_callbacks(settings: Settings, logs: Path | None) -> list[Callback]:
    """Built and checked. A ``ModelCheckpoint`` without a folder writes among the ``logs``, which the run keeps."""
    callbacks = []
    for node in callback_nodes(settings["trainer"].get("callbacks")):
        if not isinstance(callback := build(node), Callback):
            raise ValueError(
                f"{node['_target_']} is not a Lightning Callback; drop it from trainer.callbacks."
            )
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None and logs is not None:
            callback.dirpath = str(logs / "checkpoints")
        callbacks.append(callback)
    watched = [name for each in callbacks if isinstance(name := getattr(each, "monitor", None), str)]
    for name in watched:
        if name.startswith("val_") and not settings["trainer"].get("validation"):
            raise ValueError(
                f"A callback monitors {name}, but nothing is validated; add trainer.validation=0.1."
            )
    return [*map(_Monitored, sorted(set(watched))), *callbacks]


class _Monitored(EarlyStopping):
    """Refuses a score that is not logged, of which ``ModelCheckpoint`` would only warn.

    It stops nothing, but Lightning calls callbacks of this class after the model has logged its epoch.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name, check_on_train_epoch_end=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.monitor not in trainer.callback_metrics:
            logged = ", ".join(sorted(trainer.callback_metrics))
            remedy = f"use one of {logged}" if logged else "add trainer.validation=0.1 and use val_rmse"
            raise ValueError(f"A callback monitors {self.monitor}, which the model does not log; {remedy}.")
