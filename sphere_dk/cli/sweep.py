"""The runs of a sweep, each on its own, and the table of them all."""

import json
import math
import os
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from sphere_dk.cli.messages import Refusal, say
from sphere_dk.cli.run_folder import flat_numbers
from sphere_dk.cli.settings import SUMMARY, job_path
from sphere_dk.cli.trainer.devices import outside_rank
from sphere_dk.data.atomic import atomic_file

# The figures of the printed table; the file has every one.
_SHOWN = (
    "rmse",
    "val_rmse",
    "mae",
    "log_prob",
    "crps",
    "interval_score",
    "coverage95",
    "p_value",
    "share_significant",
    "mean_width",
    "seconds",
)


def run_job(run: Callable[[], Any], config: DictConfig, records: Path) -> Any:
    """Run one job, in whichever process a launcher chose, and leave its outcome in ``records``.

    A failure is reported and scores infinity, so that the other jobs, and a sweeper's search, go on.
    """
    hydra = HydraConfig.get()
    error = ""
    score = math.inf
    try:
        score = run()
    except Refusal as refusal:
        error = str(refusal)
    except Exception as bug:
        traceback.print_exc()
        error = f"{type(bug).__name__}: {bug}"
    if outside_rank():
        return score
    overrides = OverridesParser.create().parse_overrides(list(hydra.overrides.task))
    record = {
        "run": hydra.job.num,
        "settings": {item.key_or_group: _text(item.value()) for item in overrides},
        "error": error,
    }
    if error:
        say("error", f"Run {hydra.job.num}: {error}")
    elif (found := job_path(config.out, folder=True) / "metrics.json").is_file():
        metrics = json.loads(found.read_text(encoding="utf-8"))
        figures = flat_numbers({key: metrics[key] for key in metrics if key not in ("format", "seconds")})
        record["figures"] = figures | {"seconds": round(sum(metrics["seconds"].values()), 3)}
        record["folder"] = str(found.parent)
    with atomic_file(records / f"{hydra.job.num}.json") as partial:
        partial.write_text(json.dumps(record), encoding="utf-8")
    return score


def summarise(records: Path) -> int:
    """Write and print the table of the jobs that have ended. Returns how many of them failed."""
    jobs = [json.loads(path.read_text(encoding="utf-8")) for path in records.glob("[0-9]*.json")]
    jobs.sort(key=lambda job: job["run"])
    failed = sum(bool(job["error"]) for job in jobs)
    if not (folders := [Path(job["folder"]).absolute().parent for job in jobs if "folder" in job]):
        return failed
    import pandas as pd

    from sphere_dk.data.write import write_frame

    settings = pd.DataFrame([job["settings"] for job in jobs])
    settings = settings.loc[:, settings.nunique(dropna=False) > 1]
    figures = pd.DataFrame([job.get("figures", {}) for job in jobs])
    figures = figures.rename(columns={name: f"{name} (result)" for name in settings})
    table = pd.concat([pd.DataFrame({"run": [job["run"] for job in jobs]}), settings], axis=1)
    table["status"] = ["failed" if job["error"] else "ok" for job in jobs]
    path = Path(os.path.commonpath(folders)) / SUMMARY
    write_frame(path, table.join(figures.convert_dtypes()).assign(error=[job["error"] for job in jobs]))
    shown = table.join(figures[[name for name in figures if name.partition(".")[0] in _SHOWN]])
    print(f"\n{shown.to_string(index=False, na_rep='', float_format='{:.4g}'.format)}\n\nSummary:  {path}")
    return failed


def _text(value: Any) -> str:
    return "null" if value is None else str(value)
