"""The frame of a map: its outline, meridians and parallels, and their labels."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from sphere_dk.plot.projections import wrap
from sphere_dk.plot.text import LABEL_POINTS
from sphere_dk.plot.view import View

_SAMPLES = 721
_WHOLE_STEPS = (1, 2, 5, 10, 15, 20, 30, 45, 60)
# Labels nearer than this share of the map's longer side would collide.
_LABEL_GAP = {"x": 0.14, "y": 0.05}


def draw_graticule(axes: Axes, view: View) -> None:
    """Draw and label the meridians and parallels that cross the view."""
    (_draw_globe if view.is_global else _draw_region)(axes, view)


def _draw_globe(axes: Axes, view: View) -> None:
    forward = view.projection.forward
    middle = view.projection.lon
    north = np.linspace(-90, 90, _SAMPLES)
    east = middle + np.linspace(-180, 180, _SAMPLES)
    meridians = middle + np.arange(-120, 121, 60)
    parallels = np.arange(-60.0, 61, 30)
    _draw_lines(axes, [_line(view, lon, north) for lon in meridians])
    _draw_lines(axes, [_line(view, east, lat) for lat in parallels])
    outline = np.vstack([_line(view, middle - 180, north), _line(view, middle + 180, north[::-1])])
    axes.fill(*outline.T, fill=False, edgecolor="0.15", linewidth=0.7, clip_on=False, zorder=4)
    axes.set_frame_on(False)
    axes.set_yticks([])
    axes.set_xticks(forward(meridians, -90)[0], [_degrees(wrap(lon), "EW") for lon in meridians])
    axes.tick_params(length=0, labelsize=LABEL_POINTS)
    for lat in parallels:
        x, y = forward(middle - 180, lat)
        axes.annotate(
            _degrees(lat, "NS"),
            (float(x), float(y)),
            xytext=(-3 - abs(lat) / 12, 0),  # the outline leans over the labels towards the poles
            textcoords="offset points",
            ha="right",
            va="center",
            fontsize=LABEL_POINTS,
            annotation_clip=False,
        )


def _draw_region(axes: Axes, view: View) -> None:
    middle = view.projection.lon
    left, right, bottom, top = view.extent
    lon, lat = view.pixels
    lon = middle + wrap(lon - middle)
    west = np.nanmin(lon)
    east = np.nanmax(lon)
    south = np.nanmin(lat)
    north = np.nanmax(lat)
    polar = east - west > 350
    meridians = np.arange(-180.0, 180, 30) if polar else _round_values(west, east, 5 + (view.aspect > 1.5))
    parallels = _round_values(south, north, 5)
    parallels = parallels[np.abs(parallels) < 90]
    # The lines run past the outermost pixels, so that they cross the frame.
    along = np.linspace(1.1 * south - 0.1 * north, 1.1 * north - 0.1 * south, _SAMPLES).clip(-90, 90)
    across = np.linspace(1.1 * west - 0.1 * east, 1.1 * east - 0.1 * west, _SAMPLES)
    across = across.clip(middle - 180, middle + 180)
    meridian_lines = [_line(view, value, along) for value in meridians]
    parallel_lines = [_line(view, across, value) for value in parallels]
    _draw_lines(axes, meridian_lines + parallel_lines)

    side = max(right - left, top - bottom)
    names = [_degrees(wrap(value), "EW") for value in meridians]
    axes.set_xticks(*_ticks(meridian_lines, names, bottom, (left, right), side * _LABEL_GAP["x"]))
    if polar:  # parallels are rings that may never reach the frame; meridians label both edges
        lines = meridian_lines
        _label_rings(axes, view, parallels)
    else:
        lines = parallel_lines
        names = [_degrees(value, "NS") for value in parallels]
    flipped = [line[:, ::-1] for line in lines]
    axes.set_yticks(*_ticks(flipped, names, left, (bottom, top), side * _LABEL_GAP["y"]))
    axes.tick_params(length=2, width=0.6, labelsize=LABEL_POINTS)
    axes.spines[:].set(linewidth=0.7, edgecolor="0.15", zorder=4)


def _label_rings(axes: Axes, view: View, parallels: np.ndarray) -> None:
    for lat in parallels:
        x, y = view.projection.forward(view.projection.lon + 15, lat)
        if view.extent[2] < y * 1.08 < view.extent[3]:
            halo = [withStroke(linewidth=1.8, foreground="white")]
            place = (float(x), float(y))
            axes.annotate(_degrees(lat, "NS"), place, ha="center", va="center", size=6.5, path_effects=halo)


def _line(view: View, lon: float | np.ndarray, lat: float | np.ndarray) -> np.ndarray:
    return np.column_stack(view.projection.forward(lon, lat))


def _draw_lines(axes: Axes, lines: list[np.ndarray]) -> None:
    axes.add_collection(LineCollection(lines, colors="0.25", linewidths=0.3, alpha=0.45, zorder=3), False)


def _round_values(low: float, high: float, most: int) -> np.ndarray:
    """At most about ``most`` round numbers of degrees between two limits."""
    if high - low < most / 2:
        values = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        step = next((step for step in _WHOLE_STEPS if step * most >= high - low), _WHOLE_STEPS[-1])
        values = step * np.arange(np.ceil(low / step), high / step)
    return values[(values >= low) & (values <= high)]


def _ticks(
    lines: list[np.ndarray], names: list[str], level: float, span: tuple[float, float], gap: float
) -> tuple[list[float], list[str]]:
    """Where lines ``(samples, 2)`` cross the height ``level`` within ``span``, at least ``gap`` apart."""
    ticks: dict[float, str] = {}
    for line, name in zip(lines, names, strict=True):
        x = line[:, 0]
        y = line[:, 1] - level
        for i in np.flatnonzero(y[:-1] * y[1:] < 0):
            place = float(x[i] + (x[i + 1] - x[i]) * y[i] / (y[i] - y[i + 1]))
            if span[0] <= place <= span[1] and all(abs(place - other) >= gap for other in ticks):
                ticks[place] = name
    return list(ticks), list(ticks.values())


def _degrees(value: float | np.ndarray, letters: str) -> str:
    value = round(float(value), 8)
    letter = "" if abs(value) in (0, 180) else letters[value < 0]
    return f"{abs(value):.10g}°{letter}"
