"""From the settings that name files to what the readers make of them."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from omegaconf import DictConfig

from sphere_dk.cli.settings import STATED, Settings, build, existing, names
from sphere_dk.data.names import as_option
from sphere_dk.data.records import Layers, Observations
from sphere_dk.data.roles import Roles
from sphere_dk.data.steps import asked_steps

# A single file is streamed beyond both of these; read whole it would take several GB.
_LARGE_BYTES = 250_000_000
_MANY_PARTS = 40
_READER = "sphere_dk.data.read_observations"


def read_data(settings: Settings) -> tuple[Observations, Roles, Any]:
    """All the rows that ``fit`` is given, their roles and None; or a sample, the roles and the stream of all."""
    single = {
        key: next(iter(names(settings.get(key))), None) for key in ("weights", "height", "groups", "exposure")
    } | {"time": time_name(settings.get("time"))}
    roles = Roles(
        names(settings["value"]), names(settings["covariates"]), family=family_of(settings), **single
    )
    source = settings["data"]
    if "path" not in source:
        roles = replace(roles, time=None, height=None, groups=None, exposure=None)  # a sweep has been warned
        if roles.columns:
            raise ValueError("The simulated field has one variable; covariates and weights need a file.")
        return roles.checked(build(source), "The simulated field"), roles, None
    paths = files_of(source["path"])
    wanted = settings["stream"]
    streamable = source["_target_"] == _READER
    if (len(paths) > 1 or wanted) and not streamable:
        raise ValueError("Only the built-in reader streams; drop data._target_, or give it one file, whole.")
    source = source | _stated(settings)
    options = {key: source[key] for key in source if key not in ("_target_", "path")} | roles.options
    if roles.groups and wanted:
        raise ValueError("groups= needs all the data in memory; drop it, or stream=true.")
    # The models that take time keep every row anyway, and a stream would forget the grid.
    if roles.further and not wanted:
        if len(paths) > 1:
            from sphere_dk.data.stacks import read_joined

            return read_joined(paths, roles.checked, **options), roles, None
    elif len(paths) > 1 or wanted or (wanted is None and streamable and _bytes(paths[0]) > _LARGE_BYTES):
        from sphere_dk.data.streaming.parts import parts_of
        from sphere_dk.data.streaming.stream import SAMPLE_ROWS, open_stream

        parts = [part for path in paths for part in parts_of(path, **options)]
        if len(paths) > 1 or wanted or len(parts) > _MANY_PARTS:
            most = None if wanted is False else SAMPLE_ROWS
            sample, stream = open_stream(parts, roles, seed=settings["seed"], most=most, **options)
            return sample, roles, stream
    return roles.checked(build(source | roles.options | {"path": str(paths[0])}), paths[0]), roles, None


def time_name(setting: Any) -> str | None:
    """The ``time`` setting as text, which is how a checkpoint keeps it: ``[year,month]`` for several parts."""
    parts = names(setting)
    return as_option(parts) if parts else None


def family_of(settings: Settings) -> Any:
    """The ``family`` setting, which the configs of earlier releases lack."""
    return "gaussian" if settings.get("family") is None else settings["family"]


def reader_options(settings: Settings) -> dict[str, Any]:
    """Those of a verb's settings that its reader takes."""
    keys = ("value", "lon", "lat", "select", "missing")
    return {key: settings[key] for key in keys if key in settings} | _stated(settings)


def _stated(settings: Settings) -> dict[str, Any]:
    """The reader's options that are passed only if set: earlier configs and users' own readers lack them."""
    return {key: settings[key] for key in STATED if settings.get(key) not in (None, False)}


def checkpoint_path(settings: Settings) -> Path:
    """The ``checkpoint`` setting: a file that exists, or the one in a run's folder."""
    path = existing(settings["checkpoint"])
    return existing(str(path / "model.ckpt")) if path.is_dir() else path


def layers_for(model: Any, settings: Settings) -> Layers:
    """The ``times`` and ``heights`` at which a fitted model is asked. A key for an axis that it lacks is refused."""
    summary = model.summary()
    for role in ("time", "height"):
        given = [key for key in (role, f"{role}s") if settings.get(key) is not None]
        if given and role not in summary.get("axes", ()):
            raise ValueError(f"The model was fitted without {role}; drop {given[0]}=, or fit with {role}=.")
        if len(given) > 1:
            raise ValueError(f"{role}= reads the sites' own, and {role}s= gives the same to all; drop one.")
    return asked_layers(settings, summary.get("calendar"), model.metadata.get("time", {}).get("step", "1"))


def asked_layers(settings: Settings, calendar: str | None, step: str) -> Layers:
    """The ``times`` and ``heights`` settings; ``step`` is that of a range of times that gives none."""
    times, heights = (names(settings.get(key)) for key in ("times", "heights"))
    levels = asked_steps(heights, None, "1", "heights").values if heights else None
    if levels is not None and levels.size == 1:
        levels = levels.reshape(())
    return Layers(asked_steps(times, calendar, step) if times else None, levels)


def domain_choice(settings: Settings) -> str | None:
    """The ``domain`` setting: none, ``data``, ``mask`` or a file that exists."""
    choice = settings["domain"]
    return choice if choice in (None, "data", "mask") else str(existing(str(choice)))


@contextmanager
def simulated_series(config: DictConfig) -> Iterator[None]:
    """If the config has a ``simulation``, point it at temporary files of such maps and their covariate."""
    if "simulation" not in config:
        yield
        return
    from sphere_dk.data.simulate import simulated_dataset

    given = {key: config.simulation[key] for key in ("length", "memory", "effect", "seed")}
    dataset, forcing = simulated_dataset(**given, forced="covariates" in config)
    with TemporaryDirectory(prefix="sphere-dk-") as folder:
        config.path = f"{folder}/maps.nc"
        dataset.to_netcdf(config.path)
        if "covariates" in config:
            config.covariates = f"{folder}/covariate.csv"
            np.savetxt(config.covariates, forcing.numpy(), header="forcing", comments="")
        yield


def files_of(setting: Any) -> list[Path]:
    """The files of a path, a pattern or a list of them, each once."""
    found: dict[Path, Path] = {}
    for name in names(setting):
        text = os.path.expanduser(name)  # noqa: PTH111
        matches = [] if os.path.exists(text) else sorted(glob.glob(text, recursive=True))  # noqa: PTH110, PTH207
        for path in map(existing, matches or [name]):
            found.setdefault(path.resolve(), path)
    if not found:
        raise ValueError("data.path is empty; name a file.")
    return list(found.values())


def _bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))
