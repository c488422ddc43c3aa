"""Write fields as CF NetCDF, as CSV, or in the format of an input."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sphere_dk.data.adapters.origin import Band, Origin
from sphere_dk.data.atomic import atomic_file
from sphere_dk.data.grid import CF_ATTRIBUTES, Grid, are_draws
from sphere_dk.data.records import Layers, Observations, Sites
from sphere_dk.data.tables.cells import cell_text

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
# Higher levels take several times as long, and the last digits of a fit do not compress anyway.
_COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
_SIGNIFICANT = {
    "long_name": "whether the confidence bounds exclude zero",
    "flag_values": np.array([0, 1], dtype=np.int8),
    "flag_meanings": "not_significant significant",
}
_SAMPLE = {"standard_name": "realization", "long_name": "number of the draw", "units": "1"}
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
    field_attrs: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """Write fields on a grid, or at a list of points, as compressed CF NetCDF.

    Args:
        path: The file, which appears whole or not at all.
        where: A grid, or sites or observations: on their grid if they have one, else along ``point``.
        fields: Flat arrays by name, such as ``mean`` and ``std``; NaN where missing. ``samples`` and
            ``samples_*`` may be ``(draws, places)``, and then gain a first dimension ``sample``.
        units: The units of every field but ``significant``, ``mean_*`` and ``std_*``.
        long_name: What was fitted.
        attrs: Further global attributes. Those that NetCDF cannot hold are written as text.
        field_attrs: The attributes of some fields by name, in place of those made from the above.
    """
    labels = {"units": units, "long_name": long_name, "attrs": attrs, "field_attrs": field_attrs}
    dataset = _one_map(where, fields)
    grid = where if isinstance(where, Grid) else where.grid
    records = [dim for dim in grid.stored_dims if dim not in grid.dims] if grid else []
    with atomic_file(path) as partial:
        _save(partial, dataset, list(fields), records, **labels)


def write_layers(
    path: str | os.PathLike[str],
    where: Grid | Sites,
    layers: Layers,
    steps: Iterator[dict[str, np.ndarray]],
    **labels: Any,
) -> None:
    """As :func:`write_netcdf`, for a stack. Each time's fields, ``(levels, cells)``, are written as they come."""
    import netCDF4

    first = next(steps)
    dataset = layered_dataset(where, layers, [first])
    if layers.times:
        times, attrs = layers.times.encoded()
        dataset = dataset.assign_coords(time=("time", times[:1], attrs))
    with atomic_file(path) as partial:
        _save(partial, dataset, list(first), ["time"] if layers.times else [], **labels)
        if not layers.times:
            return
        grid = where if isinstance(where, Grid) else where.grid
        spatial = grid.dims if grid else ("point",)
        with netCDF4.Dataset(partial, "a") as file:
            file["time"][:] = times
            for at, fields in enumerate(steps, 1):
                for name, maps in fields.items():
                    stored = [dim for dim in file[name].dimensions if dim != "time"]
                    order = [*(dim for dim in stored if dim not in spatial), *spatial]
                    shaped = maps.reshape([dataset.sizes[dim] for dim in order])
                    step = (slice(None), at) if maps.ndim > 2 else at
                    file[name][step] = shaped.transpose([order.index(dim) for dim in stored])


def write_like(
    path: str | os.PathLike[str],
    origin: Origin,
    steps: Iterator[dict[str, np.ndarray]],
    layers: Layers | None = None,
    **labels: Any,
) -> None:
    """Write fields in the layout of an input: one step of flat ones, or a stack's as :func:`write_layers` takes them.

    Each field, draw, time and height is a band, a column or an array, named as in ``mean 2020-01-31``.
    """
    axes = layers or Layers()
    times = axes.times.labels() if axes.times else [""]
    levels = ["" if at is None else f"{axes.height_name} {at:g}" for at in axes.levels]
    first = next(steps)

    def bands() -> Iterator[Band]:
        for time, fields in zip(times, chain([first], steps), strict=True):
            for at, level in enumerate(levels):
                flat = {name: maps[..., at, :] for name, maps in fields.items()} if layers else fields
                for name, array in _checked(flat, origin.size).items():
                    attrs = _labels(name, **labels)
                    for own, values in _columns({name: array}).items():
                        title = " ".join(filter(None, (own, str(time), level)))
                        yield Band(title, values, attrs.get("units", ""), attrs["long_name"])

    tags = {key: str(entry) for key, entry in (labels.get("attrs") or {}).items()}
    count = len(times) * sum(array.size for array in first.values()) // origin.size
    with atomic_file(path) as partial:
        origin.write(partial, bands(), count, tags)
    if text := origin.sidecar():
        with atomic_file(f"{path}.aux.xml") as partial:
            partial.write_text(text, encoding="utf-8")


