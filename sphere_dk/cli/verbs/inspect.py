"""``sphere-dk inspect``: what a file holds, and a ``fit`` command that reads it."""

import re
import shlex
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli.inputs import reader_options, time_name
from sphere_dk.cli.settings import existing, resolve
from sphere_dk.data.contents import contents
from sphere_dk.data.options import Options
from sphere_dk.data.records import Observations

_MOST_ROWS = 40
_TRIALS = 8


def run(config: DictConfig) -> None:
    """Print the variables, and what the reader makes of them."""
    settings = resolve(config)
    path = existing(settings["path"])
    options = {key: value for key, value in reader_options(settings).items() if value not in (None, False)}
    options |= {"time": time_name(settings["time"])} if settings.get("time") else {}
    with warnings.catch_warnings(action="ignore"):  # the reader repeats those that matter
        table = contents(path, Options(**options))
    rows = [list(table.columns), *table.head(_MOST_ROWS).map(_printable).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), sep="\n")
    if len(table) > _MOST_ROWS:
        print(f"... and {len(table) - _MOST_ROWS:,} more")
    data, options, notes = _read(path, options)
    if data is None:
        print(f"\nNo map can be read yet: {_printable(notes[-1])}")
        return
    lines = [*_described(data).items(), *(("Note", note) for note in notes)]
    words = [
        "sphere-dk",
        "fit",
        str(settings["path"]),
        *(f"{key}={_spelled(v)}" for key, v in options.items()),
    ]
    lines.append(("Try", " ".join(map(shlex.quote, [*words, "out=run"]))))
    print("", *(f"{label + ':':<9}{_printable(text)}" for label, text in lines), sep="\n")


def _read(path: Path, options: dict[str, Any]) -> tuple[Observations | None, dict[str, Any], list[str]]:
    """Read the file, taking each choice that the reader offers: the data, its options, and what was said of it."""
    problem = ""
    for _ in range(_TRIALS):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            try:
                unused = {} if "time" in options else {"date_format": None}
                data = sdk.data.read_observations(path, **options | unused)
            except ValueError as error:
                problem = str(error).removeprefix(f"{path}: ")
                more = dict(getattr(error, "options", {}))
            else:
                if not data.undated:
                    return data, options, list(dict.fromkeys(str(each.message) for each in said))
                more = {"time": data.undated}
        if "select" in more:
            more["select"] = options.get("select", {}) | more["select"]
        if options | more == options:
            break
        options = options | more
    return None, options, [problem]


def _described(data: Observations) -> dict[str, str]:
    known = np.isfinite(data.values)
    grid = f"a grid of {' x '.join(map(str, data.grid.shape))}" if data.grid else f"{data.lon.size:,} points"
    spans = (f"{np.nanmin(part):.6g} to {np.nanmax(part):.6g}" for part in (data.lon, data.lat, data.values))
    lon, lat, values = spans
    unplaced = f"; {data.unplaced:,} rows have no place" if data.unplaced else ""
    times = data.time and replace(data.time, values=np.unique(data.time.values[~np.isnan(data.time.values)]))
    when = (
        {"Times": f"{len(times):,}, from {' to '.join(times[[0, -1]].labels())}"}
        if times and len(times)
        else {}
    )
    return when | {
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
