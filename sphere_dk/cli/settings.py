"""From a composed config to checked plain values and the objects they name. Imports nothing slow."""

import inspect
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf

from sphere_dk.cli.arguments import escape
from sphere_dk.data.atomic import holds_output, resolved

Settings = dict[str, Any]
SUMMARY = "summary.csv"
# Options of the readers that data=file does not repeat.
STATED = ("crs", "where", "grid", "radians", "date_format")


def _is_count(value: Any, least: int) -> bool:
    return type(value) is int and least <= value < 2**63


def _is_box(value: Any) -> bool:
    if not isinstance(value, ListConfig) or [type(v) in (int, float) for v in value] != [True] * 4:
        return False
    west, south, east, north = value
    return (
        -90 <= south < north <= 90 and 0 < abs(east - west) <= 360 and abs(west) <= 360 and west - east < 360
    )


_RULES: dict[str, tuple[Any, str]] = {
    "holdout": (lambda v: type(v) in (int, float) and 0 <= v < 1, "a share from 0 to below 1, such as 0.1"),
    "seed": (lambda v: _is_count(v, 0), "a whole number, 0 or more"),
    "blocks": (lambda v: v is None or (_is_count(v, 2) and v <= 10_000), "a whole number from 2 to 10,000"),
    "level": (lambda v: type(v) is float and 0 < v < 1, "a share between 0 and 1, such as 0.95"),
    "control": (lambda v: v in ("simultaneous", "fdr"), "simultaneous or fdr"),
    "seasonal": (
        lambda v: v is None or isinstance(v, bool) or _is_count(v, 2),
        "true, false or a number of maps, such as 12",
    ),
    **dict.fromkeys(
        ("trend", "coastlines", "stream"), (lambda v: v is None or isinstance(v, bool), "true, false or null")
    ),
    "lags": (lambda v: _is_count(v, 0) and v <= 1000, "a whole number from 0 to 1,000"),
    "interval": (lambda v: v in ("pointwise", "simultaneous"), "pointwise or simultaneous"),
    "against": (lambda v: type(v) in (int, float, str) and v != "", "a number or a NetCDF map"),
    **dict.fromkeys(
        ("fill", "overwrite", "radians", "gradient", "std", "animate", "resume"),
        (lambda v: isinstance(v, bool), "true or false"),
    ),
    "select": (lambda v: v is None or isinstance(v, dict), "written as in 'select={level:850}'"),
    "crs": (
        lambda v: v is None or (type(v) in (str, int) and v not in ("", 0)),
        "a projection, such as EPSG:3035",
    ),
    "where": (lambda v: v is None or isinstance(v, str), "a comparison, as in 'where=qc <= 2'"),
    "grid": (lambda v: v is None or (isinstance(v, str) and v != ""), "a path"),
    "time": (
        lambda v: v is None or type(v) in (str, int) or (isinstance(v, ListConfig) and len(v) > 0),
        "one name, or the parts of a date, as in 'time=[year,month,day]'",
    ),
    "date_format": (lambda v: v is None or (isinstance(v, str) and v != ""), "a pattern, such as %d/%m/%Y"),
    "resolution": (
        lambda v: v is None or (type(v) in (int, float) and 1e-7 <= v <= 180),
        "a cell's side in degrees, such as 0.25",
    ),
    "bounds": (lambda v: v is None or _is_box(v), "[west,south,east,north] in degrees"),
    "out": (lambda v: isinstance(v, str) and v != "", "a path"),
    "weights": (lambda v: not isinstance(v, dict | ListConfig) or len(v) <= 1, "one name"),
    **dict.fromkeys(
        ("height", "groups", "exposure"), (lambda v: v is None or type(v) in (str, int), "one name")
    ),
    **dict.fromkeys(
        ("times", "heights"),
        (lambda v: not isinstance(v, dict | bool) and v not in ("", []), "one value, a list, or first:last"),
    ),
    "samples": (lambda v: v is None or (_is_count(v, 1) and v <= 10_000), "a whole number from 1 to 10,000"),
    "above": (lambda v: v is None or (type(v) in (int, float) and abs(v) < 1e308), "one finite number"),
    "trainer.accelerator": (
        lambda v: v in ("auto", "cpu", "gpu", "cuda"),
        "auto, cpu or gpu (the solves need float64, which MPS lacks)",
    ),
    "trainer.devices": (lambda v: _is_count(v, 1) and v <= 256, "a whole number from 1 to 256"),
    "trainer.num_nodes": (lambda v: _is_count(v, 1), "a whole number, 1 or more"),
    "trainer.precision": (
        lambda v: v in (32, "32-true", "bf16-mixed", "16-mixed"),
        "32, bf16-mixed or 16-mixed",
    ),
    "trainer.max_epochs": (lambda v: v is None or _is_count(v, 1), "a whole number, 1 or more"),
    "trainer.timeout_hours": (
        lambda v: v is None or (type(v) in (int, float) and 0 < v <= 10_000),
        "a number above 0 and up to 10,000",
    ),
    "trainer.validation": (
        lambda v: v is None or (type(v) is float and 0 < v < 1),
        "a share between 0 and 1, such as 0.1",
    ),
    "trainer.callbacks": (
        lambda v: all(isinstance(node, Mapping) and "_target_" in node for node in callback_nodes(v)),
        "callbacks, by name or in a list, each with a _target_",
    ),
    "trainer.threads": (lambda v: v is None or _is_count(v, 1), "a whole number, 1 or more"),
}


