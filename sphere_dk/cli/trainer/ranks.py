"""The other processes of a distributed fit on one machine.

Lightning's own launcher would start the whole command again, sweep and all. These are given one fit
and write nothing, and they end with it, so that a failed run leaves the next one a clean start.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from tempfile import TemporaryFile
from typing import Any

# Seconds for a process to end by itself once its work is over.
_GRACE = 30


@contextmanager
def other_ranks(count: int, work: Callable[[], Any]) -> Iterator[None]:
    """Be rank 0 of ``count`` within the block, while new processes call a pickled copy of ``work``."""
    from lightning.fabric.plugins.environments.lightning import find_free_network_port
    from torch import distributed

    before = dict(os.environ)
    ranks = []
    with ExitStack() as stack:
        try:
            os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(find_free_network_port()))
            os.environ.update(NODE_RANK="0", GROUP_RANK="0", LOCAL_RANK="0")
            for rank in range(1, count):
                log = stack.enter_context(TemporaryFile())
                process: Any = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    env=os.environ | {"LOCAL_RANK": str(rank)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                )
                ranks.append((stack.enter_context(process), log))
            for process, _ in ranks:
                with suppress(BrokenPipeError), process.stdin:
                    pickle.dump(work, process.stdin)
            # Waiting here for each one's word spares the half hour that torch would wait for a dead one.
            if not all(process.stdout.readline() for process, _ in ranks):
                raise RuntimeError("A process of the distributed fit did not start.")
            yield
        except RuntimeError as error:  # what torch raises when a peer is gone
            for rank, (process, log) in enumerate(ranks, 1):
                with suppress(subprocess.TimeoutExpired):
                    if status := process.wait(_GRACE / count):
                        log.seek(0)
                        said = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                        raise ChildProcessError(
                            f"Process {rank} ended with status {status}. {said}"
                        ) from error
            raise
        finally:
            for process, _ in ranks:
                process.kill()
            if distributed.is_initialized():
                distributed.destroy_process_group()
            os.environ.clear()
            os.environ.update(before)


if __name__ == "__main__":
    task = pickle.load(sys.stdin.buffer)
    print("ready", flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    task()
