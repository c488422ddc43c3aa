"""What ``sphere-dk fit`` prints when it ends."""

from pathlib import Path
from typing import Any

from sphere_dk.cli import run_folder
from sphere_dk.data.records import Observations
from sphere_dk.data.roles import Roles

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
    "components",
    "directions",
    "variogram",
    "in_gaps",
    "axes",
    "calendar",
    "cycles",
    "drift",
    "ignored",
    "family",
    "parameters",
)
_LINKS = {"binomial": "the logit scale", "fraction": "the logit scale", "angle": "the cosine / the sine"}


def fit_summary(data: Observations, roles: Roles, metrics: dict[str, Any], out: Path) -> str:
    """Labelled lines on the data, the model and any scores."""
    dropped = {"missing": metrics["n_missing"], "without coordinates": metrics["n_unplaced"]}
    model = metrics["model"]
    dropped |= {"outside the domain": model.get("outside"), "moved into the domain": model.get("moved")}
    counts = "".join(f", {count:,} {why}" for why, count in dropped.items() if count)
    chosen = {key: value for key, value in model.items() if key not in _UNCHOSEN and value != {}}
    lines = {
        "Fitted": f"{data.name}: {metrics['n_train']:,} values{counts}",
        "Model": ", ".join(f"{key.replace('_', ' ')} {_short(value)}" for key, value in chosen.items()),
    }
    if "family" in model:
        found = (f"{key} {_short(value)}" for key, value in model["parameters"].items())
        lines["Family"] = ", ".join([model["family"], *found])
    if kriging := kriging_of(model):
        days = " days" if model.get("calendar") else " in time"
        spans = {"range_km": " km", "range_time": days, "range_height": " in height"}
        lines["Ranges"] = ", ".join(
            " × ".join(f"{float(_short(part[key])):,g}{unit}" for key, unit in spans.items() if part.get(key))
            for part in kriging["components"]
        )
        if kriging.get("cycles"):
            lines["Cycles"] = ", ".join(f"{_short(period)}{days}" for period in kriging["cycles"])
        if kriging.get("ignored"):
            lines["Unused"] = f"{' and '.join(kriging['ignored'])}, in which kriging found no information"
    if "effects" in model:
        effects = zip(roles.covariates, model["effects"], model["effects_std"], strict=True)
        lines["Effects"] = ", ".join(
            f"{name} {_short(size)} ± {_short(error)}" for name, size, error in effects
        )
        if "family" in model:
            lines["Effects"] += f", on {_LINKS.get(model['family'], 'the log scale')}"
    if "rmse" in metrics:
        units = f" {data.units}" if data.units else ""
        whole = f" in {metrics['n_holdout_groups']:,} whole groups" if roles.groups else ""
        crps = f"CRPS {metrics['crps']:.4g}, " if "crps" in metrics else ""
        lines["Held out"] = (
            f"{metrics['n_holdout']:,} values{whole}: RMSE {metrics['rmse']:.4g}{units}, MAE {metrics['mae']:.4g}, "
            f"{crps}interval score {metrics['interval_score']:.4g}, "
            f"{metrics['coverage95']:.1%} inside the 95% interval, mean log probability {metrics['log_prob']:.4g}"
        )
    return run_folder.report(lines, out)


def kriging_of(summary: dict[str, Any]) -> dict[str, Any]:
    """The summary of the model or of its member that is kriging, or nothing."""
    members = summary["members"].values() if "chosen" in summary else [summary]
    return next((member for member in members if "components" in member), {})


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key} {_short(item)}" for key, item in value.items()) + ")"
    if isinstance(value, list):
        return " / ".join(map(_short, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)
