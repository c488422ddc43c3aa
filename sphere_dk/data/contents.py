"""A list of what a file holds, for one who has not yet chosen what to read."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.dates.columns import iso_dates
from sphere_dk.data.dates.parts import holds_dates
from sphere_dk.data.formats import open_data
from sphere_dk.data.names import naming
from sphere_dk.data.options import Options
from sphere_dk.data.tables.cells import cell_text, holds_numbers, is_missing, to_numbers

# A larger variable is listed without being read.
_MOST_VALUES = 20_000_000


def contents(path: Path, options: Options) -> pd.DataFrame:
    """A row of text for each column or variable: its name, shape, units, range, and how many values are missing."""
    with naming(path), open_data(path, options, as_text=False) as data:
        if isinstance(data, pd.DataFrame):
            rows = [_of_column(str(name), column, options) for name, column in data.items()]
        else:
            rows = [_of_variable(data, str(name), options) for name in data.variables]
    table = pd.DataFrame(rows, columns=["name", "shape", "units", "range", "missing"])
    return table.loc[:, (table != "").any() | table.empty]


def _of_column(name: str, column: pd.Series, options: Options) -> list[str]:
    absent = is_missing(column)
    span = f"text, {cell_text(column[~absent]).nunique():,} distinct"
    with contextlib.suppress(ValueError):  # it stays text
        if holds_dates(column) and (dates := iso_dates(column, options)) is not None:
            span = _dates(dates)
        elif holds_numbers(column):
            span = _span(to_numbers(column))
    return [name, f"{len(column):,} rows", "", span, f"{absent.sum():,}"]


def _of_variable(dataset: Any, name: str, options: Options) -> list[str]:
    from sphere_dk.data.arrays.coordinates import attribute
    from sphere_dk.data.dates.variables import dates_of

    variable = dataset.variables[name]
    shape = ", ".join(f"{dim}={size}" for dim, size in variable.sizes.items())
    units = attribute(variable, "units")
    if mapping := attribute(variable, "grid_mapping_name"):
        return [name, shape, units, f"a grid mapping, {mapping}", ""]
    if variable.size > _MOST_VALUES or not variable.size:
        return [name, shape, units, "not read", ""]
    with contextlib.suppress(ValueError):
        if (variable.ndim <= 1 or " since " in units) and (
            dates := dates_of(dataset, name, options)
        ) is not None:
            return [name, shape, attribute(variable, "calendar"), _dates(dates), ""]
    if variable.dtype.kind not in "fiu":
        return [name, shape, units, "text", ""]
    values = np.asarray(variable.values, dtype=float)
    return [name, shape, units, _span(values), f"{np.isnan(values).sum():,}"]


def _span(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    return f"{known.min():.6g} to {known.max():.6g}" if known.size else "empty"


def _dates(dates: np.ndarray) -> str:
    days = sorted({date.partition("T")[0] for date in set(dates.tolist()) if date})
    return f"dates {days[0]} to {days[-1]}" if days else "empty"
