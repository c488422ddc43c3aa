"""Points: degrees at the door, unit vectors inside."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

EARTH_RADIUS_KM = 6371.0088
# Wide enough for vectors rounded to a few decimals, far too narrow for degrees or metres.
UNIT_TOLERANCE = 1e-2
# Ocean grids run to 380° or start at -280°; nothing in degrees goes round twice.
_MAX_LONGITUDE = 720.0
# Fewer points than this can fill the range of radians by chance.
_MIN_POINTS_FOR_RADIANS = 20
# Rows hashed at a time, so that the temporaries stay in the cache.
_HASHED = 65_536


def as_float64(values: Any, name: str = "values", device: torch.device | None = None) -> Tensor:
    """Numbers of any array type as a float64 tensor, with NaN where they were masked."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{name} is complex; pass its real and imaginary parts separately.")
        return values.to(device=device or values.device, dtype=torch.float64)
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from None
    return torch.from_numpy(np.require(array, requirements=["C", "W"])).to(device or "cpu")


def to_xyz(*, lon: Any, lat: Any) -> Tensor:
    """Unit vectors from longitude and latitude.

    Args:
        lon: Degrees east, in any convention (-180..180, 0..360, 20..380), of shape ``(...)``.
        lat: Degrees north, of the same shape. Either may be a single number.

    Returns:
        Float64 unit vectors of shape ``(..., 3)``. A pole is one point whatever its longitude.

    Examples:
        >>> to_xyz(lon=90, lat=0).round().tolist()
        [0.0, 1.0, 0.0]
    """
    device = next((part.device for part in (lon, lat) if isinstance(part, Tensor)), None)
    lon = as_float64(lon, "lon", device)
    lat = as_float64(lat, "lat", device)
    if lon.shape != lat.shape and lon.ndim and lat.ndim:
        raise ValueError(
            f"lon has shape {tuple(lon.shape)} and lat has shape {tuple(lat.shape)}; they must match. "
            "For the axes of a grid, call meshgrid first."
        )
    lon, lat = torch.broadcast_tensors(lon, lat)
    _check_degrees(lon.detach(), lat.detach())
    east = torch.deg2rad(torch.remainder(lon, 360))
    north = torch.deg2rad(lat)
    radius = torch.sin(torch.deg2rad(90 - lat.abs()))  # unlike the cosine, exactly 0 at a pole
    return torch.stack([radius * east.cos(), radius * east.sin(), north.sin()], dim=-1)


def to_lonlat(x: Any) -> tuple[Tensor, Tensor]:
    """Longitude in -180..180 and latitude, in degrees, of vectors of shape ``(..., 3)``."""
    x = as_float64(x, "x")
    if x.ndim == 0 or x.shape[-1] != 3:
        raise ValueError(f"x must have shape (..., 3), not {tuple(x.shape)}.")
    a, b, c = x.unbind(-1)
    return torch.rad2deg(torch.atan2(b, a)), torch.rad2deg(torch.atan2(c, torch.hypot(a, b)))


def as_points(x: Any, *, planar: bool = False, device: torch.device | None = None) -> Tensor:
    """Checked float64 points: unit vectors ``(..., 3)``, or ``(..., 2)`` if ``planar``."""
    x = as_float64(x, "x", device)
    check_point_shape(x, planar=planar)
    if not x.isfinite().all():
        count = int((~x.isfinite()).any(-1).sum())
        raise ValueError(f"{count} points have a missing or infinite coordinate; drop those rows.")
    if planar:
        return x
    length = x.norm(dim=-1, keepdim=True)
    if x.numel() and (length - 1).abs().max() > UNIT_TOLERANCE:
        raise ValueError(
            f"Points must be unit vectors, but their lengths run from {length.min():.4g} to "
            f"{length.max():.4g}. Convert degrees with to_xyz(lon=..., lat=...), or divide by the length."
        )
    return x / length


