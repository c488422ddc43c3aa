"""What the ``trainer`` settings mean on this machine. Loads torch only when asked for a device."""

import os
from typing import Any

from sphere_dk.cli.settings import Settings


def use_device(settings: Settings) -> Any:
    """Apply ``trainer.threads``, and return the device: CUDA or the CPU, as Apple's MPS has no float64."""
    import torch

    trainer = settings["trainer"]
    if trainer["threads"]:
        torch.set_num_threads(trainer["threads"])
    if trainer["accelerator"] == "cpu":
        return torch.device("cpu")
    if (found := torch.cuda.device_count()) or trainer["accelerator"] != "auto":
        if found < trainer["devices"]:
            raise ValueError(
                f"This needs {trainer['devices']} CUDA GPU(s) and torch finds {found}; "
                f"{'lower trainer.devices, or ' if found else ''}use trainer.accelerator=cpu."
            )
        return torch.device("cuda", 0)
    return torch.device("cpu")


def one_device(settings: Settings) -> Any:
    """As :func:`use_device`, for a verb that cannot share its work."""
    if world_size(settings) > 1:
        raise ValueError("Only `sphere-dk fit` runs on several devices; leave out trainer=ddp.")
    return use_device(settings)


def world_size(settings: Settings) -> int:
    """The processes that share a fit."""
    return settings["trainer"]["devices"] * settings["trainer"]["num_nodes"]


def outside_rank() -> int | None:
    """This process's rank if torchrun or Slurm started several of the command, and otherwise None."""
    for size, rank in (("WORLD_SIZE", "RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")):
        if int(os.environ.get(size, 1)) > 1 and rank in os.environ:
            return int(os.environ[rank])
    return None
