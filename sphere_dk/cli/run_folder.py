"""The files of a run."""

import json
import locale
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sphere_dk import __version__
from sphere_dk.cli.answers import Figures
from sphere_dk.cli.coasts import shows_coasts
from sphere_dk.cli.settings import Settings, build, to_yaml
from sphere_dk.data.atomic import atomic_folder
from sphere_dk.data.grid import Grid
from sphere_dk.data.questions import NO_QUESTIONS, Questions
from sphere_dk.data.records import Observations
from sphere_dk.data.roles import field_names, predict_fields

METRICS_FORMAT = 1
# What one run writes and the next may not.
_RUN_FILE = re.compile(
    r"(map|probability|gradient|samples|calibration|variogram|memory)(-\d+)?\.png|animation(-\d+)?\.gif"
    r"|prediction\.(tif|tif\.aux\.xml|fits|func\.gii)|(model|baseline)\.ckpt|response\.nc"
)
# The grid for scattered data has four cells a value, within these bounds: globally, 2° to 0.5°.
_CELLS = 16_200, 259_200
# A grid with more cells than this is finer than the map's pixels, so its prediction serves the map too.
_FINE_GRID = 400_000


@contextmanager
def new_run(out: Path, settings: Settings) -> Iterator[Path]:
    """A folder whose files become the run in ``out``. Those of an earlier run there go, and any others stay."""
    was_run = (out / "metrics.json").is_file()
    with atomic_folder(out, settings["overwrite"]) as folder:
        yield folder
        written = {path.name for path in folder.iterdir()}
    for path in out.iterdir() if was_run else ():
        if path.name not in written and _RUN_FILE.fullmatch(path.name) and path.is_file():
            path.unlink()


def write_fields(
    path: Path,
    where: Any,
    fields: dict[str, np.ndarray],
    model: Any,
    questions: Questions = NO_QUESTIONS,
    **attrs: Any,
) -> None:
    """Write predictions as NetCDF, under the name and units that the model was fitted with."""
    from sphere_dk.data import write_netcdf

    write_netcdf(path, where, fields, **labels_of(model, questions, **attrs))


def labels_of(model: Any, questions: Questions = NO_QUESTIONS, **attrs: Any) -> dict[str, Any]:
    """The keywords with which a writer labels a model's predictions."""
    name = model.metadata.get("long_name") or model.metadata.get("name")
    attrs = {"source": f"sphere-dk {__version__}"} | attrs
    labels = {"units": model.metadata.get("units"), "long_name": name, "attrs": attrs}
    return labels | {"field_attrs": questions.attributes(model)}


def on_all_cells(parts: dict[str, Any], cells: np.ndarray) -> dict[str, np.ndarray]:
    """Tensors ``(..., m)`` at the ``m`` cells that are true, as arrays over all cells with NaN elsewhere."""
    fields = {key: np.full((*part.shape[:-1], cells.size), np.nan) for key, part in parts.items()}
    for key, part in parts.items():
        fields[key][..., cells] = part.cpu().numpy()
    return fields


def map_axes(data: Any) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The longitudes, latitudes and shape of a field as it is drawn: a rectilinear grid's, or else dots."""
    if data.grid is not None and data.grid.lon.ndim == 1:
        return data.grid.lon, data.grid.lat, data.grid.shape
    return data.lon, data.lat, data.lon.shape


def covering_grid(data: Observations, most: float = math.inf) -> Grid:
    """The grid on which scattered data is predicted, of at ``most`` so many cells."""
    known = ~np.isnan(data.values)
    cells = int(min(np.clip(4 * known.sum(), *_CELLS), most))
    return Grid.covering(data.lon[known], data.lat[known], cells=cells).stamped(data.stamp)


def write_prediction(
    folder: Path, model: Any, data: Observations, *, fill: bool, questions: Questions = NO_QUESTIONS
) -> dict[str, np.ndarray]:
    """``prediction.nc``: on the data's grid, or on one that covers scattered data. Returns its fields.

    Each of the ``questions`` gets a figure too.
    """
    if data.grid is None:
        grid = covering_grid(data)
        fields = predict_fields(model, *grid.points(), questions=questions)
    else:
        grid = data.grid
        wanted = fill | ~np.isnan(data.values)
        fields = predict_fields(model, data.lon, data.lat, wanted, data.columns, questions=questions)
    write_fields(folder / "prediction.nc", grid, fields, model, questions)
    figures = Figures(questions, model, folder)
    figures.keep(fields)
    figures.write(grid, held_note(model, data))
    return fields


