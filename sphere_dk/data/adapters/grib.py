"""GRIB, editions 1 and 2, through cfgrib."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from sphere_dk.data.adapters.origin import check_cells, damage

try:
    import eccodes
    from cfgrib.dataset import DatasetBuildError
    from cfgrib.xarray_store import open_variable_datasets
except RuntimeError:
    raise ValueError(
        "GRIB needs the ecCodes library; run pip install eccodeslib, or get it from conda."
    ) from None

_KEPT_ATTRIBUTES = ("long_name", "units", "standard_name")
# cfgrib stacks the messages that agree in these on the grid of the first.
_IDENTITY = ("paramId", "shortName", "typeOfLevel", "gridType", "numberOfDataPoints")
# It keeps one of those that also agree in these, though one sums six hours and the other three.
_SLOT = ("stepType", "dataType", "dataDate", "dataTime", "validityDate", "validityTime", "number")
_LEVEL = ("level", "scaledValueOfFirstFixedSurface", "directionNumber", "frequencyNumber")
_TIMES = ("time", "step", "valid_time")
_SCANNING = ("iScansNegatively", "jScansPositively", "jPointsAreConsecutive")
_PROJECTED = ("lambert", "polar", "mercator", "albers")


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """Every field of the file, lazily loaded, in one dataset."""
    with damage(eccodes.CodesInternalError, EOFError, DatasetBuildError), TemporaryDirectory() as folder:
        lost = _repeats(path)
        # An index saves a pass over the file for each variable. It is a pickle, so none beside the input is read.
        index = str(Path(folder) / "index").replace("{", "{{").replace("}", "}}") + "{short_hash}"
        keys = ("alternativeRowScanning", "Nx")
        backend = {"indexpath": index, "errors": "raise", "read_keys": keys, "values_dtype": np.dtype(float)}
        parts = open_variable_datasets(
            str(path.absolute()), backend, decode_times=False, decode_timedelta=False
        )
        fields = [part[name] for part in parts for name in part.data_vars]
        if lost:
            warnings.warn(
                f"{lost:,} messages of {path.name} repeat another's variable, level and time, and are not read; "
                "choose among them with grib_copy.",
                stacklevel=3,
            )
        yield _joined([_unwound(field) for field in fields if field.attrs["GRIB_gridType"] != "sh"])


def _repeats(path: Path) -> int:
    """How many messages cfgrib would pass over, unless it would put the values of one in the wrong place."""
    grids: dict[tuple[Any, ...], str] = {}
    kinds = Counter[str]()
    slots = set()
    end = 0
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            try:
                end = eccodes.codes_get(message, "offset", int) + eccodes.codes_get(message, "totalLength")
                header: dict[str, Any] = {
                    key: eccodes.codes_get(message, key) if eccodes.codes_is_defined(message, key) else None
                    for key in (*_IDENTITY, *_SLOT, *_LEVEL, *_SCANNING, "md5GridSection")
                }
            finally:
                eccodes.codes_release(message)
            check_cells(header["numberOfDataPoints"], "coarsen it or cut out a region")
            kinds[header["gridType"]] += 1
            slots.add(tuple(header[key] for key in (*_IDENTITY, *_SLOT, *_LEVEL)))
            westwards, northwards, in_columns = (header[key] for key in _SCANNING)
            # ecCodes takes the first point of any projected grid for its south-west corner.
            if westwards or in_columns or (northwards == 0 and header["gridType"].startswith(_PROJECTED)):
                raise ValueError(
                    "its points are stored in an order that would be misplaced; convert it with wgrib2."
                )
            grid = header["md5GridSection"]
            if grids.setdefault(tuple(header[key] for key in _IDENTITY), grid) != grid:
                raise ValueError(f"its {header['shortName']} lies on several grids; split it with grib_copy.")
        file.seek(end)
        if file.read(4) in (b"G", b"GR", b"GRI", b"GRIB"):
            raise EOFError("its last message has no end")
    if set(kinds) == {"sh"}:
        raise ValueError("it holds spherical harmonics; put them on a grid, as with cdo sp2gp.")
    return kinds.total() - len(slots)


def _unwound(field: xr.DataArray) -> xr.DataArray:
    """With every other row's places reversed, if its values are. cfgrib sees to that only on a 2-D grid."""
    if not (field.attrs.get("GRIB_alternativeRowScanning") and "values" in field.dims):
        return field
    order = np.arange(field.sizes["values"]).reshape(-1, field.attrs["GRIB_Nx"])
    order[1::2] = order[1::2, ::-1]
    return field.assign_coords({key: field[key].variable[order.ravel()] for key in ("longitude", "latitude")})


def _joined(fields: list[xr.DataArray]) -> xr.Dataset:
    """Fields on different levels, times or grids, side by side.

    A name that several have gains their kind of level, as in ``t_surface``. An axis that differs from an
    earlier one of its name gains a number, and a scalar that the fields do not share is dropped, unless
    it is a time. A field's ``encoding`` names its own ``times``.
    """
    dataset = xr.Dataset()
    repeats = Counter(field.name for field in fields)
    shared = {
        key
        for key, coord in fields[0].coords.items()
        if all(key in field.coords and field[key].variable.equals(coord.variable) for field in fields)
    }
    for field in fields:
        name = str(field.name)
        for key in ("GRIB_typeOfLevel", "GRIB_stepType") if repeats[field.name] > 1 else ():
            if name == field.name or name in dataset:
                name += f"_{field.attrs.get(key)}"
        field = field.drop_vars(
            [key for key, coord in field.coords.items() if not (coord.ndim or key in (*shared, *_TIMES))]
        )
        field.attrs = {
            key: text for key in _KEPT_ATTRIBUTES if (text := field.attrs.get(key, "unknown")) != "unknown"
        }
        own = {}
        for axis in [*field.dims, *(key for key in field.coords if key not in field.dims)]:
            own[axis] = _free(dataset, str(axis), field)
            field = field.rename({axis: own[axis]})
        field.encoding = {"coordinates": " ".join(map(str, field.coords))}
        field.encoding["times"] = {key: own[key] for key in _TIMES if key in own}
        dataset[_free(dataset, name, None)] = field
    return dataset


def _free(dataset: xr.Dataset, key: str, field: Any) -> str:
    """``key``, or that with a number: the first that the dataset lacks, or has just as the ``field`` does."""
    name = key
    number = 1
    while name in dataset.variables or name in dataset.dims:
        if field is not None and dataset[name].variable.equals(field.rename({key: name})[name].variable):
            break
        number += 1
        name = f"{key}_{number}"
    return name
