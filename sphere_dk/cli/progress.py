"""A progress bar over the phases of a verb."""

import math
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
# In seconds: how often the clock is redrawn, and how long a log may stay silent before a step gets a line.
_TICK = 0.25
_QUIET = 20.0


class Progress:
    """A bar that moves with the clock, on a terminal. Each phase has its share of the time that is expected.

    In a log, a line after each phase and now and then in a long one, so that an early error stands alone.
    """

    def __init__(self, phases: int) -> None:
        self.seconds: dict[str, float] = {}
        self._total = phases
        self._current = ""
        # When the phase began, where the bar then stood, the room that it has, and its expected seconds.
        self._pace = 0.0, 0.0, 0.0, 1.0
        columns, rows = shutil.get_terminal_size()  # tqdm hides on a terminal that reports no size
        self._bar = tqdm(
            total=1, bar_format=_LIVE_FORMAT, leave=False, disable=None, ncols=columns - 1, nrows=rows
        )
        self._spoke = time.perf_counter()
        self._over = threading.Event()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Take the bar away, so that results can be printed."""
        self._over.set()
        self._bar.close()

    def begin(self, name: str, *expected: float) -> None:
        """Show what is being done, given the seconds ``expected`` of it and of all that follows, if they are known."""
        expected = expected or (_QUIET / 4,) * (self._total - len(self.seconds))
        self._current = name
        self._spoke = time.perf_counter()
        self._pace = self._spoke, self._bar.n, (1 - self._bar.n) * expected[0] / sum(expected), expected[0]
        self._bar.set_description_str(name)

    @contextmanager
    def phase(self, name: str, *expected: float) -> Iterator[None]:
        """:meth:`begin` a phase, and time it."""
        self.begin(name, *expected)
        start = time.perf_counter()
        yield
        self.seconds[name] = round(time.perf_counter() - start, 3)
        self._move()
        if self._bar.disable:
            done = len(self.seconds)
            elapsed = sum(self.seconds.values())
            line = tqdm.format_meter(done, self._total, elapsed, prefix=name, ascii=" #", bar_format=_FORMAT)
            print(line, file=sys.stderr)

    def step(self, stage: str) -> None:
        """Name the step that the current phase has reached."""
        self._move()
        self._bar.set_description_str(f"{self._current}: {stage}", refresh=False)
        if self._bar.disable and time.perf_counter() - self._spoke > _QUIET:
            self._spoke = time.perf_counter()
            print(f"{self._current}: {stage}", file=sys.stderr)

    def _move(self) -> None:
        """Evenly at first, and ever more slowly once the phase is overdue. The next takes what room is left."""
        start, place, room, expected = self._pace
        self._bar.n = place + room * math.tanh(1.2 * (time.perf_counter() - start) / expected)

    def _tick(self) -> None:
        while not self._over.wait(_TICK):
            self._move()
            self._bar.refresh()
