"""The features of a GeoPackage, a shapefile or a GeoJSON file, as a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sphere_dk.data.adapters.origin import damage
from sphere_dk.data.features import members_of, row_of
from sphere_dk.data.tables.geometries import geometry_table
from sphere_dk.geometry.regions.gis import is_gis, read_layer


def read(path: Path, source: Path, select: dict[str, Any]) -> pd.DataFrame:
    """The places and the attributes of a layer's features."""
    if is_gis(path):
        layer = read_layer(path, "Point", select.pop("layer", None))
        fields = pd.DataFrame(layer.fields, range(1, len(layer.geometries) + 1))
        return geometry_table(layer.geometries, fields, layer.crs)
    features, crs = members_of(path)
    with damage(shapely.errors.ShapelyError, AttributeError, KeyError, TypeError):
        geometries = [each["geometry"] and shapely.geometry.shape(each["geometry"]) for each in features]
    rows = [row_of(feature, number) for number, feature in enumerate(features, 1)]
    return geometry_table(np.array(geometries), pd.DataFrame(rows, range(1, len(rows) + 1)), crs)
