"""Predictions as GeoTIFF, HEALPix or GIFTI: in the layout of an input, or on a grid of a stated resolution."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sphere_dk.cli.answers import Fields
from sphere_dk.cli.messages import say
from sphere_dk.cli.run_folder import labels_of
from sphere_dk.cli.settings import STATED, Settings
from sphere_dk.cli.verbs import VERBS
from sphere_dk.data.adapters.kinds import GEOTIFF
from sphere_dk.data.adapters.origin import UNSTATED
from sphere_dk.data.grid import Grid, regular_grid
from sphere_dk.data.questions import Questions
from sphere_dk.data.records import Layers, Observations, Sites
from sphere_dk.data.roles import predict_fields
from sphere_dk.data.write import write_like

# The suffixes of `out`, and the sites that give each its layout.
FORMATS = {".tif": "a GeoTIFF", ".tiff": "a GeoTIFF", ".fits": "a HEALPix map", ".gii": "a cortex"}
_OF_SITES = ("lon", "lat", "select", "missing", "time", "height", *STATED)
_GLOBE = (-180.0, 180.0, -90.0, 90.0)


def write_beside(
    folder: Path,
    model: Any,
    data: Observations,
    questions: Questions,
    *,
    fields: Fields | None,
    layers: Layers | None,
    fill: bool,
    streamed: bool,
) -> Path | None:
    """A run's prediction in the format of its input, if that is not NetCDF's or a table's. Returns the file.

    ``fields`` are those of ``prediction.nc``; a stack of ``layers`` is read back from it.
    """
    if data.origin is None:
        return None
    path = folder / f"prediction{data.origin.suffix}"
    steps: Iterator[Fields]
    if streamed or not _is_whole(data) or (layers and data.grid is None):
        say("note", f"There is no {path.name}; `sphere-dk predict RUN FILE out={path.name}` writes one.")
        return None
    if layers and data.grid:
        steps = _stored(folder / "prediction.nc", data.grid, layers)
    elif fields and data.grid:
        steps = iter([fields])
    else:
        wanted = fill | ~np.isnan(data.values)
        steps = iter([predict_fields(model, data.lon, data.lat, wanted, data.columns, questions=questions)])
    write_like(path, data.origin, steps, layers, **labels_of(model, questions))
    return path


def check_sites(sites: Sites, model: Any, out: Path) -> None:
    """Refuse sites on another sphere than the model's, or without the layout that ``out`` needs."""
    frames = model.metadata.get("frame"), sites.origin and sites.origin.frame
    if UNSTATED not in frames and all(frames) and frames[0] != frames[1]:
        raise ValueError(
            f"The model's coordinates are {frames[0]} and the sites' are {frames[1]}; give sites in the model's."
        )
    needed = FORMATS.get(out.suffix.lower())
    own = sites.origin and FORMATS["." + sites.origin.suffix.rpartition(".")[2]]
    if needed and (needed != own or not _is_whole(sites)):
        other = "give resolution= in place of the sites" if needed == FORMATS[".tif"] else "write .nc or .csv"
        raise ValueError(f"out={out.name} takes its layout from sites that are all of {needed}; or {other}.")


def check_resolution(settings: Settings) -> None:
    """Refuse settings that give both sites and a grid, or neither."""
    if settings.get("resolution") is None:
        if settings["sites"] is None:
            raise ValueError(
                f"Name a file of sites, or give resolution= in degrees. Usage: {VERBS['predict'].usage}"
            )
        if settings.get("bounds") is not None:
            raise ValueError("bounds= has no effect without resolution=; drop it, or the file of sites.")
    elif settings["sites"] is not None:
        raise ValueError("resolution= makes a grid in place of the sites; drop one of the two.")
    elif idle := [key for key in _OF_SITES if settings.get(key) not in (None, False)]:
        raise ValueError(f"{idle[0]}= is about a file of sites, and has no effect with resolution=; drop it.")


def regular_sites(model: Any, settings: Settings, out: Path) -> Sites:
    """Square cells of ``resolution`` degrees over ``bounds``, or else over the model's data."""
    step = settings["resolution"]
    if settings.get("bounds") is not None:
        west, south, east, north = settings["bounds"]
        east += 360 * (east < west)
    else:
        west, east, south, north = model.metadata.get("extent", _GLOBE)
        if east - west < 360:
            west = math.floor(west / step) * step
        north = min(math.ceil(north / step) * step, 90)
    grid = regular_grid(west, east, south, north, step)
    earth = model.metadata.get("earth", True)
    tiff = FORMATS.get(out.suffix.lower()) == FORMATS[".tif"]
    origin = GEOTIFF.load("writing").Raster.of(grid, step, earth) if tiff else None
    if held := model.metadata.get("covariates"):
        say(
            "note", f"The grid has no covariates, so these are held at their fitted means: {', '.join(held)}."
        )
    return Sites(*grid.points(), grid=grid, origin=origin, earth=earth)


def _is_whole(data: Observations | Sites) -> bool:
    """Whether the record has every cell of its origin, in the file's order."""
    if data.origin is None:
        return False
    if data.grid is not None:
        return math.prod(data.grid.shape) == data.origin.size and data.grid.dims == data.grid.stored_dims[-2:]
    cells = getattr(data, "cells", None)
    return data.lon.size == data.origin.size and (cells is None or bool((np.diff(cells) == 1).all()))


def _stored(path: Path, grid: Grid, layers: Layers) -> Iterator[Fields]:
    """Each time's fields in a stack's file, as ``(..., levels, cells)``."""
    import xarray as xr

    with xr.open_dataset(path, engine="netcdf4", decode_times=False) as stored:
        maps = {
            str(name): part for name, part in stored.data_vars.items() if set(grid.dims) <= set(part.dims)
        }
        for at in range(layers.shape[0]):
            step = {name: part.isel(time=at) if layers.times else part for name, part in maps.items()}
            yield {
                name: part.transpose(..., *grid.dims).values.reshape(
                    *part.shape[: "sample" in part.dims], -1, math.prod(grid.shape)
                )
                for name, part in step.items()
            }
