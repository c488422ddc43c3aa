"""One ``metrics.csv`` over all the attempts at a run. Lightning's logger deletes the file that it finds."""

import csv
from pathlib import Path

_LOG = "metrics.csv"
_EARLIER = "before-epoch-"
# Lightning writes in the locale's encoding; this one returns every byte as it came.
_BYTES = "latin-1"


def set_aside(logs: Path, epochs: int) -> None:
    """Keep what was logged so far from a logger that will continue after so many ``epochs``."""
    for log in list(logs.rglob(_LOG)):
        kept = log.with_name(f"{_EARLIER}{epochs}")
        if kept.exists():  # the last attempt finished no epoch
            log.unlink()
        else:
            log.rename(kept)


def rejoin(logs: Path) -> None:
    """Put the rows that were set aside before the later ones, less those of epochs that were done again."""
    for folder in {path.parent for path in logs.rglob(f"{_EARLIER}*")}:
        parts = {int(path.name.removeprefix(_EARLIER)): path for path in folder.glob(f"{_EARLIER}*")}
        rows = []
        for epochs, path in sorted(parts.items()):
            rows += [row for row in _rows(path) if row.get("epoch") and float(row["epoch"]) < epochs]
        if (folder / _LOG).exists():
            rows += _rows(folder / _LOG)
        with (folder / _LOG).open("w", newline="", encoding=_BYTES) as file:
            writer = csv.DictWriter(file, sorted({name for row in rows for name in row}))
            writer.writeheader()
            writer.writerows(rows)
        for path in parts.values():
            path.unlink()


def _rows(path: Path) -> list[dict[str, str]]:
    """The whole rows of a log; a kill may have cut the last one short."""
    with path.open(newline="", encoding=_BYTES) as file:
        return list(csv.DictReader(line for line in file if line.endswith("\n")))
