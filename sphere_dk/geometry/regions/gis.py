"""A layer of a GeoPackage or a shapefile, through pyogrio."""

import re
import shutil
import sqlite3
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import shapely

from sphere_dk._extras import require
from sphere_dk.geometry.crs import degrees_from

_GEOPACKAGE = b"SQLite format 3\0"
_SHAPEFILE = b"\0\0\x27\x0a"
_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# A side that is straight in a projection is a curve in degrees, and is followed in steps of this many metres...
_STEP = 10_000
# ...unless the whole outline would then gain more points than this.
_MOST_STEPS = 100_000
_INDEX = re.compile(r'CREATE VIRTUAL TABLE ("[^"]+"|\w+) USING rtree ?\([\w, "]+\)', re.IGNORECASE)
_CUT_SHORT = "it is damaged or cut short ({}); copy or download it again."


@dataclass(frozen=True, eq=False)
class Layer:
    """Shapely geometries or None, their attributes by name, and the projection if the file gives it."""

    geometries: np.ndarray
    fields: dict[str, np.ndarray]
    crs: str | None


def is_gis(path: Path) -> bool:
    """Whether a file is a GeoPackage, a shapefile, or a zip archive of one shapefile."""
    if not path.is_file():
        return False
    head = _head(path)
    return head.startswith((_GEOPACKAGE, _SHAPEFILE)) or (head.startswith(b"PK\3\4") and bool(_zipped(path)))


def read_layer(path: Path, kind: str, name: Any = None) -> Layer:
    """The layer of this ``name``, or else the only one that may hold a ``kind``: ``Point`` or ``Polygon``."""
    require("gis", "reading a GeoPackage or a shapefile", "pyogrio")
    import pyogrio
    from pyogrio import errors

    with _alone(path) as copy, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Measured")  # M values are dropped, as they should be
        try:
            layers = {layer: shape for layer, shape in pyogrio.list_layers(copy) if shape}
            meta, _, shapes, columns = pyogrio.raw.read(
                copy, layer=_chosen(layers, kind, name), datetime_as_string=True
            )
            geometries = shapely.from_wkb(shapes, on_invalid="fix")
        except (errors.DataSourceError, errors.DataLayerError, shapely.errors.ShapelyError) as error:
            raise ValueError(
                _CUT_SHORT.format(str(error).replace(str(copy), path.name).rstrip("."))
            ) from None
    crs = meta["crs"]
    # GeoPackage's two stand-ins for none.
    crs = None if not crs or "Undefined" in crs[:30] else crs
    return Layer(geometries, dict(zip(meta["fields"], columns, strict=True)), crs)


def read_polygons(path: Path, planar: bool = False) -> dict[str, Any]:
    """A file's layer of polygons as a GeoJSON FeatureCollection: in degrees, unless ``planar``."""
    try:
        layer = read_layer(path, "Polygon")
        if layer.crs is None and not planar and (np.abs(shapely.bounds(layer.geometries)) > 720).any():
            raise ValueError(
                "it is not in degrees, and gives no projection; restore its .prj, or use ogr2ogr -a_srs."
            )
        # A shapefile's rings are always clockwise, which in a box would say that it crosses the date line.
        oriented = shapely.orient_polygons(shapely.force_2d(layer.geometries))
        geometries = _in_degrees(oriented, None if planar else layer.crs)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    fields = {name: column.tolist() for name, column in layer.fields.items()}
    features = [
        {
            "type": "Feature",
            "geometry": None if geometry is None or geometry.is_empty else geometry.__geo_interface__,
            "properties": {name: _plain(column[at]) for name, column in fields.items()},
        }
        for at, geometry in enumerate(geometries)
    ]
    return {"type": "FeatureCollection", "features": features}


def to_degrees(points: np.ndarray, crs: str | None) -> np.ndarray:
    """``(n, 2)`` coordinates as longitude and latitude; as they are if there is no ``crs``."""
    import pyproj

    if crs is None:
        return points
    degrees = np.column_stack(degrees_from(pyproj.CRS(crs)).transform(*points.T))
    if (np.isfinite(points) & ~np.isfinite(degrees)).any():
        raise ValueError(f"it has points off the globe in {pyproj.CRS(crs).name}; correct its projection.")
    return np.where(np.isnan(points), np.nan, degrees)


def _in_degrees(geometries: np.ndarray, crs: str | None) -> np.ndarray:
    import pyproj

    if crs is None:
        return geometries
    system = pyproj.CRS(crs)
    if not system.is_projected:
        return shapely.transform(geometries, lambda points: to_degrees(points, crs))
    step = max(
        _STEP / system.axis_info[0].unit_conversion_factor,
        np.nansum(shapely.length(geometries)) / _MOST_STEPS,
    )
    placed = shapely.transform(shapely.segmentize(geometries, step), lambda points: to_degrees(points, crs))
    return np.array([_continuous(geometry) for geometry in placed], dtype=object)


