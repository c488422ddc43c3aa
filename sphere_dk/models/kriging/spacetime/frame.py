"""The units of time and height, read off the data, so that the user's own do not matter."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import Batch, independent_columns
from sphere_dk.models.kriging.spacetime.cycles import periods

# Knots for each step of an axis whose values are not few.
_KNOTS = 4
# Dates count as few if each has this many values on average.
_PER_DATE = 10
# The spacing is the chord to this neighbour among the places: a grid's own, and little changed by clusters.
_SPACING_RANK = 4
_SPACING_SAMPLE = 2000
# An axis runs on for this many steps beyond the data.
_FAR = 1e12
# Rows that decide which linear terms can be told apart.
_TERM_ROWS = 5000
# Rows for each linear term, at the least.
_ROWS_PER_TERM = 10


@dataclass(frozen=True)
class Frame:
    """The axes that vary, each counted in steps from its first value.

    Attributes:
        names: Of those axes, and ``columns`` where the sites have the point and them.
        origin: ``(3 + k,)``, and ``step`` likewise: 0 and 1 for the point.
        knots: For each axis ``(2, K)``: values at which neighbours are looked up, and a whole number for each.
        layered: Whether places have several heights, as profiles do and stations do not.
        spacing: The usual chord between places.
        periods: Of the cycles, in steps of time.
        middle: The mean point.
        terms: Which of :meth:`_all_terms` the data can tell apart.
    """

    names: list[str]
    columns: list[int]
    origin: Tensor
    step: Tensor
    knots: list[Tensor]
    layered: bool
    spacing: float
    periods: list[float]
    middle: Tensor
    terms: list[int]

    @classmethod
    def of(cls, batch: Batch) -> "Frame | None":
        """None, if no axis varies."""
        x = batch.x
        varying = {name: 3 + at for at, name in enumerate(batch.axes.names) if x[:, 3 + at].diff().any()}
        if not varying:
            return None
        places = distinct_rows(batch.points)
        levels = len(distinct_rows(x[:, [0, 1, 2, varying["height"]]])) if "height" in varying else 0
        layered = levels >= 2 * len(places)
        steps, knots = [], []
        for name, column in varying.items():
            count = len(x) if name == "time" else levels
            few = len(x) // _PER_DATE if name == "time" or layered else 0
            step, table = _steps(x[:, column], max(count ** (1 / 3), count / len(places)), few)
            steps.append(step)
            knots.append(table)
        frame = cls(
            list(varying),
            [0, 1, 2, *varying.values()],
            torch.nn.functional.pad(x[:, list(varying.values())].amin(0), (3, 0)),
            x.new_tensor([1, 1, 1, *steps]),
            knots,
            layered,
            spacing(places),
            [],
            places.mean(0),
            [],
        )
        x = frame.standard(x)
        if "time" in varying:
            frame = replace(frame, periods=periods(x, batch.y[:, 0], steps[0], batch.axes.calendar))
        rows = replace(batch, x=x).sample(_TERM_ROWS)
        p = rows.covariates.shape[1]
        columns = torch.cat([rows.covariates, frame._all_terms(rows.x)], 1)
        kept = independent_columns(columns, len(rows) // _ROWS_PER_TERM)
        return replace(frame, terms=[at - p for at in kept if at >= p])

    def standard(self, x: Tensor) -> Tensor:
        """Sites in steps."""
        return (x[:, self.columns] - self.origin.to(x.device)) / self.step.to(x.device)

    def linear(self, x: Tensor) -> Tensor:
        """Further linear terms at :meth:`standard` sites."""
        return self._all_terms(x)[:, self.terms]

    def applied(self, batch: Batch) -> Batch:
        """The rows at :meth:`standard` sites, with the :meth:`linear` terms after their covariates."""
        x = self.standard(batch.x)
        return replace(batch, x=x, covariates=torch.cat([batch.covariates, self.linear(x)], 1))

    def _all_terms(self, x: Tensor) -> Tensor:
        """The height, and each cycle with an overtone. Its phase may turn with longitude, or across the equator."""
        terms = [x[:, -1:] if "height" in self.names else x[:, :0]]
        for period in self.periods:
            angle = x[:, 3:4] * (2 * math.pi / period)
            offset = x[:, :3] - self.middle.to(x.device)
            terms += [angle.cos(), angle.sin(), (2 * angle).cos(), (2 * angle).sin()]
            terms += [angle.cos() * offset, angle.sin() * offset]
        return torch.cat(terms, 1)


def distinct_rows(x: Tensor) -> Tensor:
    """One of each, in a random order that the order of ``x`` does not change."""
    keys, order = shuffle_keys(x).sort()
    return x[order[torch.nn.functional.pad(keys.diff(), (1, 0), value=1) > 0]]


def spacing(places: Tensor) -> float:
    """The usual chord between distinct places in random order."""
    sample = places[:_SPACING_SAMPLE]
    around = nearest(places - places[0], sample - places[0], min(_SPACING_RANK + 1, len(places)))
    return float((places[around[:, -1]] - sample).norm(dim=1).median())


def _steps(values: Tensor, count: float, few: int) -> tuple[float, Tensor]:
    """The step of an axis and its knots: its own values if they are few, or else about ``count`` steps in all."""
    knots = values.unique()
    between = 1
    if len(knots) > max(few, _KNOTS * count):
        between = _KNOTS
        knots = knots[torch.linspace(0, len(knots) - 1, round(_KNOTS * count), device=knots.device).long()]
    gaps = knots.diff()
    usual = gaps.median()
    far = gaps.new_tensor([_FAR])
    numbers = torch.cat([-far, far, (gaps / usual).round().clamp(min=1), far]).cumsum(0)
    knots = (knots - knots[0]) / usual
    return float(usual * between), torch.stack([torch.cat([-far, knots, knots[-1] + far]) / between, numbers])
