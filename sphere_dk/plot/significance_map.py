"""Maps of estimated fields, hatched where they are significant."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from sphere_dk.plot.colours import Scale
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.raster import grid_cells, nearest_sites, site_spacing
from sphere_dk.plot.text import LABEL_POINTS, plain_text, titled_figure, units_label
from sphere_dk.plot.view import View

_DPI = 180
# In inches: the most that one map takes, and the room left of, right of, below and above it.
_WIDTH = 5.4
_HEIGHT = 3.8
_LEFT = 0.65
_RIGHT = 1.1
_BELOW = 0.3
_ABOVE = 0.3
# More maps than this go in two columns.
_ONE_COLUMN = 3
_HATCH = {"hatch.linewidth": 0.45, "hatch.color": "black"}


@dataclass(frozen=True, eq=False)
class Estimate:
    """One panel: ``values``, NaN where missing, hatched where ``significant`` is true.

    A panel without ``significant`` is coloured as an error or a width is. Text is plain.
    """

    values: np.ndarray
    significant: np.ndarray | None = None
    title: str = ""
    units: str = ""


def significance_map(
    lon: np.ndarray,
    lat: np.ndarray,
    panels: Sequence[Estimate],
    *,
    title: str = "",
    note: str = "",
    coastlines: bool = True,
) -> Figure:
    """An equal-area map of each estimate, with its own colour bar and its significant region hatched.

    Args:
        lon: Degrees east: ``(n,)`` for scattered cells, or the axis ``(columns,)`` of a grid.
        lat: Degrees north: ``(n,)``, or the axis ``(rows,)``.
        panels: Estimates whose arrays are ``(n,)`` or ``(rows, columns)``.
        title: Plain text above the maps.
        note: Plain text below them, to say what the hatching means.
        coastlines: False if this is not the Earth.

    Returns:
        A figure that pyplot does not know of; write it with ``savefig``.
    """
    lon, lat = (np.asarray(part, dtype=float) for part in (lon, lat))
    shapes = {np.shape(part) for one in panels for part in (one.values, one.significant) if part is not None}
    gridded = shapes == {(lat.size, lon.size)}
    if not gridded and not shapes == {lon.shape} == {lat.shape}:
        raise ValueError(
            f"The panels have shapes {sorted(shapes)}, lon {lon.shape} and lat {lat.shape}; "
            "give them all the same shape, or the panels the shape (lat.size, lon.size)."
        )
    site_lon, site_lat = (part.ravel() for part in (np.meshgrid(lon, lat) if gridded else (lon, lat)))
    fields = [np.asarray(one.values, dtype=float).ravel() for one in panels]
    known = np.isfinite(fields).any(0)
    view = View.around(site_lon[known], site_lat[known])
    if gridded and min(lon.size, lat.size) > 1:  # a single row has no cell height
        cells = grid_cells(view, lon, lat)
    else:
        cells = nearest_sites(view, site_lon, site_lat, site_spacing(view, site_lon, site_lat))

    figure = _layout(view.aspect, len(panels), title, note)
    for estimate, field, place, bar in zip(panels, fields, figure.axes[::2], figure.axes[1::2], strict=True):
        panel = Panel(place, view, estimate.title, coastlines=coastlines)
        pixels = np.where(cells >= 0, field[cells], np.nan)
        scale = Scale.for_errors(field) if estimate.significant is None else Scale.for_effects(field)
        panel.missing(cells >= 0)
        panel.image(pixels, scale)
        scale.draw_bar(bar, units_label(estimate.units), horizontal=False)
        if estimate.significant is not None:
            _hatch(panel, (np.asarray(estimate.significant).ravel() == 1)[cells] & np.isfinite(pixels))
    return figure


def _hatch(panel: Panel, where: np.ndarray) -> None:
    """Hatch and outline the pixels ``(rows, columns)``; the outline shows regions finer than the hatch."""
    if where.any():
        with rc_context(_HATCH):  # type: ignore[arg-type]
            plane = panel.view.plane
            height = where.astype(float)
            panel.axes.contourf(*plane, height, [0.5, 1.5], colors="none", hatches=["/////"], zorder=3)
            if not where.all():
                for colour, width in (("white", 1.4), ("black", 0.5)):  # the halo shows on dark colours
                    panel.axes.contour(*plane, height, [0.5], colors=colour, linewidths=width, zorder=3)


def _layout(aspect: float, count: int, title: str, note: str) -> Figure:
    """The figure with its texts, and axes for each map and then its bar."""
    width = min(_WIDTH, _HEIGHT * aspect)
    height = width / aspect
    columns = 1 if count <= _ONE_COLUMN else 2
    rows = -(-count // columns)
    wide = _LEFT + width + _RIGHT
    tall = _BELOW + height + _ABOVE
    across = columns * wide
    footing = textwrap.wrap(note, round(15 * across), max_lines=3, placeholder="…")
    foot = 0.08 + 0.15 * len(footing)
    boxes = []
    for row, column in (divmod(number, columns) for number in range(count)):
        x = column * wide + _LEFT
        y = foot + (rows - 1 - row) * tall + _BELOW
        boxes += [(x, y, width, height), (x + width + 0.2, y + 0.05 * height, 0.12, 0.9 * height)]
    figure = titled_figure(title, across, foot + rows * tall + 0.1, boxes, _DPI)
    style = plain_text(LABEL_POINTS + 0.5)
    figure.text(0.5, 0.08 / figure.get_figheight(), "\n".join(footing), ha="center", va="bottom", **style)
    return figure
