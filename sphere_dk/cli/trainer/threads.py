"""How many threads a process may use: its share of the CPUs that it was given, not of the machine's."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_VARIABLE = "OMP_NUM_THREADS"


def use_threads(asked: int | None, processes: int) -> None:
    """Give torch the threads ``asked`` for, or else its share as one of the ``processes`` on this machine."""
    import torch

    usual = _torchs_own()
    count = asked or (usual if _VARIABLE in os.environ else min(usual, cpu_share(processes)))
    if count != torch.get_num_threads():
        torch.set_num_threads(count)


def cpu_share(processes: int) -> int:
    """The CPUs for each of the ``processes`` on this machine."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Slurm binds a job to its CPUs only on clusters that are set up to.
    for_task = _number("SLURM_CPUS_PER_TASK")
    for_job = _number("SLURM_CPUS_ON_NODE")
    if _number("SLURM_STEP_NUM_TASKS") > 1 and "LOCAL_RANK" not in os.environ:
        # Each process is a task of its own, so any binding is to its own CPUs already.
        return max(min(usable, for_task or (for_job or usable) // processes), 1)
    return max(min(usable, for_task or for_job or usable) // processes, 1)


@contextmanager
def keeping_threads() -> Iterator[None]:
    """Lightning's DDP replaces torch's number of threads with its own, unless the environment has one."""
    import torch

    if _VARIABLE in os.environ:
        yield
        return
    os.environ[_VARIABLE] = str(torch.get_num_threads())
    try:
        yield
    finally:
        del os.environ[_VARIABLE]


@cache
def _torchs_own() -> int:
    """The number before any run changed it, so that one run of a sweep does not inherit another's."""
    import torch

    return torch.get_num_threads()


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
