"""One map on matplotlib axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from sphere_dk.plot.coastlines import draw_coastlines
from sphere_dk.plot.colours import Scale
from sphere_dk.plot.graticule import draw_graticule
from sphere_dk.plot.raster import nearest_sites
from sphere_dk.plot.text import plain_text
from sphere_dk.plot.view import View

MISSING_GREY = "0.8"
# Beyond this many sites, markers are smaller than pixels and slow to draw.
_MAX_MARKERS = 60_000
# A marker's diameter as a share of the map's size: still visible, and never a blot.
_MARKER_SHARE = (0.004, 0.028)


class Panel:
    """Axes that show a view, with a labelled graticule and, unless it is not the Earth, ``coastlines``.

    The axes' data coordinates are the view's plane, so any matplotlib call can draw on the map:
    ``panel.axes.plot(*view.projection.forward(lon, lat))`` for lines, or
    ``panel.axes.contourf(*view.plane, values)`` for values at ``view.pixels``.
    """

    def __init__(self, axes: Axes, view: View, title: str = "", *, coastlines: bool = True) -> None:
        self.axes = axes
        self.view = view
        draw_graticule(axes, view)
        if coastlines:
            draw_coastlines(axes, view)
        axes.set(xlim=view.extent[:2], ylim=view.extent[2:], aspect="equal")
        axes.set_title(title, loc="left", pad=4, **plain_text(9.5))

    def image(self, values: np.ndarray, scale: Scale) -> None:
        """Colour the view's pixels by ``values`` ``(rows, columns)``; NaN is left blank."""
        self._show(values, cmap=scale.cmap, norm=scale.norm, zorder=2)

    def missing(self, where: np.ndarray) -> None:
        """Grey the pixels where the boolean ``(rows, columns)`` is true, under anything coloured."""
        self._show(np.where(where, 0.0, np.nan), cmap=ListedColormap([MISSING_GREY]), zorder=1)

    def sites(self, lon: np.ndarray, lat: np.ndarray, values: np.ndarray, scale: Scale) -> None:
        """Draw scattered values ``(n,)`` as dots, sized so that evenly spread ones about touch."""
        left, right, bottom, top = self.view.extent
        diameter = np.clip(1.2 / np.sqrt(lon.size), *_MARKER_SHARE) * np.sqrt((right - left) * (top - bottom))
        if lon.size > _MAX_MARKERS:
            index = nearest_sites(self.view, lon, lat, diameter * 0.75)
            self.image(np.where(index >= 0, values[index], np.nan), scale)
            return
        points = diameter / (right - left) * self.axes.bbox.width * 72 / self.axes.figure.dpi
        self.axes.scatter(
            *self.view.projection.forward(lon, lat),
            c=values,
            s=points**2,
            cmap=scale.cmap,
            norm=scale.norm,
            edgecolors="0.2",
            linewidths=0.25 if points > 3 else 0,  # an edge keeps pale dots visible, but hides small ones
            rasterized=True,
            zorder=2,
        )

    def _show(self, values: np.ndarray, **style: object) -> None:
        self.axes.imshow(values, origin="lower", extent=self.view.extent, interpolation="nearest", **style)  # type: ignore[arg-type]
