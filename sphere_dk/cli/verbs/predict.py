"""``sphere-dk predict``: a saved model at new sites."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import native
from sphere_dk.cli.answers import Figures, check_model, check_size, questions_of
from sphere_dk.cli.inputs import checkpoint_path, layers_for, reader_options, time_name
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.run_folder import labels_of, write_fields
from sphere_dk.cli.settings import Settings, check_writable, destination, existing, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.cli.verbs.density import density_at
from sphere_dk.data.layered import predict_layers
from sphere_dk.data.questions import map_suffixes
from sphere_dk.data.records import Layers, Sites
from sphere_dk.data.roles import predict_fields
from sphere_dk.data.write import write_layered_table, write_layers, write_like

_AXES = ("time", "height")


def run(config: DictConfig) -> None:
    """Write the mean and standard error, and whatever else is asked, at every row or cell of a file or a grid."""
    settings = resolve(config)
    checkpoint = checkpoint_path(settings)
    native.check_resolution(settings)
    path = None if settings["sites"] is None else existing(settings["sites"])
    if not settings["out"].lower().endswith((".csv", ".nc", *native.FORMATS)):
        raise ValueError(f"out={settings['out']} must name a .csv or .nc file, or a .tif, .fits or .gii.")
    out = destination(settings, folder=False)
    questions = questions_of(settings)
    with Progress(phases=2 + bool(questions)) as progress:
        with progress.phase("predict"):
            model = sdk.load(checkpoint).to(one_device(settings))
            check_model(questions, model)
            density = isinstance(model, sdk.Density)
            figures = Figures(questions, model, out.parent, f"{out.stem}-")
            for figure in figures.paths.values():
                check_writable(figure, settings, folder=False)
            sites, layers = _read(path, model, settings) if path else _regular(model, settings, out)
            native.check_sites(sites, model, out)
            check_size(questions, sites.lon.size * len(map_suffixes(model)), layers)
            own = {role: column for role in _AXES if (column := getattr(sites, role)) is not None}
            if layers:
                found = _write_stack(out, model, sites, layers, figures)
            elif density:
                fields = density_at(model, sites)
                found = ~np.isnan(fields["density"])
            else:
                fields = predict_fields(
                    model, sites.lon, sites.lat, columns=sites.columns, questions=questions, **own
                )
                figures.keep(fields)
                found = ~np.isnan(fields["mean"])
        if not layers:
            with progress.phase("write"):
                if out.suffix.lower() == ".nc":
                    write_fields(out, sites, fields, model, questions)
                elif sites.origin and out.suffix.lower() in native.FORMATS:
                    write_like(out, sites.origin, iter([fields]), **labels_of(model, questions))
                else:
                    sdk.data.write_table(out, sites, fields)
        drawn = []
        if questions:
            with progress.phase("map"):
                drawn = figures.write(sites, f", each site at its own {' and '.join(own)}" if own else "")
    empty = int((~found).sum())
    axes = model.summary().get("axes")
    why = " or ".join(axes) if axes else "outside the model's domain"
    why += ", or left out by where=," if settings.get("where") and sites.table is None else ""
    note = f"; {empty:,} without coordinates or {why} are left empty" if empty else ""
    times = f" and {len(layers.times):,} times" if layers and layers.times and len(layers.times) > 1 else ""
    *first, last = ("mean", "std", *questions.asked)
    written = "the density" if density else f"{', '.join(first)} and {last}"
    print(f"Wrote {written} at {sites.lon.size - empty:,} sites{times} to {out}{note}.")
    if drawn:
        print(f"Drew {', '.join(map(str, drawn))}.")


def _read(path: Path, model: Any, settings: Settings) -> tuple[Sites, Layers | None]:
    """The sites with their own times and heights, and any that are wanted at all of them."""
    summary = model.summary()
    asked = layers_for(model, settings)
    named: dict[str, Any] = {
        role: str(time_name(settings.get(role)) or model.metadata.get(role, {}).get("name", role))
        for role in summary.get("axes", ())
        if settings.get(f"{role}s") is None
    }
    calendar = summary.get("calendar")
    columns = list(model.metadata.get("covariates", ()))
    # A model that was fitted on plain numbers is asked in them, however like dates they are.
    plain: Settings = {"date_format": "number"} if "time" in named and calendar is None else {}
    try:
        sites = sdk.data.read_sites(
            path, columns=columns, calendar=calendar, **named | plain | reader_options(settings)
        )
    except ValueError as error:
        if lacking := [role for role in named if f"for {role}= choose" in str(error)]:
            raise ValueError(f"{str(error)[:-1]}, or give every site the same with {lacking[0]}s=.") from None
        raise ValueError(
            str(error).replace("; for columns= choose from", ", a covariate of the model; add it to")
        ) from None
    own = sites.layers or Layers()
    layers = replace(own if asked.heights is None else asked, times=asked.times or own.times)
    return sites, layers if layers.times or layers.heights is not None else None


def _regular(model: Any, settings: Settings, out: Path) -> tuple[Sites, Layers | None]:
    """The cells of a grid of the stated ``resolution``, and the times and heights that are wanted at all of them."""
    layers = layers_for(model, settings)
    axes = model.summary().get("axes", ())
    if lacking := [role for role in axes if settings.get(f"{role}s") is None]:
        raise ValueError(f"The model has {lacking[0]}; give {lacking[0]}s= as one, a list or first:last.")
    return native.regular_sites(model, settings, out), layers if axes else None


def _write_stack(out: Path, model: Any, sites: Sites, layers: Layers, figures: Figures) -> np.ndarray:
    """Predict and write every site at each time and height. Returns which sites have a prediction."""
    found = np.zeros(sites.lon.size, dtype=bool)

    def steps() -> Iterator[dict[str, np.ndarray]]:
        predicted = predict_layers(model, layers, lambda *_: sites, questions=figures.questions)
        for fields in figures.passing(layers, predicted):
            found[~np.isnan(fields["mean"]).all(0)] = True
            yield fields

    if out.suffix.lower() == ".nc":
        write_layers(out, sites, layers, steps(), **labels_of(model, figures.questions))
    elif sites.origin and out.suffix.lower() in native.FORMATS:
        write_like(out, sites.origin, steps(), layers, **labels_of(model, figures.questions))
    else:
        write_layered_table(out, sites, layers, steps())
    return found
