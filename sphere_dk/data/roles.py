"""From a file's variables to the arguments of a model's ``fit``, and from the model back to fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphere_dk.data.records import Observations

# Keeps the unit vectors and their temporaries near 100 MB, however large the grid.
_BLOCK = 1_000_000


@dataclass(frozen=True)
class Roles:
    """The names of the variables that are maps to fit, covariates and weights. A lone map needs no name."""

    values: Sequence[str] = ()
    covariates: Sequence[str] = ()
    weights: str | None = None

    def __post_init__(self) -> None:
        named = [*self.values[:1], *self.columns]
        if repeated := {name for name in named if named.count(name) > 1}:
            raise ValueError(
                f"{min(repeated)!r} is named twice among value, covariates and weights; drop one."
            )

    @property
    def columns(self) -> list[str]:
        """The variables besides the first map."""
        return [*self.values[1:], *self.covariates, *([self.weights] if self.weights else [])]

    @property
    def options(self) -> dict[str, Any]:
        """The options with which ``read_observations`` reads these variables."""
        return {"value": next(iter(self.values), None), "columns": self.columns}

    def usable(self, data: Observations) -> np.ndarray:
        """The first map's values, NaN where anything a fit needs is missing."""
        gaps = [np.isnan(column) for column in data.columns.values()]
        if self.weights:
            gaps.append(data.columns[self.weights] == 0)
        return np.where(np.any(gaps, 0), np.nan, data.values)

    def take(self, data: Observations, rows: np.ndarray) -> dict[str, Any]:
        """The arguments of a model's ``fit`` for some of the rows."""
        from sphere_dk.geometry.points import to_xyz  # a mistake in a file need not wait for torch

        others = [data.columns[name][rows] for name in self.values[1:]]
        covariates = [data.columns[name][rows] for name in self.covariates]
        return {
            "x": to_xyz(lon=data.lon[rows], lat=data.lat[rows]),
            "y": np.column_stack([data.values[rows], *others]) if others else data.values[rows],
            "weights": data.columns[self.weights][rows] if self.weights else None,
            "covariates": np.column_stack(covariates) if covariates else None,
        }

    def metadata(self, data: Observations, rows: np.ndarray) -> dict[str, Any]:
        """What a checkpoint must know of the file, given the rows that were fitted."""
        means = {name: float(data.columns[name][rows].mean()) for name in self.covariates}
        labels = {"name": data.name, "long_name": data.long_name, "units": data.units}
        return labels | {"others": list(self.values[1:]), "covariates": means}


def field_names(model: Any) -> list[tuple[str, str]]:
    """The names of each map's mean and standard error: the first map's are ``mean`` and ``std``."""
    others = (name.replace("/", "_").strip() for name in model.metadata.get("others", ()))
    return [("mean", "std"), *((f"mean_{name}", f"std_{name}") for name in others)]


def predict_fields(
    model: Any,
    lon: np.ndarray,
    lat: np.ndarray,
    wanted: np.ndarray | bool = True,
    columns: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """The fields of :func:`field_names`, ``(n,)`` each; NaN where not ``wanted`` or without coordinates.

    Covariates come from ``columns``; without it they are held at their means.
    """
    from sphere_dk.geometry.points import to_xyz

    names = field_names(model)
    means = model.metadata.get("covariates", {})
    fields = {name: np.full(lon.shape, np.nan) for pair in names for name in pair}
    rows = np.flatnonzero(wanted & np.isfinite(lon) & np.isfinite(lat))
    for start in range(0, rows.size, _BLOCK):
        block = rows[start : start + _BLOCK]
        given = [
            columns[name][block] if columns else np.full(block.size, mean) for name, mean in means.items()
        ]
        x = to_xyz(lon=lon[block], lat=lat[block])
        predict = getattr(model, "predict_each", model.predict)
        parts = predict(x, np.column_stack(given) if given else None, return_std=True)
        for labels, part in zip(zip(*names, strict=True), parts, strict=True):
            for label, column in zip(labels, part.reshape(block.size, -1).T.cpu().numpy(), strict=True):
                fields[label][block] = column
    return fields
