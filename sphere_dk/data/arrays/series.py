"""A series of maps in a file, read a few at a time."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.choosing import apply_selection
from sphere_dk.data.arrays.coordinates import attribute
from sphere_dk.data.arrays.datasets import flat_values, located
from sphere_dk.data.arrays.layout import cell_layout, fixed_in_place
from sphere_dk.data.arrays.ragged import as_points
from sphere_dk.data.arrays.times import positions_in, time_axis
from sphere_dk.data.checks import check_places
from sphere_dk.data.dates.variables import with_dates
from sphere_dk.data.formats import is_seekable
from sphere_dk.data.grid import Grid
from sphere_dk.data.names import naming
from sphere_dk.data.options import Options, reader
from sphere_dk.data.read import open_placed

# Values read at a time: 16 MB.
_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Maps:
    """An array ``(T, n)`` that stays in its file: ``maps[a:b]`` reads those rows, float64, NaN if missing."""

    read: Callable[[np.ndarray], np.ndarray]
    steps: np.ndarray
    cells: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), self.cells

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: int | slice | np.ndarray) -> np.ndarray:
        steps = self.steps[rows]
        values = self.read(steps.ravel()) if steps.size else np.empty(0)
        return values.reshape(*steps.shape, self.cells)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def minus(self, other: "Maps | np.ndarray | float") -> "Maps":
        """These maps less a number, one map ``(n,)``, or as many other maps in turn. Reads nothing yet."""
        if isinstance(other, Maps) and other.shape != self.shape:
            raise ValueError(f"Maps of shapes {self.shape} and {other.shape} cannot be paired.")

        def read(rows: np.ndarray) -> np.ndarray:
            return self[rows] - (other[rows] if isinstance(other, Maps) else other)

        return Maps(read, np.arange(len(self)), self.cells)

    def at(self, cells: np.ndarray) -> "Maps":
        """These maps at the given indices of cells. Reads nothing yet."""
        return Maps(lambda steps: self.read(steps)[:, cells], self.steps, len(cells))

    def observed(self) -> np.ndarray:
        """``(n,)``: which cells ever have a value. Reads every map."""
        seen = np.zeros(self.cells, dtype=bool)
        step = max(_ENTRIES // self.cells, 1)
        for start in range(0, len(self), step):
            seen |= ~np.isnan(self[start : start + step]).all(0)
        return seen


@dataclass(frozen=True, eq=False)
class Series:
    """Maps of one variable on common cells, in order of time.

    Attributes:
        lon: Degrees east, ``(n,)``, in the input's own convention.
        lat: Degrees north.
        maps: ``(T, n)``, read on demand.
        dates: ``(T,)`` ISO text in the file's own calendar; None if its times do not decode.
        name: The variable's name; ``long_name`` and ``units`` are None unless the file gives them.
        grid: The grid that a map flattens; None for unstructured data.
        earth: As for ``Observations``.
    """

    lon: np.ndarray
    lat: np.ndarray
    maps: Maps
    dates: np.ndarray | None = None
    name: str = "value"
    long_name: str | None = None
    units: str | None = None
    grid: Grid | None = None
    earth: bool = True

    def during(self, period: str | int | None) -> Self:
        """The maps of ``"first:last"``, both included: dates such as ``1970:1985-06``, or positions from 0.

        Either end may be left out, and one date alone, such as ``1970``, is a period too. None is all.
        """
        return (
            self if period is None else self.at_steps(positions_in(str(period), self.dates, len(self.maps)))
        )

    def at_steps(self, rows: np.ndarray) -> Self:
        """The maps at these positions."""
        dates = None if self.dates is None else self.dates[rows]
        return replace(self, maps=replace(self.maps, steps=self.maps.steps[rows]), dates=dates)


@reader(Options, without="columns time height groups calendar")
def read_series(path: str | os.PathLike[str], options: Options) -> Series:
    """Open a variable of a NetCDF file or Zarr store as a series of maps, without reading its values.

    Options are those of ``read_observations``. Time is the one dimension that is left besides those of
    the map, whatever its name and place; ``select`` picks one step of any others.
    """
    file = Path(path).expanduser().absolute()
    options.grid = options.grid and Path(options.grid).expanduser().absolute()
    missing = options.missing
    with open_placed(file, options) as data:
        if not isinstance(data, xr.Dataset):
            raise ValueError("it is a table; a series of maps needs NetCDF or Zarr with a time dimension.")
        earth = getattr(data.encoding.get("origin"), "frame", None) is None
        if as_points(data, options.value) is not data:
            raise ValueError("it is a ragged array; a series of maps needs the same cells at every time.")
        data, name, axes, screen = located(data, options)
        dataset = fixed_in_place(apply_selection(data, options), axes)
        dims, east, north, cells = cell_layout(dataset, axes, name, missing)
        time, steps, dates = time_axis(dataset, name, dims, options)
        variable = dataset.variables[name]
        # A compressed file or a pipe is in memory already, and would be costly or gone the next time.
        held = None if is_seekable(file) else dataset[[name, *screen.needs(dataset, name)]].load()
    placed = check_places(east, north)
    east[~placed] = east[placed.argmax()]
    north[~placed] = north[placed.argmax()]

    warned = False

    def rows(source: xr.Dataset, wanted: np.ndarray) -> np.ndarray:
        nonlocal warned
        run = (np.diff(wanted) == 1).all()  # the library reads a slice far faster than a list
        part = source.isel({time: slice(wanted[0], wanted[-1] + 1) if run else wanted})
        values = flat_values(part, name, [time, *dims], missing, screen).reshape(len(wanted), -1)
        warned = warned or screen.warn(" in the maps read first")
        values[:, ~placed] = np.nan
        return values

    def read(wanted: np.ndarray) -> np.ndarray:
        with naming(path):
            if held is not None:
                return rows(held, wanted)
            # Opened for each read, so that a series holds no handle and needs no closing.
            with open_placed(file, options) as source:
                return rows(apply_selection(with_dates(source, options), options), wanted)

    long_name, units = (attribute(variable, key) or None for key in ("long_name", "units"))
    return Series(east, north, Maps(read, steps, east.size), dates, name, long_name, units, cells, earth)
