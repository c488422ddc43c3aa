"""Write fields as CF NetCDF or as CSV."""

import os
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
        if name.startswith(("mean_", "std_")):  # another variable, whose units are not these
            continue
        if name == "significant":
            dataset[name].attrs.update(_SIGNIFICANT)
            continue
        titles = {"mean": long_name, "std": f"standard error of {long_name or 'mean'}"}
        titles |= {side: f"{side} confidence bound of {long_name or 'mean'}" for side in ("lower", "upper")}
        dataset[name].attrs["long_name"] = titles.get(name) or (
            f"{name} of {long_name}" if long_name else name
        )
        if units:
            dataset[name].attrs["units"] = units
    if "mean" in arrays and "std" in arrays:
        dataset["mean"].attrs["ancillary_variables"] = "std"
    for key, entry in (attrs or {}).items():
        if entry is not None:
            dataset.attrs[key] = (
                entry if isinstance(entry, int | float) and type(entry) is not bool else str(entry)
            )
    dataset.attrs.update(Conventions="CF-1.11", sphere_dk_format_version=FORMAT_VERSION)
    encoding: dict[Any, dict[str, Any]] = {name: dict(_COMPRESSION) for name in arrays}
    if "significant" in arrays:
        encoding["significant"].update(dtype="int8", _FillValue=-1)
    for label, coord in dataset.coords.items():
        if coord.dtype.kind == "f":
            # CF allows no fill value on an axis.
            encoding[label] = {"_FillValue": np.nan if coord.isnull().any() else None}
            encoding[label].update(_COMPRESSION if coord.ndim and label not in dataset.dims else {})
    with atomic_file(path) as partial:
        dataset.to_netcdf(partial, engine="netcdf4", encoding=encoding)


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
    cells = [_as_text(column).array for _, column in table.items()]
    header = _as_text(pd.Series(table.columns)).tolist()
    with atomic_file(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        # With this line end, which RFC 4180 asks for, a lone CR or LF in a cell is quoted.
        pd.DataFrame(dict(enumerate(cells))).to_csv(file, header=header, index=False, lineterminator="\r\n")


def _as_text(column: pd.Series) -> pd.Series:
    """The cells, with would-be formulas marked as text."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    text = column.astype(str).where(column.notna(), "")
    return text.where(~text.str.match(f"(?:{_FORMULA})") | text.str.fullmatch(_NUMBER), "'" + text)


def _checked(fields: Mapping[str, Any], size: int) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(flat) for name, flat in fields.items()}
    for name, array in arrays.items():
        if array.shape != (size,):
            raise ValueError(f"{name!r} has shape {array.shape}; it needs one value per place, ({size},).")
    return arrays
