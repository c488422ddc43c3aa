"""Maps of what is asked of a fit: a probability, the gradient and draws.

``lon`` and ``lat`` are degrees: a grid's axes, or each cell's or site's own. Every field has the grid's shape
``(rows, columns)``, or ``(n,)`` for sites, with NaN for missing. It gets a panel under its key, as plain text.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from sphere_dk.plot.colours import Scale
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.projections import Pair
from sphere_dk.plot.raster import pixel_cells
from sphere_dk.plot.text import titled_figure, units_label
from sphere_dk.plot.view import View

_DPI = 200
# Arrows on a map that they fill, and their length as a share of the space between them.
_ARROWS = 450
_ARROW_LENGTH = 0.7
# Degrees: the step that finds a direction on the map, and the latitude beyond which east is undefined.
_STEP = 1e-5
_POLAR = 89.99


def probability_map(
    lon: np.ndarray,
    lat: np.ndarray,
    fields: Mapping[str, np.ndarray],
    *,
    title: str = "",
    coastlines: bool = True,
) -> Figure:
    """Probabilities, on a scale from 0 to 1."""
    scale = Scale("RdYlBu_r", Normalize(0, 1), "neither")
    return _maps(lon, lat, fields, scale, title, "probability", coastlines)[0]


def samples_map(
    lon: np.ndarray,
    lat: np.ndarray,
    fields: Mapping[str, np.ndarray],
    *,
    title: str = "",
    units: str = "",
    family: str = "gaussian",
    coastlines: bool = True,
) -> Figure:
    """Draws of a field, on one colour scale."""
    values = np.stack(list(fields.values()))
    return _maps(
        lon, lat, fields, Scale.for_family(family, values, values), title, units_label(units), coastlines
    )[0]


def gradient_map(
    lon: np.ndarray,
    lat: np.ndarray,
    fields: Mapping[str, Pair],
    *,
    title: str = "",
    units: str = "",
    coastlines: bool = True,
) -> Figure:
    """The size of gradients given by their east and north parts, in ``units`` per km, with arrows uphill."""
    sizes = {name: np.hypot(*parts) for name, parts in fields.items()}
    scale = Scale.for_sizes(np.stack(list(sizes.values())))
    label = f"{units_label(units)} per km; arrows point uphill".strip()
    figure, panels, places = _maps(lon, lat, sizes, scale, title, label, coastlines)
    for panel, parts, size in zip(panels, fields.values(), sizes.values(), strict=True):
        # Where the slope is lost in the colour scale, its direction says nothing.
        steep = size > 0.02 * (scale.norm.vmax or 0)
        _draw_arrows(panel, *(part[steep] for part in (*places, *parts)))
    return figure


def _maps(
    lon: np.ndarray,
    lat: np.ndarray,
    fields: Mapping[str, np.ndarray],
    scale: Scale,
    title: str,
    label: str,
    coastlines: bool,
) -> tuple[Figure, list[Panel], Pair]:
    """The figure, its panels, and the longitude and latitude of every value."""
    known = np.isfinite(list(fields.values())).any(0)
    every_lon, every_lat = np.meshgrid(lon, lat) if known.ndim > lon.ndim else (lon, lat)
    view = View.around(every_lon[known], every_lat[known])
    figure = _sheet(view.aspect, len(fields), title)
    *axes, bar = figure.axes
    panels = [
        Panel(place, view, name, coastlines=coastlines) for place, name in zip(axes, fields, strict=True)
    ]
    cells = pixel_cells(view, lon, lat) if known.ndim == 2 else None
    for panel, values in zip(panels, fields.values(), strict=True):
        if cells is not None:
            panel.missing(cells >= 0)
            panel.image(np.where(cells >= 0, values.ravel()[cells], np.nan), scale)
        elif (own := np.isfinite(values)).any():
            panel.sites(lon[own], lat[own], values[own], scale)
    scale.draw_bar(bar, label, horizontal=True)
    return figure, panels, (every_lon, every_lat)


def _sheet(aspect: float, count: int, title: str) -> Figure:
    """A figure with axes for so many maps, two abreast, and then for a bar below them. Lengths are in inches."""
    columns = min(count, 2)
    rows = -(-count // columns)
    height = min(6.4 / aspect, 5.0) if count == 1 else min(4.2 / aspect, 3.2)
    width = height * aspect
    gap = 0.6
    across = max(columns * (width + gap) + gap, 4.0)
    left = (across - columns * (width + gap) + gap) / 2
    places = (divmod(at, columns) for at in range(count))
    boxes = [
        (left + column * (width + gap), 0.95 + (rows - 1 - row) * (height + gap), width, height)
        for row, column in places
    ]
    boxes.append((0.2 * across, 0.5, 0.6 * across, 0.12))
    return titled_figure(title, across, 0.75 + rows * (height + gap), boxes, _DPI)


def _draw_arrows(panel: Panel, lon: np.ndarray, lat: np.ndarray, east: np.ndarray, north: np.ndarray) -> None:
    """Arrows of one length, at the place nearest to the middle of each square of a lattice."""
    left, right, bottom, top = panel.view.extent
    side = np.sqrt((right - left) * (top - bottom) / _ARROWS)
    forward = panel.view.projection.forward
    plane = np.column_stack(forward(lon, lat)) / side
    order = np.argsort(np.hypot(*(plane - plane.round()).T))
    chosen = order[np.unique(plane.round()[order] @ [1, 1j], return_index=True)[1]]
    lon, lat, east, north = (part[chosen] for part in (lon, lat.clip(-_POLAR, _POLAR), east, north))
    step = _STEP * np.array([east / np.cos(np.radians(lat)), north]) / np.hypot(east, north)
    behind, here, ahead = (np.array(forward(lon + way * step[0], lat + way * step[1])) for way in (-1, 0, 1))
    # One of the two steps may cross the map's seam.
    arrows = np.where(np.hypot(*(ahead - here)) < np.hypot(*(here - behind)), ahead - here, here - behind)
    panel.axes.quiver(
        *here,
        *(arrows / np.hypot(*arrows)),
        angles="xy",
        scale_units="xy",
        scale=1 / (_ARROW_LENGTH * side),
        units="xy",
        width=0.06 * side,
        headwidth=4,
        pivot="middle",
        color="0.1",
        zorder=3,
    )
