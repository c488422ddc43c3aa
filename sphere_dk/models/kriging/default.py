"""The kernels that kriging chooses among when it is given none."""

import math
from collections.abc import Sequence

from sphere_dk.gp.chart import Chart
from sphere_dk.gp.rows import Rows
from sphere_dk.kernels.base import Kernel, Sum
from sphere_dk.kernels.library import Matern, Periodic, extent

# Each term's ν, and where its priors are centred: the range between the spacing of the places (0) and their extent (1),
# and the range in time between a step (0) and the record's extent (1), or None if it lasts.
# In space: fine, middle, rough and broad. The rough term lets the variogram rise in a straight line.
_IN_SPACE = ((1.5, 0.15, None), (1.5, 0.5, None), (0.5, 0.7, None), (1.5, 1.0, None))
# In time: a place's own level, a broad level, a place's slow drift, local weather and broad weather.
_IN_TIME = ((0.5, 0.4, None), (1.5, 1.0, None), (0.5, 0.15, 0.7), (0.5, 0.6, 0.2), (1.5, 0.8, 0.4))
_CYCLE = (1.5, 1.0, None)


def several(
    rows: Rows,
    chart: Chart,
    axes: Sequence[str],
    periods: Sequence[float],
    smoothness: float | None,
    smooth: float = 1.5,
) -> Kernel:
    """Prepared terms on space and these axes: all of any ``smoothness``, or else rough or ``smooth``."""
    columns = rows[:2000].columns
    reach = extent(columns["space"])

    def term(nu: float, across: float, along: float | None) -> Kernel:
        on = ["space", *(name for name in axes if name != "time" or along is not None)]
        kernel = Matern(on, smoothness or (smooth if nu > 1 else nu), anisotropy=True, advection="time" in on)
        kernel.prepare(columns, 1.0)
        kernel.log_scale[0].centre.fill_(_between(chart.spacing, reach, across))
        kernel.log_scale[0].spread.fill_(0.8)  # so that the terms keep to their own scales
        kernel.log_deviation.centre.fill_(0.7 * (across - 1))
        if "time" in on and along is not None:
            kernel.log_scale[1].centre.fill_(_between(chart.step("time"), 3 * extent(columns["time"]), along))
        return kernel

    terms = [term(*start) for start in (_IN_TIME if "time" in chart.knots else _IN_SPACE)]
    for period in periods if "time" in axes else ():
        (cycle := Periodic("time", period)).prepare(columns, None)
        terms.append(term(*_CYCLE) * cycle)
    return Sum(*terms)


def single(rows: Rows, axes: Sequence[str], smoothness: float | None) -> Kernel:
    """One prepared Matérn."""
    kernel = Matern(["space", *axes], smoothness, anisotropy=True, advection="time" in axes)
    kernel.prepare(rows[:2000].columns, 1.0)
    return kernel


def _between(step: float, size: float, place: float) -> float:
    return math.log(step) + place * math.log(max(size / step, 4))
