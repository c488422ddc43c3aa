"""Colour scales chosen from the values, and their bars."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from sphere_dk.plot.text import LABEL_POINTS, plain_text

# A few wild values must not wash out the rest.
_PERCENTILES = (0.5, 99.5)
# Anomalies reach at least this share as far on one side of zero as on the other. Sea temperatures
# from -2 to 30 °C straddle zero too, but zero is not their middle.
_BALANCE = 1 / 3
# Errors that span more than this factor are shown on a logarithmic scale.
_LOG_RATIO = 10.0
# A range below this share of the values is rounding error.
_FLAT = 1e-12
# Dark at north, so that no direction looks like a blank or missing cell there.
_CYCLIC = "twilight_shifted"


@dataclass(frozen=True)
class Scale:
    """A colour map, its limits, and the ends of the bar that values run past."""

    cmap: str
    norm: Normalize
    extend: str

    @classmethod
    def for_values(cls, values: np.ndarray, *others: np.ndarray) -> Self:
        """A scale set by ``values`` and shared with ``others``; diverging if they look like anomalies."""
        low, high = _limits(values)
        cmap = "viridis"
        if low < 0 < high and min(-low, high) >= _BALANCE * max(-low, high):
            cmap = "RdBu_r"
            high = max(-low, high)
            low = -high
        return cls(cmap, Normalize(low, high), _extend(low, high, values, *others))

    @classmethod
    def for_family(cls, family: str, values: np.ndarray, mean: np.ndarray) -> Self:
        """As :meth:`for_values`, within a family's range: cyclic for angles, and by square roots for skewed amounts."""
        if family == "gaussian":
            return cls.for_values(values, mean)
        if family == "angle":
            return cls(_CYCLIC, Normalize(0, 360), "neither")
        low, high = _limits(values)
        shares = family in ("binomial", "fraction")
        high = min(high, 1) if shares else high
        skewed = not shares and (values < low + (high - low) / 5).sum() > (values >= low).sum() / 2
        norm = PowerNorm(0.5, low, high) if skewed else Normalize(low, high)
        return cls("viridis", norm, _extend(low, high, values, mean))

    @classmethod
    def for_effects(cls, values: np.ndarray) -> Self:
        """A scale for values tested against zero: centred on it, unless they all lie far to one side."""
        low, high = _limits(values)
        reach = max(-low, high)
        if low > _BALANCE * reach or high < -_BALANCE * reach:
            return cls.for_values(values)
        return cls("RdBu_r", Normalize(-reach, reach), _extend(-reach, reach, values))

    @classmethod
    def for_errors(cls, errors: np.ndarray) -> Self:
        """A scale for standard errors, which grow by orders of magnitude away from the data."""
        low, high = _limits(errors)
        low = max(low, 0.0)
        norm = LogNorm(low, high) if 0 < _LOG_RATIO * low < high else Normalize(low, high)
        return cls("magma_r", norm, _extend(low, high, errors))

    @classmethod
    def for_sizes(cls, sizes: np.ndarray) -> Self:
        """A scale from zero, pale enough to draw on in black."""
        high = _limits(sizes)[1]
        return cls("YlOrRd", Normalize(0, high), _extend(0, high, sizes))

    def draw_bar(self, axes: Axes, label: str, *, horizontal: bool) -> None:
        """Fill ``axes`` with the colour bar. The label is plain text."""
        bar = Colorbar(
            axes,
            ScalarMappable(self.norm, self.cmap),
            orientation="horizontal" if horizontal else "vertical",
            extend=self.extend,  # type: ignore[arg-type]
        )
        bar.set_label(label, **plain_text(LABEL_POINTS + 1))
        axis = axes.xaxis if horizontal else axes.yaxis
        if isinstance(self.norm, LogNorm):
            low, high = self.norm.inverse(np.array([0.0, 1.0]))
            axis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
        elif self.cmap == _CYCLIC:
            axis.set_ticks(range(0, 361, 90))
        elif isinstance(self.norm, PowerNorm):
            axis.set_ticks([float(f"{tick:.1g}") for tick in self.norm.inverse(np.linspace(0, 0.8, 5))])
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        else:
            axes.locator_params(nbins=5 if horizontal else 7)
        axis.get_offset_text().set_fontsize(LABEL_POINTS)
        axes.tick_params(labelsize=LABEL_POINTS, width=0.6, length=2.5)
        axes.spines[:].set_linewidth(0.6)


def _limits(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return 0.0, 1.0
    # Where nearly all values are equal, as with rain, the rare others are the signal.
    for low, high in (np.percentile(finite, _PERCENTILES), (finite.min(), finite.max())):
        if high - low > _FLAT * max(abs(low), abs(high)):
            return float(low), float(high)
    return (float(low - abs(low) / 10), float(low + abs(low) / 10)) if low else (0.0, 1.0)


def _extend(low: float, high: float, *fields: np.ndarray) -> str:
    below = any((field < low).any() for field in fields)
    above = any((field > high).any() for field in fields)
    return ("neither", "min", "max", "both")[below + 2 * above]
