"""The features of a GeoJSON file, a GeoPackage or a shapefile, each as a region with its own properties."""

import json
import math
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.names import matches
from sphere_dk.geometry.regions.gis import is_gis, read_polygons

_AREAS = ("Polygon", "MultiPolygon", "GeometryCollection")
_OTHERS = ("Point", "MultiPoint", "LineString", "MultiLineString")


@dataclass(frozen=True, eq=False)
class Features:
    """Regions in their file's order.

    Attributes:
        geometries: Each one's GeoJSON mapping; None if it has no area, as with a null geometry.
        areas: In steradians.
        table: An ``id``, which counts from 1 if the file gives none, and the properties that are no lists or objects.
        names: What a message calls each.
    """

    geometries: list[dict[str, Any] | None]
    areas: np.ndarray
    table: pd.DataFrame
    names: list[str]

    def numbers(self, name: str) -> np.ndarray:
        """Each feature's value of a property, named as a table's column may be; NaN where it has none."""
        found = np.full(len(self.table), np.nan)
        for column in matches(name, list(self.table.columns)):
            for at, value in enumerate(self.table[column]):
                if value is None or not str(value).strip():
                    continue
                try:
                    found[at] = float(value)
                except (ValueError, OverflowError):
                    found[at] = math.inf
                if math.isinf(found[at]):
                    raise ValueError(f"{self.names[at]}: {column} is {value!r}; make it a number, or null.")
        return found


def read_features(path: str | os.PathLike[str]) -> Features:
    """A file's features, or a GeoJSON file's one geometry. Points and lines are refused."""
    geometries, areas, rows, names = [], [], [], []
    for number, feature in enumerate(members_of(Path(path))[0], 1):
        rows.append(row_of(feature, number))
        called = [rows[-1][key] for key in matches("name", list(rows[-1])) if rows[-1][key]]
        names.append(f"{path}, feature {number}" + (f" ({called[0]!r})" if called else ""))
        areas.append(_area(feature["geometry"], names[-1]))
        geometries.append(feature["geometry"] if areas[-1] else None)
    if not any(areas):
        raise ValueError(f"No feature of {path} has an area; give polygons.")
    columns = dict.fromkeys(key for row in rows for key in row)
    table = pd.DataFrame({key: [row.get(key) for row in rows] for key in columns}, dtype=object)
    return Features(geometries, np.array(areas), table, names)


def members_of(path: Path) -> tuple[list[dict[str, Any]], str]:
    """A file's features as GeoJSON has them, and their projection, which only old files give."""
    document = _document(path)
    kind = document.get("type") if isinstance(document, dict) else None
    if kind not in ("FeatureCollection", "Feature", *_AREAS, *_OTHERS):
        raise ValueError(f"{path} is JSON but not GeoJSON; give a FeatureCollection.")
    members = document.get("features") if kind == "FeatureCollection" else [document]
    if not isinstance(members, list) or not members:
        raise ValueError(f"{path} holds no features; give a FeatureCollection with some.")
    for number, member in enumerate(members):
        if isinstance(member, dict) and member.get("type") in (*_AREAS, *_OTHERS):
            members[number] = {"geometry": member}
        elif not isinstance(member, dict) or "geometry" not in member:
            raise ValueError(f"{path}, feature {number + 1} has no geometry; correct or remove it.")
    code = re.search(r"EPSG:+(\d{4,6})\b", str(document.get("crs")))
    return members, f"EPSG:{code[1] if code else 4326}"


def _document(path: Path) -> Any:
    if is_gis(path):
        return read_polygons(path)
    content = path.read_bytes()
    if not content.strip():
        raise ValueError(f"{path} is empty; give a GeoJSON file of polygons.")
    try:
        try:
            return json.loads(content)
        except UnicodeDecodeError:
            return json.loads(content.decode("cp1252"))
    except (ValueError, RecursionError) as error:
        if isinstance(error, json.JSONDecodeError) and error.pos:
            where = f"line {error.lineno}, column {error.colno}"
            raise ValueError(f"{path} is not valid JSON at {where} ({error.msg}); correct it.") from None
        raise ValueError(
            f"{path} is not GeoJSON, a GeoPackage or a shapefile; convert it, for example by ogr2ogr."
        ) from None


def row_of(feature: dict[str, Any], number: int) -> dict[str, Any]:
    """A feature's id and simple properties. A property called ``id`` serves as the id if there is no other."""
    given = feature.get("properties")
    simple = {
        key: json.dumps(value) if isinstance(value, bool) else value
        for key, value in (given.items() if isinstance(given, dict) else ())
        if not isinstance(value, dict | list)
    }
    if not isinstance(feature.get("id"), str | int | float):
        return {"id": number} | simple
    if simple.get("id", feature["id"]) != feature["id"]:
        simple["id_input"] = simple.pop("id")
    return {"id": feature["id"]} | simple


def _area(geometry: Any, name: str) -> float:
    """In steradians. What the reader of domains has to say is said of this feature."""
    from sphere_dk.geometry.regions.coast import Coast  # which loads torch
    from sphere_dk.geometry.regions.polygons import read_region

    def reworded(message: object) -> str:
        text = str(message).replace(
            "; a domain in a map projection needs a planar mesh", ", not a projection"
        )
        return f"{name}: {text.replace('domain', 'region')}"

    if geometry is None:
        return 0.0
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind not in _AREAS:
        found = f"is a {kind}, which has no area" if kind in _OTHERS else "has no GeoJSON geometry"
        raise ValueError(f"{name} {found}; give only polygons. `sphere-dk predict` takes a table of points.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            region = read_region(geometry, planar=False)
        except ValueError as error:
            raise ValueError(reworded(error)) from None
    for warning in caught:
        warnings.warn(reworded(warning.message), stacklevel=3)
    return Coast(region, planar=False).area if region.area else 0.0
