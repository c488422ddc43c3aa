"""Tables of other shapes as one row for each value: wide ones, and those with a column of geometries."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.dates.parts import date_columns, month_numbers
from sphere_dk.data.dates.spelling import readings
from sphere_dk.data.dates.whole_file import file_date
from sphere_dk.data.names import Choice, best_named, listing, matches
from sphere_dk.data.options import Options
from sphere_dk.data.tables.cells import as_text

_WKT = re.compile(
    r"(?:SRID=(\d+);)? *((MULTI)?(POINT|POLYGON) *Z?M? *(\(|EMPTY).*)", re.IGNORECASE | re.DOTALL
)


def long_table(frame: pd.DataFrame, options: Options, wide: bool = True) -> tuple[pd.DataFrame, Options]:
    """The table with text for names, a column for the time and one for each coordinate; and its options."""
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    frame = _with_places(frame.rename(columns=str), options)
    if options.lon is None and options.lat is None and frame.attrs.get("placed") is True:
        options = replace(options, lon="lon", lat="lat")
    names = list(frame.columns)
    lacking = [name for name in (*options.time_names(names), *options.select) if not matches(name, names)]
    named = options.value is not None and matches(options.value, names)
    months = month_headers(frame) if "1" not in names else []
    dated = {} if named or not wide else dict(zip(months, months, strict=True)) or _dated_headers(frame)
    if dated and not lacking and options.value is None:
        raise Choice(
            f"it has a column for each date, {listing(dated, 4)}; add time=date, or choose one with value=.",
            time="date",
        )
    if dated and lacking:
        frame = melted(frame, list(dated), lacking[0], options.value)
        frame[lacking[0]] = frame[lacking[0]].map(dated)
        if months and options.time == lacking[0]:
            options = replace(options, time=[*(way[0] for way in date_columns(frame)[-1:]), lacking[0]])
        return frame, replace(options, value=options.value or frame.columns[-1])
    if options.time in lacking and not date_columns(frame):
        date = file_date(options.time, {}, frame.attrs.get("source"))
        frame = frame.assign(**{options.time: date}) if date else frame
    return frame, options


def melted(frame: pd.DataFrame, headers: list[str], key: str, name: str | None) -> pd.DataFrame:
    """A row for each cell of these columns: its header as ``key``, and last the cell itself as ``name``."""
    long = frame.drop(columns=headers).iloc[np.arange(len(frame)).repeat(len(headers))]
    name = "value" if name in (None, key, *long.columns) else str(name)
    return long.assign(**{key: np.tile(headers, len(frame)), name: frame[headers].to_numpy().ravel()})


def month_headers(frame: pd.DataFrame) -> list[str]:
    """The columns of January to December, if the table has them all."""
    numbers = month_numbers(pd.Series(frame.columns))
    months = [header for month in range(1, 13) for header in frame.columns[numbers == month]]
    return months if len(months) == len(set(numbers[numbers > 0])) == 12 else []


def geometry_table(geometries: np.ndarray, fields: pd.DataFrame, crs: str | None) -> pd.DataFrame:
    """The ``fields`` of some points, or of polygons at their centroids, after their places.

    With a ``crs`` those are degrees, ``lon`` and ``lat``. Otherwise they are ``x`` and ``y`` as they stand.
    """
    import shapely

    from sphere_dk.geometry.regions.gis import to_degrees

    sizes = np.where(shapely.is_empty(geometries), -1, shapely.get_dimensions(geometries))
    if (wrong := (sizes == 1) | ((sizes == 0) & (shapely.get_num_coordinates(geometries) > 1))).any():
        raise ValueError(
            f"feature {fields.index[wrong.argmax()]} is a line or has several points; give points or polygons, "
            "split by ogr2ogr -explodecollections if need be."
        )
    if (sizes == 2).any():
        warnings.warn("Each polygon is taken as a point, at its centroid.", stacklevel=2)
    points = np.where(
        sizes == 2,
        [size == 2 and _centroid(each) for size, each in zip(sizes, geometries, strict=True)],
        geometries,
    )
    places = np.full((len(points), 3), np.nan)
    found, rows = shapely.get_coordinates(points, include_z=True, return_index=True)
    places[rows] = found
    columns = dict(zip(("lon", "lat") if crs else ("x", "y"), to_degrees(places[:, :2], crs).T, strict=True))
    if np.nan_to_num(places[:, 2]).any():
        columns["z"] = places[:, 2]
    own = fields.rename(columns=lambda name: name + "_input" * (name.lower() in columns))
    frame = pd.concat([pd.DataFrame(columns, fields.index), own], axis=1)
    frame.attrs = fields.attrs | {"placed": bool(crs)}
    return frame


def _centroid(polygon: Any) -> Any:
    """Of a polygon, which in degrees may lie on both sides of the date line."""
    import shapely

    west, _, east, _ = polygon.bounds
    turned = shapely.transform(polygon, lambda points: np.column_stack([points[:, 0] % 360, points[:, 1]]))
    split = -180.001 < west < -90 < 90 < east < 180.001 and turned.bounds[2] - turned.bounds[0] < 180
    return (turned if split else polygon).centroid


def _with_places(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A table without coordinates gains them from a column of WKT."""
    if options.lon is None and not best_named(list(frame.columns), "lon"):
        for name, column in frame.select_dtypes(exclude="number").items():
            if first := _WKT.fullmatch("".join(as_text(column.dropna()[:1].to_numpy()))):
                import shapely

                text = [re.sub(r"^SRID=\d+;", "", cell) or None for cell in as_text(column.to_numpy())]
                geometries = shapely.from_wkt(np.array(text, dtype=object), on_invalid="ignore")
                if (broken := shapely.is_missing(geometries) & np.array(text, dtype=bool)).any():
                    raise ValueError(
                        f"row {frame.index[broken.argmax()]} of {name!r} is no WKT; correct or drop it."
                    )
                return geometry_table(
                    geometries, frame, (first[1] and options.crs is None and f"EPSG:{first[1]}") or None
                )
    return frame


def _dated_headers(frame: pd.DataFrame) -> dict[str, str]:
    """The columns that are each a date or a year, with that. R, for one, puts an X before it."""
    dated: dict[str, dict[str, str]] = {}
    for name in frame.columns:
        prefix, date = ("", name) if readings(name) else re.split(r"(?=\d)|$", name, maxsplit=1)
        if readings(date) or re.fullmatch(r"(1[5-9]|2[01])\d\d", date):
            dated.setdefault(prefix, {})[name] = date
    found = [headers for headers in dated.values() if len(headers) > 1]
    return found[0] if len(found) == 1 else {}
