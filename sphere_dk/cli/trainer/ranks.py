"""The other processes of a distributed fit on one machine.

Lightning's own launcher would start the whole command again, sweep and all. These are given one fit
and write nothing, and they end with it, so that a failed run leaves the next one a clean start.
"""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from tempfile import TemporaryFile
from typing import Any

from sphere_dk.cli.messages import say

# Seconds for a process to end by itself once its work is over.
_GRACE = 30
# Seconds for rank 0 to notice that another has died. It may never: NCCL waits out the whole timeout.
_PATIENCE = 1800
_POLL = 1


@contextmanager
def other_ranks(count: int, work: Callable[[], Any]) -> Iterator[None]:
    """Be rank 0 of ``count`` within the block, while new processes call a pickled copy of ``work``."""
    from torch import distributed

    before = dict(os.environ)
    ranks = []
    over = threading.Event()
    with ExitStack() as stack:
        try:
            os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(_free_port()))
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
                with suppress(BrokenPipeError):
                    pickle.dump(work, process.stdin)
                    process.stdin.flush()
            # Waiting here for each one's word spares the hours that torch would wait for a dead one.
            if not all(process.stdout.readline() for process, _ in ranks):
                raise RuntimeError("A process of the distributed fit did not start.")
            threading.Thread(target=_watch, args=(ranks, over), daemon=True).start()
            yield
        except RuntimeError as error:  # what torch raises when a peer is gone
            for rank, (process, log) in enumerate(ranks, 1):
                with suppress(subprocess.TimeoutExpired):
                    if process.wait(_GRACE / count):
                        raise ChildProcessError(_last_words(rank, process, log)) from error
            raise
        finally:
            over.set()
            for process, _ in ranks:
                process.kill()
                with suppress(OSError):  # what a dead process did not read
                    process.stdin.close()
            if distributed.is_initialized():
                distributed.destroy_process_group()
            os.environ.clear()
            os.environ.update(before)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _last_words(rank: int, process: Any, log: Any) -> str:
    log.seek(0)
    said = log.read().decode(errors="replace").strip().rpartition("\n")[2]
    return f"Process {rank} ended with status {process.returncode}. {said}"


def _watch(ranks: list[Any], over: threading.Event) -> None:
    """End the command if it goes on waiting for a dead process. No exception reaches a thread that waits so."""
    while not over.wait(_POLL):
        for rank, (process, log) in enumerate(ranks, 1):
            if process.poll() and not over.wait(_PATIENCE):
                say("error", _last_words(rank, process, log))
                os._exit(1)


def _follow_parent() -> None:
    """End with rank 0, however that ends: its death closes our standard input."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    task = pickle.load(sys.stdin.buffer)
    print("ready", flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=_follow_parent, daemon=True).start()
    task()