def layered_dataset(where: Grid | Sites, layers: Layers, steps: list[dict[str, np.ndarray]]) -> "xr.Dataset":
    """The first times of a stack, given each one's fields as ``(levels, cells)``."""
    import xarray as xr

    dataset = _one_map(where, {name: maps[..., 0, :] for name, maps in steps[0].items()})
    grid = where if isinstance(where, Grid) else where.grid
    sizes = dict(zip(grid.dims, grid.shape, strict=True)) if grid else {"point": where.lon.size}
    axes = {}
    if layers.times:
        axes["time"] = xr.Variable("time", layers.times.values[: len(steps)], layers.times.attributes())
    if layers.heights is not None:
        name = layers.height_name
        axes[name] = xr.Variable(
            (name,) * layers.heights.ndim, layers.heights, layers.height_attrs or {"long_name": name}
        )
    leading = {name: axis.size for name, axis in axes.items() if axis.ndim}
    if leading:
        dataset.attrs.pop("featureType", None)
        dataset = dataset.squeeze([dim for dim in dataset[next(iter(steps[0]))].dims if dim not in sizes])
    dataset = dataset.drop_vars(list(axes), errors="ignore")
    for name in steps[0] if leading else ():
        one = dataset[name].variable
        outer = {dim: size for dim, size in one.sizes.items() if dim not in sizes} | leading
        values = np.stack([fields[name] for fields in steps], -3).reshape(*outer.values(), *sizes.values())
        order = [*outer, *(dim for dim in one.dims if dim in sizes)]
        dataset[name] = xr.Variable((*outer, *sizes), values, one.attrs).transpose(*order)
    return dataset.assign_coords(axes)


def _one_map(where: Grid | Sites | Observations, fields: Mapping[str, Any]) -> "xr.Dataset":
    import xarray as xr

    grid = where if isinstance(where, Grid) else where.grid
    # The rows of a stack do not flatten its grid.
    grid = None if getattr(where, "cells", None) is not None else grid
    arrays = _checked(fields, where.lon.size if grid is None else int(np.prod(grid.shape)))
    draws = [len(array) for array in arrays.values() if array.ndim > 1]
    numbers = {"sample": ("sample", np.arange(1, draws[0] + 1, dtype=np.int32), _SAMPLE)} if draws else {}
    if grid is not None:
        return grid.to_dataset(arrays).assign_coords(numbers)
    places: dict[str, Any] = {axis: ("point", getattr(where, axis), cf) for axis, cf in CF_ATTRIBUTES.items()}
    if time := getattr(where, "time", None):
        places["time"] = ("point", *time.encoded())
    if (height := getattr(where, "height", None)) is not None:
        places["height"] = ("point", height, {"long_name": "height"})
    variables = {name: (("sample", "point")[-array.ndim :], array) for name, array in arrays.items()}
    # CF's points have no further dimension.
    return xr.Dataset(variables, coords=places | numbers, attrs={} if draws else {"featureType": "point"})


def _save(path: Path, dataset: "xr.Dataset", arrays: list[str], records: list[str], **labels: Any) -> None:
    """Label and write the fields ``arrays``. Tools that join files do so along ``records``, which are unlimited."""
    for name in arrays:
        dataset[name].attrs.update(_labels(name, **labels))
    if "mean" in arrays and "std" in arrays:
        dataset["mean"].attrs["ancillary_variables"] = "std"
    dataset.attrs.update(title=labels.get("long_name") or ", ".join(arrays), history="Written by sphere-dk")
    for key, entry in (labels.get("attrs") or {}).items():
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
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding, unlimited_dims=records)


