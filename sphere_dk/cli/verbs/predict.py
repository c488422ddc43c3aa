"""``sphere-dk predict``: a saved model at new sites."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli.inputs import asked_layers, reader_options
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.run_folder import labels_of, write_fields
from sphere_dk.cli.settings import Settings, destination, existing, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.layered import Cells, predict_layers
from sphere_dk.data.records import Layers, Sites
from sphere_dk.data.roles import predict_fields
from sphere_dk.data.write import write_layered_table, write_layers

_AXES = ("time", "height")


def run(config: DictConfig) -> None:
    """Write the mean and standard error at every row or cell of a file."""
    settings = resolve(config)
    checkpoint = existing(settings["checkpoint"])
    path = existing(settings["sites"])
    if checkpoint.is_dir():
        checkpoint = existing(str(checkpoint / "model.ckpt"))
    if not settings["out"].lower().endswith((".csv", ".nc")):
        raise ValueError(f"out={settings['out']} must name a .csv or .nc file.")
    out = destination(settings, folder=False)
    with Progress(phases=2) as progress:
        with progress.phase("predict"):
            model = sdk.load(checkpoint).to(one_device(settings))
            sites, layers = _read(path, model, settings)
            if layers:
                found = _write_stack(out, model, sites, layers)
            else:
                own = {role: column for role in _AXES if (column := getattr(sites, role)) is not None}
                fields = predict_fields(model, sites.lon, sites.lat, columns=sites.columns, **own)
                found = ~np.isnan(fields["mean"])
        if not layers:
            with progress.phase("write"):
                if out.suffix.lower() == ".nc":
                    write_fields(out, sites, fields, model)
                else:
                    sdk.data.write_table(out, sites, fields)
    empty = int((~found).sum())
    axes = model.summary().get("axes")
    why = " or ".join(axes) if axes else "outside the model's domain"
    note = f"; {empty:,} without coordinates or {why} are left empty" if empty else ""
    times = f" and {len(layers.times):,} times" if layers and layers.times and len(layers.times) > 1 else ""
    print(f"Wrote mean and std at {sites.lon.size - empty:,} sites{times} to {out}{note}.")


def _read(path: Path, model: Any, settings: Settings) -> tuple[Sites, Layers | None]:
    """The sites with their own times and heights, and any that are wanted at all of them."""
    summary = model.summary()
    named = {}
    for role in _AXES:
        given = [key for key in (role, f"{role}s") if settings.get(key) is not None]
        if given and role not in summary.get("axes", ()):
            raise ValueError(f"The model was fitted without {role}; drop {given[0]}=, or fit with {role}=.")
        if len(given) > 1:
            raise ValueError(f"{role}= reads the sites' own, and {role}s= gives the same to all; drop one.")
        if role in summary.get("axes", ()) and given != [f"{role}s"]:
            named[role] = str(settings.get(role) or model.metadata.get(role, {}).get("name", role))
    calendar = summary.get("calendar")
    asked = asked_layers(settings, calendar, model.metadata.get("time", {}).get("step", "1"))
    columns = list(model.metadata.get("covariates", ()))
    try:
        sites = sdk.data.read_sites(
            path, columns=columns, calendar=calendar, **named, **reader_options(settings)
        )
    except ValueError as error:
        if lacking := [role for role in named if f"for {role}= choose" in str(error)]:
            raise ValueError(f"{str(error)[:-1]}, or give every site the same with {lacking[0]}s=.") from None
        raise
    own = sites.layers or Layers()
    layers = replace(own if asked.heights is None else asked, times=asked.times or own.times)
    return sites, layers if layers.times or layers.heights is not None else None


def _write_stack(out: Path, model: Any, sites: Sites, layers: Layers) -> np.ndarray:
    """Predict and write every site at each time and height. Returns which sites have a prediction."""
    cells = Cells(sites.lon, sites.lat, True, sites.columns, sites.time, sites.height)
    found = np.zeros(sites.lon.size, dtype=bool)

    def steps() -> Iterator[dict[str, np.ndarray]]:
        for fields in predict_layers(model, layers, lambda *_: cells):
            found[~np.isnan(fields["mean"]).all(0)] = True
            yield fields

    if out.suffix.lower() == ".nc":
        write_layers(out, sites, layers, steps(), **labels_of(model))
    else:
        write_layered_table(out, sites, layers, steps())
    return found
