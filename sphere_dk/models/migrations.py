"""Bringing a checkpoint of an earlier format up to today's."""

from typing import Any


def migrate(state_dict: dict[str, Any], version: int) -> None:
    """Rewrite, in place, a state dict stored in that format."""
    if version < 2:
        for key in [key for key in state_dict if key.endswith("_extra_state")]:
            if "plan" in state_dict[key].get("fit", {}):
                _as_ensemble(state_dict, key.removesuffix("_extra_state"))


def _as_ensemble(state_dict: dict[str, Any], prefix: str) -> None:
    """Format 1 held a single network where ``DeepKriging`` now has an ensemble."""
    fit = state_dict[f"{prefix}_extra_state"]["fit"]
    network = f"{prefix}network."
    weights = {f"members.0.{name}": value for name, value in fit["weights"].items()}
    fit.update(plans=[fit.pop("plan")], weights=weights)
    for key in [key for key in state_dict if key.startswith(network)]:
        state_dict[f"{network}members.0.{key.removeprefix(network)}"] = state_dict.pop(key)
