"""Several files, or one too large for memory: a sample that is kept, and all the rows on demand."""

import glob
import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sphere_dk.cli.rows import Rows
from sphere_dk.cli.settings import Settings, existing, names
from sphere_dk.data.names import NothingFound
from sphere_dk.data.records import Observations

# Rows kept for the hold-out and the map: more than a map has pixels. Data within this is fitted in memory.
SAMPLE_ROWS = 500_000
# A single file is streamed beyond both of these; read whole it would take several GB.
_LARGE_BYTES = 250_000_000
_MANY_PARTS = 40


@dataclass(frozen=True)
class Stream:
    """The rows of some parts of files.

    Attributes:
        roles: The sample, and the roles of its columns.
        counts: The usable rows of each part.
        places: ``(len(sample), 2)``: the part that each sampled row is from, and its row there.
        held: The same for the rows to leave out.
    """

    parts: list[Any]
    options: dict[str, Any]
    roles: Any
    counts: np.ndarray
    missing: int
    places: np.ndarray
    held: np.ndarray

    def holding_out(self, rows: np.ndarray) -> "Stream":
        """Without these rows of the sample, and without the sample, which other processes do not need."""
        held = self.places[rows]
        counts = self.counts - np.bincount(held[:, 0], minlength=len(self.parts))
        return replace(self, roles=replace(self.roles, data=None), counts=counts, places=held[:0], held=held)

    def take(self, part: int) -> dict[str, Any]:
        """The arguments of a model's ``fit`` for one part."""
        rows = replace(self.roles, data=self.parts[part].read(**self.options))
        kept = ~np.isnan(rows.usable)
        kept[self.held[self.held[:, 0] == part, 1]] = False
        if kept.sum() != self.counts[part]:
            raise ValueError(f"{self.parts[part].path} changed during the fit; run it again.")
        return rows.take(np.flatnonzero(kept))


def read_rows(settings: Settings) -> tuple[Rows, Stream | None]:
    """All the rows that the settings name; or a random sample of them, and the stream of all."""
    if "path" not in settings["data"]:
        return Rows.read(settings), None
    paths = _files(settings["data"]["path"])
    wanted = settings["stream"]
    roles, options = Rows.plan(settings)
    options = {key: value for key, value in options.items() if key not in ("_target_", "path")}
    if len(paths) > 1 or wanted or (wanted is None and _bytes(paths[0]) > _LARGE_BYTES):
        from sphere_dk.data.parts import parts_of

        parts = [part for path in paths for part in parts_of(path, **options)]
        if len(paths) > 1 or wanted or len(parts) > _MANY_PARTS:
            stream = _survey(
                parts, options, roles, settings["seed"], None if wanted is False else SAMPLE_ROWS
            )
            return stream.roles, stream
    return Rows.read(settings | {"data": settings["data"] | {"path": str(paths[0])}}), None


def _files(setting: Any) -> list[Path]:
    """The files of a path, a pattern or a list of them, each once."""
    found: dict[Path, Path] = {}
    for name in names(setting):
        text = os.path.expanduser(name)  # noqa: PTH111
        matches = [] if os.path.exists(text) else sorted(glob.glob(text, recursive=True))  # noqa: PTH110, PTH207
        for path in map(existing, matches or [name]):
            found.setdefault(path.resolve(), path)
    if not found:
        raise ValueError("data.path is empty; name a file.")
    return list(found.values())


def _bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))


def _survey(parts: list[Any], options: dict[str, Any], roles: Rows, seed: int, most: int | None) -> Stream:
    """One pass that checks and counts every part, and keeps the rows with the least random keys."""
    counts = np.zeros(len(parts), dtype=np.int64)
    missing = 0
    unplaced = 0
    first = None
    empty = None
    kept = []
    limit = 1.0
    for number, part in enumerate(parts):
        try:
            data = part.read(**options)
        except NothingFound as error:  # a band of land, or a file of other dates
            empty = empty or str(error)
            continue
        first = first or replace(data, grid=None)
        if (data.name, data.units) != (first.name, first.units):
            raise ValueError(
                f"{part.path} holds {data.name} in {data.units or 'no units'}, and an earlier file "
                f"{first.name} in {first.units or 'no units'}; give files of one variable in one unit."
            )
        rows = np.flatnonzero(~np.isnan(replace(roles, data=data).usable))
        counts[number] = rows.size
        unplaced = unplaced + data.unplaced
        missing += data.values.size - rows.size
        keys = np.random.default_rng([seed, number]).random(rows.size)
        rows = rows[keys < limit]
        keys = keys[keys < limit]
        columns = (column[rows] for column in (data.lon, data.lat, data.values, *data.columns.values()))
        kept.append(np.stack([keys, np.full(rows.size, number), rows, *columns]))
        if most and sum(block.shape[1] for block in kept) > most:
            table = np.concatenate(kept, 1)
            limit = np.partition(table[0], most)[most]
            kept = [table[:, table[0] < limit]]
    if first is None:
        raise ValueError(empty or "The files hold no rows.")
    used = {part.path for part, count in zip(parts, counts, strict=True) if count}
    if unused := sorted({part.path for part in parts} - used):
        warnings.warn(f"{len(unused)} of the files gave no values, such as {unused[0]}.", stacklevel=2)
    table = np.concatenate(kept, 1)
    columns_by_name = dict(zip(first.columns, table[6:], strict=True))
    sample = Observations(
        table[3],
        table[4],
        table[5],
        columns_by_name,
        first.name,
        first.long_name,
        first.units,
        None,
        unplaced,
    )
    places = table[1:3].T.astype(np.int64)
    return Stream(parts, options, replace(roles, data=sample), counts, missing, places, places[:0])
