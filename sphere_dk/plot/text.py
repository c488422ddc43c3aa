"""How users' text is set in a figure."""

import re
import textwrap
from typing import Any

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
