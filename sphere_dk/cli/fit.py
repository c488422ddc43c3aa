"""``sphere-dk fit``: from a file of values to a run's folder."""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from sphere_dk.cli import holdout, run_folder
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.rows import Rows, domain_of
from sphere_dk.cli.settings import build_model, destination, resolve, use_threads
from sphere_dk.data.atomic import atomic_folder

# Entries of a model's summary that describe its input, not what the fit chose.
_UNCHOSEN = (
    "observations",
    "missing",
    "maps",
    "covariates",
    "mean_weight",
    "outside",
    "moved",
    "effects",
    "effects_std",
    "members",
    "truncations",
    "trials",
)


def run(config: DictConfig) -> float | None:
    """Fit, score and write. Returns the held-out RMSE, if any, for Hydra's sweepers."""
    settings = resolve(config)
    rows = Rows.read(settings)
    out, data = destination(settings, folder=True), rows.data
    domain = domain_of(settings["domain"], data.grid, ~np.isnan(data.values))
    share, seed = settings["holdout"], settings["seed"]
    if settings["blocks"]:
        train, held = holdout.blocked_split(rows.usable, data.lon, data.lat, share, seed, settings["blocks"])
    else:
        train, held = holdout.split(rows.usable, share, seed)
    metrics: dict[str, Any] = {
        "n_train": train.size,
        "n_holdout": held.size,
        "n_missing": data.values.size - train.size - held.size,
        "n_unplaced": data.unplaced,
    }
    with Progress(phases=3) as progress, atomic_folder(out, settings["overwrite"]) as folder:
        with progress.phase("fit"):
            use_threads(settings)
            model = build_model(settings["model"], domain)
            logger = run_folder.open_logger(folder, settings)
            model.fit(**rows.take(train), progress=progress.step)
            model.metadata.update(rows.metadata(train))
            model.save(folder / "model.ckpt")
        with progress.phase("predict"):
            if held.size:
                metrics |= holdout.score(model, rows.take(held), rows.others)
            run_folder.write_prediction(folder, model, data, fill=settings["fill"])
        with progress.phase("map"):
            run_folder.write_map(folder, model, data, fill=settings["fill"])
        metrics |= {"model": model.summary(), "seconds": progress.seconds}
        run_folder.write_record(folder, settings, metrics, logger)
    print(_summary(rows, metrics, out))
    return metrics.get("rmse")


def _summary(rows: Rows, metrics: dict[str, Any], out: Path) -> str:
    data = rows.data
    dropped = {"missing": metrics["n_missing"], "without coordinates": metrics["n_unplaced"]}
    model = metrics["model"]
    dropped |= {"outside the domain": model.get("outside"), "moved into the domain": model.get("moved")}
    counts = "".join(f", {count:,} {why}" for why, count in dropped.items() if count)
    chosen = {key: value for key, value in model.items() if key not in _UNCHOSEN}
    lines = {
        "Fitted": f"{data.name}: {metrics['n_train']:,} values{counts}",
        "Model": ", ".join(f"{key.replace('_', ' ')} {_short(value)}" for key, value in chosen.items()),
    }
    if "effects" in model:
        effects = zip(rows.covariates, model["effects"], model["effects_std"], strict=True)
        lines["Effects"] = ", ".join(
            f"{name} {_short(size)} ± {_short(error)}" for name, size, error in effects
        )
    if "rmse" in metrics:
        units = f" {data.units}" if data.units else ""
        lines["Held out"] = (
            f"{metrics['n_holdout']:,} values: RMSE {metrics['rmse']:.4g}{units}, MAE {metrics['mae']:.4g}, "
            f"{metrics['coverage95']:.1%} inside the 95% interval"
        )
    return run_folder.report(lines, out)


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key} {_short(item)}" for key, item in value.items()) + ")"
    if isinstance(value, list):
        return " / ".join(map(_short, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)
