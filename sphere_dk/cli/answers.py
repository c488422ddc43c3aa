"""``samples``, ``above`` and ``gradient`` for any verb: what a model can answer, and the figures of it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sphere_dk.cli.coasts import shows_coasts
from sphere_dk.cli.messages import say
from sphere_dk.cli.settings import Settings
from sphere_dk.data.atomic import atomic_file
from sphere_dk.data.grid import Grid
from sphere_dk.data.questions import Questions, map_labels, map_suffixes
from sphere_dk.data.records import Layers, Sites

# Panels of a figure: draws, or else times or heights.
_PANELS = 4
_KEYS = {"probability": "above=", "gradient": "gradient=", "samples": "samples="}

Fields = dict[str, np.ndarray]


def questions_of(settings: Settings) -> Questions:
    """The settings that ask them, which the configs of earlier releases lack."""
    above = None if settings.get("above") is None else float(settings["above"])
    return Questions(settings.get("samples") or 0, above, bool(settings.get("gradient")), settings["seed"])


def check_family(questions: Questions, family: str) -> None:
    """Refuse what a family cannot answer."""
    if questions.above is not None and family == "angle":
        raise ValueError("With family=angle no direction is above another; drop above=.")


def check_model(questions: Questions, model: Any) -> None:
    """Refuse what a fitted model cannot answer."""
    from sphere_dk.models.smoother import Smoother

    if not questions:
        return
    if not isinstance(model, Smoother):
        keys = " and ".join(_KEYS[kind] for kind in questions.asked)
        raise ValueError(f"A {type(model).__name__} cannot use {keys}; give a model from `sphere-dk fit`.")
    check_family(questions, model.summary().get("family", "gaussian"))
    if questions.samples:
        model._check_draws()


def check_size(questions: Questions, places: int, layers: Layers | None) -> None:
    """Refuse too many draws at ``places``, which counts those of every map, at each time and height."""
    steps, levels = (layers or Layers()).shape
    questions.check_size(places * levels, steps)


def spread(count: int, most: int) -> list[int]:
    """At ``most`` so many evenly spaced positions among ``count``."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


class Figures:
    """A figure of each answer for each map, drawn from the fields that pass on their way to a file.

    Their names are ``prefix``, then ``probability``, ``gradient`` or ``samples``, and a number for further maps.
    """

    def __init__(self, questions: Questions, model: Any, folder: Path, prefix: str = "") -> None:
        self.questions = questions
        self.model = model
        self.paths = {
            (kind, at): folder / f"{prefix}{kind}{f'-{at + 1}' if at else ''}.png"
            for kind in questions.asked
            for at in range(len(map_suffixes(model)))
        }
        self._names = list(questions.attributes(model))
        self._kept: dict[str, Fields] = {}

    def keep(self, fields: Fields, label: str = "") -> None:
        """Show these fields, which are flat, in a panel with this label."""
        self._kept[label] = {
            name: (fields[name][:_PANELS] if fields[name].ndim > 1 else fields[name]).copy()
            for name in self._names
        }

    def passing(self, layers: Layers, steps: Iterator[Fields]) -> Iterator[Fields]:
        """The steps of a stack. A few times at the first height are kept, or else a few heights."""
        levels = [f"{layers.height_name} {height:g}" for height in layers.levels if height is not None]
        if layers.times:
            dates = [label if layers.times.calendar else f"time {label}" for label in layers.times.labels()]
            shown = {(at, 0): ", ".join([dates[at], *levels[:1]]) for at in spread(len(dates), _PANELS)}
        else:
            shown = {(0, at): levels[at] for at in spread(len(levels), _PANELS)}
        for number, fields in enumerate(steps):
            for (step, level), label in shown.items():
                if step == number:
                    self.keep({name: fields[name][..., level, :] for name in self._names}, label)
            yield fields

    def write(self, where: Grid | Sites, note: str = "") -> list[Path]:
        """Draw what was kept, with a ``note`` after each title. Returns the files."""
        grid = where if isinstance(where, Grid) else where.grid
        written = []
        for (kind, at), path in self.paths.items():
            figure = self._figure(kind, at, grid or where, grid.shape if grid else where.lon.shape, note)
            if figure is None:
                say("note", f"No site has a prediction to show, so {path.name} is not drawn.")
                continue
            with atomic_file(path) as partial:
                figure.savefig(partial, dpi="figure")
            written.append(path)
        return written

    def _figure(self, kind: str, at: int, where: Grid | Sites, shape: tuple[int, ...], note: str) -> Any:
        from sphere_dk.plot import answer_maps
        from sphere_dk.plot.text import units_label

        suffix = map_suffixes(self.model)[at]
        name, units = map_labels(self.model)[at]
        parts = ("gradient_east", "gradient_north") if kind == "gradient" else (kind,)
        panels: dict[str, Any] = {
            label: np.reshape([fields[part + suffix] for part in parts], (-1, *shape))
            for label, fields in self._kept.items()
        }
        panels = {label: maps for label, maps in panels.items() if np.isfinite(maps).any()}
        if not panels:
            return None
        place = (where.lon, where.lat)
        coasts = shows_coasts(self.model)
        if kind == "gradient":
            title = f"Gradient of {name}{note}"
            return answer_maps.gradient_map(*place, panels, title=title, units=units or "", coastlines=coasts)
        if kind == "probability":
            threshold = f"{self.questions.above:.12g} {units_label(units or '')}".strip()
            title = f"Probability that {name} exceeds {threshold}{note}"
            chances = {label: maps[0] for label, maps in panels.items()}
            return answer_maps.probability_map(*place, chances, title=title, coastlines=coasts)
        label, maps = next(iter(panels.items()))
        return answer_maps.samples_map(
            *place,
            {f"Draw {number} of {self.questions.samples:,}": draw for number, draw in enumerate(maps, 1)},
            title=f"Draws of {name}{', ' * bool(label)}{label}{note}",
            units=units or "",
            family=self.model.summary().get("family", "gaussian"),
            coastlines=coasts,
        )
