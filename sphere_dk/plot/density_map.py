"""A density on both hemispheres, in Lambert's equal-area projection."""

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from sphere_dk.plot.colours import Scale
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.projections import LambertAzimuthal
from sphere_dk.plot.raster import grid_cells
from sphere_dk.plot.text import plain_text
from sphere_dk.plot.view import View

# A density that peaks this many times above the uniform one is drawn on a logarithmic scale, from a tenth of it.
_PEAKED = 20
_UNIFORM = 1 / (4 * np.pi)


def density_map(lon: np.ndarray, lat: np.ndarray, values: np.ndarray, *, title: str = "") -> Figure:
    """Two discs for a density per steradian ``(lat, lon)`` on a global grid with these axes, in degrees."""
    peak = float(values.max())
    radius = 2**0.5
    if peak > _PEAKED * _UNIFORM:
        scale = Scale("magma_r", LogNorm(_UNIFORM / 10, peak), "min")
        values = values.clip(min=_UNIFORM / 20)
    else:
        scale = Scale("magma_r", Normalize(0, peak), "neither")
    figure = Figure(figsize=(9, 5.4), dpi=180, facecolor="white")
    figure.suptitle(title, **plain_text(11))
    for left, pole, name in (
        (0.06, 90.0, "(a) Northern hemisphere"),
        (0.55, -90.0, "(b) Southern hemisphere"),
    ):
        view = View(LambertAzimuthal(0.0, pole), (-radius, radius, -radius, radius))
        panel = Panel(figure.add_axes((left, 0.2, 0.41, 0.68)), view, name)
        inside = np.hypot(*view.plane) <= radius
        panel.image(np.where(inside, values.ravel()[grid_cells(view, lon, lat)], np.nan), scale)
    scale.draw_bar(figure.add_axes((0.3, 0.1, 0.4, 0.025)), "density per steradian", horizontal=True)
    return figure
