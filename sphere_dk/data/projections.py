"""From the x and y of a map projection or a rotated pole to longitude and latitude, through pyproj."""

import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from sphere_dk.data.checks import METRES, RADIANS
from sphere_dk.data.names import words_of
from sphere_dk.data.plausible import warn_outside_area
from sphere_dk.geometry.crs import degrees_from

if TYPE_CHECKING:
    from pyproj import CRS

_WKT = ("crs_wkt", "spatial_ref")
# Attributes that some writers give in place of CF's.
_CODES = ("epsg_code", "proj4", "proj4text", "proj4_params", "proj4string")
# Each mapping is read by only one of these, and writers use any.
_MERIDIANS = (
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
    "longitude_of_projection_origin",
)
_OUTLINED = re.compile(r'METHOD\["(Sinusoidal|Mollweide|Robinson|Eckert|Equal Earth)')
# Metres by which an approximate inverse may miss.
_ROUND_TRIP = 10_000


def crs_named(option: Any) -> "CRS":
    """The ``crs=`` option: an EPSG code, a PROJ string, WKT or a pyproj ``CRS``."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(option)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"crs={str(option)[:60]} is no known projection; give a code such as crs=EPSG:3035, "
            "a PROJ string or WKT."
        ) from None
    return _horizontal(crs)


def is_mapping(attrs: Mapping[str, Any]) -> bool:
    """Whether a variable with these attributes describes a projection."""
    return any(key in attrs for key in ("grid_mapping_name", *_WKT, *_CODES))


def crs_of_mapping(name: str, attrs: Mapping[str, Any], units: str | None) -> "CRS":
    """The projection that a CF grid mapping describes, for an x and y in these ``units``."""
    plain = {key: np.asarray(entry).tolist() for key, entry in attrs.items()}
    # CF gives the offsets in the units of x and y, and pyproj takes metres.
    for key in {"false_easting", "false_northing"} & set(plain):
        plain[key] = float(plain[key]) * (_metres(units) or 1)
    plain = _as_pyproj_reads(plain)
    return _from_cf(name, tuple((k, tuple(v) if isinstance(v, list) else v) for k, v in plain.items()))


def in_units(crs: "CRS", units: str | None) -> "CRS":
    """The projection with axes in these ``units``: GDAL goes by the WKT, whatever x and y say."""
    metres = _metres(units)
    if not (metres and crs.is_projected) or abs(_scale(crs, units) - 1) < 1e-9:
        return crs
    described = crs.to_2d().to_json_dict()
    own = described.get("source_crs", described)
    own.pop("id", None)
    for axis in own["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": units, "conversion_factor": metres}
    return type(crs).from_json_dict(described)


def mapping_of(crs: "CRS") -> dict[str, Any]:
    """The attributes of a CF grid mapping: its WKT alone, if CF has no words for the projection."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of parameters that only the WKT can hold
            attrs: dict[str, Any] = crs.to_cf()
    except KeyError:
        return {"crs_wkt": crs.to_wkt()}
    # pyproj leaves the offsets in their own units, and CF wants those of x and y.
    for each in crs.coordinate_operation.params if crs.is_projected and crs.coordinate_operation else ():
        if (key := "false_" + "".join(re.findall("easting|northing", each.name.lower()))) in attrs:
            attrs[key] = (
                float(each.value) * each.unit_conversion_factor / crs.axis_info[0].unit_conversion_factor
            )
    return attrs


def axis_attributes(crs: "CRS") -> list[dict[str, str]]:
    """CF's attributes of an x and a y in the projection's own units."""
    if crs.is_geographic:
        return [{"standard_name": f"grid_{axis}", "units": "degrees"} for axis in ("longitude", "latitude")]
    units = f"{crs.axis_info[0].unit_conversion_factor:.15g} m".removeprefix("1 ")
    return [{"standard_name": f"projection_{axis}_coordinate", "units": units} for axis in "xy"]


def is_plain(crs: "CRS") -> bool:
    """Whether x and y are longitude from Greenwich and latitude already, in degrees."""
    if not crs.is_geographic or crs.is_derived:
        return False
    meridian = crs.prime_meridian
    return crs.axis_info[0].unit_name.lower().startswith("deg") and not (meridian and meridian.longitude)


