"""GeoTIFF and ESRI's ASCII grids, through rasterio."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar
from xml.sax.saxutils import escape

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError

from sphere_dk.data.adapters.kinds import GEOTIFF, kind_of_file
from sphere_dk.data.adapters.origin import UNSTATED, Band, Origin, check_cells, damage, distinct
from sphere_dk.data.dates.spelling import date_prefix
from sphere_dk.data.grid import CF_ATTRIBUTES, Grid
from sphere_dk.data.names import Choice
from sphere_dk.data.projections import axis_attributes, crs_named, is_plain, mapping_of

# GDAL would open the files beside a raster with any driver, and some drivers follow paths and URLs.
_ALONE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
_OVERRIDES = re.compile(rb"<(NoDataValue|SRS|GeoTransform|Scale|Offset)\b")
_CRS_TAG = "crs_wkt"
_MOST_BANDS = 65_535
_UNIT_SPHERE = "+proj=longlat +R=1"
_EARTH_RADIUS = 6.371e6


@dataclass(frozen=True)
class Raster(Origin):
    """Rows and columns, their affine map to coordinates, and the WKT of those."""

    suffix: ClassVar[str] = ".tif"
    shape: tuple[int, ...]
    transform: tuple[float, ...]
    crs: str | None
    size: int
    frame: str | None = None

    @classmethod
    def of(cls, grid: Grid, step: float, earth: bool) -> "Raster":
        """That of a longitude-latitude grid of square cells whose rows run from north to south."""
        transform = (step, 0, grid.lon[0] - step / 2, 0, -step, grid.lat[0] + step / 2)
        return cls(
            grid.shape, transform, "EPSG:4326" if earth else _UNIT_SPHERE, grid.lon.size * grid.lat.size
        )

    def stated(self, crs: Any) -> "Raster":
        system = crs_named(crs)
        return replace(self, crs=system.to_wkt(), frame=_frame(system))

    def sidecar(self) -> str | None:
        # GeoTIFF's own keys cannot hold a rotated pole.
        rotated = self.crs and (crs := crs_named(self.crs)).is_geographic and crs.is_derived
        return f"<PAMDataset><SRS>{escape(str(self.crs))}</SRS></PAMDataset>" if rotated else None

    def write(self, path: Path, bands: Iterable[Band], count: int, tags: Mapping[str, str]) -> None:
        if count > _MOST_BANDS:
            raise ValueError(f"A GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}; write a .nc file.")
        layout = {"height": self.shape[0], "width": self.shape[1], "count": count, "crs": self.crs}
        storage = {"dtype": "float64", "nodata": np.nan, "interleave": "band", "bigtiff": "if_safer"}
        packing = {"compress": "deflate", "zlevel": 1, "predictor": 3}
        layout["transform"] = rasterio.Affine(*self.transform)
        with _open(path.absolute(), "w", "GTiff", **layout, **storage, **packing) as file:
            file.update_tags(**tags, **{_CRS_TAG: self.crs} if self.sidecar() else {})
            for number, band in enumerate(bands, 1):
                file.write(band.values.reshape(self.shape), number)
                file.set_band_description(number, band.name)
                file.set_band_unit(number, band.units)
                file.update_tags(number, long_name=band.long_name)


def read(path: Path, source: Path, select: dict[str, Any]) -> xr.Dataset:
    """A variable for each band if they have names, and otherwise one along ``band``, which counts from 1."""
    with damage(RasterioError, CRSError), _page(path, select) as file:
        if file.transform.is_identity or file.transform.is_degenerate:
            _ = file.read(1, window=((file.height - 1, file.height), (0, 1)))  # damage is the likelier cause
            raise ValueError(
                "it has no georeferencing of its own; embed a world file's with gdal_translate, "
                "or apply control points with gdalwarp."
            )
        if "complex" in file.dtypes[0]:
            raise ValueError("its values are complex; save the amplitude or one part as its own file.")
        kinds = dict(zip(file.indexes, file.colorinterp, strict=True))
        numbers = [number for number in kinds if number == 1 or kinds[number] != ColorInterp.alpha]
        if str(select.get("band")) in map(str, numbers):
            numbers = [int(select.pop("band"))]
        one = "read one band with select={band:1}, or " * (len(numbers) > 1)
        check_cells(file.width * file.height * len(numbers), f"{one}coarsen or crop it with gdal_translate")
        values = np.empty((len(numbers), *file.shape))
        # GDAL itself applies an alpha band only to small unsigned integers.
        alphas = [number for number in file.indexes[1:] if kinds[number] == ColorInterp.alpha]
        hidden = file.read(alphas[0]) == 0 if alphas else False
        for band, number in zip(values, numbers, strict=True):
            stored = file.read(number, masked=True).astype(np.float64).filled(np.nan)
            stored[hidden] = np.nan
            band[:] = stored * file.scales[number - 1] + file.offsets[number - 1]
        names = [file.descriptions[number - 1] for number in numbers]
        attrs = [{"units": file.units[n - 1], "long_name": file.tags(n).get("long_name")} for n in numbers]
        crs = _projection(file, source)
        transform = file.transform[:6]
    frame = _frame(crs)
    raster = Raster(values.shape[1:], transform, crs.to_wkt() if crs else None, values[0].size, frame)
    dataset = _places(raster, crs)
    mapping = {"grid_mapping": "crs"} if "crs" in dataset else {}
    attrs = [{key: text for key, text in each.items() if text} | mapping for each in attrs]
    dims = ("y", "x") if "x" in dataset.dims else ("lat", "lon")
    dated = distinct(names) and all(map(date_prefix, names))
    if distinct(names) and not dated and not {*names} & {*dataset.variables}:
        dataset = dataset.assign(
            {name: (dims, *rest) for name, *rest in zip(names, values, attrs, strict=True)}
        )
    else:
        dataset["value"] = (("band", *dims), values, {"long_name": source.stem} | attrs[0])
        dataset = dataset.assign_coords(band=numbers)
        if dated:
            dataset = dataset.assign_coords(time=("band", names)).swap_dims(band="time")
        elif len(numbers) == 1:
            dataset = dataset.squeeze("band", drop=True)
    dataset.encoding["origin"] = raster
    return dataset


@contextmanager
def _open(path: Path | str, mode: str, driver: str, **profile: Any) -> Iterator[Any]:
    with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64", **_ALONE):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(path, mode, driver=driver, **profile) as file:
            yield file


@contextmanager
def _page(path: Path, select: dict[str, Any]) -> Iterator[Any]:
    """The file's only image, or the ``page`` that is selected."""
    with _open(path.absolute(), "r", "GTiff" if kind_of_file(path) is GEOTIFF else "AAIGrid") as file:
        pages = {str(at): name for at, name in enumerate(file.subdatasets, 1)}
        if not pages:
            yield file
        elif (page := str(select.pop("page", ""))) in pages:
            with _open(pages[page], "r", "GTiff") as chosen:
                yield chosen
        else:
            raise Choice(
                f"it has {len(pages)} pages; choose one, as in 'select={{page:1}}'.", select={"page": 1}
            )


