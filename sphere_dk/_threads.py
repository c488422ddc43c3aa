"""Threads across a batch of small solves, each running serial kernels.

Torch's own threads meet after every operation, and spin while they wait. On small operations they gain little, and on
a busy machine they take many times as long as one thread. The user's number of threads is the budget, and is put back.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

# Within :func:`serial`, the user's number of threads; a worker sees none.
_BUDGET: ContextVar[int] = ContextVar("budget", default=0)
# Python's lock leaves little work for more.
_MOST_WORKERS = 8
# Fewer parts of about a millisecond gain less than starting threads costs on a busy machine.
_FEWEST_PARTS = 12


# Once glibc has freed so large a block it keeps smaller ones for reuse, rather than fault in every batch's pages anew.
torch.empty(32_000_000, dtype=torch.uint8, device="cpu")


def budget() -> int:
    """The threads that this one may keep busy."""
    return _BUDGET.get() or torch.get_num_threads()


@contextmanager
def _kernels_on(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    token = _BUDGET.set(budget())
    try:
        if count != before:
            torch.set_num_threads(count)
        yield
    finally:
        _BUDGET.reset(token)
        if count != before:
            torch.set_num_threads(before)


def serial(unless: bool = False) -> AbstractContextManager[None]:
    """A context in which kernels have one thread, ``unless`` they are large enough to share the whole budget."""
    return _kernels_on(budget() if unless else 1)


def each(
    work: Callable[[Item], Result], items: Iterable[Item], like: torch.Tensor, worth: bool = True
) -> Iterator[Result]:
    """The results in order.

    They are made in threads if that is ``worth`` it, and ``like`` is a plain tensor on the CPU without a gradient.
    """
    if (workers := _workers(like)) == 1 or not worth or (isinstance(items, Sized) and len(items) < 2):
        yield from map(work, items)
        return
    waiting: deque[Future[Result]] = deque()
    run = _in_this_mode(work)
    with serial(), _pool(workers) as pool:
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def in_parts(work: Callable[[slice], object], count: int, step: int, like: torch.Tensor) -> None:
    """Call ``work``, as :func:`each` does, with slices that cover ``count`` rows."""
    parts = [slice(start, start + step) for start in range(0, count, step)]
    deque(each(work, parts, like, len(parts) >= _FEWEST_PARTS), 0)


def _workers(like: torch.Tensor) -> int:
    if torch.compiler.is_compiling() or type(like) is not torch.Tensor or like.requires_grad:
        return 1
    return min(budget(), _MOST_WORKERS) if like.device.type == "cpu" else 1


def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))


def _in_this_mode(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    grad, inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def run(item: Item) -> Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(grad):
            return work(item)

    return run
