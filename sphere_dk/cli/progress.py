"""A progress bar over the phases of a verb."""

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from tqdm import tqdm

_FORMAT = "|{bar:20}| {n}/{total} {elapsed} {desc}"


class Progress:
    """A live bar on a terminal. In a log, a line after each phase, so that an early error stands alone."""

    def __init__(self, phases: int) -> None:
        self.seconds: dict[str, float] = {}
        self._total = phases
        self._current = ""
        columns, rows = shutil.get_terminal_size()  # tqdm hides on a terminal that reports no size
        self._bar = tqdm(
            total=phases, bar_format=_FORMAT, leave=False, disable=None, ncols=columns - 1, nrows=rows
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Show and time one phase."""
        self._current = name
        start = time.perf_counter()
        self._bar.set_description_str(name)
        yield
        self.seconds[name] = round(time.perf_counter() - start, 3)
        self._bar.update()
        if self._bar.disable:
            done = len(self.seconds)
            elapsed = sum(self.seconds.values())
            line = tqdm.format_meter(done, self._total, elapsed, prefix=name, ascii=" #", bar_format=_FORMAT)
            print(line, file=sys.stderr)

    def step(self, stage: str) -> None:
        """Name the step that the current phase has reached."""
        self._bar.set_description_str(f"{self._current}: {stage}")
