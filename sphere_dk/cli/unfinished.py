"""What a fit keeps until its folder is written: its logs, and a network's last checkpoint."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from sphere_dk.cli import history
from sphere_dk.cli.inputs import files_of
from sphere_dk.cli.settings import Settings
from sphere_dk.data.records import Observations
from sphere_dk.data.roles import axis_columns

# Bytes that are hashed in a fraction of a second.
_LARGE = 100_000_000
# Settings that leave the fitted model as it is.
_INCIDENTAL = ("out", "overwrite", "resume", "logger")
# Settings that the configs of earlier releases lack, at the values that change nothing.
_UNSET: Settings = {
    **dict.fromkeys(("time", "height", "groups", "times", "heights", "exposure", "samples", "above")),
    **dict.fromkeys(("crs", "where", "grid", "date_format", "coastlines")),
    **dict.fromkeys(("animate", "gradient", "radians"), False),
    "family": "gaussian",
}
_UNSET_IN_TRAINER: Settings = {"callbacks": None, "validation": 0}
_UNSET_IN_MODEL: Settings = {"kriging": None, "encoder": None, "network": None, "warm_start": False}


@contextmanager
def workspace(out: Path, *, clear: bool = True) -> Iterator[Path]:
    """A hidden folder beside ``out``, made on demand. It outlives a failure only if it holds a checkpoint."""
    out = out.resolve()
    folder = out.parent / f".{out.name}.unfinished"
    if out.is_dir() and not os.access(out.parent, os.W_OK):
        folder = out / ".partial-unfinished"
    finished = False
    try:
        yield folder
        finished = True
    finally:
        if clear and (finished or not any(folder.glob("*.ckpt"))):
            shutil.rmtree(folder, ignore_errors=True)


def checkpoint_in(folder: Path, settings: Settings, data: Observations) -> Path:
    """A name made from the settings and the data, so that no other run's checkpoint is continued."""
    digest = hashlib.sha256(json.dumps(_essential(settings), sort_keys=True).encode())
    for column in (data.lon, data.lat, data.values, *data.columns.values(), *axis_columns(data).values()):
        digest.update(np.ascontiguousarray(column).data)
    return folder / f"{digest.hexdigest()[:16]}.ckpt"


def epochs_in(checkpoint: Path) -> int:
    """How many epochs a checkpoint has behind it."""
    import torch

    try:
        return torch.load(checkpoint, map_location="cpu", weights_only=True)["epoch"] + 1
    except Exception as error:  # torch raises many kinds, depending on where the damage is
        raise ValueError(f"{checkpoint} is damaged; delete it to start the run afresh.") from error


def logs_in(folder: Path, checkpoint: Path | None) -> Path:
    """Where the logger writes. Each checkpoint has its own logs, which are continued with it."""
    return checkpoint.with_suffix("") if checkpoint else folder / "logged"


def move_logs(logs: Path, folder: Path) -> None:
    """Put what a logger wrote, in this attempt and in those that it continues, into the run's folder."""
    history.rejoin(logs)
    for entry in logs.glob("*"):
        shutil.move(entry, folder / entry.name)


def finished_metrics(out: Path, settings: Settings) -> dict[str, Any] | None:
    """The metrics of the run in ``out``, if there is one and it had these settings. Changed inputs are refused."""
    if not ((out / "config.yaml").is_file() and (out / "metrics.json").is_file()):
        return None
    earlier: Any = OmegaConf.to_container(OmegaConf.load(out / "config.yaml"), resolve=True)
    if _essential(earlier) != _essential(settings):
        return None
    metrics = json.loads((out / "metrics.json").read_text(encoding="utf-8"))
    if "inputs" in metrics:
        changed = metrics["inputs"] != digest_of(settings)
    else:  # a run of an earlier release
        changed = any(
            path.stat().st_mtime > (out / "metrics.json").stat().st_mtime for path in _inputs(settings)
        )
    if changed:
        raise ValueError(f"The data has changed since {out} was fitted; change out=, or pass overwrite=true.")
    return metrics


def digest_of(settings: Settings) -> str:
    """Of the contents of a fit's input files, or of the size and date of one that would take long to read."""
    digest = hashlib.sha256()
    for path in _inputs(settings):
        status = path.stat()
        digest.update(
            path.read_bytes() if status.st_size < _LARGE else f"{status.st_size} {status.st_mtime}".encode()
        )
    return digest.hexdigest()[:16]


def _inputs(settings: Settings) -> list[Path]:
    """The files of the data, its grid and its domain, with those in a Zarr store and a shapefile's attributes."""
    source = settings.get("data", {}).get("path")
    paths = files_of(source) if source else []
    paths += [
        Path(str(settings[key])).expanduser()
        for key in ("grid", "domain")
        if settings.get(key) not in (None, "data", "mask")
    ]
    paths += [path.with_suffix(".dbf") for path in paths if path.suffix == ".shp"]
    parts = (sorted(path.rglob("*")) if path.is_dir() else [path] for path in paths)
    return [path for each in parts for path in each if path.is_file()]


def _essential(settings: Settings) -> Settings:
    kept = _without(settings, _UNSET, *_INCIDENTAL)
    kept["trainer"] = _without(settings.get("trainer", {}), _UNSET_IN_TRAINER, "timeout_hours")
    model = settings.get("model", {})
    kept["model"] = _without(model, _UNSET_IN_MODEL, *() if model.get("bootstrap") else ("undersmooth",))
    return kept


def _without(group: Settings, unset: Settings, *ignored: str) -> Settings:
    dropped = [*ignored, *(key for key, value in unset.items() if group.get(key) in (None, value))]
    return {key: value for key, value in group.items() if key not in dropped}
