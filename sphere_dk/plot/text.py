"""How users' text is set in a figure, and the figure under a title."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

LABEL_POINTS = 7.5
# matplotlib's own font lacks Chinese, Japanese and Korean; these come with Linux, macOS and Windows.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic")
_CELSIUS = re.compile(r"(deg(rees?)?[ _]?C(elsius)?|celsius)", re.IGNORECASE)


def units_label(units: str) -> str:
    """A file's units, short enough for a colour bar."""
    return "°C" if _CELSIUS.fullmatch(units) else textwrap.shorten(units, 50, placeholder="…")


def plain_text(points: float) -> dict[str, Any]:
    """Keywords for text that is never read as mathematics or TeX, in whichever font has its letters."""
    installed = set(fontManager.get_font_names())
    families = ["sans-serif", *(name for name in _FALLBACK_FONTS if name in installed)]
    return {"fontsize": points, "fontfamily": families, "parse_math": False, "usetex": False}


def titled_figure(title: str, across: float, up: float, boxes: Iterable[Sequence[float]], dpi: int) -> Figure:
    """A figure of this size with axes at ``boxes``, all in inches, and above that the room for its title."""
    lines = textwrap.wrap(title, round(10 * across), max_lines=3, placeholder="…")
    up += 0.22 * len(lines)
    figure = Figure(figsize=(across, up), dpi=dpi, facecolor="white")
    figure.set_layout_engine("none")  # whatever the user's matplotlibrc says
    figure.suptitle("\n".join(lines), y=1 - 0.1 / up, **plain_text(11))
    for x, y, width, height in boxes:
        figure.add_axes((x / across, y / up, width / across, height / up))
    return figure
