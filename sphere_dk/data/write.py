"""Write fields as CF NetCDF or as CSV."""

import csv
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.atomic import atomic_file
from sphere_dk.data.grid import CF_ATTRIBUTES, Grid
from sphere_dk.data.records import Observations, Sites

FORMAT_VERSION = 1
# Higher levels take several times as long, and the last digits of a fit do not compress anyway.
_COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
_SIGNIFICANT = {
    "long_name": "whether the confidence bounds exclude zero",
    "flag_values": np.array([0, 1], dtype=np.int8),
    "flag_meanings": "not_significant significant",
}
_FORMULA = r"\s*[=+\-@＝＋－＠]|[\t\r]"
_NUMBER = r"\s*[+-](?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?\s*"
# A spreadsheet that splits on semicolons or tabs honours no quote that opens after a comma, so to it
# whatever follows one of those, or a line end, begins a cell.
_INNER_FORMULA = re.compile(rf'([;\t\r\n])(?=[ "]*[=+\-@＝＋－＠])(?!{_NUMBER}(?:[;\t\r\n]|$))')


def write_netcdf(
    path: str | os.PathLike[str],
    where: Grid | Sites | Observations,
    fields: Mapping[str, Any],
    *,
    units: str | None = None,
    long_name: str | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> None:
    """Write fields on a grid, or at a list of points, as compressed CF NetCDF.

    Args:
        path: The file, which appears whole or not at all.
        where: A grid, or sites or observations: on their grid if they have one, else along ``point``.
        fields: Flat arrays by name, such as ``mean`` and ``std``; NaN where missing.
        units: The units of every field but ``significant``, ``mean_*`` and ``std_*``.
        long_name: What was fitted.
        attrs: Further global attributes. Those that NetCDF cannot hold are written as text.
    """
    import xarray as xr

    grid = where if isinstance(where, Grid) else where.grid
    arrays = _checked(fields, where.lon.size if grid is None else int(np.prod(grid.shape)))
    if grid is None:
        places = {axis: ("point", getattr(where, axis), cf) for axis, cf in CF_ATTRIBUTES.items()}
        dataset = xr.Dataset({name: ("point", array) for name, array in arrays.items()}, coords=places)
        dataset.attrs["featureType"] = "point"
    else:
        dataset = grid.to_dataset(arrays)
    for name in arrays:
        dataset[name].attrs.update(_labels(name, long_name, units))
    if "mean" in arrays and "std" in arrays:
        dataset["mean"].attrs["ancillary_variables"] = "std"
    dataset.attrs.update(title=long_name or ", ".join(arrays), history="Written by sphere-dk")
    for key, entry in (attrs or {}).items():
        if entry is not None:
            dataset.attrs[key] = (
                entry if isinstance(entry, int | float) and type(entry) is not bool else str(entry)
            )
    dataset.attrs.update(Conventions="CF-1.11", sphere_dk_format_version=FORMAT_VERSION)
    encoding: dict[Any, dict[str, Any]] = {name: dict(_COMPRESSION) for name in arrays}
    for name in filter(_is_flag, arrays):
        encoding[name].update(dtype="int8", _FillValue=-1)
    for label, coord in dataset.coords.items():
        if coord.dtype.kind == "f":
            # CF allows no fill value on an axis.
            encoding[label] = {"_FillValue": np.nan if coord.isnull().any() else None}
            encoding[label].update(_COMPRESSION if coord.ndim and label not in dataset.dims else {})
    for label in set(dataset.data_vars) - set(arrays):
        # Bounds and mappings describe the coordinates, and take neither those nor a fill value themselves.
        dataset.variables[label].encoding.update(_FillValue=None, coordinates=None)
    for coord in dataset.coords.values():
        if coord.dtype.kind == "M":  # or xarray would choose other units for the bounds
            coord.variable.encoding.update(units="seconds since 1970-01-01", dtype="float64", _FillValue=None)
    # Tools that join files do so along the unlimited dimension.
    records = [dim for dim in grid.stored_dims if dim not in grid.dims] if grid else []
    with atomic_file(path) as partial:
        dataset.to_netcdf(partial, engine="netcdf4", encoding=encoding, unlimited_dims=records)


def _is_flag(name: str) -> bool:
    return name.partition("_")[0] == "significant"


def _labels(name: str, long_name: str | None, units: str | None) -> dict[str, Any]:
    """The attributes of one field."""
    if _is_flag(name):
        return _SIGNIFICANT
    kind, _, other = name.partition("_")
    if other and kind in ("mean", "std"):  # another variable, whose units are not these
        return {"long_name": other if kind == "mean" else f"standard error of {other}"}
    titles = {"mean": long_name, "std": f"standard error of {long_name or 'mean'}"}
    titles |= {side: f"{side} confidence bound of {long_name or 'mean'}" for side in ("lower", "upper")}
    title = titles.get(name) or (f"{name} of {long_name}" if long_name else name)
    return {"long_name": title, "units": units} if units else {"long_name": title}


def write_table(path: str | os.PathLike[str], sites: Sites, fields: Mapping[str, Any]) -> None:
    """Write a UTF-8 CSV of the sites' own rows and columns, followed by the fields.

    An input column with a field's name gains ``_input``. Text that a spreadsheet would run as a formula
    gains a leading apostrophe. Sites that came from no table are written as ``lon`` and ``lat``.
    """
    arrays = _checked(fields, sites.lon.size)
    table = sites.table
    if table is None:
        table = pd.DataFrame({"lon": sites.lon, "lat": sites.lat, **sites.columns})
    names = [str(name) for name in table.columns]
    for place, name in enumerate(names):
        if name in arrays:
            while name in arrays or name in names:
                name += "_input"
            names[place] = name
    cells = [*(column.array for _, column in table.items()), *arrays.values()]
    write_frame(path, pd.DataFrame(dict(enumerate(cells))).set_axis([*names, *arrays], axis=1))


def write_frame(path: str | os.PathLike[str], table: pd.DataFrame) -> None:
    """Write a UTF-8 CSV in which no cell or heading is a formula to a spreadsheet."""
    cells = [_as_text(column) for _, column in table.items()]
    header = _as_text(pd.Series(table.columns))
    texts = (column for column in (header, *cells) if not pd.api.types.is_numeric_dtype(column))
    quoted = any(column.str.contains("[;\t]").any() for column in texts)
    with atomic_file(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        # With this line end, which RFC 4180 asks for, a lone CR or LF in a cell is quoted.
        pd.DataFrame({at: column.array for at, column in enumerate(cells)}).to_csv(
            file,
            header=header.tolist(),
            index=False,
            lineterminator="\r\n",
            quoting=csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_MINIMAL,
        )


def _as_text(column: pd.Series) -> pd.Series:
    """The cells, with would-be formulas marked as text."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    text = column.astype(str).where(column.notna(), "")
    text = text.str.replace(_INNER_FORMULA, r"\1'", regex=True)
    return text.where(~text.str.match(f"(?:{_FORMULA})") | text.str.fullmatch(_NUMBER), "'" + text)


def _checked(fields: Mapping[str, Any], size: int) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(flat) for name, flat in fields.items()}
    for name, array in arrays.items():
        if array.shape != (size,):
            raise ValueError(f"{name!r} has shape {array.shape}; it needs one value per place, ({size},).")
    return arrays
