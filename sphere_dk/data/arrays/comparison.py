"""From files and periods to the series whose mean is tested."""

import math
import warnings
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from sphere_dk.data.arrays.series import Series, read_series
from sphere_dk.data.read import read_observations

# A chord of about 60 m on Earth: float32 coordinates of one cell differ by less.
_SAME_PLACE = 1e-5


@dataclass(frozen=True)
class Comparison:
    """The mean of ``series``, less that of an independent ``baseline`` if there is one, against zero.

    Attributes:
        series: With ``against``, and a paired series, already subtracted from each map. A reference is
            thus smoothed as the maps are, and detail finer than the mesh is not taken for a difference.
        kind: ``mean``, ``paired`` or ``independent``.
        label: What is estimated, in words.
    """

    series: Series
    baseline: Series | None
    kind: str
    label: str

    @classmethod
    def read(
        cls,
        path: str | Path,
        other: str | Path | None = None,
        *,
        period: str | int | None = None,
        baseline: str | int | None = None,
        against: float | str | Path = 0.0,
        **options: Any,
    ) -> "Comparison":
        """A ``period`` of a file, less a ``baseline`` period or an ``other`` file, less a number or a map's file.

        Periods are those of ``Series.during``, and options those of ``read_series``.
        """
        paths = [Path(name).expanduser() for name in (path, other) if name is not None]
        two_files = other is not None and not (all(map(Path.exists, paths)) and paths[0].samefile(paths[1]))
        if not two_files and (len(paths) == 2 or baseline is not None) and None in (period, baseline):
            raise ValueError("A difference within one file needs both period= and baseline=.")
        series = read_series(paths[0], **options).during(period)
        before = None
        kind = "mean"
        label = _span(series)
        if two_files:
            before = read_series(paths[1], **options).during(period if baseline is None else baseline)
            _check_units(series.units, before.units, paths[1])
            first, second = (file.name if paths[0].name != paths[1].name else str(file) for file in paths)
            own = "" if label == _span(before) else f" ({label})"
            kind = "independent"
            label = f"{first}{own} minus {second} ({_span(before)})"
            if (cells := _same_cells(series, before.lon, before.lat)) is not None:
                maps = before.maps.at(cells)
                before = replace(before, lon=series.lon, lat=series.lat, grid=series.grid, maps=maps)
                if len(maps) == len(series.maps):
                    series = replace(series, maps=series.maps.minus(maps))
                    before = None
                    kind = "paired"
        elif baseline is not None:
            before = read_series(paths[0], **options).during(baseline)
            if shared := np.intersect1d(series.maps.steps, before.maps.steps).size:
                raise ValueError(
                    f"period and baseline share {shared} maps; choose periods that do not overlap."
                )
            kind = "independent"
            label = f"{label} minus {_span(before)}"
        if isinstance(against, str | Path):
            reference = _reference(Path(against), series, options)
            series = replace(series, maps=series.maps.minus(reference))
            label += f" minus {Path(against).name}"
        elif not math.isfinite(against):
            raise ValueError(f"against must be a finite number or a NetCDF map, not {against}.")
        elif against:
            series = replace(series, maps=series.maps.minus(against))
            label = f"{label} minus {against:g}"
        return cls(series, before, kind, label)


def on_cells(series: Series, lon: np.ndarray, lat: np.ndarray) -> bool:
    """Whether the series has just these cells, in this order."""
    return np.array_equal(lon, series.lon) and np.array_equal(lat, series.lat)


def observed_near(series: Series, other: Series, known: np.ndarray) -> np.ndarray:
    """Which cells of ``series`` lie in a cell of ``other`` that is ``known``."""
    if on_cells(series, other.lon, other.lat):
        return known
    distance, cells = _nearest(series.lon, series.lat, other.lon, other.lat)
    # A cell's third neighbour is its longer side away, even on a grid's edge; its corners are within 1/√2.
    reach = _nearest(other.lon, other.lat, other.lon, other.lat, rank=4)[0] / math.sqrt(2)
    return known[cells] & (distance <= np.maximum(reach[cells], np.median(reach)))


def _span(series: Series) -> str:
    if series.dates is None:
        return f"maps {series.maps.steps[0]} to {series.maps.steps[-1]}"
    first, last = (date.partition("T")[0] for date in series.dates[[0, -1]])
    return f"{first} to {last}" if first[:-6] == last[:-6] else f"{first[:-3]} to {last[:-3]}"


def _reference(path: Path, series: Series, options: dict[str, Any]) -> np.ndarray:
    """A file's map at the series' cells: the variable of the same name, a run's mean, or the only one."""
    errors = []
    # The map may be an earlier run's, with coordinates of its own, or be written as the series is.
    stated = {key: options[key] for key in ("crs", "grid", "radians") if key in options}
    for placing, value in product([stated, {}] if stated else [{}], (series.name, "mean", None)):
        try:
            found = read_observations(path, value=value, missing=options.get("missing"), **placing)
        except ValueError as error:
            errors.append(error)
            continue
        _check_units(series.units, found.units, path)
        if (cells := _same_cells(series, found.lon, found.lat)) is None:
            raise ValueError(f"{path} lacks cells of the series; put the map on the series' grid first.")
        return found.values[cells]
    raise ValueError(f"against= takes a file with one map (a series goes second on the line). {errors[0]}")


def _check_units(first: str | None, second: str | None, path: Path) -> None:
    if first and second and first.lower() != second.lower():
        warnings.warn(
            f"{path} is in {second}, the first file in {first}; nothing is converted.", stacklevel=2
        )


def _same_cells(series: Series, lon: np.ndarray, lat: np.ndarray) -> np.ndarray | None:
    """The index among the given places of each cell of the series; None unless all are there."""
    if on_cells(series, lon, lat):
        return np.arange(lon.size)
    distance, cells = _nearest(series.lon, series.lat, lon, lat)
    return cells if distance.max() < _SAME_PLACE else None


def _nearest(
    lon: np.ndarray, lat: np.ndarray, among_lon: np.ndarray, among_lat: np.ndarray, rank: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    from sphere_dk.geometry.points import to_xyz

    tree = KDTree(to_xyz(lon=among_lon, lat=among_lat).numpy())
    distance, index = tree.query(to_xyz(lon=lon, lat=lat).numpy(), k=[rank])
    return distance[:, 0], index[:, 0]