def _continuous(geometry: Any) -> Any:
    """Polygons whose longitudes run on past the date line, where a projection has no seam."""
    if geometry is None or geometry.is_empty or "Polygon" not in geometry.geom_type:
        return geometry
    polygons = []
    for polygon in shapely.get_parts(geometry):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
        for ring in rings:
            steps = np.diff(ring[:, 0], prepend=ring[0, 0])
            ring[:, 0] -= 360 * np.round(steps / 360).cumsum()
        polygons.append(shapely.Polygon(rings[0], rings[1:]))
    return shapely.MultiPolygon(polygons)


def _plain(value: Any) -> Any:
    """An attribute as JSON would have it."""
    return None if isinstance(value, bytes) or (isinstance(value, float) and np.isnan(value)) else value


def _chosen(layers: dict[str, str], kind: str, name: Any) -> str:
    if name is not None:
        if str(name) not in layers:
            raise ValueError(f"there is no layer {str(name)!r}; for select= choose from {', '.join(layers)}.")
        return str(name)
    found = [layer for layer, shape in layers.items() if kind in shape or shape == "Unknown"] or list(layers)
    if not found:
        raise ValueError("it has no layer of features; save a raster as GeoTIFF, and a table as CSV.")
    if len(found) > 1:
        choose = f"choose with select={{layer:{found[0]}}}" if kind == "Point" else "save one as its own file"
        raise ValueError(f"it has several layers ({', '.join(found)}); {choose}.")
    return found[0]


def _head(path: Path, size: int = 100) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _zipped(path: Path) -> dict[str, str]:
    """The parts of an archive's one shapefile, by suffix; none if it holds no such thing."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if "__MACOSX" not in name]
    except zipfile.BadZipFile:
        return {}
    stems = [name[:-4] for name in names if name.lower().endswith(".shp")]
    own = [name for name in names if [name[:-4]] == stems]
    return {name[-4:].lower(): name for name in own if name[-4:].lower() in _PARTS}


@contextmanager
def _alone(path: Path) -> Iterator[Path]:
    """A checked copy under a plain name, so that GDAL picks the right driver and touches no other file."""
    with TemporaryDirectory() as folder:
        stem = Path(folder) / "layer"
        if _head(path).startswith(_GEOPACKAGE):
            for journal in ("", "-wal"):  # which holds the edits of a program that has the file open
                if (part := path.with_name(path.name + journal)).is_file():
                    shutil.copyfile(part, f"{stem}.gpkg{journal}")
            yield _checked_geopackage(stem.with_suffix(".gpkg"))
            return
        if _head(path).startswith(_SHAPEFILE):
            shutil.copyfile(path, stem.with_suffix(".shp"))
            for suffix in _PARTS[1:]:
                for part in filter(Path.is_file, map(path.with_suffix, (suffix.upper(), suffix))):
                    shutil.copyfile(part, stem.with_suffix(suffix))
        else:
            try:
                with zipfile.ZipFile(path) as archive:
                    for suffix, name in _zipped(path).items():
                        with archive.open(name) as member, stem.with_suffix(suffix).open("wb") as copy:
                            shutil.copyfileobj(member, copy)
            except (zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise ValueError(_CUT_SHORT.format(error)) from None
        yield _checked_shapefile(stem.with_suffix(".shp"))


def _checked_geopackage(path: Path) -> Path:
    try:
        with closing(sqlite3.connect(path)) as database:
            tables = database.execute(
                "SELECT name, sql FROM sqlite_master WHERE type = 'table' AND NOT rootpage"
            )
            # SpatiaLite's virtual tables read other files. A spatial index is the one kind that belongs here.
            foreign = [name for name, sql in tables if not _INDEX.fullmatch(sql)]
            contents = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'gpkg_contents'").fetchall()
    except sqlite3.DatabaseError as error:
        raise ValueError(_CUT_SHORT.format(error)) from None
    if not contents:
        raise ValueError("it is an SQLite database, but no GeoPackage; save its table as CSV.")
    if foreign:
        raise ValueError(
            f"its table {foreign[0]} is virtual, and may read other files; save the layer on its own."
        )
    page = int.from_bytes(_head(path)[16:18])
    if path.stat().st_size % (65536 if page == 1 else page):
        raise ValueError(_CUT_SHORT.format("its last page is incomplete"))
    return path


def _checked_shapefile(path: Path) -> Path:
    """GDAL reads what is left of a part that is cut short, so each is measured against its header."""
    for suffix in _PARTS[:3]:
        part = path.with_suffix(suffix)
        if not part.exists():
            if suffix == ".dbf":  # outlines need no attributes
                continue
            raise ValueError(f"its {suffix} file is missing; keep all the parts of a shapefile together.")
        head = _head(part).ljust(100, b"\xff")
        if suffix == ".dbf":
            rows, start, width = struct.unpack_from("<IHH", head, 4)
            size = start + rows * width
        else:
            size = (
                max(2 * struct.unpack_from(">I", head, 24)[0], 100) if head.startswith(_SHAPEFILE) else 2**63
            )
        if part.stat().st_size < size:
            raise ValueError(_CUT_SHORT.format(f"its {suffix} file ends early"))
    return path
