"""Files too large for memory, cut into parts that are read one at a time and in any order."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.dates.columns import are_doubtful, with_spelling
from sphere_dk.data.formats import is_seekable
from sphere_dk.data.names import NothingFound, matches, naming
from sphere_dk.data.options import Options
from sphere_dk.data.read import open_placed, record_of
from sphere_dk.data.records import Observations
from sphere_dk.data.tables.delimited import decode, header_lines, parse_table
from sphere_dk.data.tables.shapes import long_table

# Either takes about 100 MB while it is parsed and checked.
PART_CELLS = 500_000
PART_BYTES = 16_000_000


@dataclass(frozen=True)
class Part:
    """A whole file, or a stretch of one.

    Attributes:
        kind: ``whole``; ``text``, counted in bytes; ``parquet``, in row groups; or ``array``, along ``dim``.
        header: The lines above a text table's first row.
    """

    path: Path
    kind: str = "whole"
    start: int = 0
    stop: int = 0
    dim: str = ""
    header: bytes = b""

    @property
    def label(self) -> str:
        """How an error that names a row names the part."""
        starts = {"text": f"byte {self.start:,}", "parquet": f"row group {self.start}"}
        return str(self.path) + (
            f", counting its rows from {starts[self.kind]}" if self.kind in starts else ""
        )

    def read(self, **options: Any) -> Observations:
        """Options are those of ``read_observations``. A part without values raises ``NothingFound``."""
        with self.opened(given := Options(**options)) as data:
            return record_of(data, given)

    @contextmanager
    def opened(self, options: Options) -> Iterator[Any]:
        """The part's table or dataset."""
        with naming(self.label):
            if self.kind == "parquet":
                from pyarrow.parquet import ParquetFile

                with ParquetFile(self.path) as table:
                    yield table.read_row_group(self.start).to_pandas()
            elif self.kind == "text":
                with self.path.open("rb") as file:
                    file.seek(self.start)
                    text = decode(self.header + file.read(self.stop - self.start))
                yield parse_table(text, options, as_text=False)
            else:
                with open_placed(self.path, options) as data:
                    if self.kind == "array":
                        from sphere_dk.data.arrays.ragged import as_points

                        data = as_points(data, options.value).isel({self.dim: slice(self.start, self.stop)})
                    yield data


def spelled_alike(parts: Sequence[Part], options: dict[str, Any]) -> dict[str, Any]:
    """The options with one ``date_format`` for all the parts, of which one alone may show that days come first."""
    columns: list[pd.Series] = []
    for part in parts if options.get("time") and len(parts) > 1 else ():
        with part.opened(given := Options(**options)) as data:
            if isinstance(data, pd.DataFrame):
                data, given = long_table(data, given)
            else:
                from sphere_dk.data.dates.variables import with_dates

                data = with_dates(data, given)
            held = list(map(str, getattr(data, "variables", data)))
            names = [name for wanted in given.time_names(held) for name in matches(wanted, held)]
            columns += [pd.Series(pd.unique(np.ravel(data[name])), name=name) for name in names]
        if part is parts[0] and len(data) and not any(map(are_doubtful, columns)):
            return options
    with naming(f"{parts[0].path} and the others"):
        return options | {"date_format": with_spelling(Options(**options), columns).date_format}


def parts_of(path: str | Path, **options: Any) -> list[Part]:
    """Cut NetCDF, Zarr, Parquet or a plain text table into parts; any other file is one part."""
    path = Path(path)
    with naming(path):
        if is_seekable(path):
            return _slabs(path, Options(**options))
        if not path.is_file():
            raise ValueError("a pipe can be read only once; save it as a file.")
        if options.get("grid") is not None:  # a table's rows may be matched to it in order
            return [Part(path)]
        with path.open("rb") as file:
            head = file.read(PART_BYTES)
        if head.startswith(b"PAR1") and find_spec("pyarrow"):
            from pyarrow.parquet import read_metadata

            return [Part(path, "parquet", at) for at in range(read_metadata(path).num_row_groups)]
        # Zero bytes mark compressed files and wide encodings, neither of which can be cut between lines.
        if path.stat().st_size > PART_BYTES and b"\0" not in head and b"\n" in head:
            with suppress(ValueError):
                lines = header_lines(decode(head[: head.rfind(b"\n")]), Options(**options))
                return _stretches(path, b"".join(io.BytesIO(head).readlines()[:lines]))
        return [Part(path)]


def _stretches(path: Path, header: bytes) -> list[Part]:
    ends = [len(header)]
    with path.open("rb") as file:
        file.seek(len(header))
        while block := file.read(PART_BYTES) + file.readline():
            # A quoted cell may hold line ends. One that stays open for a whole part was a stray mark.
            quotes = block.count(b'"')
            cut = file.tell()
            while quotes % 2 and file.tell() < cut + PART_BYTES and (line := file.readline()):
                quotes += line.count(b'"')
            ends.append(file.seek(cut) if quotes % 2 else file.tell())
    return [Part(path, "text", start, stop, header=header) for start, stop in pairwise(ends)]


def _slabs(path: Path, options: Options) -> list[Part]:
    from sphere_dk.data.arrays.choosing import apply_selection
    from sphere_dk.data.arrays.datasets import located
    from sphere_dk.data.arrays.layout import fixed_in_place

    with open_placed(path, options) as opened:
        data, name, axes, _ = located(opened, options)
        try:
            chosen = apply_selection(data, options, axes)
        except NothingFound:
            return [Part(path)]
        chosen = fixed_in_place(chosen, axes)
        spatial = {dim for axis in axes for dim in chosen.variables[axis].dims}
        sizes = {str(dim): data.sizes[dim] for dim in chosen.variables[name].dims if dim in spatial}
    if (cells := math.prod(sizes.values())) <= PART_CELLS:
        return [Part(path)]
    dim, length = next(iter(sizes.items()))  # the slowest in the file, so that a part is one run of it
    step = max(PART_CELLS * length // cells, 1)
    return [Part(path, "array", start, start + step, dim) for start in range(0, length, step)]