def check_point_shape(x: Tensor, *, planar: bool = False) -> None:
    """Refuse a last dimension that cannot hold points. Reads no values, so it compiles."""
    if planar and x.shape[-1:] != (2,):
        raise ValueError(f"Points on a planar mesh must have shape (..., 2), not {tuple(x.shape)}.")
    if not planar and x.shape[-1:] != (3,):
        raise ValueError(
            f"Points must be unit vectors of shape (..., 3), not {tuple(x.shape)}. "
            "Convert degrees with to_xyz(lon=..., lat=...)."
        )


def tangent_frame(x: Tensor) -> Tensor:
    """Two orthonormal tangents ``(..., 2, 3)`` at each unit vector, poles included."""
    helper = torch.zeros_like(x).scatter(-1, x.abs().argmin(-1, keepdim=True), 1.0)
    first = torch.nn.functional.normalize(torch.linalg.cross(helper, x), dim=-1)
    return torch.stack([first, torch.linalg.cross(x, first)], dim=-2)


def shuffle_keys(rows: Tensor, seed: int = 0) -> Tensor:
    """A pseudo-random integer for each row ``(n, k)`` that depends on its numbers alone.

    Samples and folds drawn by these keys are the same for any order, batching or number of processes.
    """
    if len(rows) > _HASHED:
        return torch.cat([shuffle_keys(part, seed) for part in rows.split(_HASHED)])
    bits = (rows.detach().to(torch.float32) + 0.0).contiguous().view(torch.int32).long()
    keys = torch.full_like(bits[:, 0], seed % 2**31)
    for column in (*bits.unbind(1), keys):
        keys = (keys + column) * 6364136223846793005  # Knuth's multiplier; overflow wraps
        keys = keys ^ ((keys >> 32) & 0xFFFFFFFF)
    return keys & (2**62 - 1)


def check_ranges(lon: Any, lat: Any, name: Callable[[int], str] = "point {}".format) -> None:
    """Refuse coordinates that cannot be degrees. A slip among sound points is called ``name(flat index)``."""
    lon = as_float64(lon).flatten()
    lat = as_float64(lat).flatten()
    huge = torch.maximum(lon.abs(), lat.abs()) > _MAX_LONGITUDE
    wrong = huge | (lat.abs() > 90 + 1e-4)  # float32 axes overshoot a pole by rounding
    if not wrong.any():
        return
    if 2 * huge.sum() > len(huge):
        raise ValueError(
            f"Coordinates reach {max(lon.abs().max(), lat.abs().max()):g}, which is not degrees. They look "
            "like metres in a map projection; convert them to longitude and latitude."
        )
    at = int((huge if huge.any() else wrong).nonzero()[0])
    count = int(wrong.sum())
    where = name(at) + (f", one of {count:,} such" if count > 1 else "")
    if lon[at].abs() > _MAX_LONGITUDE:
        raise ValueError(f"A longitude of {lon[at]:g} is not degrees ({where}); correct or drop such points.")
    swapped = lon.abs().max() <= 90 and lat.abs().max() <= 360
    remedy = "longitude and latitude may be swapped" if swapped else "correct or drop such points"
    raise ValueError(f"A latitude of {lat[at]:g}° is outside -90..90 ({where}); {remedy}.")


def _check_degrees(lon: Tensor, lat: Tensor) -> None:
    if lon.numel() == 0:
        return
    finite = lon.isfinite() & lat.isfinite()
    if not finite.all():
        raise ValueError(f"{int((~finite).sum())} points have a missing or infinite lon or lat; drop them.")
    check_ranges(lon, lat)
    east = float(lon.abs().max())
    north = float(lat.abs().max())
    if lon.numel() >= _MIN_POINTS_FOR_RADIANS and north <= math.pi / 2 + 1e-6 and east <= 2 * math.pi + 1e-6:
        warnings.warn(
            "All coordinates lie within the range of radians. They are read as degrees; "
            "if they are radians, convert them with rad2deg, or read the file with radians=true.",
            stacklevel=3,
        )
