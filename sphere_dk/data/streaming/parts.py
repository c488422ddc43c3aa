"""Files too large for memory, cut into parts that are read one at a time and in any order."""

import io
import math
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

from sphere_dk.data.formats import is_seekable
from sphere_dk.data.names import NothingFound
from sphere_dk.data.read import naming, open_placed, read_observations
from sphere_dk.data.records import Observations
from sphere_dk.data.selection import as_selection
from sphere_dk.data.tables.delimited import decode, header_lines, parse_table
from sphere_dk.data.tables.frames import observations_from_frame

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
        return (
            f"{self.path}, counting its rows from {starts[self.kind]}"
            if self.kind in starts
            else str(self.path)
        )

    def read(self, **options: Any) -> Observations:
        """Options are those of ``read_observations``. A part without values raises ``NothingFound``."""
        if self.kind == "whole":
            return read_observations(self.path, **options)
        grid = options.pop("grid", None)
        if self.kind == "array":
            from sphere_dk.data.arrays.datasets import observations_from_xarray
            from sphere_dk.data.arrays.ragged import as_points

            with (
                naming(self.path),
                open_placed(self.path, grid, options.get("lon"), options.get("lat"), {}) as data,
            ):
                points = as_points(data, options.get("value"))
                return observations_from_xarray(
                    points.isel({self.dim: slice(self.start, self.stop)}), **options
                )
        if self.kind == "parquet":
            from pyarrow.parquet import ParquetFile

            with naming(self.path), ParquetFile(self.path) as table:
                return observations_from_frame(table.read_row_group(self.start).to_pandas(), **options)
        with naming(self.label), self.path.open("rb") as file:
            file.seek(self.start)
            text = decode(self.header + file.read(self.stop - self.start))
            frame = parse_table(text, options.get("lon"), options.get("lat"), as_text=False)
            return observations_from_frame(frame, **options)


def parts_of(path: str | Path, **options: Any) -> list[Part]:
    """Cut NetCDF, Zarr, Parquet or a plain text table into parts; any other file is one part."""
    path = Path(path)
    with naming(path):
        if is_seekable(path):
            return _slabs(path, options)
        if not path.is_file():
            raise ValueError("a pipe can be read only once; save it as a file.")
        if options.get("grid") is not None:  # a table's rows may be matched to it in order
            return [Part(path)]
        with path.open("rb") as file:
            head = file.read(PART_BYTES)
        if head.startswith(b"PAR1") and find_spec("pyarrow"):
            from pyarrow.parquet import read_metadata

            return [Part(path, "parquet", at) for at in range(read_metadata(path).num_row_groups)]
        lines = None
        # Zero bytes mark compressed files and wide encodings, neither of which can be cut between lines.
        if path.stat().st_size > PART_BYTES and b"\0" not in head and b"\n" in head:
            with suppress(ValueError):
                lines = header_lines(
                    decode(head[: head.rfind(b"\n")]), options.get("lon"), options.get("lat")
                )
        return (
            [Part(path)]
            if lines is None
            else _stretches(path, b"".join(io.BytesIO(head).readlines()[:lines]))
        )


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


def _slabs(path: Path, options: dict[str, Any]) -> list[Part]:
    from sphere_dk.data.arrays.choosing import apply_selection
    from sphere_dk.data.arrays.coordinates import find_coordinates
    from sphere_dk.data.arrays.datasets import value_name
    from sphere_dk.data.arrays.layout import fixed_in_place
    from sphere_dk.data.arrays.mappings import as_stated
    from sphere_dk.data.arrays.ragged import as_points
    from sphere_dk.data.arrays.screening import Screen
    from sphere_dk.data.arrays.wrf import with_dates

    lon = options.get("lon")
    lat = options.get("lat")
    with open_placed(path, options.get("grid"), lon, lat, {}) as opened:
        data = as_points(with_dates(opened), options.get("value"))
        stated = (options.get("crs"), bool(options.get("radians")))
        data, lon, lat = as_stated(data, options.get("value"), lon, lat, *stated)
        compared = Screen(data, options.get("where"), None).names
        taken = [*options.get("columns", ()), *filter(None, map(options.get, ("time", "height")))]
        name = value_name(data, options.get("value"), lon, lat, taken, compared)
        axes = find_coordinates(data, name, lon, lat)
        try:
            chosen = apply_selection(data, as_selection(options.get("select")), axes)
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
