"""Which cells of a dataset to keep: those that ``where=`` allows, with a warning of any flagged as bad."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sphere_dk.data.arrays.coordinates import attribute
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.checks import is_code
from sphere_dk.data.conditions import Column, Condition
from sphere_dk.data.dates.variables import dates_of
from sphere_dk.data.names import NothingFound, listing, matches, words_of
from sphere_dk.data.options import Options
from sphere_dk.data.tables.cells import as_text

_BAD = {"bad", "fail", "failed", "failure", "invalid", "suspect", "worst", "rejected", "erroneous", "poor"}
# Argo's files name their table of flags, and do not spell it out.
_ARGO = {"flag_values": [3, 4], "flag_meanings": "probably_bad bad"}


class Screen:
    """The ``where`` of one dataset, to apply to it or to parts of it."""

    def __init__(self, dataset: xr.Dataset, options: Options) -> None:
        known = [str(key) for key in dataset.variables]
        self._condition = None if options.where is None else Condition(options.where, known)
        self._options = options
        self._flagged: dict[tuple[str, str, str], int] = {}
        self.names = self._condition.names if self._condition else []

    def needs(self, dataset: xr.Dataset, name: str) -> list[str]:
        """The other variables that :meth:`values` reads."""
        return sorted({*self.names, *flags_of(dataset, name)} - {name})

    def points(self, dataset: xr.Dataset, axes: Sequence[str]) -> xr.Dataset:
        """A list of points without those that fail, as in a table. Any other dataset keeps its shape."""
        along = {dataset.variables[key].dims for key in (*axes, *self.names)} - {()}
        if "origin" in dataset.encoding:  # pixels and vertices are written back, so they keep their order
            return dataset
        if not self.names or len(along) != 1 or len(dims := along.pop()) != 1:
            return dataset
        kept = self.kept(dataset, {dims[0]: dataset.sizes[dims[0]]})
        if not kept.any():
            raise NothingFound("no point meets where=; loosen it.")
        return dataset.isel({dims[0]: kept})

    def kept(self, dataset: xr.Dataset, sizes: dict[Any, int]) -> np.ndarray:
        """Which entries of an array of these ``sizes`` meet the condition."""
        shape = tuple(sizes.values())
        if self._condition is None:
            return np.broadcast_to(True, shape)
        held = self._condition.holds(lambda key: self._column(dataset, key, sizes), self._options.missing)
        return np.broadcast_to(held, shape)

    def values(self, dataset: xr.Dataset, name: str) -> xr.Variable:
        """Variable ``name`` unpacked, NaN where the condition fails. Counts those left that are flagged bad."""
        variable = dataset.variables[name]
        sizes = dict(variable.sizes)
        values = unpacked(variable, name)
        if self._condition:
            values[~self.kept(dataset, sizes)] = np.nan
        for key in set(flags_of(dataset, name)) - set(self.names):
            if (found := _bad(dataset, key, sizes)) is not None:
                bad, remedy = found
                count = int((bad & ~np.isnan(values) & ~is_code(values, self._options.missing)).sum())
                self._flagged[name, key, remedy] = self._flagged.get((name, key, remedy), 0) + count
        return xr.Variable(variable.dims, values)

    def warn(self, among: str = "") -> bool:
        """Warn of the values flagged bad so far, and say if there are any."""
        for (name, key, remedy), count in sorted(self._flagged.items()):
            if count:
                warnings.warn(
                    f"{count:,} values of {name!r}{among} are flagged bad by {key!r}, and are kept; "
                    f'drop them with where="{remedy}".',
                    stacklevel=3,
                )
        return any(self._flagged.values())

    def _column(self, dataset: xr.Dataset, key: str, sizes: dict[Any, int]) -> Column:
        variable = dataset.variables[key]
        if varying := [dim for dim, size in variable.sizes.items() if dim not in sizes and size != 1]:
            raise ValueError(
                f"{key!r} in where= also varies along {listing(varying)}; choose one step with select=."
            )

        def dates() -> np.ndarray | None:
            found = dates_of(dataset, key, self._options)
            return None if found is None else _aligned(variable, found, sizes).ravel()

        cells = _aligned(variable, variable.values, sizes)
        return Column(cells, lambda: _aligned(variable, _numbers(variable, key), sizes), dates)


def _aligned(variable: xr.Variable, values: np.ndarray, sizes: dict[Any, int]) -> np.ndarray:
    """Values in the shape of ``variable``, with axes that broadcast to ``sizes``."""
    own = xr.Variable(variable.dims, values.reshape(variable.shape))
    return own.squeeze([dim for dim in own.dims if dim not in sizes]).set_dims(list(sizes)).values


def _numbers(variable: xr.Variable, key: str) -> np.ndarray:
    """Numbers, which flags often are in the form of characters."""
    if variable.dtype.kind in "fiub":
        return unpacked(variable, key)
    text = as_text(variable.values).ravel()
    values = np.array(pd.to_numeric(text, errors="coerce"), dtype=np.float64)
    if np.isnan(values).all() and (text != "").any():
        raise ValueError(f"{key!r} holds no numbers; in where=, compare it with text or a date in quotes.")
    return values.reshape(variable.shape)


def flags_of(dataset: xr.Dataset, name: str) -> list[str]:
    """The variables that may judge the values of ``name``."""
    names = [str(key) for key in dataset.variables]
    listed = attribute(dataset.variables[name], "ancillary_variables").replace(",", " ").split()
    usual = (f"{name}_qc", f"qc_{name}", f"{name}_flag", "quality_level", "position_qc")
    return [key for wanted in (*listed, *usual) for key in matches(wanted, names)]


def _bad(dataset: xr.Dataset, key: str, sizes: dict[Any, int]) -> tuple[np.ndarray, str] | None:
    """Where a flag's own meanings call a value bad, and the condition that drops those."""
    flag = dataset.variables[key]
    attrs: dict[str, Any] = (
        _ARGO if attribute(flag, "conventions").startswith("Argo reference table 2") else flag.attrs
    )
    meanings = str(attrs.get("flag_meanings", "")).split()
    stated = attrs.get("flag_values", attrs.get("flag_masks", []))
    listed = (
        stated.replace(",", " ").replace("b", "").split() if isinstance(stated, str) else np.ravel(stated)
    )
    codes = np.asarray(pd.to_numeric(listed, errors="coerce"), dtype=np.float64)
    if len(codes) != len(meanings) or np.isnan(codes).any() or not set(flag.dims) <= set(sizes):
        return None
    words = [set(words_of(meaning)) for meaning in meanings]
    chosen = [at for at, each in enumerate(words) if each & _BAD and not each & {"no", "not"}]
    if not chosen:
        return None
    try:
        flags = _numbers(flag, key)
    except ValueError:  # letters, where its attributes list numbers
        return None
    name = key if key.isidentifier() else f"`{key}`"
    if (masks := np.ravel(attrs.get("flag_masks", []))).size == len(codes) and masks.dtype.kind in "iu":
        bits = np.nan_to_num(flags).astype(np.int64)
        bad = np.any([bits & int(masks[at]) == codes[at] for at in chosen], axis=0)
        return _aligned(flag, bad, sizes), f"{name} == 0"
    remedy = " and ".join(f"{name} != {codes[at]:g}" for at in chosen)
    return _aligned(flag, np.isin(flags, codes[chosen]), sizes), remedy
