"""A field that changes: its data, fit and standard error at a few times, or as an animation."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sphere_dk.plot.colours import Scale
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.raster import pixel_cells
from sphere_dk.plot.text import plain_text, titled_figure, units_label
from sphere_dk.plot.view import View

_DPI = 170
_ANIMATION_DPI = 90
_FRAME_MILLISECONDS = 250
# Values of each frame from which the colour scales are set.
_SAMPLE = 20_000
_NAMES = ("Data", "Fit", "Standard error")


@dataclass(frozen=True, eq=False)
class Frame:
    """One map of a stack.

    Attributes:
        label: Plain text, such as its date.
        lon: Degrees east: a grid's axis ``(columns,)``, or ``(rows, columns)`` if it is curvilinear.
        lat: Degrees north, ``(rows,)`` or ``(rows, columns)``.
        mean: ``(rows, columns)`` with NaN for missing, and so is ``std``.
        data: The values on that grid, or the longitudes, latitudes and values of scattered ones.
    """

    label: str
    lon: np.ndarray
    lat: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    data: np.ndarray | tuple[np.ndarray, np.ndarray, np.ndarray]


def stack_map(
    frames: Sequence[Frame],
    *,
    title: str = "",
    units: str = "",
    family: str = "gaussian",
    coastlines: bool = True,
) -> Figure:
    """A row of maps for each frame, on common colour scales. The frames share a grid."""
    sheet = _Sheet(frames, len(frames), title, units, family, _DPI, coastlines)
    for row, frame in enumerate(frames):
        sheet.draw(row, frame)
    return sheet.figure


def animate_maps(
    path: str | os.PathLike[str],
    frame: Callable[[int], Frame],
    steps: Sequence[int],
    *,
    title: str = "",
    units: str = "",
    family: str = "gaussian",
    coastlines: bool = True,
) -> None:
    """Write a GIF of the ``frame`` of each step, on common colour scales. Each is asked for twice, not kept."""
    sheet = _Sheet(map(frame, steps), 1, title, units, family, _ANIMATION_DPI, coastlines)
    canvas = FigureCanvasAgg(sheet.figure)
    canvas.draw()

    def pictures() -> Iterator[Image.Image]:
        palette = None
        for step in steps:
            sheet.draw(0, frame(step))
            canvas.draw()
            picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            # One palette, which the colour bars fill, keeps the colours from flickering.
            palette = palette or picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
            yield picture.quantize(palette=palette, dither=Image.Dither.NONE)

    rest = pictures()
    next(rest).save(path, "GIF", save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)


class _Sheet:
    """Rows of three panels, with a view and scales that suit all the frames. Lengths are in inches."""

    def __init__(
        self,
        frames: Iterable[Frame],
        rows: int,
        title: str,
        units: str,
        family: str,
        dpi: int,
        coastlines: bool,
    ) -> None:
        samples = []
        ever = np.array(False)
        for frame in frames:
            values = frame.data[2] if isinstance(frame.data, tuple) else frame.data
            samples.append([_sample(part) for part in (values, frame.mean, frame.std)])
            ever = ever | np.isfinite(frame.mean)
        values, mean, std = map(np.concatenate, zip(*samples, strict=True))
        self.scale = Scale.for_family(family, values if values.size > 1 else mean, mean)
        self.errors = Scale.for_errors(std)
        lon, lat = np.meshgrid(frame.lon, frame.lat) if frame.lon.ndim == 1 else (frame.lon, frame.lat)
        framed = ever if ever.any() else np.isfinite(lon + lat)
        view = View.around(lon[framed], lat[framed])
        self.cells = pixel_cells(view, frame.lon, frame.lat)

        height = min(3.3 / view.aspect, 2.8)
        width = height * view.aspect
        gap = 0.6
        lefts = [gap + column * (width + gap) for column in range(3)]
        bottoms = [0.95 + row * (height + gap) for row in reversed(range(rows))]
        boxes = [(left, bottom, width, height) for bottom in bottoms for left in lefts]
        boxes += [(gap + 0.3 * width, 0.5, 1.4 * width + gap, 0.12), (lefts[2], 0.5, width, 0.12)]
        self.figure = titled_figure(title, 3 * (width + gap) + 0.3, 0.75 + rows * (height + gap), boxes, dpi)
        axes = self.figure.axes
        self.panels = [Panel(place, view, coastlines=coastlines) for place in axes[:-2]]
        for scale, bar in zip((self.scale, self.errors), axes[-2:], strict=True):
            scale.draw_bar(bar, units_label(units), horizontal=True)
        self.fixed = {artist for place in axes for artist in place.get_children()}

    def draw(self, row: int, frame: Frame) -> None:
        """Put a frame in a row, in place of any before it."""
        panels = self.panels[3 * row : 3 * row + 3]
        parts = (frame.data, frame.mean, frame.std)
        for panel, name, part, scale in zip(
            panels, _NAMES, parts, (self.scale, self.scale, self.errors), strict=True
        ):
            for artist in set(panel.axes.get_children()) - self.fixed:
                artist.remove()
            heading = f"{name}, {frame.label}" if frame.label and name != _NAMES[2] else name
            panel.axes.set_title(heading, loc="left", pad=4, **plain_text(9.5))
            if not isinstance(part, tuple):
                panel.missing(self.cells >= 0)
                panel.image(np.where(self.cells >= 0, part.ravel()[self.cells], np.nan), scale)
            elif (known := np.isfinite(part[2])).any():
                panel.sites(part[0][known], part[1][known], part[2][known], scale)


def _sample(values: np.ndarray) -> np.ndarray:
    known = values[np.isfinite(values)]
    return known[:: max(known.size // _SAMPLE, 1)].copy()
