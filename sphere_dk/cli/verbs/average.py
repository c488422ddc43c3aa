"""``sphere-dk average``: a saved model's mean over each region of a file, with its error."""

import warnings
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli.inputs import checkpoint_path, layers_for
from sphere_dk.cli.messages import say
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import Settings, destination, existing, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.features import Features, read_features
from sphere_dk.data.names import listing, matches
from sphere_dk.data.questions import map_suffixes
from sphere_dk.data.records import Layers
from sphere_dk.data.write import with_columns, write_frame
from sphere_dk.inference.times import Times, as_times

_MOST_ROWS = 5_000_000
_PRINTED_ROWS = 20


def run(config: DictConfig) -> None:
    """Write a row for each region, time and height."""
    settings = resolve(config)
    checkpoint = checkpoint_path(settings)
    path = None if settings["regions"] is None else existing(str(settings["regions"]))
    if not settings["out"].lower().endswith(".csv"):
        raise ValueError(f"out={settings['out']} must name a .csv file.")
    out = destination(settings, folder=False)
    features = read_features(path) if path else None
    from sphere_dk.geometry.points import EARTH_RADIUS_KM  # a mistake in a file need not wait for torch

    with Progress(phases=2) as progress:
        with progress.phase("average"):
            model = sdk.load(checkpoint).to(one_device(settings))
            if not hasattr(model, "average"):
                raise ValueError(
                    f"A {type(model).__name__} has no means by area; give a model from `sphere-dk fit`."
                )
            layers = _layers(model, settings, checkpoint)
            own = features.table if features else pd.DataFrame({"id": ["domain"]})
            rows, columns = _rows(len(own), layers)
            if features:
                columns["area_km2"] = features.areas[rows] * EARTH_RADIUS_KM**2
            errors = settings["std"] and _has_errors(model)
            columns |= _fields(model, *_averages(model, features, layers, errors), settings["level"])
            table = with_columns(own.iloc[rows], columns)
        with progress.phase("write"):
            write_frame(out, table)
    if len(table) <= _PRINTED_ROWS:
        shown = table[["id", *matches("name", list(own.columns))[:1], *columns]].fillna(np.nan)
        print(shown.to_string(index=False, na_rep="", float_format="{:.6g}".format))
    empty = int(np.isnan(columns["mean"]).reshape(-1, len(own)).all(0).sum())
    note = (
        f"; {empty:,} with no area in the model's domain {'is' if empty == 1 else 'are'} left empty"
        * bool(empty)
    )
    over = f"{len(own):,} region{'s' * (len(own) > 1)}" if features else "the whole domain"
    times = f" and {len(layers.times):,} times" if layers.times and len(layers.times) > 1 else ""
    print(f"Wrote the mean over {over}{times} to {out}{note}.")


def _layers(model: Any, settings: Settings, checkpoint: Path) -> Layers:
    """The times and heights that are asked for, or else those that the model's run mapped."""
    layers = layers_for(model, settings)
    summary = model.summary()
    axes = summary.get("axes", ())
    if "time" in axes and layers.times is None:
        if (mapped := _mapped(checkpoint, ["time"])) is None:
            raise ValueError(
                "The model has time, and no prediction.nc of its run says which; "
                "give times= as one, a list or first:last."
            )
        layers = replace(layers, times=Times(mapped, summary.get("calendar")))
    if "height" in axes and layers.heights is None:
        known = model.metadata.get("height", {})
        heights = _mapped(checkpoint, [known.get("name"), "height"])
        if heights is None and "typical" not in known:
            raise ValueError("The model has height; give heights= as one, a list or first:last.")
        heights = np.array([known["typical"]]) if heights is None else heights
        if heights.size == 1:
            say("note", f"The means are at height {heights[0]:g}; choose others with heights=.")
        layers = replace(layers, heights=heights)
    return layers


