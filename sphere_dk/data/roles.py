"""From a file's variables to the arguments of a model's ``fit``, and from the model back to fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sphere_dk.data.grid import box_of
from sphere_dk.data.questions import NO_QUESTIONS, Questions, map_suffixes
from sphere_dk.data.records import Observations
from sphere_dk.data.steps import steps_of, usual_step

# Keeps the unit vectors and their temporaries near 100 MB, however large the grid.
_BLOCK = 1_000_000


@dataclass(frozen=True)
class Roles:
    """The names of the variables that are maps to fit, covariates, weights and so on. A lone map needs no name."""

    values: Sequence[str] = ()
    covariates: Sequence[str] = ()
    weights: str | None = None
    time: str | None = None
    height: str | None = None
    groups: str | None = None
    exposure: str | None = None
    family: str = "gaussian"

    def __post_init__(self) -> None:
        if self.exposure in (*self.values, *self.covariates, self.weights or ""):
            raise ValueError(f"{self.exposure!r} is the exposure, and has another role too; drop one.")
        named = [*self.values[:1], *self.columns]
        if repeated := {name for name in named if named.count(name) > 1}:
            raise ValueError(
                f"{min(repeated)!r} is named twice among value, covariates and weights; drop one."
            )
        placing = [name for name in (*self.values, self.time, self.height) if name]
        if repeated := {name for name in placing if placing.count(name) > 1}:
            raise ValueError(f"{min(repeated)!r} is named twice among value, time and height; drop one.")

    @property
    def columns(self) -> list[str]:
        """The variables besides the first map."""
        return [*self.values[1:], *self.covariates, *filter(None, (self.weights, self.exposure))]

    @property
    def options(self) -> dict[str, Any]:
        """The options with which ``read_observations`` reads these variables."""
        return {"value": next(iter(self.values), None), "columns": self.columns} | self.further

    @property
    def further(self) -> dict[str, str]:
        """Those of time, height and groups that are named."""
        return {role: name for role in ("time", "height", "groups") if (name := getattr(self, role))}

    def checked(self, data: Observations, source: object = None) -> Observations:
        """The data, unless the family cannot have one of its values. The error names the ``source`` and its row."""
        if self.family == "gaussian" and not self.exposure:
            return data
        import torch

        from sphere_dk.inference.families import family_named

        def place(at: int) -> str:
            if data.lines is not None:
                return f"row {data.lines[at]}"
            when = (
                f", time {data.time[[at]].labels()[0]}"
                if data.time and np.isfinite(data.time.values[at])
                else ""
            )
            return f"the cell at lon {data.lon[at]:g}, lat {data.lat[at]:g}{when}"

        values = np.column_stack([data.values, *(data.columns[name] for name in self.values[1:])])
        exposure = torch.tensor(data.columns[self.exposure][:, None]) if self.exposure else None
        try:
            family_named(self.family).check(torch.from_numpy(values), exposure, place)
        except ValueError as error:
            raise ValueError(f"{source}: {error}" if source else str(error)) from None
        return data

    def as_mapped(self, data: Observations) -> Observations:
        """The data on the scale of a model's mean: for unit exposure, and so labelled; or angles in 0..360."""
        if self.family == "angle":
            return replace(data, values=data.values % 360)
        if not self.exposure:
            return data
        exposure = data.columns[self.exposure]
        name = (data.long_name or data.name) + (f" ({data.units})" if data.units else "")
        values = data.values / np.where(exposure > 0, exposure, np.nan)
        return replace(data, values=values, long_name=f"{name} per unit of {self.exposure}", units=None)

    def usable(self, data: Observations) -> np.ndarray:
        """The first map's values, NaN where anything a fit needs is missing."""
        gaps = [np.isnan(column) for column in (*data.columns.values(), *axis_columns(data).values())]
        gaps += [data.columns[name] == 0 for name in (self.weights, self.exposure) if name]
        return np.where(np.any(gaps, 0), np.nan, data.values)

    def take(self, data: Observations, rows: np.ndarray) -> dict[str, Any]:
        """The arguments of a model's ``fit`` for some of the rows."""
        from sphere_dk.geometry.points import to_xyz  # a mistake in a file need not wait for torch

        others = [data.columns[name][rows] for name in self.values[1:]]
        covariates = [data.columns[name][rows] for name in self.covariates]
        axes = {role: getattr(data, role)[rows] for role in axis_columns(data)}
        exposure = {"exposure": data.columns[self.exposure][rows]} if self.exposure else {}
        return (
            axes
            | exposure
            | {
                "x": to_xyz(lon=data.lon[rows], lat=data.lat[rows]),
                "y": np.column_stack([data.values[rows], *others]) if others else data.values[rows],
                "weights": data.columns[self.weights][rows] if self.weights else None,
                "covariates": np.column_stack(covariates) if covariates else None,
            }
        )

    def metadata(self, data: Observations, rows: np.ndarray) -> dict[str, Any]:
        """What a checkpoint must know of the file, given the rows that were fitted."""
        means = {name: float(data.columns[name][rows].mean()) for name in self.covariates}
        return (
            self.labels(data)
            | {"others": list(self.values[1:]), "covariates": means, "earth": data.earth}
            | {
                "frame": data.origin and data.origin.frame,
                "extent": list(box_of(data.lon[rows], data.lat[rows])),
            }
            | self.axis_metadata(data)
        )

    def labels(self, data: Observations) -> dict[str, Any]:
        """The name and units of a model's mean, and the name of any exposure."""
        mapped = self.as_mapped(data)
        exposure = {"exposure": self.exposure} if self.exposure else {}
        return {"name": mapped.name, "long_name": mapped.long_name, "units": mapped.units} | exposure

    def axis_metadata(self, data: Observations) -> dict[str, Any]:
        """The names of time and height, the usual step of the one and the median of the other."""
        found: dict[str, Any] = {}
        if data.time:
            found["time"] = {"name": self.time, "step": usual_step(steps_of(data))}
        if data.height is not None:
            found["height"] = {"name": self.height, "typical": float(np.nanmedian(data.height))}
        return found


