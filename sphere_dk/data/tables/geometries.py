"""The places of a table whose rows are points or polygons. shapely loads only when there are some."""

import re
import warnings

import numpy as np
import pandas as pd

from sphere_dk.data.names import best_named
from sphere_dk.data.options import Options
from sphere_dk.data.tables.cells import as_text

_WKT = re.compile(r"(?:SRID=(\d+);)? *(MULTI)?(POINT|POLYGON) *Z?M? *(\(|EMPTY)", re.IGNORECASE)


def with_places(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The table, which gains coordinates from a column of WKT if it has none."""
    if options.lon is not None or best_named(list(frame.columns), "lon"):
        return frame
    for name, column in frame.select_dtypes(exclude="number").items():
        if first := _WKT.match("".join(as_text(column.dropna()[:1].to_numpy()))):
            import shapely

            text = np.array([cell.rpartition(";")[2] or None for cell in as_text(column.to_numpy())], object)
            geometries = shapely.from_wkt(text, on_invalid="ignore")
            if len(broken := frame.index[shapely.is_missing(geometries) & text.astype(bool)]):
                raise ValueError(f"row {broken[0]} of {name!r} is no WKT; correct or drop it.")
            return geometry_table(
                geometries, frame, f"EPSG:{first[1]}" if first[1] and not options.crs else None
            )
    return frame


def geometry_table(geometries: np.ndarray, fields: pd.DataFrame, crs: str | None) -> pd.DataFrame:
    """The ``fields`` of some points, or of polygons at their centroids, after their places.

    With a ``crs`` those are degrees, ``lon`` and ``lat``. Otherwise they are ``x`` and ``y`` as they stand.
    """
    import shapely

    from sphere_dk.geometry.regions.gis import to_degrees

    areas = shapely.get_dimensions(geometries) == 2
    if len(wrong := fields.index[~areas & (shapely.get_num_coordinates(geometries) > 1)]):
        raise ValueError(
            f"feature {wrong[0]} is a line or has several points; give points or polygons, "
            "split by ogr2ogr -explodecollections if need be."
        )
    if areas.any():
        warnings.warn("Each polygon is taken as a point, at its centroid.", stacklevel=2)
        # One in degrees that lies on both sides of the date line is whole in 0..360.
        turned = shapely.transform(geometries, lambda at: np.column_stack([at[:, 0] % 360, at[:, 1]]))
        width, narrower = (np.ptp(shapely.bounds(each)[:, ::2], axis=1) for each in (geometries, turned))
        astride = (width > 270) & (np.abs(shapely.bounds(geometries)).max(1) < 181) & (narrower < 180)
        geometries = np.where(areas, shapely.centroid(np.where(astride, turned, geometries)), geometries)
    places = np.full((len(geometries), 3), np.nan)
    found, rows = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    places[rows] = found
    columns = dict(zip(("lon", "lat") if crs else ("x", "y"), to_degrees(places[:, :2], crs).T, strict=True))
    if np.nan_to_num(places[:, 2]).any():
        columns["z"] = places[:, 2]
    own = fields.rename(columns=lambda name: name + "_input" * (name.lower() in columns))
    frame = pd.concat([pd.DataFrame(columns, fields.index), own], axis=1)
    frame.attrs = fields.attrs | {"placed": bool(crs)}
    return frame