def unprojected(
    crs: "CRS", x: np.ndarray, y: np.ndarray, units: tuple[str | None, str | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Degrees east and north; NaN off the globe. Without ``units``, x and y are in those of the projection."""
    scales = [_scale(crs, each) for each in units]
    warn_outside_area(crs, x * scales[0], y * scales[1])
    lon, lat = map(np.asarray, degrees_from(crs).transform(x * scales[0], y * scales[1]))
    placed = np.isfinite(lon) & (np.abs(lat) <= 90)
    # Beyond the outline of a map such as MODIS's, the inverse wraps round to cells that lie elsewhere.
    if _OUTLINED.search(crs.to_wkt()):
        back = degrees_from(crs).transform(lon, lat, direction="INVERSE")[0]
        placed &= np.abs(back - x * scales[0]) < _ROUND_TRIP
    if not placed.any() and np.isfinite(x + y).any():
        raise ValueError(f"no x and y lie on the globe in {crs.name}; check the projection and their units.")
    return np.where(placed, lon, np.nan), np.where(placed, lat, np.nan)


def check_not_degrees(crs: "CRS", x: np.ndarray, y: np.ndarray, names: tuple[str, str]) -> None:
    """Refuse ``crs=`` for coordinates without units that can hardly be lengths."""
    if crs.is_projected and np.isfinite(x).any() and not ((abs(x) > 360).any() or (abs(y) > 90).any()):
        raise ValueError(
            f"{names[0]!r} and {names[1]!r} look like degrees, not lengths in {crs.name}; drop crs=, "
            f"or state their units, as in 'lon={names[0]} (m)' 'lat={names[1]} (m)'."
        )


def _as_pyproj_reads(attrs: dict[str, Any]) -> dict[str, Any]:
    """CF's attributes, in the one form of each that ``CRS.from_cf`` does not drop or misread."""
    kind = attrs.get("grid_mapping_name")
    for key in set(_MERIDIANS) & set(attrs):
        attrs = dict.fromkeys(_MERIDIANS, attrs[key]) | attrs
    parallels = np.array(
        re.findall(r"[-+.\de]+", str(attrs.get("standard_parallel", ""))), dtype=float
    ).tolist()
    if len(parallels) == 1 and kind in ("lambert_conformal_conic", "albers_conical_equal_area"):
        origin = {"latitude_of_projection_origin": parallels[0]} if kind == "lambert_conformal_conic" else {}
        return origin | attrs | {"standard_parallel": 2 * parallels}
    if parallels and kind == "polar_stereographic" and (pole := attrs.get("latitude_of_projection_origin")):
        return attrs | {"standard_parallel": float(np.copysign(parallels[0], float(pole)))}
    return attrs


@lru_cache(maxsize=16)  # pyproj takes up to a second to look for the datum
def _from_cf(name: str, items: tuple[tuple[str, Any], ...]) -> "CRS":
    import pyproj

    attrs = dict(items)
    code = next((attrs[key] for key in _CODES if key in attrs), None)
    try:
        if code is not None and not {"grid_mapping_name", *_WKT} & set(attrs):
            return _horizontal(pyproj.CRS.from_user_input(code))
        return _horizontal(pyproj.CRS.from_cf(attrs))
    except (pyproj.exceptions.CRSError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:80]
        raise ValueError(
            f"its grid mapping {name!r} cannot be read ({cause}); give the projection with crs=."
        ) from None


def _horizontal(crs: "CRS") -> "CRS":
    if not (crs.is_projected or crs.is_geographic):
        raise ValueError(f"{crs.name} does not place x and y on the globe; give a map projection with crs=.")
    return crs


def _metres(units: str | None) -> float | None:
    """The length of a unit such as ``km`` or ``100 km``."""
    count, _, unit = (units or "").strip().lower().rpartition(" ")
    known = unit in METRES and (not count or count.replace(".", "", 1).isdecimal())
    return float(count or 1) * METRES[unit] if known else None


def _scale(crs: "CRS", units: str | None) -> float:
    """The factor from ``units`` to the projection's own."""
    own = crs.axis_info[0].unit_conversion_factor
    words = words_of(units or "")
    if not words:
        return 1.0
    if crs.is_geographic:
        if _metres(units) is None:
            return 1 / own if words in RADIANS else 1.0
    elif {"foot", "feet", "ft"} & set(words) and abs(own - METRES["ft"]) < 1e-5:
        return 1.0  # the survey foot is seldom spelled out
    elif metres := _metres(units):
        return metres / own
    elif words in RADIANS and crs.coordinate_operation:  # a geostationary satellite's scan angles
        for parameter in crs.coordinate_operation.params:
            if parameter.name.lower() == "satellite height":
                return float(parameter.value) / own
    kind = "angles" if crs.is_geographic else "lengths"
    raise ValueError(f"x and y are in {units}, but {crs.name} takes {kind}; check crs=, lon= and lat=.")