def resolve(config: DictConfig) -> Settings:
    """The config as plain containers, checked."""
    check_values(config)
    return cast(Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def check_values(config: DictConfig) -> None:
    """Refuse a setting of the wrong kind or out of its range."""
    if isinstance(config.get("select"), str):
        config.select = _parse_selection(config.select)
    for key, (holds, expected) in _RULES.items():
        value = OmegaConf.select(config, key, default=...)
        if value is not ... and not holds(dict(value) if isinstance(value, DictConfig) else value):
            raise ValueError(f"{key} must be {expected}, not {value!r}.")


def to_yaml(settings: Settings) -> str:
    """YAML that OmegaConf reads back to the same settings."""
    return OmegaConf.to_yaml(_escaped(settings))


def target_of(node: Settings) -> Any:
    """What the ``_target_`` of a config group names."""
    from hydra.utils import get_object

    try:
        return get_object(node["_target_"])
    except ImportError as error:
        raise ValueError(
            f"{node['_target_']} cannot be imported ({error.__cause__ or error}); "
            "check the name, and that its package is installed or on PYTHONPATH."
        ) from None


def build(node: Settings, **extra: Any) -> Any:
    """Call the ``_target_`` of a config group with its other keys, after any such groups among those.

    ``_args_`` and ``_partial_`` mean what they do to Hydra.
    """
    # Hydra's instantiate resolves twice, which would read a name holding "${" as an interpolation.
    keywords = {key: _built(value) for key, value in node.items() if key != "_target_"} | extra
    arguments = keywords.pop("_args_", [])
    if not isinstance(arguments, list):
        raise ValueError(f"_args_ of {node['_target_']} must be a list, not {arguments!r}.")
    target = target_of(node)
    if keywords.pop("_partial_", False):
        return partial(target, *arguments, **keywords)
    try:
        inspect.signature(target).bind(*arguments, **keywords)
    except TypeError as error:
        raise ValueError(f"{node['_target_']} {error}; check the settings with --cfg job.") from None
    return target(*arguments, **keywords)


def _built(value: Any) -> Any:
    if isinstance(value, dict):
        return build(value) if "_target_" in value else {key: _built(item) for key, item in value.items()}
    return [_built(item) for item in value] if isinstance(value, list) else value


def callback_nodes(setting: Any) -> list[Any]:
    """``trainer.callbacks`` as a list: it is one callback, or several by name or in a list. Null drops one."""
    if isinstance(setting, Mapping) and "_target_" not in setting:
        setting = list(setting.values())
    return [
        node
        for node in (setting if isinstance(setting, list | ListConfig) else [setting])
        if node is not None
    ]


def build_model(node: Settings, domain: Any, family: str = "gaussian") -> Any:
    """The model of a config, on a domain if there is one."""
    target = target_of(node)
    if not _takes_seed(target):  # the default config has one, with which `fit` seeds torch instead
        node = {key: value for key, value in node.items() if key != "seed"}
    node = node if family == "gaussian" else node | {"family": family}
    if domain is None:
        return build(node)
    if "domain" in node:
        raise ValueError("domain and model.domain are one setting; give only domain=.")
    if "domain" not in inspect.signature(target).parameters:
        raise ValueError(
            f"{node['_target_']} knows no coasts; drop domain=, or use model=spline or model=auto."
        )
    return build(node, domain=domain)


def _takes_seed(target: Any) -> bool:
    takes = inspect.signature(target).parameters
    if "seed" in takes or hasattr(target, "fit"):
        return True
    # A module's further keywords go to torch, which refuses them.
    return not isinstance(target, type) and any(each.kind is each.VAR_KEYWORD for each in takes.values())


def names(setting: Any) -> list[str]:
    """A setting that is no name, one name or a list of them, as a list."""
    return [str(name) for name in (setting if isinstance(setting, list) else [setting]) if name is not None]


def existing(path: str) -> Path:
    """An input's path, with ``~`` expanded."""
    found = _expand(path)
    if not found.exists():
        raise ValueError(f"There is no file {path}; check the path.")
    return found


def in_sweep() -> bool:
    """Whether this job is one of several."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def job_path(setting: str, *, folder: bool) -> Path:
    """Where this job writes: ``out``, numbered within a sweep."""
    out = _expand(setting)
    if not in_sweep():
        return out
    number = HydraConfig.get().job.num
    return out / str(number) if folder else out.with_stem(f"{out.stem}-{number}")


def destination(settings: Settings, *, folder: bool) -> Path:
    """The :func:`job_path`, refused now if it could not be written later."""
    out = job_path(settings["out"], folder=folder)
    again = settings["overwrite"] or settings.get("resume")
    if folder and in_sweep() and not again and (out.parent / SUMMARY).exists():
        raise ValueError(
            f"{out.parent} already holds a sweep; change out=, or pass overwrite=true to replace it."
        )
    check_writable(out, settings, folder=folder)
    return out


def check_writable(out: Path, settings: Settings, *, folder: bool) -> None:
    """Refuse a path that cannot be written, or that holds what only ``overwrite`` may replace."""
    resolved(out)
    parent = next(path for path in out.absolute().parents if path.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise ValueError(f"Cannot write {out}: {parent} is not a folder you may write in; change out=.")
    if out.exists():
        if out.is_dir() != folder:
            raise ValueError(f"{out} exists and is {'not ' * folder}a folder; change out=.")
        if not settings["overwrite"] and (not folder or holds_output(out)):
            raise ValueError(f"{out} already exists; change out=, or pass overwrite=true to replace it.")


def _parse_selection(text: str) -> Any:
    """``{name:label,...}`` as a dict of text. Anything else is returned as it came, to be refused."""
    pairs = [part.partition(":") for part in text[1:-1].split(",")]
    if not (text.startswith("{") and text.endswith("}") and all(colon for _, colon, _ in pairs)):
        return escape(text)
    return {name.strip(): escape(label.strip(" '\"")) for name, _, label in pairs}


def _expand(path: str) -> Path:
    # Unlike Path.expanduser, this leaves a name such as "~draft.csv" alone.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return escape(value) if isinstance(value, str) else value
