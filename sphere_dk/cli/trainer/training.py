"""Fitting under a Lightning trainer: for several devices, streamed files and long runs of a network."""

import logging
import math
import warnings
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins import TorchCheckpointIO
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from sphere_dk.cli.settings import Settings
from sphere_dk.cli.trainer.callbacks import own_callbacks
from sphere_dk.cli.trainer.devices import outside_rank, use_device, world_size
from sphere_dk.cli.trainer.own_module import AsTensors, OutputCheck, OwnModule, precision_of
from sphere_dk.cli.trainer.ranks import other_ranks
from sphere_dk.cli.trainer.threads import keeping_threads
from sphere_dk.data.atomic import atomic_file
from sphere_dk.data.streaming.batches import Minibatches, Shares, steps_per_epoch

# Unless told, a network trains about as long as its own fit would: these steps, in at most these epochs.
_BATCH_SIZE = 256
_STEPS = 5000
_EPOCHS = 100
_VALIDATED_ROWS = 8192
# One process waits while another reads a larger share or chooses a network's settings. Lightning
# would give up after half an hour; two days is the longest job that many clusters allow.
_TIMEOUT_HOURS = 48


def train(
    model: Any,
    source: Any,
    settings: Settings,
    checkpoint: Path | None,
    logger: Any,
    step: Any,
    *,
    validation: Any = None,
    logs: Path | None = None,
) -> dict[str, float]:
    """Fit ``model`` to a ``Stream`` or ``InMemory`` source, and return the last scores of any ``validation``.

    Args:
        checkpoint: For a network: the file to continue from if it exists, and to replace after each epoch.
        logger: A Lightning logger for a network's losses, or None.
        step: Called with a few words at each epoch.
        validation: A second source, to score after each epoch.
        logs: A folder whose files the run keeps.
    """
    resumed = checkpoint is not None and checkpoint.exists()
    work = partial(_fit, model, source, settings, checkpoint, resumed, validation=validation, logs=logs)
    alone = world_size(settings) == 1 or outside_rank() is not None
    if not alone and settings["trainer"]["num_nodes"] > 1:
        raise ValueError("trainer.num_nodes above 1 needs a process for each device, from srun or torchrun.")
    with nullcontext() if alone else other_ranks(world_size(settings), work):
        return work(logger, step)


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writes through the system's temporary folder, from which a move may be a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_file(path) as temporary:
            torch.save(checkpoint, temporary)


class _LastEpoch(ModelCheckpoint):
    """A class of its own, since Lightning refuses two of one class and settings, and the user may bring one."""


class _Epochs(Callback):
    def __init__(self, step: Any) -> None:
        self.step = step

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.step(f"epoch {trainer.current_epoch + 1} of {trainer.max_epochs}")


def _fit(
    model: Any,
    source: Any,
    settings: Settings,
    checkpoint: Path | None,
    resumed: bool,
    logger: Any = None,
    step: Any = None,
    *,
    validation: Any = None,
    logs: Path | None = None,
) -> dict[str, float]:
    given = settings["trainer"]
    shared = world_size(settings) > 1
    outside = shared and outside_rank() is not None
    callbacks = own_callbacks(settings, logs)
    options: dict[str, Any] = {"max_epochs": 1, "logger": (bool(callbacks or validation) and logger) or False}
    if own := isinstance(model, OwnModule):
        model = model.module
        callbacks.append(OutputCheck(source))
    if checkpoint is not None:
        size = settings["model"].get("batch_size") or _BATCH_SIZE
        epochs = min(math.ceil(_STEPS / steps_per_epoch(source, size)), _EPOCHS)
        callbacks.append(_LastEpoch(checkpoint.parent, checkpoint.stem, enable_version_counter=False))
        callbacks += [_Epochs(step)] if step else []
        options = {
            "max_epochs": given["max_epochs"] or settings["model"].get("epochs") or epochs,
            "precision": given["precision"],
            "logger": logger or False,
        }
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    device = use_device(settings)
    timeout = timedelta(hours=given.get("timeout_hours") or _TIMEOUT_HOURS)
    # Under Slurm, Lightning continues from any hpc_ckpt_*.ckpt in its root folder, whoever left it there.
    with warnings.catch_warnings(), keeping_threads(), TemporaryDirectory(prefix="sphere-dk-") as root:
        # Lightning's advice is for whoever builds the trainer, which the user has not.
        warnings.filterwarnings("ignore", module=r"lightning\.")
        trainer = Trainer(
            accelerator=device.type,
            devices=given["devices"],
            num_nodes=given["num_nodes"],
            strategy=DDPStrategy(timeout=timeout) if shared else "auto",
            default_root_dir=root,
            plugins=[_AtomicCheckpoints(), *([] if outside else [LightningEnvironment()])],
            use_distributed_sampler=False,
            callbacks=callbacks,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
            num_sanity_val_steps=0,
            enable_model_summary=False,
            **options,
        )
        loaders: list[Any] = [
            Minibatches(source, trainer, size, settings["seed"]) if checkpoint else Shares(source, trainer)
        ]
        loaders += [Minibatches(validation, trainer, _VALIDATED_ROWS, settings["seed"])] if validation else []
        if own:
            loaders = [AsTensors(loader, precision_of(model)) for loader in loaders]
        try:
            start = checkpoint if resumed else None
            trainer.fit(
                model, loaders[0], loaders[1] if validation else None, ckpt_path=start, weights_only=True
            )
        except SystemExit:  # Lightning's answer to Ctrl-C and to SIGTERM, the latter with status 0
            raise KeyboardInterrupt from None
        except MisconfigurationException as error:  # of the user's callbacks or module
            raise ValueError(str(error)) from error
    model.to(trainer.strategy.root_device)
    scores = trainer.callback_metrics if validation else {}
    return {name: float(value) for name, value in scores.items() if name.startswith("val_")}
