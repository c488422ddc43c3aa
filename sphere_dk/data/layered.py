"""A model's maps at several times and heights, predicted a few at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sphere_dk.data.questions import NO_QUESTIONS, Questions
from sphere_dk.data.records import Layers, Observations, Sites
from sphere_dk.data.roles import predict_fields
from sphere_dk.inference.times import Times

# Cells predicted at a time, unless one map has more.
_BLOCK = 100_000
# Likewise, drawn values.
_DRAWN_BLOCK = 10_000_000
# The sites of the map at a time and a height, either of which is None if there is no such axis.
Source = Callable[[float | None, float | None], Sites]


def predict_layers(
    model: Any, layers: Layers, source: Source, *, questions: Questions = NO_QUESTIONS
) -> Iterator[dict[str, np.ndarray]]:
    """For each time in turn, or once if there are none, the fields as ``(..., levels, cells)``."""
    most = min(_BLOCK, _DRAWN_BLOCK // max(questions.samples, 1))
    times: list[Any] = [None] if layers.times is None else layers.times.values.tolist()
    heights = layers.levels
    calendar = layers.times.calendar if layers.times else None
    pending: list[tuple[Sites, Any, Any]] = []
    for number, time in enumerate(times, 1):
        pending += [(source(time, height), time, height) for height in heights]
        size = pending[0][0].lon.size
        if number == len(times) or (len(pending) + len(heights)) * size > most:
            fields = _predict(model, pending, calendar, questions)
            for start in range(0, len(pending), len(heights)):
                yield {
                    key: flat.reshape(*flat.shape[:-1], -1, size)[..., start : start + len(heights), :]
                    for key, flat in fields.items()
                }
            pending = []


def _predict(
    model: Any, maps: list[tuple[Sites, Any, Any]], calendar: str | None, questions: Questions
) -> dict[str, np.ndarray]:
    first, time, height = maps[0]

    def joined(parts: Any) -> np.ndarray:
        return np.concatenate([np.broadcast_to(part, first.lon.shape) for part in parts])

    axes: dict[str, Any] = {}
    if time is not None:
        axes["time"] = Times(joined(at for _, at, _ in maps), calendar)
    elif first.time:
        axes["time"] = Times(joined(first.time.values for _ in maps), first.time.calendar)
    if height is not None or first.height is not None:
        axes["height"] = joined(cells.height if at is None else at for cells, _, at in maps)
    lon, lat = (joined(getattr(cells, key) for cells, *_ in maps) for key in ("lon", "lat"))
    columns = {key: joined(cells.columns[key] for cells, *_ in maps) for key in first.columns}
    return predict_fields(model, lon, lat, True, columns, questions=questions, **axes)


class GridCells:
    """The source for the grid of a stack: each map's cells with values, or all cells with ``fill``.

    A map that the stack lacks has the cells that ever had a value, and each one's mean covariates and height.
    """

    def __init__(self, data: Observations, fill: bool) -> None:
        assert data.grid is not None
        assert data.cells is not None
        self.data = data
        self.fill = fill
        self.cells = data.cells
        self.lon, self.lat = data.grid.points()
        own = data.height is not None and (data.layers is None or data.layers.heights is None)
        self.own: dict[Any, Any] = {**data.columns, None: data.height} if own else data.columns

    def __call__(self, time: float | None, height: float | None) -> Sites:
        layers = self.data.layers or Layers()
        height = None if layers.heights is None else height
        held = (time is None or time in layers.times.values) and (height is None or height in layers.heights)  # type: ignore[union-attr, operator]
        wanted, own = self._described(rows_at(self.data, time, height)) if held else self._overall
        columns = {key: column for key, column in own.items() if key is not None}
        return Sites(np.where(wanted, self.lon, np.nan), self.lat, columns, height=own.get(None))

    @cached_property
    def _overall(self) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        return self._described(slice(None))

    def _described(self, rows: Any) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        cells = self.cells[rows]
        wanted = np.full(self.lon.size, self.fill)
        wanted[cells[~np.isnan(self.data.values[rows])]] = True
        return wanted, {
            key: cell_means(cells, column[rows], self.lon.size) for key, column in self.own.items()
        }


def rows_at(data: Observations, time: float | None, height: float | None) -> np.ndarray:
    """The rows at this time and height; None stands for any."""
    rows = (
        np.arange(data.values.size)
        if time is None or not data.time
        else np.flatnonzero(data.time.values == time)
    )
    return rows if height is None or data.height is None else rows[data.height[rows] == height]


def cell_means(cells: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The mean of the values in each of ``size`` cells; NaN where there is none."""
    known = ~np.isnan(values)
    counts = np.bincount(cells[known], minlength=size)
    return np.bincount(cells[known], values[known], size) / np.where(counts, counts, np.nan)
