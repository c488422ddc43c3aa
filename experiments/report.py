"""What the studies share: their command line, Monte-Carlo summaries and Markdown tables."""

import argparse
import os
import resource
import sys
import timeit
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np


def parser(description: str | None, replications: int | None = None) -> argparse.ArgumentParser:
    """A parser with ``--out`` for figures and, given its default, ``--replications``."""
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("--out", type=Path, default=Path("runs/experiments"), help="the folder for figures")
    if replications:
        options.add_argument("--replications", type=int, default=replications)
    return options


def data_file(name: str) -> Path:
    """A real file, from the folder that ``SPHERE_DK_DATA`` names."""
    path = Path(os.environ.get("SPHERE_DK_DATA", ".")) / name
    if not path.exists():
        raise SystemExit(f"This study needs {name}; set SPHERE_DK_DATA to the folder that holds it.")
    return path


def mean_and_error(values: Iterable[float], digits: int = 2) -> str:
    """The mean of replications and its Monte-Carlo standard error."""
    array = np.array(list(values), dtype=float)
    error = f" ± {array.std(ddof=1) / np.sqrt(len(array)):.{digits}f}" if len(array) > 1 else ""
    return f"{array.mean():.{digits}f}{error}"


def header(*titles: object) -> None:
    """Start a Markdown table."""
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells: object) -> None:
    """Print a row of a Markdown table as soon as it is known."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def save(figure: Any, folder: Path, name: str) -> None:
    """Write a matplotlib figure and say where."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=130)
    print(f"\nFigure: {folder / name}")


def seconds(work: Callable[[], object], repeats: int = 2) -> float:
    """The shortest wall time of a few runs."""
    return min(timeit.repeat(work, number=1, repeat=repeats))


def peak_gb() -> float:
    """The peak resident memory so far of this process, or of a child if that is more. Linux and macOS."""
    if (
        status := Path("/proc/self/status")
    ).exists():  # getrusage would count the parent's memory before exec
        own = float(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / (
        1e9 if sys.platform == "darwin" else 1e6
    )
