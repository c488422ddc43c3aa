"""Several files, or one too large for memory: a sample that is kept, and all the rows on demand."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sphere_dk.data.records import Observations
from sphere_dk.data.roles import Roles, axis_columns
from sphere_dk.data.stacks import alike, read_alike
from sphere_dk.data.streaming.parts import Part, spelled_alike

# Rows kept for the hold-out and the map: more than a map has pixels. Data within this is fitted in memory.
SAMPLE_ROWS = 500_000


@dataclass(frozen=True)
class Stream:
    """The rows of some parts of files.

    Attributes:
        counts: The usable rows of each part.
        places: ``(len(sample), 2)``: the part that each sampled row is from, and its row there.
        held: The same for the rows to leave out.
        sample: Its calendar and units of height are those of all the rows.
    """

    parts: list[Part]
    options: dict[str, Any]
    roles: Roles
    counts: np.ndarray
    missing: int
    places: np.ndarray
    held: np.ndarray
    sample: Observations

    def holding_out(self, rows: np.ndarray) -> "Stream":
        """Without these rows of the sample."""
        held = self.places[rows]
        counts = self.counts - np.bincount(held[:, 0], minlength=len(self.parts))
        return replace(self, counts=counts, places=held[:0], held=held)

    def take(self, part: int) -> dict[str, Any]:
        """The arguments of a model's ``fit`` for one part."""
        data = alike(self.parts[part].path, self.parts[part].read(**self.options), self.sample)
        kept = ~np.isnan(self.roles.usable(data))
        kept[self.held[self.held[:, 0] == part, 1]] = False
        if kept.sum() != self.counts[part]:
            raise ValueError(f"{self.parts[part].path} changed during the fit; run it again.")
        return self.roles.take(data, np.flatnonzero(kept))


def open_stream(
    parts: list[Part], roles: Roles, *, seed: int = 0, most: int | None = SAMPLE_ROWS, **options: Any
) -> tuple[Observations, Stream]:
    """A random sample of at ``most`` so many rows, and the stream of all. Options are the readers'.

    One pass checks and counts every part, and keeps the rows with the least random keys.
    """
    options = spelled_alike(parts, options | roles.options)
    counts = np.zeros(len(parts), dtype=np.int64)
    missing = 0
    unplaced = 0
    first = None
    kept = []
    limit = 1.0
    for number, data in enumerate(read_alike(parts, options, roles.checked)):
        if data is None:
            continue
        first = first or replace(data, grid=None, stamp=None, layers=None, cells=None, omitted=0, lines=None)
        rows = np.flatnonzero(~np.isnan(roles.usable(data)))
        counts[number] = rows.size
        unplaced += data.unplaced
        missing += data.values.size + data.omitted - rows.size
        keys = np.random.default_rng([seed, number]).random(rows.size)
        rows = rows[keys < limit]
        keys = keys[keys < limit]
        columns = (data.lon, data.lat, data.values, *data.columns.values(), *axis_columns(data).values())
        chosen = (column[rows] for column in columns)
        kept.append(np.stack([keys, np.full(rows.size, number), rows, *chosen]))
        if most and sum(block.shape[1] for block in kept) > most:
            table = np.concatenate(kept, 1)
            limit = np.partition(table[0], most)[most]
            kept = [table[:, table[0] < limit]]
    assert first is not None
    used = {part.path for part, count in zip(parts, counts, strict=True) if count}
    if unused := sorted({part.path for part in parts} - used):
        warnings.warn(f"{len(unused)} of the files gave no values, such as {unused[0]}.", stacklevel=2)
    table = np.concatenate(kept, 1)
    lon, lat, values, *further = table[3:]
    named = dict(zip(first.columns, further, strict=False))
    axes = dict(zip(axis_columns(first), further[len(named) :], strict=True))
    if first.time:
        axes["time"] = replace(first.time, values=axes["time"])
    sample = replace(first, lon=lon, lat=lat, values=values, columns=named, unplaced=unplaced, **axes)
    places = table[1:3].T.astype(np.int64)
    return sample, Stream(parts, options, roles, counts, missing, places, places[:0], sample)
