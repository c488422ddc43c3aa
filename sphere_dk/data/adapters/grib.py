"""GRIB, editions 1 and 2, through cfgrib."""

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


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """Every field of the file, lazily loaded, in one dataset."""
    with damage(eccodes.CodesInternalError, EOFError, DatasetBuildError), TemporaryDirectory() as folder:
        coordinates = ("parameter", "time", "vertical") + ("geography",) * _is_in_rows(path)
        # The index saves a pass over the file for each variable. It is a pickle, so one beside the input is never read.
        index = str(Path(folder) / "index").replace("{", "{{").replace("}", "}}") + "{short_hash}"
        backend = {
            "indexpath": index,
            "errors": "raise",
            "encode_cf": coordinates,
            "values_dtype": np.dtype(float),
        }
        parts = open_variable_datasets(
            str(path.absolute()), backend, decode_times=False, decode_timedelta=False
        )
        yield _joined([part[name] for part in parts for name in part.data_vars])


def _is_in_rows(path: Path) -> bool:
    """Whether every message runs along whole rows, as cfgrib takes a grid to. Also checks their sizes."""
    in_rows = True
    end = 0
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            try:
                end = eccodes.codes_get(message, "offset", int) + eccodes.codes_get(message, "totalLength")
                check_cells(
                    eccodes.codes_get(message, "numberOfDataPoints"), "coarsen it or cut out a region"
                )
                for key in ("jPointsAreConsecutive", "iScansNegatively"):
                    in_rows &= not (
                        eccodes.codes_is_defined(message, key) and eccodes.codes_get(message, key)
                    )
            finally:
                eccodes.codes_release(message)
        file.seek(end)
        if file.read(4) in (b"G", b"GR", b"GRI", b"GRIB"):
            raise EOFError("its last message has no end")
    return in_rows


def _joined(fields: list[xr.DataArray]) -> xr.Dataset:
    """Fields on different levels, times or grids, side by side.

    A name that several have gains their kind of level, as in ``t_surface``. An axis that differs from an
    earlier one of its name gains a number, and a scalar that the fields do not share is dropped.
    """
    if not (fields := [field for field in fields if "latitude" in field.coords]):
        raise ValueError(
            "its fields are spectral, or their grid is in another file; regrid them, as with cdo."
        )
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
            [key for key, coord in field.coords.items() if not (coord.ndim or key in shared)]
        )
        field.attrs = {
            key: text for key in _KEPT_ATTRIBUTES if (text := field.attrs.get(key, "unknown")) != "unknown"
        }
        for key in [*field.dims, *(key for key in field.coords if key not in field.dims)]:
            field = field.rename({key: _free(dataset, str(key), field)})
        field.encoding = {"coordinates": " ".join(map(str, field.coords))}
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
