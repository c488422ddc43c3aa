"""Points in a GeoPackage or a shapefile."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sphere_dk.geometry.regions.gis import read_layer, to_degrees


def read(path: Path, source: Path, select: dict[str, Any]) -> pd.DataFrame:
    """The attributes and the places of a layer's points.

    If the file gives its projection they are degrees, which ``attrs["coordinates"]`` names. Otherwise they are
    ``x`` and ``y`` as they stand.
    """
    layer = read_layer(path, "Point", select.pop("layer", None))
    points, rows = shapely.get_parts(layer.geometries, return_index=True)
    if (other := shapely.get_type_id(points) != shapely.GeometryType.POINT).any():
        raise ValueError(
            f"feature {rows[other][0] + 1} is a {points[other][0].geom_type}; give a layer of points. "
            "Polygons serve as domain=, or as regions for `sphere-dk average`."
        )
    if (repeats := rows[1:][np.diff(rows) == 0]).size:
        raise ValueError(
            f"feature {repeats[0] + 1} has several points; split it with ogr2ogr -explodecollections."
        )
    places = np.full((len(layer.geometries), 3), np.nan)
    found, at = shapely.get_coordinates(points, include_z=True, return_index=True)
    places[rows[at]] = found
    axes = ("x", "y") if layer.crs is None else ("lon", "lat")
    columns = dict(zip(axes, to_degrees(places[:, :2], layer.crs).T, strict=True))
    if np.nan_to_num(places[:, 2]).any():
        columns["z"] = places[:, 2]
    own = {name + "_input" * (name.lower() in columns): cells for name, cells in layer.fields.items()}
    frame = pd.DataFrame(columns | own, index=np.arange(1, len(places) + 1))
    if layer.crs is not None:
        frame.attrs["coordinates"] = dict(zip(("lon", "lat"), axes, strict=True))
    return frame
