"""``sphere-dk fit``: from a file of values to a run's folder."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import holdout, run_folder
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import build, destination, existing, resolve, use_threads
from sphere_dk.data.atomic import atomic_folder
from sphere_dk.data.records import Observations

# Entries of a model's summary that describe its input, not what the fit chose.
_UNCHOSEN = ("observations", "missing", "maps", "covariates", "mean_weight")


def run(config: DictConfig) -> float | None:
    """Fit, score and write. Returns the held-out RMSE, if any, for Hydra's sweepers."""
    settings = resolve(config)
    if "path" in settings["data"]:
        settings["data"]["path"] = str(existing(settings["data"]["path"]))
    out = destination(settings, folder=True)
    data: Observations = build(settings["data"])
    train, held = holdout.split(data.values, settings["holdout"], settings["seed"])
    metrics: dict[str, Any] = {
        "n_train": train.size,
        "n_holdout": held.size,
        "n_missing": data.values.size - train.size - held.size,
        "n_unplaced": data.unplaced,
    }
    with Progress(phases=3) as progress, atomic_folder(out, settings["overwrite"]) as folder:
        with progress.phase("fit"):
            use_threads(settings)
            model, logger = build(settings["model"]), run_folder.open_logger(folder, settings)
            x = sdk.to_xyz(lon=data.lon[train], lat=data.lat[train])
            model.fit(x, data.values[train], progress=progress.step)
            model.metadata.update(name=data.name, long_name=data.long_name, units=data.units)
            model.save(folder / "model.ckpt")
        with progress.phase("predict"):
            if held.size:
                x = sdk.to_xyz(lon=data.lon[held], lat=data.lat[held])
                metrics |= holdout.score(model, x, data.values[held])
            run_folder.write_prediction(folder, model, data, fill=settings["fill"])
        with progress.phase("map"):
            run_folder.write_map(folder, model, data, fill=settings["fill"])
        metrics |= {"model": model.summary(), "seconds": progress.seconds}
        run_folder.write_record(folder, settings, metrics, logger)
    print(_summary(data, metrics, out))
    return metrics.get("rmse")


def _summary(data: Observations, metrics: dict[str, Any], out: Path) -> str:
    dropped = {"missing": metrics["n_missing"], "without coordinates": metrics["n_unplaced"]}
    counts = "".join(f", {count:,} {why}" for why, count in dropped.items() if count)
    chosen = {key: value for key, value in metrics["model"].items() if key not in _UNCHOSEN}
    lines = {
        "Fitted": f"{data.name}: {metrics['n_train']:,} values{counts}",
        "Model": ", ".join(f"{key.replace('_', ' ')} {_short(value)}" for key, value in chosen.items()),
    }
    if metrics["n_holdout"]:
        units = f" {data.units}" if data.units else ""
        lines["Held out"] = (
            f"{metrics['n_holdout']:,} values: RMSE {metrics['rmse']:.4g}{units}, MAE {metrics['mae']:.4g}, "
            f"{metrics['coverage95']:.1%} inside the 95% interval"
        )
    lines |= {"Run": str(out), "Map": str(out / "map.png")}
    return "\n".join(f"{label + ':':<10}{text}" for label, text in lines.items())


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)
