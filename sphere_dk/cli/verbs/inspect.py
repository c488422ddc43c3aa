"""``sphere-dk inspect``: what a file holds, and a ``fit`` command that reads it."""

import re
import shlex
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli.inputs import reader_options
from sphere_dk.cli.settings import existing, resolve
from sphere_dk.data.contents import contents
from sphere_dk.data.names import words_of
from sphere_dk.data.records import Observations

_MOST_ROWS = 40
_TRIALS = 8
# Words in the names of variables that are seldom what is to be mapped.
_BESIDE = {"id", "index", "station", "site", "code", "year", "month", "day", "date", "time", "qc", "flag"}
_BESIDE |= {"mask", "err", "error", "depth", "elev", "elevation", "altitude", "height", "pres"}
# The remedies that the readers' messages name.
_VALUES = re.compile(r"choose one with value= from (.+)\.$")
_SELECT = re.compile(r"as in 'select=\{([^{}]+)\}'")
_MISSING = re.compile(r"missing=(\[[^\]]+\]|-?\d[\d.e+]*\d|-?\d)")


def run(config: DictConfig) -> None:
    """Print the variables, and what the reader makes of them."""
    settings = resolve(config)
    path = existing(settings["path"])
    options = {key: value for key, value in reader_options(settings).items() if value not in (None, False)}
    table = contents(path, **options)
    rows = [list(table.columns), *table.head(_MOST_ROWS).map(_printable).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), sep="\n")
    if len(table) > _MOST_ROWS:
        print(f"... and {len(table) - _MOST_ROWS:,} more")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        data, options, problem = _read(path, options)
    if data is None:
        print(f"\nNo map can be read yet: {_printable(problem)}")
        return
    lines = _described(data) | ({"Note": str(said[-1].message)} if said else {})
    if data.undated:
        options["time"] = data.undated
    words = [
        "sphere-dk",
        "fit",
        str(settings["path"]),
        *(f"{key}={_spelled(v)}" for key, v in options.items()),
    ]
    lines["Try"] = " ".join(map(shlex.quote, [*words, "out=run"]))
    print("", *(f"{label + ':':<9}{_printable(text)}" for label, text in lines.items()), sep="\n")


def _read(path: Path, options: dict[str, Any]) -> tuple[Observations | None, dict[str, Any], str]:
    """Read the file, taking each remedy that the reader offers: the data, its options, and any last refusal."""
    problem = ""
    for _ in range(_TRIALS):
        try:
            return sdk.data.read_observations(path, **options), options, ""
        except ValueError as error:
            problem = str(error).removeprefix(f"{path}: ")
        if found := _VALUES.search(problem):
            names = [name for name in found[1].split(", ") if name != "..."]
            more = {"value": min(names, key=lambda name: bool(_BESIDE & set(words_of(name))))}
        elif found := _SELECT.search(problem):
            more = {"select": options.get("select", {}) | dict(re.findall(r"([^,:]+):([^,]+)", found[1]))}
        elif found := _MISSING.search(problem):
            more = {"missing": [float(code) for code in found[1].strip("[]").split(",")]}
        if not found or options | more == options:
            break
        options = options | more
    return None, options, problem


def _described(data: Observations) -> dict[str, str]:
    known = np.isfinite(data.values)
    grid = f"a grid of {' x '.join(map(str, data.grid.shape))}" if data.grid else f"{data.lon.size:,} points"
    spans = (f"{np.nanmin(part):.6g} to {np.nanmax(part):.6g}" for part in (data.lon, data.lat, data.values))
    lon, lat, values = spans
    unplaced = f"; {data.unplaced:,} rows have no place" if data.unplaced else ""
    return {
        "Places": f"{grid}, at longitudes {lon} and latitudes {lat}{unplaced}",
        "Values": f"{known.sum():,} of {data.name}, from {values} {data.units or ''}".strip(),
        "Missing": f"{(~known).sum():,}",
    }


def _spelled(value: Any) -> str:
    """As Hydra reads it."""
    if isinstance(value, dict):
        labels = (
            str(item) if re.fullmatch(r"[\w.+-]+", str(item)) else f'"{item}"' for item in value.values()
        )
        return "{" + ",".join(f"{key}:{label}" for key, label in zip(value, labels, strict=True)) + "}"
    if isinstance(value, list):
        return f"[{','.join(f'{item:.12g}' if isinstance(item, float) else str(item) for item in value)}]"
    return "true" if value is True else str(value)


def _printable(text: Any) -> str:
    """A file's text, without anything that would steer a terminal."""
    return "" if pd.isna(text) else "".join(char if char.isprintable() else " " for char in str(text))