def _projection(file: Any, source: Path) -> pyproj.CRS | None:
    """The file's own, with a warning of what lies beside it and is not read."""
    if _CRS_TAG in file.tags() and not file.crs:
        return crs_named(file.tags()[_CRS_TAG])
    sidecar = source.with_name(f"{source.name}.aux.xml")
    if sidecar.is_file() and (found := _OVERRIDES.search(sidecar.read_bytes())):
        warnings.warn(
            f"{sidecar.name} gives a {found[1].decode()}, which is not read; embed it with gdal_translate.",
            stacklevel=2,
        )
    if not file.crs and file.driver == "AAIGrid" and (np.abs(file.bounds) <= (361, 91, 361, 91)).all():
        warnings.warn("There is no .prj, so x and y are read as degrees; or give crs=.", stacklevel=2)
        return pyproj.CRS(4326)
    return pyproj.CRS(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None


def _frame(crs: pyproj.CRS | None) -> str | None:
    """None for the Earth, which is known by its size."""
    radius = crs.ellipsoid.semi_major_metre if crs is not None and crs.ellipsoid else _EARTH_RADIUS
    return None if abs(radius / _EARTH_RADIUS - 1) < 0.01 else UNSTATED


def _places(raster: Raster, crs: pyproj.CRS | None) -> xr.Dataset:
    """The centres of the cells, as CF coordinates."""
    a, b, c, d, e, f = raster.transform
    row, column = (
        xr.Variable(dim, np.arange(size) + 0.5) for dim, size in zip("yx", raster.shape, strict=True)
    )
    turned = bool(b or d)
    x = c + a * column + (b * row if turned else 0)
    y = f + e * row + (d * column if turned else 0)
    parts = (x.transpose("y", "x"), y) if turned else (x, y)
    if crs is not None and is_plain(crs):
        places = zip(CF_ATTRIBUTES.items(), parts, strict=True)
        return xr.Dataset(
            coords={axis: (part.dims if turned else axis, part.values, cf) for (axis, cf), part in places}
        )
    described = [{}, {}] if crs is None else axis_attributes(crs)
    names = ("easting", "northing") if turned else ("x", "y")
    coords = {
        name: (part.dims, part.values, cf) for name, part, cf in zip(names, parts, described, strict=True)
    }
    return xr.Dataset({} if crs is None else {"crs": ((), 0, mapping_of(crs))}, coords)
