"""The prediction and figures of a fit with time or height: a stack of maps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from sphere_dk.cli.answers import Figures, spread
from sphere_dk.cli.inputs import asked_layers
from sphere_dk.cli.messages import say
from sphere_dk.cli.run_folder import covering_grid, drawn_maps, held_note, labels_of
from sphere_dk.cli.settings import Settings
from sphere_dk.data.grid import Grid
from sphere_dk.data.layered import GridCells, Source, cell_means, predict_layers, rows_at
from sphere_dk.data.questions import Questions
from sphere_dk.data.records import Layers, Observations, Sites
from sphere_dk.data.steps import steps_of, usual_step
from sphere_dk.data.write import write_layers

# Cells predicted for scattered data over all maps, about a minute's work. Among a few places many cells share one
# solve; among more, each needs its own.
_BUDGET = 400_000
_DENSE_BUDGET = 80_000
_FEW_PLACES = 200
_FEWEST_CELLS = 200
# Rows of map.png, and the cells of each where the prediction's grid is coarser.
_SHOWN = 4
_SHOWN_CELLS = 7200
# Pillow holds every frame until it writes them.
_FRAMES = 120


@dataclass(frozen=True)
class Plan:
    """Where and when to predict."""

    grid: Grid
    layers: Layers
    source: Source
    coarse: bool = False


def plan(data: Observations, settings: Settings) -> Plan:
    """On the data's grid, or one that covers it; at the times and heights asked for, or else the data's."""
    own = data.layers or Layers()
    steps = steps_of(data) if data.time else None
    asked = asked_layers(settings, steps.calendar if steps else None, usual_step(steps) if steps else "")
    layers = replace(own, times=asked.times or steps)
    if asked.heights is not None:
        layers = replace(layers, heights=asked.heights)
    if data.grid is not None:
        return Plan(data.grid, layers, GridCells(data, settings["fill"]))
    if data.height is not None and layers.heights is None:
        layers = replace(layers, heights=np.array(float(f"{np.nanmedian(data.height):.3g}")))
    few = np.unique(data.lon + 1j * data.lat).size <= _FEW_PLACES
    most = max((_BUDGET if few else _DENSE_BUDGET) // math.prod(layers.shape), _FEWEST_CELLS)
    grid = covering_grid(data, most)
    cells = Sites(*grid.points())
    return Plan(grid, layers, lambda *_: cells, coarse=cells.lon.size < covering_grid(data).points()[0].size)


def write_prediction(
    folder: Path,
    model: Any,
    data: Observations,
    plan: Plan,
    step: Callable[[str], None],
    questions: Questions,
) -> np.ndarray:
    """``prediction.nc``, a note of any choice that was made for it, and a figure for each of the ``questions``.

    Returns each time's extreme means.
    """
    times = plan.layers.times
    heights = plan.layers.heights
    if data.grid is None:
        first, last = times[[0, -1]].labels() if times else ("", "")
        span = f" at {len(times):,} times from {first} to {last}" if times and len(times) > 1 else ""
        level = f", at height {heights:g}" if heights is not None and not heights.ndim else ""
        finer = "; fewer times= give a finer grid" if plan.coarse and times else ""
        if span or level:
            say(
                "note",
                f"prediction.nc has {' × '.join(map(str, plan.grid.shape))} cells{span}{level}{finer}.",
            )

    extremes = []
    figures = Figures(questions, model, folder)

    def steps() -> Iterator[dict[str, np.ndarray]]:
        predicted = predict_layers(model, plan.layers, plan.source, questions=questions)
        for number, fields in enumerate(figures.passing(plan.layers, predicted), 1):
            step(f"{number} of {plan.layers.shape[0]}")
            extremes.append([end.reduce(fields["mean"], None) for end in (np.fmin, np.fmax)])
            yield fields

    write_layers(folder / "prediction.nc", plan.grid, plan.layers, steps(), **labels_of(model, questions))
    figures.write(plan.grid, held_note(model, data))
    return np.array(extremes)


def write_figures(folder: Path, model: Any, data: Observations, plan: Plan, *, animate: bool) -> None:
    """``map.png`` of a few times, or else heights, and ``animation.gif``; numbered for further values."""
    from sphere_dk.plot.stack_map import animate_maps, stack_map

    layers = plan.layers
    count = len(layers.times or layers.levels)
    note = held_note(model, data)
    if layers.times and layers.heights is not None:
        note += f", at {layers.height_name} {layers.heights.flat[0]:g}"
    shown = spread(count, _SHOWN)
    if animate and count > _FRAMES:
        say("note", f"animation.gif shows {_FRAMES} of the {count:,} times; choose others with times=.")
    for suffix, values, keys, labels in drawn_maps(model, data, note):
        stored = _Frames(folder / "prediction.nc", data, values, keys, plan, labels["family"] == "angle")
        frames = (
            stored.finer(model, shown)
            if plan.coarse and np.prod(plan.grid.shape) < _SHOWN_CELLS / 2
            else [stored(at) for at in shown]
        )
        stack_map(frames, **labels).savefig(folder / f"map{suffix}.png", dpi="figure")
        if animate:
            animate_maps(folder / f"animation{suffix}.gif", stored, spread(count, _FRAMES), **labels)


@dataclass(frozen=True)
class _Frames:
    """One variable's data and stored prediction, by their place along time, or else along height."""

    path: Path
    data: Observations
    values: np.ndarray
    keys: tuple[str, str]
    plan: Plan
    cyclic: bool

    def __call__(self, at: int) -> Any:
        import xarray as xr

        grid = self.plan.grid
        with xr.open_dataset(self.path, decode_times=False) as stored:
            leading = [dim for dim in stored[self.keys[0]].dims if dim not in grid.dims]
            chosen = dict.fromkeys(leading, 0) | dict.fromkeys(leading[:1], at)
            mean, std = (stored[key].isel(chosen).transpose(*grid.dims).values for key in self.keys)
        return self._frame(at, grid, mean, std)

    def finer(self, model: Any, shown: list[int]) -> list[Any]:
        """A few frames, predicted anew on a grid that is fit to print."""
        grid = covering_grid(self.data, _SHOWN_CELLS)
        cells = Sites(*grid.points())
        maps = (next(predict_layers(model, self._layer(at), lambda *_: cells)) for at in shown)
        return [
            self._frame(at, grid, *(fields[key] for key in self.keys))
            for at, fields in zip(shown, maps, strict=True)
        ]

    def _layer(self, at: int) -> Layers:
        layers = self.plan.layers
        heights = None if layers.heights is None else np.ravel(layers.heights)[[0 if layers.times else at]]
        return replace(layers, times=layers.times and layers.times[[at]], heights=heights)

    def _frame(self, at: int, grid: Grid, mean: np.ndarray, std: np.ndarray) -> Any:
        from sphere_dk.plot.stack_map import Frame

        data = self.data
        layer = self._layer(at)
        time = float(layer.times.values[0]) if layer.times else None
        height = None if layer.heights is None else float(layer.heights[0])
        rows = rows_at(data, time, height if data.layers and data.layers.heights is not None else None)
        if time is not None and data.time and data.grid is None and not data.layers:
            rows = np.flatnonzero(np.abs(data.time.values - time) <= self._reach)
        label = "" if height is None else f"{layer.height_name} {height:g}"
        label = self._dates[at] if self._dates else label
        fields = (mean.reshape(grid.shape), std.reshape(grid.shape))
        if data.grid is not None and data.cells is not None:
            average = partial(cell_means, data.cells[rows], size=mean.size)
            values = self.values[rows]
            if self.cyclic:
                sine, cosine = (average(part(np.radians(values))) for part in (np.sin, np.cos))
                image = np.degrees(np.arctan2(sine, cosine)) % 360
            else:
                image = average(values)
            return Frame(label, grid.lon, grid.lat, *fields, image.reshape(grid.shape))
        return Frame(label, grid.lon, grid.lat, *fields, (data.lon[rows], data.lat[rows], self.values[rows]))

    @cached_property
    def _dates(self) -> list[str]:
        return self.plan.layers.times.labels() if self.plan.layers.times else []

    @cached_property
    def _reach(self) -> float:
        """Half the data's step: scattered values are drawn on the maps within this of their time."""
        gaps = np.diff(steps_of(self.data).values)
        return 0.4999 * float(np.median(gaps)) if gaps.size else 0.0