def axis_columns(data: Observations) -> dict[str, np.ndarray]:
    """The rows' time and height as numbers, if they have them."""
    axes = {"time": data.time.values if data.time else None, "height": data.height}
    return {role: column for role, column in axes.items() if column is not None}


def time_hint(data: Observations, spelled: str) -> str:
    """What to tell one who fits ``undated`` data; ``spelled`` is how they would name its column."""
    return (
        f"Sites repeat in this table, and {data.undated!r} looks like their dates; "
        f"add time={spelled} to fit a field that changes in time."
    )


def field_names(model: Any) -> list[tuple[str, str]]:
    """The names of each map's mean and standard error: the first map's are ``mean`` and ``std``."""
    return [(f"mean{suffix}", f"std{suffix}") for suffix in map_suffixes(model)]


def predict_fields(
    model: Any,
    lon: np.ndarray,
    lat: np.ndarray,
    wanted: np.ndarray | bool = True,
    columns: Mapping[str, np.ndarray] | None = None,
    *,
    questions: Questions = NO_QUESTIONS,
    **axes: Any,
) -> dict[str, np.ndarray]:
    """The fields of :func:`field_names`, ``(n,)`` each; NaN where not ``wanted`` or without coordinates.

    Covariates come from ``columns``; without it they are held at their means. ``axes`` are each place's
    ``time`` and ``height``, for a model that has them. The fields of any ``questions`` follow.
    """
    from sphere_dk.geometry.points import to_xyz

    names = field_names(model)
    means = model.metadata.get("covariates", {})
    fields = {name: np.full(lon.shape, np.nan) for pair in names for name in pair}
    fields |= questions.blank(model, lon.size)
    for column in axes.values():
        wanted = wanted & ~np.isnan(getattr(column, "values", column))
    rows = np.flatnonzero(wanted & np.isfinite(lon) & np.isfinite(lat))
    size = max(rows.size, 1) if questions.samples else _BLOCK  # a map's draws are made together
    for start in range(0, rows.size, size):
        block = rows[start : start + size]
        given = [
            columns[name][block] if columns else np.full(block.size, mean) for name, mean in means.items()
        ]
        x = to_xyz(lon=lon[block], lat=lat[block])
        predict = getattr(model, "predict_each", model.predict)
        at = {role: column[block] for role, column in axes.items()}
        covariates = np.column_stack(given) if given else None
        parts = predict(x, covariates, return_std=True, **at)
        for labels, part in zip(zip(*names, strict=True), parts, strict=True):
            for label, column in zip(labels, part.reshape(block.size, -1).T.cpu().numpy(), strict=True):
                fields[label][block] = column
        for label, answer in questions.answers(model, x, lon[block], covariates=covariates, **at):
            fields[label][..., block] = answer
    return fields
