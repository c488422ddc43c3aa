"""Open a file as a DataFrame or a Dataset, going by its content."""

import bz2
import gzip
import io
import lzma
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sphere_dk._extras import require
from sphere_dk.data.adapters.kinds import adapted, kind_of, kind_of_file
from sphere_dk.data.adapters.origin import damage
from sphere_dk.data.names import find_name, listing
from sphere_dk.data.options import Options
from sphere_dk.data.tables.delimited import decode, has_coordinates, parse_table

if TYPE_CHECKING:
    import xarray as xr

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) workbook; save it as .xlsx or CSV",
    b"\x0e\x03\x13\x01": "an HDF4 file; convert it to NetCDF",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
    b"<!DOCTYPE html": "a web page; download the data again",
    b"<html": "a web page; download the data again",
}
# Times stay numbers, so that a calendar or unit that does not decode cannot stop a read.
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


@contextmanager
def open_data(path: Path, options: Options, as_text: bool) -> Iterator["pd.DataFrame | xr.Dataset"]:
    """The file's table, or its lazily loaded dataset.

    A format takes what it acts on out of ``select``: a ``sheet``, a ``band``, a ``layer`` or an ``hdu``.
    """
    if not path.exists():
        raise ValueError("there is no such file; check the path.")
    seekable = is_seekable(path)
    kind = None if seekable else kind_of_file(path)
    raw = None if seekable or kind else _unpack(path.read_bytes())
    if kind := kind or (kind_of(raw) if raw and not raw.startswith(_NETCDF) else None):
        with adapted(kind, path, raw, options.select) as data:
            yield data
        return
    if raw is not None and not raw.startswith(_NETCDF):
        yield _table(raw, options, as_text)
        return
    with warnings.catch_warnings():
        # xarray remarks on harmless quirks, such as two fill values; it masks both.
        warnings.filterwarnings("ignore", message=".*(_FillValue|fill values)", category=RuntimeWarning)
        with _zarr(path) if path.is_dir() else _netcdf(path, raw) as dataset:
            yield dataset


def is_seekable(path: Path) -> bool:
    """Whether parts can be read without the whole: true of plain NetCDF and of Zarr."""
    if not path.is_file():  # a pipe can be read only once
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(4).startswith(_NETCDF)


def _unpack(raw: bytes) -> bytes:
    with damage(EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        for magic, module in _COMPRESSED.items():
            if raw.startswith(magic):
                return module.decompress(raw)
        if raw.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
                if len(names) == 1:
                    return archive.read(names[0])
                if "xl/workbook.xml" not in names:
                    raise ValueError(f"it is an archive of {listing(names, 4)}; unpack it and name one file.")
    return raw


def _table(raw: bytes, options: Options, as_text: bool) -> pd.DataFrame:
    for magic, problem in _UNSUPPORTED.items():
        if raw.startswith(magic):
            raise ValueError(f"it is {problem}.")
    if raw.startswith(b"PAR1\x15"):
        require("parquet", "reading Parquet", "pyarrow")
        return pd.read_parquet(io.BytesIO(raw))
    text = _sheet(raw, options) if raw.startswith(b"PK\x03\x04") else decode(raw)
    return parse_table(text, options, as_text)


def _sheet(raw: bytes, options: Options) -> str:
    """A workbook's sheet of data as text, so that titles and units are found as in any table."""
    require("excel", "reading Excel", "openpyxl")
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, header=None, dtype=object, na_filter=False)
    texts = {
        name: sheet.to_csv(header=False, index=False, lineterminator="\n") for name, sheet in sheets.items()
    }
    if "sheet" in options.select:
        return texts[find_name(options.select.pop("sheet"), list(texts), "select")]
    found = [name for name, text in texts.items() if has_coordinates(text, options.lon, options.lat)]
    if len(found) > 1:
        raise ValueError(f"sheets {listing(found)} all hold data; choose with select={{sheet:{found[0]}}}.")
    return texts[found[0]] if found else max(texts.values(), key=len)


def _netcdf(path: Path, raw: bytes | None) -> "xr.Dataset":
    import netCDF4
    import xarray as xr

    from sphere_dk.data.arrays.groups import flattened, groups_of

    with damage(OSError):
        file = netCDF4.Dataset(str(path.absolute()), memory=raw)
    try:
        # The library reads the lost end of a NetCDF 3 file as zeros.
        size = path.stat().st_size if raw is None else len(raw)
        if file.data_model.startswith("NETCDF3") and size < _least_size(file):
            raise ValueError("it is cut short; copy or download it again.")
        opened = {}
        for group in groups_of(file):
            try:
                opened[group] = xr.open_dataset(xr.backends.NetCDF4DataStore(group), **_DECODING)
            except (ValueError, TypeError) as error:
                if group is file:
                    raise
                warnings.warn(
                    f"The group {group.path} cannot be read, and is left out: {error}", stacklevel=2
                )
                continue
            # xarray forgets a fill of NaN on integers, yet it says that the default fill is data.
            for name, variable in opened[group].variables.items():
                if "_FillValue" in group.variables[str(name)].ncattrs():
                    variable.encoding.setdefault("_FillValue", math.nan)
        return flattened(opened) if file.groups else opened[file]
    except BaseException:
        file.close()
        raise


def _least_size(file: Any) -> int:
    """Bytes of a NetCDF 3 file's header and data, by the format's grammar; a lower bound if it has gaps."""
    count = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8

    def sized(entry: Any) -> int:
        # Text is counted in characters, since its stored encoding is not known.
        length = len(entry) if isinstance(entry, str | bytes) else entry.nbytes
        return count + 4 * math.ceil(length / 4)

    def attributes(owner: Any) -> int:
        return 4 + count + sum(sized(key) + 4 + sized(owner.getncattr(key)) for key in owner.ncattrs())

    size = 12 + 3 * count + attributes(file) + sum(sized(name) + count for name in file.dimensions)
    for name, variable in file.variables.items():
        size += sized(name) + count * (2 + variable.ndim) + attributes(variable) + 4 + offset
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def _zarr(path: Path) -> "xr.Dataset":
    import xarray as xr

    if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise ValueError("it is a folder, and not a Zarr store; name a file in it.")
    require("zarr", "reading Zarr", "zarr")
    stored = xr.open_dataset(path.absolute(), engine="zarr", consolidated=False, decode_cf=False)
    # Zarr 2 gives every array a fill value, by default 0, which xarray would take for missing.
    for name, variable in stored.variables.items() if (path / ".zgroup").exists() else ():
        if variable.attrs.get("_FillValue") == 0 and "scale_factor" not in variable.attrs:
            del variable.attrs["_FillValue"]
            if name not in stored.dims:
                warnings.warn("Zarr's fill value 0 is read as a value; drop it with missing=0.", stacklevel=2)
    return xr.decode_cf(stored, **_DECODING)
