"""The figure of a mesh: its triangles over the shaded domain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.points import to_lonlat, to_xyz
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.projections import Pair, wrap
from sphere_dk.plot.text import LABEL_POINTS, plain_text
from sphere_dk.plot.view import View

_DPI = 220
_INCHES = 7.0
_SHADE = "#cfe4f3"
_INK = "#1d3f5e"
# Arcs are drawn in steps of about this many radians, but in no more than so many steps.
_STEP = 0.005
_MOST_STEPS = 128
# Degrees from a world map's middle to its edge, less enough that rounding cannot wrap a point round.
_EDGE = 180 - 1e-9
# Line widths in points, from the finest mesh to the coarsest.
_WIDTHS = (0.12, 0.7)


def mesh_map(mesh: Mesh, title: str = "") -> Figure:
    """A map of a mesh's triangles, shaded where a point is in its domain.

    The triangles of a mesh that was cut to a domain reach past the shading, and copies coincide.

    Returns:
        A figure that pyplot does not know of; write it with ``savefig``.
    """
    figure = Figure(figsize=(_INCHES, _INCHES), dpi=_DPI, layout="constrained")
    axes = figure.add_subplot()
    edges = mesh.vertices[mesh.edge_table[0]].numpy()
    filled = (mesh.corners if mesh.tiles is None else mesh.tiles).numpy()
    if mesh.planar:
        axes.add_collection(PolyCollection(list(filled[..., :2]), color=_SHADE, linewidths=0.2))
        axes.set_aspect("equal")
        axes.set_title(title, loc="left", pad=4, **plain_text(9.5))
        axes.tick_params(labelsize=LABEL_POINTS)
        axes.autoscale_view()
        lines = edges
        aspect = np.ptp(filled[..., 0]) / np.ptp(filled[..., 1])
    else:
        outlines = _arcs(np.stack([filled, np.roll(filled, 1, 1)], 2).reshape(-1, 2, 3), steps=4)
        view = View.around(*outlines)
        Panel(axes, view, title, coastlines=False)  # a mesh shows its own
        _shade(axes, view, mesh)
        lines = _projected(edges, view)
        aspect = view.aspect
    width = np.clip(25 / len(mesh) ** 0.5, *_WIDTHS)
    axes.add_collection(LineCollection(list(lines), colors=_INK, linewidths=width, zorder=3), autolim=False)
    figure.set_figheight(np.clip(_INCHES / aspect + 0.3, 2, _INCHES))
    return figure


def _shade(axes: Axes, view: View, mesh: Mesh) -> None:
    lon, lat = view.pixels
    inside = np.isfinite(lat)
    x = to_xyz(lon=lon[inside] + 360, lat=lat[inside])  # a turn further, small degrees are not radians
    inside[inside.copy()] = mesh.locate(x).numpy() >= 0
    shade = np.where(inside, 0.0, np.nan)
    colours = ListedColormap([_SHADE])
    axes.imshow(shade, colours, origin="lower", extent=view.extent, interpolation="nearest")


def _arcs(ends: np.ndarray, steps: int) -> Pair:
    """Longitudes and latitudes ``(n, steps + 1)`` along the arcs between ends ``(n, 2, 3)``."""
    share = np.linspace(0, 1, steps + 1)[:, None]
    lon, lat = to_lonlat((1 - share) * ends[:, :1] + share * ends[:, 1:])
    return lon.numpy(), lat.numpy()


def _projected(edges: np.ndarray, view: View) -> np.ndarray:
    """Edges as lines on the view's plane, broken where they cross a world map's seam or pass a pole."""
    longest = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1).max()
    lon, lat = _arcs(edges, int(np.clip(longest / _STEP, 2, _MOST_STEPS)))
    east = wrap(lon - view.projection.lon)
    lines = np.stack(view.projection.forward(view.projection.lon + east.clip(-_EDGE, _EDGE), lat), -1)
    if view.is_global:
        lines[:, 1:][np.abs(np.diff(east)) > 90] = np.nan
    return lines
