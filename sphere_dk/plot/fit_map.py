"""The figure of a fit: data, fitted field and standard error."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sphere_dk.plot.colours import Scale
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.projections import Pair
from sphere_dk.plot.raster import grid_cells, sampled
from sphere_dk.plot.text import titled_figure, units_label
from sphere_dk.plot.view import View

_DPI = 220
# Maps wider than this are stacked; others stand side by side.
_STACK_ASPECT = 1.5
# A fit has no more detail than its data: predict about this many pixels a value, skipping at most so many.
_PIXELS_PER_VALUE = 4
_MAX_STRIDE = 4
_BAR_INCHES = 0.12


def fit_map(
    lon: np.ndarray,
    lat: np.ndarray,
    values: np.ndarray,
    predict: Callable[[np.ndarray, np.ndarray], Pair] | Pair,
    *,
    title: str = "",
    units: str = "",
    fill: bool = False,
    family: str = "gaussian",
    coastlines: bool = True,
) -> Figure:
    """Three equal-area maps: the data, the fit on the same colour scale, and its standard error.

    Args:
        lon: Degrees east: ``(n,)`` for scattered values, or the axis ``(columns,)`` of a grid.
        lat: Degrees north: ``(n,)``, or the axis ``(rows,)``.
        values: ``(n,)`` or ``(rows, columns)``, with NaN for missing.
        predict: Takes longitudes and latitudes ``(m,)``; returns the mean and standard error there.
            For a grid it may be those two themselves, one value for each cell.
        title: Plain text above the maps.
        units: Plain text beside the colour bars.
        fill: Show the fit on a grid's missing cells too.
        family: The model's, which chooses the colour scale. Give ``values`` for unit exposure.
        coastlines: False if this is not the Earth.

    Returns:
        A figure that pyplot does not know of; write it with ``savefig``.
    """
    lon, lat, values = (np.asarray(part, dtype=float) for part in (lon, lat, values))
    if family != "gaussian":  # the families load torch
        from sphere_dk.inference.families import family_named

        family_named(family)
    values = values % 360 if family == "angle" else values
    gridded = values.shape == (lat.size, lon.size)
    if not gridded and not values.shape == lon.shape == lat.shape:
        raise ValueError(
            f"values has shape {values.shape}, lon {lon.shape} and lat {lat.shape}; "
            "give all three the same shape, or values the shape (lat.size, lon.size)."
        )
    site_lon, site_lat = np.meshgrid(lon, lat) if gridded else (lon, lat)
    gridded = gridded and min(values.shape) > 1  # a single row has no cell height
    known = np.isfinite(values)
    framed = known | (fill and gridded)
    view = View.around(site_lon[framed], site_lat[framed])

    shown = covered = np.isfinite(view.pixels[0])
    if gridded:
        cells = grid_cells(view, lon, lat)
        covered = cells >= 0
        data = np.where(covered, values.ravel()[cells], np.nan)
        shown = covered if fill else np.isfinite(data)
    mean, std = np.full((2, *shown.shape), np.nan)
    if callable(predict):
        stride = int(np.clip(np.sqrt(shown.sum() / (_PIXELS_PER_VALUE * known.sum())), 1, _MAX_STRIDE))
        mean, std = sampled(view, shown, predict, stride, cyclic=family == "angle")
    elif gridded:
        mean[shown], std[shown] = (np.ravel(part)[cells[shown]] for part in predict)
    else:
        raise ValueError("For scattered values, predict must be a function of longitude and latitude.")

    figure, axes, bars, stacked = _layout(view.aspect, title)
    names = ("(a) Data", "(b) Fit", "(c) Standard error")
    panels = [
        Panel(place, view, name, coastlines=coastlines) for place, name in zip(axes, names, strict=True)
    ]
    scale = Scale.for_family(family, values, mean)
    error_scale = Scale.for_errors(std)
    if gridded:
        panels[0].missing(covered)
        panels[0].image(data, scale)
    else:
        panels[0].sites(site_lon[known], site_lat[known], values[known], scale)
    for panel, field, colours in ((panels[1], mean, scale), (panels[2], std, error_scale)):
        panel.missing(covered)
        panel.image(field, colours)
    label = units_label(units)
    scale.draw_bar(bars[0], label, horizontal=not stacked)
    error_scale.draw_bar(bars[1], label, horizontal=not stacked)
    return figure


def _layout(aspect: float, title: str) -> tuple[Figure, list[Axes], list[Axes], bool]:
    """The figure, three axes for maps, two for bars, and whether the maps are stacked. In inches."""
    stacked = aspect > _STACK_ASPECT
    if stacked:
        width = 5.0
        height = 5.0 / aspect
        gap = 0.48
        maps = [(0.65, 0.3 + row * (height + gap), width, height) for row in (2, 1, 0)]
        bars = [
            (width + 0.85, maps[1][1] + 0.3 * height, _BAR_INCHES, 1.4 * height + gap),
            (width + 0.85, maps[2][1] + 0.05 * height, _BAR_INCHES, 0.9 * height),
        ]
        across = width + 1.75
    else:
        height = min(2.8 / aspect, 4.2)
        width = height * aspect
        gap = 0.65
        maps = [(gap + column * (width + gap), 0.95, width, height) for column in range(3)]
        bars = [
            (gap + 0.3 * width, 0.5, 1.4 * width + gap, _BAR_INCHES),
            (maps[2][0], 0.5, width, _BAR_INCHES),
        ]
        across = 3 * (width + gap) + 0.3
    figure = titled_figure(title, across, maps[0][1] + height + 0.38, maps + bars, _DPI)
    return figure, figure.axes[:3], figure.axes[3:], stacked
