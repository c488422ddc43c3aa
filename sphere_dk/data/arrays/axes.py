"""The variables of a dataset that give its values a time, a height and a group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.checks import clean_values
from sphere_dk.data.dates.variables import valid_time, variable_times
from sphere_dk.data.names import find_name
from sphere_dk.data.options import Options
from sphere_dk.data.records import Layers
from sphere_dk.data.tables.cells import group_names
from sphere_dk.inference.times import Times

_LEVEL_ATTRIBUTES = ("standard_name", "long_name", "units", "axis", "positive")


class FurtherAxes:
    """Those of ``time``, ``height`` and ``groups`` that are named, decoded in their own shapes.

    Attributes:
        names: The dataset's name for each.
        variables: Their values; times as in ``Times``.
        calendar: That of the times, if they are dates.
    """

    def __init__(self, dataset: xr.Dataset, options: Options) -> None:
        known = list(dict.fromkeys(map(str, [*dataset.variables, *dataset.dims])))
        self.names: dict[str, str] = {}
        self.variables: dict[str, xr.Variable] = {}
        self.calendar = None
        self._labels = [find_name(key, known, "time") for key in options.time_names(known)]
        if self._labels:
            dataset, self.names["time"] = valid_time(dataset, self._labels[0])
            parts = [self.names["time"], *self._labels[1:]]
            self.variables["time"], self.calendar = variable_times(dataset, parts, options)
            self._labels += [] if parts[0] in self._labels else [parts[0], "step", "forecast_period"]
        for role, wanted in (("height", options.height), ("groups", options.groups)):
            if wanted is None:
                continue
            name = self.names[role] = find_name(wanted, known, role)
            variable = dataset[name].variable  # a dimension without labels counts from 0
            if role == "height":
                values = clean_values(unpacked(variable, name), name, options.missing)
            else:
                values = group_names(variable.values.ravel())
            self.variables[role] = xr.Variable(variable.dims, values.reshape(variable.shape), variable.attrs)

    def dims(self, spatial: list[str]) -> list[str]:
        """The dimensions, besides those of a map, along which time and height vary."""
        varying = (part.dims for role, part in self.variables.items() if role != "groups")
        return list(dict.fromkeys(str(dim) for dims in varying for dim in dims if dim not in spatial))

    def one_map(self, dataset: xr.Dataset, spatial: list[str]) -> xr.Dataset:
        """The dataset without those dimensions and their labels, to describe its grid."""
        dims = self.dims(spatial)
        if empty := [dim for dim in dims if not dataset.sizes[dim]]:
            raise ValueError(f"it holds no data: its dimension {empty[0]} is empty.")
        labels = self._labels * self._is_axis("time", spatial)
        labels += [self.names["height"]] if self._is_axis("height", spatial) else []
        return dataset.isel(dict.fromkeys(dims, 0), drop=True).drop_vars(labels, errors="ignore")

    def layers(self, spatial: list[str]) -> Layers | None:
        """The times and heights of the maps; None unless each map has one time, and lies at one height or is alone."""
        steps, levels = (self._is_axis(role, spatial) for role in ("time", "height"))
        if "time" in self.names and not steps:
            return None
        times = None
        if steps:
            values = self.variables["time"].values
            times = Times(np.unique(values[~np.isnan(values)]), self.calendar)
        if not levels:
            own = set(self.variables["time"].dims) if steps else set()
            return Layers(times) if set(self.dims(spatial)) <= own else None
        height = self.variables["height"]
        attrs = {key: height.attrs[key] for key in _LEVEL_ATTRIBUTES if key in height.attrs}
        return Layers(times, pd.unique(height.values[~np.isnan(height.values)]), self.names["height"], attrs)

    def flat(self, sizes: Mapping[str, int], at: Mapping[str, slice]) -> dict[str, np.ndarray]:
        """Each one's values for every entry of an array of these ``sizes``, which is the part ``at`` of the data."""
        found = {}
        for role, variable in self.variables.items():
            part = variable.isel(at, missing_dims="ignore")
            others = [dim for dim in part.dims if dim not in sizes]
            if varying := [dim for dim in others if part.sizes[dim] != 1]:
                raise ValueError(
                    f"{self.names[role]!r} varies along {varying[0]}, and the data does not; check {role}=."
                )
            found[role] = part.squeeze(others).set_dims(dict(sizes)).values.ravel()
        return found

    def _is_axis(self, role: str, spatial: list[str]) -> bool:
        return role in self.variables and not set(self.variables[role].dims) & set(spatial)
