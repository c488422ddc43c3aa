"""The values of a NetCDF variable, without the kinds of missing that xarray leaves in."""

import warnings
from functools import reduce

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

VERSIONS = "expver"
# Unless packing has put data there, these types hold NetCDF's default fill for no other reason.
_NEVER_DATA = ("f4", "f8", "i2", "i4")


def unpacked(variable: xr.Variable, name: str) -> np.ndarray:
    """Float64 values, with NaN in cells never written and in those outside the valid range."""
    if variable.dtype.kind not in "fiub":
        raise ValueError(f"{name!r} does not hold real numbers; check value=, lon= and lat=.")
    decoded = np.asarray(variable.values)
    values = np.array(decoded, dtype=np.float64)
    values[_unwritten(variable, decoded, name)] = np.nan
    # Arithmetic in xarray keeps attributes but drops the encoding: any limits are then stale.
    if "dtype" in variable.encoding and (invalid := _invalid(variable, values)).any():
        warnings.warn(
            f"{invalid.sum()} values of {name!r} lie outside its valid range: dropped.", stacklevel=2
        )
        values[invalid] = np.nan
    return values


def merged(values: xr.Variable) -> xr.Variable:
    """Without ERA5's ``expver``: each value is the final one, or else the preliminary one."""
    if VERSIONS not in values.dims:
        return values
    return reduce(xr.Variable.fillna, (values.isel({VERSIONS: at}) for at in range(values.sizes[VERSIONS])))


def _types(variable: xr.Variable) -> tuple[np.dtype, np.dtype]:
    """The type in the file, and the type that ``_Unsigned`` says its bits have."""
    stored = np.dtype(np.dtype(variable.encoding.get("dtype", variable.dtype)).str[1:])
    kind = {"true": "u", "false": "i"}.get(str(variable.encoding.get("_Unsigned")))
    return stored, np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _unwritten(variable: xr.Variable, decoded: np.ndarray, name: str) -> np.ndarray:
    """Which cells hold what NetCDF leaves in those never written, if a variable declares no fill value."""
    encoding = variable.encoding
    stored, meant = _types(variable)
    code = stored.str[1:]
    packed = "scale_factor" in encoding or "add_offset" in encoding
    by_default = "dtype" in encoding and encoding.get("_FillValue") is None
    if code not in default_fillvals or not (by_default or (code in _NEVER_DATA and not packed)):
        return np.zeros(decoded.shape, dtype=bool)
    fill = np.array([default_fillvals[code]], dtype=stored).view(meant).astype(decoded.dtype)
    if packed and decoded.dtype.kind == "f":
        # In xarray's own order and precision, so that equality is exact.
        fill *= np.ravel(encoding.get("scale_factor", 1))[0]
        fill += np.ravel(encoding.get("add_offset", 0))[0]
    found = np.asarray(decoded == fill[0])
    # With the other sign the fill is in the middle of the type's range: among values, it is one of them.
    if meant != stored and (decoded < fill[0]).any() and (decoded > fill[0]).any():
        return np.zeros(decoded.shape, dtype=bool)
    if found.any() and (stored.itemsize == 1 or meant != stored):
        warnings.warn(
            f"{found.sum()} values of {name!r} are NetCDF's default fill, {fill[0]:g}: dropped. "
            "If they are data, give the variable another _FillValue.",
            stacklevel=3,
        )
    return found


def _invalid(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    attrs = variable.attrs
    stored, meant = _types(variable)
    scale = float(np.ravel(variable.encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(variable.encoding.get("add_offset", 0))[0])
    limits = np.ravel(attrs.get("valid_range", []))
    low, high = limits if len(limits) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    invalid = np.zeros(values.shape, dtype=bool)
    for given, side in ((low, -1), (high, 1)):
        limit = np.asarray(given)
        if limit.dtype.kind not in "fiu":
            continue
        if meant != stored and limit.dtype.kind != "f":
            limit = limit.astype(meant)
        # CF gives limits in packed units, but a float limit on packed integers is an unpacked one.
        packed = stored.kind == "f" or limit.dtype.kind != "f"
        beyond = ((values - offset) / scale if packed else values) - float(limit)
        rounding = 0.5 * (1 if packed else abs(scale)) if stored.kind != "f" else 1e-6 * abs(float(limit))
        invalid |= side * beyond > rounding
    return invalid
