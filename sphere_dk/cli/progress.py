"""A progress bar over the phases of a verb."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from tqdm import tqdm

_FORMAT = "|{bar:20}| {n}/{total} {elapsed} {desc}"
_LIVE_FORMAT = "|{bar:20}| {elapsed} {desc}"
# Nobody knows beforehand how many steps a phase has, so each covers this share of what is left of it.
_STRIDE = 0.1
# In seconds: how often the clock is redrawn, and how long a log may stay silent before a step gets a line.
_TICK = 1.0
_QUIET = 20.0


class Progress:
    """A bar that moves with each step, on a terminal.

    In a log, a line after each phase and now and then in a long one, so that an early error stands alone.
    """

    def __init__(self, phases: int) -> None:
        self.seconds: dict[str, float] = {}
        self._total = phases
        self._current = ""
        columns, rows = shutil.get_terminal_size()  # tqdm hides on a terminal that reports no size
        self._bar = tqdm(
            total=phases, bar_format=_LIVE_FORMAT, leave=False, disable=None, ncols=columns - 1, nrows=rows
        )
        self._spoke = time.perf_counter()
        self._over = threading.Event()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._bar.close()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Show and time one phase."""
        self._current = name
        self._spoke = start = time.perf_counter()
        self._bar.set_description_str(name)
        yield
        self.seconds[name] = round(time.perf_counter() - start, 3)
        self._bar.n = len(self.seconds)
        if self._bar.disable:
            done = len(self.seconds)
            elapsed = sum(self.seconds.values())
            line = tqdm.format_meter(done, self._total, elapsed, prefix=name, ascii=" #", bar_format=_FORMAT)
            print(line, file=sys.stderr)

    def step(self, stage: str) -> None:
        """Name the step that the current phase has reached."""
        self._bar.n += _STRIDE * (len(self.seconds) + 1 - self._bar.n)
        self._bar.set_description_str(f"{self._current}: {stage}")
        if self._bar.disable and time.perf_counter() - self._spoke > _QUIET:
            self._spoke = time.perf_counter()
            print(f"{self._current}: {stage}", file=sys.stderr)

    def _tick(self) -> None:
        while not self._over.wait(_TICK):
            self._bar.refresh()
