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
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy

from sphere_dk.cli.settings import Settings
from sphere_dk.cli.trainer.devices import outside_rank, use_device, world_size
from sphere_dk.cli.trainer.ranks import other_ranks
from sphere_dk.cli.trainer.threads import keeping_threads
from sphere_dk.data.atomic import atomic_file
from sphere_dk.data.streaming.batches import Minibatches, Shares, steps_per_epoch

# Unless told, a network trains about as long as its own fit would: these steps, in at most these epochs.
_BATCH_SIZE = 256
_STEPS = 5000
_EPOCHS = 100
# One process waits while another reads a larger share or chooses a network's settings. Lightning
# would give up after half an hour; two days is the longest job that many clusters allow.
_TIMEOUT_HOURS = 48


def train(
    model: Any, source: Any, settings: Settings, checkpoint: Path | None, logger: Any, step: Any
) -> None:
    """Fit ``model`` to a ``Stream`` or ``InMemory`` source.

    Args:
        checkpoint: For a network: the file to continue from if it exists, and to replace after each epoch.
        logger: A Lightning logger for a network's losses, or None.
        step: Called with a few words at each epoch.
    """
    resumed = checkpoint is not None and checkpoint.exists()
    work = partial(_fit, model, source, settings, checkpoint, resumed)
    alone = world_size(settings) == 1 or outside_rank() is not None
    if not alone and settings["trainer"]["num_nodes"] > 1:
        raise ValueError("trainer.num_nodes above 1 needs a process for each device, from srun or torchrun.")
    with nullcontext() if alone else other_ranks(world_size(settings), work):
        work(logger, step)


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writes through the system's temporary folder, from which a move may be a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_file(path) as temporary:
            torch.save(checkpoint, temporary)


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
) -> None:
    given = settings["trainer"]
    shared = world_size(settings) > 1
    outside = shared and outside_rank() is not None
    options: dict[str, Any] = {"max_epochs": 1, "logger": False, "enable_checkpointing": False}
    if checkpoint is not None:
        size = settings["model"].get("batch_size") or _BATCH_SIZE
        epochs = min(math.ceil(_STEPS / steps_per_epoch(source, size)), _EPOCHS)
        keep = ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False)
        options = {
            "max_epochs": given["max_epochs"] or settings["model"].get("epochs") or epochs,
            "precision": given["precision"],
            "logger": logger or False,
            "callbacks": [keep, *([_Epochs(step)] if step else [])],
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
            enable_progress_bar=False,
            enable_model_summary=False,
            **options,
        )
        batches = (
            Minibatches(source, trainer, size, settings["seed"]) if checkpoint else Shares(source, trainer)
        )
        try:
            trainer.fit(model, batches, ckpt_path=checkpoint if resumed else None, weights_only=True)
        except SystemExit:  # Lightning's answer to Ctrl-C and to SIGTERM, the latter with status 0
            raise KeyboardInterrupt from None
    model.to(trainer.strategy.root_device)
