"""From a file's variables to what a model is fitted on: values, weights, covariates and a domain."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import sphere_dk as sdk
from sphere_dk.cli.settings import Settings, build, existing, names
from sphere_dk.data.grid import Grid
from sphere_dk.data.records import Observations


@dataclass(frozen=True)
class Rows:
    """A file's observations, and the roles of its further columns."""

    data: Observations
    others: list[str]
    covariates: list[str]
    weights: str | None

    @classmethod
    def read(cls, settings: Settings) -> "Rows":
        """Read the data that the settings name."""
        roles, source = cls.plan(settings)
        return replace(roles, data=build(source))

    @classmethod
    def plan(cls, settings: Settings) -> tuple["Rows", Settings]:
        """The roles, as yet without data, and the config of the reader."""
        source = dict(settings["data"])
        values = names(settings["value"])
        covariates = names(settings["covariates"])
        weights = names(settings["weights"])
        columns = [*values[1:], *covariates, *weights]
        if repeated := {name for name in columns if [*values[:1], *columns].count(name) > 1}:
            raise ValueError(
                f"{min(repeated)!r} is named twice among value, covariates and weights; drop one."
            )
        if "path" in source:
            source |= {"value": next(iter(values), None), "columns": columns}
        elif columns:
            raise ValueError("The simulated field has one variable; covariates and weights need a file.")
        nothing = Observations(np.empty(0), np.empty(0), np.empty(0))
        return cls(nothing, values[1:], covariates, weights[0] if weights else None), source

    @property
    def usable(self) -> np.ndarray:
        """The first map's values, NaN where anything a fit needs is missing."""
        gaps = [np.isnan(column) for column in self.data.columns.values()]
        if self.weights:
            gaps.append(self.data.columns[self.weights] == 0)
        return np.where(np.any(gaps, 0), np.nan, self.data.values)

    def take(self, rows: np.ndarray) -> dict[str, Any]:
        """The arguments of a model's ``fit`` for some of the rows."""
        data = self.data
        maps = [data.values[rows], *(data.columns[name][rows] for name in self.others)]
        covariates = [data.columns[name][rows] for name in self.covariates]
        return {
            "x": sdk.to_xyz(lon=data.lon[rows], lat=data.lat[rows]),
            "y": np.column_stack(maps) if self.others else maps[0],
            "weights": data.columns[self.weights][rows] if self.weights else None,
            "covariates": np.column_stack(covariates) if covariates else None,
        }

    def metadata(self, rows: np.ndarray) -> dict[str, Any]:
        """What a checkpoint must know of the file, given the rows that were fitted."""
        data = self.data
        means = {name: float(data.columns[name][rows].mean()) for name in self.covariates}
        about = {"name": data.name, "long_name": data.long_name, "units": data.units}
        return about | {"others": self.others, "covariates": means}


def domain_of(choice: str | None, grid: Grid | None, known: np.ndarray) -> Any:
    """A model's ``domain`` from the setting: none, ``data``, ``mask`` (the ``known`` cells) or a file."""
    if choice in (None, "data"):
        return choice
    if choice != "mask":
        return str(existing(str(choice)))
    if grid is None or grid.lon.ndim != 1:
        raise ValueError("domain=mask needs a longitude-latitude grid; use domain=data or a GeoJSON file.")
    return grid.lon, grid.lat, known.reshape(grid.shape)
