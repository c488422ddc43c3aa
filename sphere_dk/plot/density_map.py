"""A density in Lambert's equal-area projection: on both hemispheres, or over its region."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sphere_dk.plot.colours import Scale
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.projections import LambertAzimuthal
from sphere_dk.plot.raster import grid_cells
from sphere_dk.plot.text import LABEL_POINTS, plain_text
from sphere_dk.plot.view import View

# A density that peaks this many times above its mean is drawn on a logarithmic scale, from a tenth of the mean.
_PEAKED = 20
_OUTLINES = ("#00a0b0", "0.25")


def density_map(
    lon: np.ndarray,
    lat: np.ndarray,
    values: np.ndarray,
    *,
    title: str = "",
    regions: Mapping[float, float] | None = None,
    coastlines: bool = True,
) -> Figure:
    """A density per steradian ``(lat, lon)`` on a grid with these axes, in degrees: two discs if it is global.

    NaN is left blank. ``regions`` maps a share of the mass to the density at which to outline it.
    """
    peak = float(np.nanmax(values))
    weights = np.cos(np.radians(lat))[:, None] * np.isfinite(values)
    mean = float(np.nansum(values * weights) / weights.sum())
    if peak > _PEAKED * mean:
        scale = Scale("magma_r", LogNorm(mean / 10, peak), "min")
        values = values.clip(min=mean / 1e9)
    else:
        scale = Scale("magma_r", Normalize(0, peak), "neither")
    figure = Figure(figsize=(9, 5.4), dpi=180, facecolor="white")
    figure.suptitle(title, **plain_text(11))
    radius = 2**0.5
    whole = np.ptp(lon) > 270 and np.ptp(lat) > 135
    views = [(View.around(*np.meshgrid(lon, lat)), (0.08, 0.22, 0.84, 0.68), "")]
    if whole:
        views = [
            (
                View(LambertAzimuthal(0.0, pole), (-radius, radius, -radius, radius)),
                (left, 0.2, 0.41, 0.68),
                name,
            )
            for left, pole, name in (
                (0.06, 90.0, "(a) Northern hemisphere"),
                (0.55, -90.0, "(b) Southern hemisphere"),
            )
        ]
    outlines = list(zip(sorted((regions or {}).items()), cycle(_OUTLINES)))
    for view, box, name in views:
        panel = Panel(figure.add_axes(box), view, name, coastlines=coastlines)
        cells = grid_cells(view, lon, lat)
        shown = (cells >= 0) & ((np.hypot(*view.plane) <= radius) | (not whole))
        pixels = np.where(shown, values.ravel()[cells], np.nan)
        panel.image(pixels, scale)
        for (_, level), colour in outlines:
            if (pixels > level).any() and (pixels < level).any():
                panel.axes.contour(*view.plane, pixels, [level], colors=colour, linewidths=0.45, zorder=3)
    if outlines:
        keys = [
            Line2D([], [], color=colour, label=f"{share:.0%} of the mass") for (share, _), colour in outlines
        ]
        figure.legend(handles=keys, loc="lower right", frameon=False, fontsize=LABEL_POINTS + 1)
    scale.draw_bar(figure.add_axes((0.3, 0.1, 0.4, 0.025)), "density per steradian", horizontal=True)
    return figure