def _mapped(checkpoint: Path, names: list[Any]) -> np.ndarray | None:
    """An axis of the ``prediction.nc`` in the checkpoint's run, by any of its ``names``."""
    path = checkpoint.with_name("prediction.nc")
    if checkpoint.name != "model.ckpt" or not path.is_file():
        return None
    import xarray as xr

    with xr.open_dataset(path, engine="netcdf4", decode_times=False) as stored:
        axes = [str(name) for name, axis in stored.coords.items() if axis.dims in ((), (name,))]
        found = [axis for name in names for axis in matches(name, axes)]
        return np.ravel(as_times(stored[found[0]]).values) if found else None


def _rows(regions: int, layers: Layers) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's region, and its time and height as columns. Regions vary fastest, and times slowest."""
    axes: dict[str, Any] = {"time": layers.times and layers.times.labels(), "height": layers.heights}
    given = {name: np.ravel(axis) for name, axis in axes.items() if axis is not None}
    shape = (*map(len, given.values()), regions)
    if (size := np.prod(shape, dtype=float)) > _MOST_ROWS:
        raise ValueError(
            f"That is {size:,.0f} rows, more than {_MOST_ROWS:,}; ask for fewer times= or regions."
        )
    *places, rows = np.indices(shape).reshape(len(shape), -1)
    return rows, {name: axis[at] for (name, axis), at in zip(given.items(), places, strict=True)}


def _has_errors(model: Any) -> bool:
    try:
        model._check_draws()
    except ValueError as error:
        say("note", f"The means have no std or bounds. {error}")
        return False
    return True


def _averages(
    model: Any, features: Features | None, layers: Layers, errors: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The means ``(rows, maps)``, and with ``errors`` their standard errors."""
    geometries = features.geometries if features else [None]
    placed = np.flatnonzero(features.areas) if features else np.array([0])
    covariates = _covariates(model, features)
    shape = (*layers.shape, len(geometries), len(map_suffixes(model)))
    found = np.full((1 + errors, *shape), np.nan)
    for level, height in enumerate(layers.levels):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The domain's side")  # the reader has named the feature
            parts = model.average(
                [geometries[at] for at in placed] if features else None,
                return_std=errors,
                covariates=None if covariates is None else covariates[placed] if features else covariates[0],
                time=layers.times,
                height=height,
            )
        for whole, part in zip(found, parts if errors else [parts], strict=True):
            whole[:, level, placed] = part.cpu().numpy().reshape(shape[0], placed.size, -1)
    mean, *std = found.reshape(len(found), -1, shape[-1])
    return mean, std[0] if errors else None


def _covariates(model: Any, features: Features | None) -> np.ndarray | None:
    """``(regions, p)``: each feature's properties of the covariates' names, or else their means in the fit."""
    columns = []
    held = []
    for name, mean in model.metadata.get("covariates", {}).items():
        own = features.numbers(name) if features else np.array([np.nan])
        if lacking := int(np.isnan(own).sum()):
            some = f" in {lacking:,} of the {own.size:,} regions" * (lacking < own.size)
            held.append(f"{name} is held at its fitted mean, {mean:.4g}{some}")
        columns.append(np.where(np.isnan(own), mean, own))
    if held:
        say("note", f"{listing(held)}; a feature's property of the same name gives its own value.")
    return np.column_stack(columns) if columns else None


def _fields(model: Any, mean: np.ndarray, std: np.ndarray | None, level: float) -> dict[str, np.ndarray]:
    """Each map's columns. The bounds are those of a normal law, kept within a family's range."""
    parts = {"mean": mean}
    if std is not None:
        reach = NormalDist().inv_cdf((1 + level) / 2) * std
        bounds = np.array([mean - reach, mean + reach])
        family = model.summary().get("family", "gaussian")
        if family == "angle":
            bounds = np.where(reach < 180, bounds % 360, np.nan)
        elif family != "gaussian":
            bounds = bounds.clip(0, 1 if family in ("binomial", "fraction") else None)
        parts |= {"std": std, "lower": bounds[0], "upper": bounds[1]}
    return {
        kind + suffix: part[:, at]
        for at, suffix in enumerate(map_suffixes(model))
        for kind, part in parts.items()
    }