def held_note(model: Any, data: Observations) -> str:
    """The end of the title of a figure of ``prediction.nc``, which for scattered data holds covariates fixed."""
    return ", covariates at their means" if model.metadata.get("covariates") and data.grid is None else ""


def drawn_maps(
    model: Any, data: Observations, note: str
) -> Iterator[tuple[str, np.ndarray, tuple[str, str], dict[str, Any]]]:
    """For each fitted map: what ends its figures' names, its data, its fields' names, and a figure's keywords."""
    maps = [(data.long_name or data.name, data.units, data.values)]
    maps += [(name, None, data.columns[name]) for name in model.metadata["others"]]
    style = {"family": model.summary().get("family", "gaussian"), "coastlines": shows_coasts(model)}
    for at, ((title, units, values), keys) in enumerate(zip(maps, field_names(model), strict=True)):
        yield f"-{at + 1}" if at else "", values, keys, style | {"title": title + note, "units": units or ""}


def write_map(
    folder: Path, model: Any, data: Observations, predicted: dict[str, np.ndarray], *, fill: bool
) -> None:
    """``map.png``, then ``map-2.png`` and so on for further maps. A curvilinear grid is drawn as dots."""
    from sphere_dk.plot import fit_map

    note = ", covariates at their means" if model.metadata["covariates"] else ""
    lon, lat, shape = map_axes(data)
    fine = len(shape) == 2 and min(shape) > 1 and data.values.size > _FINE_GRID and not note
    for suffix, values, keys, labels in drawn_maps(model, data, note):

        def predict(
            lon: np.ndarray, lat: np.ndarray, keys: tuple[str, str] = keys
        ) -> tuple[np.ndarray, np.ndarray]:
            fields = predict_fields(model, lon, lat)
            return fields[keys[0]], fields[keys[1]]

        fit = (predicted[keys[0]], predicted[keys[1]]) if fine else predict
        figure = fit_map(lon, lat, values.reshape(shape), fit, fill=fill, **labels)
        figure.savefig(folder / f"map{suffix}.png", dpi="figure")


def write_record(folder: Path, settings: Settings, metrics: dict[str, Any], logger: Any) -> None:
    """``config.yaml`` and ``metrics.json``, and the same to the Lightning logger if there is one."""
    (folder / "config.yaml").write_text(to_yaml(settings), encoding="utf-8")
    text = json.dumps(_finite({"format": METRICS_FORMAT, **metrics}), indent=2, allow_nan=False)
    (folder / "metrics.json").write_text(text + "\n", encoding="utf-8")
    if logger is not None:
        logger.log_hyperparams(settings)
        encoding = locale.getpreferredencoding(False)  # that of Lightning's CSV files
        numbers = flat_numbers(metrics).items()
        logger.log_metrics(
            {key.encode(encoding, "backslashreplace").decode(encoding): v for key, v in numbers}
        )
        if hasattr(logger, "log_image"):
            logger.log_image("map", [str(path) for path in sorted(folder.glob("map*.png"))])
        logger.finalize("success")
        _finish_wandb(0)


def flat_numbers(metrics: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The numbers among nested metrics, under dotted names such as ``model.triangles``."""
    found: dict[str, Any] = {}
    for key, value in metrics.items():
        if isinstance(value, dict):
            found |= flat_numbers(value, f"{prefix}{key}.")
        elif isinstance(value, int | float):
            found[prefix + key] = value
    return found


def report(lines: dict[str, str], out: Path) -> str:
    """A run's summary for the terminal: labelled lines, then where its files are."""
    lines = lines | {"Run": str(out), "Map": str(out / "map.png")}
    return "\n".join(f"{label + ':':<10}{text}" for label, text in lines.items())


def open_logger(folder: Path, settings: Settings) -> Any:
    """The Lightning logger that the settings name, or None."""
    if not settings["logger"]:
        return None
    if settings["logger"]["_target_"].endswith("WandbLogger"):
        if find_spec("wandb") is None:
            raise ValueError("logger=wandb needs wandb; run pip install 'sphere-dk[wandb]'.")
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # or it reports to its makers even offline
    folder.mkdir(parents=True, exist_ok=True)
    return build(settings["logger"], save_dir=str(folder))


@contextmanager
def closing_wandb() -> Iterator[None]:
    """End the wandb run of a job that fails, or the next job of a sweep would log into it."""
    try:
        yield
    except BaseException:
        _finish_wandb(1)
        raise


def _finish_wandb(status: int) -> None:
    if run := getattr(sys.modules.get("wandb"), "run", None):
        run.finish(exit_code=status)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
