"""From the files and periods of ``corridor`` to the series whose mean is tested."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import sphere_dk as sdk
from sphere_dk.cli.settings import Settings, existing
from sphere_dk.data.series import Series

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
    def read(cls, settings: Settings) -> "Comparison":
        """Open the series that the settings name."""
        paths = [existing(str(path)) for path in (settings["path"], settings["other"]) if path is not None]
        periods = [settings["period"], settings["baseline"]]
        two_files = not paths[0].samefile(paths[-1])
        if not two_files and (len(paths) == 2 or periods[1] is not None) and None in periods:
            raise ValueError("A difference within one file needs both period= and baseline=.")
        series = _during(_open(paths[0], settings), periods[0])
        baseline = None
        kind = "mean"
        label = _span(series)
        if two_files:
            baseline = _during(_open(paths[1], settings), periods[0] if periods[1] is None else periods[1])
            _check_units(series.units, baseline.units, paths[1])
            first, second = (path.name if paths[0].name != paths[1].name else str(path) for path in paths)
            own = "" if label == _span(baseline) else f" ({label})"
            kind = "independent"
            label = f"{first}{own} minus {second} ({_span(baseline)})"
            if (cells := _same_cells(series, baseline.lon, baseline.lat)) is not None:
                maps = baseline.maps.at(cells)
                baseline = replace(baseline, lon=series.lon, lat=series.lat, grid=series.grid, maps=maps)
                if len(maps) == len(series.maps):
                    series = replace(series, maps=series.maps.minus(maps))
                    baseline = None
                    kind = "paired"
        elif periods[1] is not None:
            baseline = _during(_open(paths[0], settings), periods[1])
            if shared := np.intersect1d(series.maps.steps, baseline.maps.steps).size:
                raise ValueError(
                    f"period and baseline share {shared} maps; choose periods that do not overlap."
                )
            kind = "independent"
            label = f"{label} minus {_span(baseline)}"
        if (against := _number(settings["against"])) is None:
            path = existing(settings["against"])
            series = replace(series, maps=series.maps.minus(_reference(path, series, settings)))
            label += f" minus {path.name}"
        elif against:
            series = replace(series, maps=series.maps.minus(against))
            label = f"{label} minus {against:g}"
        return cls(series, baseline, kind, label)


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


def _open(path: Path, settings: Settings) -> Series:
    options = {key: settings[key] for key in ("value", "lon", "lat", "select", "missing")}
    return sdk.data.read_series(path, **options)


def _during(series: Series, period: str | int | None) -> Series:
    return series if period is None else series.during(period)


def _span(series: Series) -> str:
    if series.dates is None:
        return f"maps {series.maps.steps[0]} to {series.maps.steps[-1]}"
    first, last = (date.partition("T")[0] for date in series.dates[[0, -1]])
    return f"{first} to {last}" if first[:4] == last[:4] else f"{first[:-3]} to {last[:-3]}"


def _number(against: str | float) -> float | None:
    try:
        number = float(against)
    except ValueError:
        return None
    if not math.isfinite(number):
        raise ValueError(f"against must be a finite number or a NetCDF map, not {against}.")
    return number


def _reference(path: Path, series: Series, settings: Settings) -> np.ndarray:
    """A file's map at the series' cells: the variable of the same name, a run's mean, or the only one."""
    errors = []
    for value in (series.name, "mean", None):
        try:
            found = sdk.data.read_observations(path, value=value, missing=settings["missing"])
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

    tree = KDTree(sdk.to_xyz(lon=among_lon, lat=among_lat).numpy())
    distance, index = tree.query(sdk.to_xyz(lon=lon, lat=lat).numpy(), k=[rank])
    return distance[:, 0], index[:, 0]
