"""What the ``trainer`` settings mean on this machine. Loads torch only when asked for a device."""

import os
import warnings
from typing import Any

from sphere_dk.cli.settings import Settings
from sphere_dk.cli.trainer.threads import use_threads


def use_device(settings: Settings) -> Any:
    """Apply ``trainer.threads``, and return the device: CUDA or the CPU, as Apple's MPS has no float64."""
    import torch

    trainer = settings["trainer"]
    use_threads(trainer["threads"], trainer["devices"])
    if trainer["accelerator"] == "cpu":
        return torch.device("cpu")
    # The count comes from NVML, which also lists GPUs that this build of torch cannot start.
    listed = torch.cuda.device_count()
    found = listed if torch.cuda.is_available() else 0
    if listed and not found:
        fault = "torch lists a CUDA GPU but cannot start it"
        remedy = "update the driver, or install a torch built for it"
        if trainer["accelerator"] != "auto":
            raise ValueError(f"{fault}; {remedy}, or use trainer.accelerator=cpu.")
        warnings.warn(f"{fault}, so this runs on the CPU; {remedy}.", stacklevel=2)
    if not found and trainer["accelerator"] == "auto":
        return torch.device("cpu")
    if found < trainer["devices"]:
        raise ValueError(
            f"This needs {trainer['devices']} CUDA GPU(s) and torch finds {found}; "
            f"{'lower trainer.devices, or ' if found else ''}use trainer.accelerator=cpu."
        )
    # Among several processes, Lightning gives each its own GPU.
    return torch.device("cuda", 0) if world_size(settings) == 1 else torch.device("cuda")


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
