"""What the readers return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sphere_dk.data.grid import Grid

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Observations:
    """Values at places. Every array is flat, float64 and of one length.

    Attributes:
        lon: Degrees east, in the input's own convention.
        lat: Degrees north.
        values: NaN where a value is missing.
        columns: The further variables that were asked for, such as weights and covariates.
        name: The variable's name in the input; ``long_name`` and ``units`` are None unless it gives them.
        grid: The grid that the arrays flatten; None for tables and unstructured data.
        unplaced: How many rows were dropped for want of coordinates.
        stamp: The date and level of unstructured data, for ``Grid.stamped``. A grid holds its own.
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


@dataclass(frozen=True, eq=False)
class Sites:
    """Places to predict at, one for every row or cell of the input.

    Attributes:
        lon: Degrees east, flat and float64; NaN, like ``lat``, for a row without coordinates.
        lat: Degrees north.
        columns: The further variables that were asked for.
        grid: The grid that the arrays flatten; None for tables and unstructured data.
        table: A table's own cells as text, so that an id such as 007 survives; None for NetCDF.
    """

    lon: np.ndarray
    lat: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    grid: Grid | None = None
    table: "pd.DataFrame | None" = None