def _is_flag(name: str) -> bool:
    return name.partition("_")[0] == "significant"


def _labels(
    name: str, long_name: Any = None, units: Any = None, field_attrs: Any = None, **rest: Any
) -> dict[str, Any]:
    """The attributes of one field, from the keywords of :func:`write_netcdf`."""
    if (field_attrs or {}).get(name):
        return field_attrs[name]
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
    gains a leading apostrophe. Sites that came from no table are written as ``lon`` and ``lat``. Draws
    get a column each: ``sample_1`` and so on for ``samples``.
    """
    write_frame(path, _beside(sites, fields))


def write_layered_table(
    path: str | os.PathLike[str], sites: Sites, layers: Layers, steps: Iterator[dict[str, np.ndarray]]
) -> None:
    """As :func:`write_table`, with the sites' rows repeated for each time and height, which gain columns."""
    size = sites.lon.size
    times: list[Any] = layers.times.labels() if layers.times else [None]

    def tables() -> Iterator[pd.DataFrame]:
        for time, fields in zip(times, steps, strict=True):
            for level, height in enumerate(layers.levels):
                axes = {"time": time, layers.height_name: height}
                columns = {name: np.full(size, value) for name, value in axes.items() if value is not None}
                yield _beside(sites, columns | {name: maps[..., level, :] for name, maps in fields.items()})

    _write_frames(path, tables())


def _columns(fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The fields, with each draw as one of its own."""
    arrays = {}
    for name, array in fields.items():
        if array.ndim == 1:
            arrays[name] = array
        else:
            arrays |= {f"sample{name.removeprefix('samples')}_{at}": draw for at, draw in enumerate(array, 1)}
    return arrays


def _beside(sites: Sites, fields: Mapping[str, Any]) -> pd.DataFrame:
    arrays = _columns(_checked(fields, sites.lon.size))
    table = sites.table
    if table is None:
        own = {"time": sites.time and sites.time.labels(), "height": sites.height}
        own = {role: column for role, column in own.items() if column is not None}
        table = pd.DataFrame({"lon": sites.lon, "lat": sites.lat, **own, **sites.columns})
    return with_columns(table, arrays)


def with_columns(table: pd.DataFrame, arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A table followed by further columns. One of its own that has such a name gains ``_input``."""
    names = [str(name) for name in table.columns]
    for place, name in enumerate(names):
        if name in arrays:
            while name in arrays or name in names:
                name += "_input"
            names[place] = name
    cells = [*(column.array for _, column in table.items()), *arrays.values()]
    return pd.DataFrame(dict(enumerate(cells))).set_axis([*names, *arrays], axis=1)


def write_frame(path: str | os.PathLike[str], table: pd.DataFrame) -> None:
    """Write a UTF-8 CSV in which no cell or heading is a formula to a spreadsheet."""
    _write_frames(path, [table])


def _write_frames(path: str | os.PathLike[str], tables: Iterable[pd.DataFrame]) -> None:
    with atomic_file(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(tables):
            cells = [_as_text(column) for _, column in table.items()]
            header = _as_text(pd.Series(table.columns))
            texts = (column for column in (header, *cells) if not pd.api.types.is_numeric_dtype(column))
            quoted = any(column.str.contains("[;\t]").any() for column in texts)
            # With this line end, which RFC 4180 asks for, a lone CR or LF in a cell is quoted.
            pd.DataFrame({at: column.array for at, column in enumerate(cells)}).to_csv(
                file,
                header=False if number else header.tolist(),
                index=False,
                lineterminator="\r\n",
                quoting=csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_MINIMAL,
            )


def _as_text(column: pd.Series) -> pd.Series:
    """The cells, with would-be formulas marked as text."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    text = cell_text(column).str.replace(_INNER_FORMULA, r"\1'", regex=True)
    return text.where(~text.str.match(f"(?:{_FORMULA})") | text.str.fullmatch(_NUMBER), "'" + text)


def _checked(fields: Mapping[str, Any], size: int) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(flat) for name, flat in fields.items()}
    for name, array in arrays.items():
        if (array.shape[1:] if are_draws(name, array) else array.shape) != (size,):
            raise ValueError(f"{name!r} has shape {array.shape}; it needs one value per place, ({size},).")
    return arrays
