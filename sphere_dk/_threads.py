"""Threads across a batch of small solves, each running serial kernels.

Torch's own threads meet after every operation, and spin while they wait. On small operations they gain little, and on
a busy machine they take many times as long as one thread. The user's number of threads is the budget, and is put back.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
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


def each(work: Callable[[Item], Result], items: Iterable[Item], like: torch.Tensor) -> Iterator[Result]:
    """The results in order. They are made in threads if ``like`` is a plain tensor on the CPU without a gradient."""
    traced = torch.compiler.is_compiling() or type(like) is not torch.Tensor or like.requires_grad
    if traced or like.device.type != "cpu" or (workers := min(budget(), _MOST_WORKERS)) == 1:
        yield from map(work, items)
        return
    grad, inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def run(item: Item) -> Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(grad):
            return work(item)

    waiting: deque[Future[Result]] = deque()
    with serial(), ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
