"""What the readers return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sphere_dk.data.grid import Grid
from sphere_dk.inference.times import Times

if TYPE_CHECKING:
    import pandas as pd

    from sphere_dk.data.adapters.origin import Origin


@dataclass(frozen=True, eq=False)
class Layers:
    """The times and heights of a stack of maps: there is a map for each pair.

    Attributes:
        times: ``(T,)``, or None if there is no such axis.
        heights: ``(L,)``, or None; without a dimension, it is the one height of every map.
        height_name: The name of the heights in a file, and ``height_attrs`` their attributes.
    """

    times: Times | None = None
    heights: np.ndarray | None = None
    height_name: str = "height"
    height_attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def levels(self) -> list[Any]:
        """Each height, or one None if there is no such axis."""
        return [None] if self.heights is None else np.ravel(self.heights).tolist()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of times and of heights; an absent axis counts as one."""
        return len(self.times) if self.times else 1, len(self.levels)


@dataclass(frozen=True, eq=False)
class Observations:
    """Values at places. Every array is flat and of one length, and float64 unless it says otherwise.

    Attributes:
        lon: Degrees east, in the input's own convention.
        lat: Degrees north.
        values: NaN where a value is missing.
        columns: The further variables that were asked for, such as weights and covariates.
        name: The variable's name in the input; ``long_name`` and ``units`` are None unless it gives them.
        grid: The grid that the arrays flatten; None for tables and unstructured data.
        unplaced: How many rows were dropped for want of coordinates.
        stamp: The date and level of unstructured data, for ``Grid.stamped``. A grid holds its own.
        time: Each row's, if asked for; so are ``height`` and ``groups``, the last as text.
        layers: If a dataset is read with any of those, the times and heights of its maps.
        cells: Each row's index in its map, in that case. Rows that hold nothing are then left out.
        omitted: How many those are.
        undated: The ``time`` of a table whose sites repeat, if none was asked for.
        standard_name: CF's, if the input gives one.
        lines: A table's own label for each row: in a text file, its line.
        origin: The layout of a GeoTIFF, a HEALPix map or a cortex, in which a prediction can be written.
        earth: False if the format says that the sphere is another: the sky, a brain or a planet.
        height_units: Those of ``height``, if the input gives them.
    """

    lon: np.ndarray
    lat: np.ndarray
    values: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    name: str = "value"
    long_name: str | None = None
    units: str | None = None
    grid: Grid | None = None
    unplaced: int = 0
    stamp: dict[str, Any] | None = None
    time: Times | None = None
    height: np.ndarray | None = None
    groups: np.ndarray | None = None
    layers: Layers | None = None
    cells: np.ndarray | None = None
    omitted: int = 0
    undated: str | None = None
    standard_name: str | None = None
    lines: "pd.Index | None" = None
    origin: "Origin | None" = None
    earth: bool = True
    height_units: str | None = None


@dataclass(frozen=True, eq=False)
class Sites:
    """Places to predict at, one for every row or cell of the input.

    Attributes:
        lon: Degrees east, flat and float64; NaN, like ``lat``, for a row without coordinates.
        lat: Degrees north.
        columns: The further variables that were asked for.
        grid: The grid that the arrays flatten; None for tables and unstructured data.
        table: A table's own cells as text, so that an id such as 007 survives; None for NetCDF.
        time: Each site's, if asked for; so is ``height``.
        layers: In their place, a dataset's axes of time and height, along which every site is wanted.
        origin: As for ``Observations``; so is ``earth``.
    """

    lon: np.ndarray
    lat: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    grid: Grid | None = None
    table: "pd.DataFrame | None" = None
    time: Times | None = None
    height: np.ndarray | None = None
    layers: Layers | None = None
    origin: "Origin | None" = None
    earth: bool = True
