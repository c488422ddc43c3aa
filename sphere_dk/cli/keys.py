"""Every key is honoured or refused. Hydra lets ``+`` add any key, and knows nothing of which are read."""

import inspect
import re
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from sphere_dk.cli.settings import STATED, check_values, in_sweep, target_of
from sphere_dk.cli.verbs import CONFIGS, Verb

# A key, and why it cannot be honoured with the remedy.
Faults = Iterator[tuple[str, str]]

# The settings of `fit` that data=file repeats.
_READER = ("value", "lon", "lat", "select", "missing")
_SIMULATION = ("length", "memory", "effect", "seed")
# Arguments that a verb supplies itself, and the setting that it takes them from.
_SUPPLIED = {
    "corridor": {"model.period": "seasonal", "model.domain": "domain"},
    "regress": {"model.period": "seasonal", "model.trend": "trend", "model.lags": "lags"},
    "fit": {
        "data.columns": "covariates",
        "model.family": "family",
        **{f"data.{key}": key for key in ("time", "height", "groups", *STATED)},
    },
}
_SUPPLIED_TO_LOGGERS = {"logger.save_dir": "out", "logger.dir": "out"}


def check_keys(verb: Verb, config: DictConfig) -> None:
    """Refuse a key that nothing reads, or that this run has no use for.

    A warning is enough where the key may have been meant for another run: in a config that a run
    stored, and for a real setting that only some runs of a sweep can use.
    """
    hydra = HydraConfig.get()
    words = [*hydra.overrides.task, *hydra.overrides.hydra]
    typed = {word.partition("=")[0].lstrip("+") for word in words}
    stored = hydra.job.config_name != verb.name
    given: Any = OmegaConf.to_container(config, resolve=False)

    def refuse(key: str, message: str, *, excused: bool = False) -> None:
        if not (excused or (stored and not _among(key, typed))):
            raise ValueError(message)
        warnings.warn(message, stacklevel=1)

    for key, reason in _unknown(verb, given):
        refuse(key, f"There is no setting {key!r} here; {reason}.")
    check_values(config)
    for key, reason in _idle(verb, given, typed):
        refuse(key, f"{key} has no effect {reason}.", excused=in_sweep())
    if verb.name == "fit" and "path" in given["data"]:
        _join_reader_keys(config, given, typed)


def _unknown(verb: Verb, given: dict[str, Any]) -> Faults:
    own = _shipped(verb.name)
    groups = [group for entry in own.pop("defaults") if isinstance(entry, dict) for group in entry]
    known = {"": [*own, *groups], "trainer": list(_shipped("trainer/auto"))}
    for group in {*groups, "model"} & {*known[""]} - {"experiment"}:
        if not isinstance(given.get(group), dict):
            raise ValueError(f"{group} must be a group of settings; see `sphere-dk {verb.name} --help`.")
    if verb.name in ("corridor", "regress"):
        known[""].append("simulation")
        known["simulation"] = list(_SIMULATION)
    supplied = _SUPPLIED.get(verb.name, {}) | _SUPPLIED_TO_LOGGERS
    for key, setting in supplied.items():
        group, _, name = key.partition(".")
        if group in known[""] and given[group].get(name) is not None:
            yield key, f"use {setting}="
    if "data" in groups and "path" in given["data"]:
        reader = _shipped("data/file")
        if given["data"]["_target_"] == reader["_target_"]:
            known["data"] = [*reader, "columns"]
    if "logger" in groups:
        yield from _unknown_to_logger(given["logger"])
    # The other groups are called with their keys, which refuses any that they do not take.
    referred = re.findall(r"\$\{([\w.]+)", str(given))
    for group, names in known.items():
        node = given.get(group) if group else given
        for name in node if isinstance(node, dict) else ():
            key = f"{group}.{name}" if group else str(name)
            if name not in names and not _among(key, referred):
                choices = ", ".join(each for each in names if each not in ("_target_", "columns"))
                yield key, f"{group} takes {choices}" if group else f"see `sphere-dk {verb.name} --help`"


def _unknown_to_logger(logger: dict[str, Any]) -> Faults:
    if "_target_" not in logger:
        for name in logger:
            yield f"logger.{name}", "logger=local takes none, so choose logger=csv or logger=wandb"
        return
    added = set(logger) - set(_shipped("logger/wandb"))
    # This logger passes any further keys to wandb.init, and only when it first logs: after the fit.
    if added and logger["_target_"].endswith("WandbLogger") and find_spec("wandb"):
        for target in (logger["_target_"], "wandb.init"):
            added -= set(inspect.signature(get_object(target)).parameters)
        for name in sorted(added):
            yield f"logger.{name}", "logger=wandb takes the arguments of WandbLogger and of wandb.init"


def _idle(verb: Verb, given: dict[str, Any], typed: set[str]) -> Faults:
    """Real settings that the others leave without a use."""
    if "trainer" in given:
        yield from _idle_in_trainer(verb, given)
    unsplit = given.get("holdout") == 0 and not given["trainer"].get("validation")
    if given.get("blocks") and unsplit:
        yield "blocks", "without holdout; add holdout=0.1, say"
    if given.get("groups") and unsplit:
        yield "groups", "without holdout; add holdout=0.2, say"
    if verb.name == "average" and "level" in typed and not given["std"]:
        yield "level", "with std=false; drop one of the two"
    if verb.name == "density" and (given["bins"] is not None or given["strength"] is not None):
        for key in sorted(typed & {"weights", "domain", "seed"}):
            yield key, "on the histospline; drop it, or bins= and strength="
    if verb.name == "predict" and "seed" in typed and not given.get("samples"):
        yield "seed", "without samples; add samples=50, say"
    if verb.name == "fit":
        for key, axis in (("times", "time"), ("animate", "time"), ("heights", "height")):
            if given.get(key) is not None and given[key] is not False and not given.get(axis):
                yield key, f"without {axis}; name its column or dimension with {axis}="
    if verb.name == "fit" and "path" not in given["data"]:
        for key in (*_READER, *STATED, "stream", "time", "height", "groups", "exposure"):
            if given.get(key) not in (None, False):
                yield key, "on simulated data; drop it, or name a file"
    if "simulation" in given:
        for key in sorted(typed & {"path", "covariates"}):
            yield key, "on an experiment, which simulates its files; drop one of the two"
    hydra = HydraConfig.get()
    for key in sorted(typed):
        if re.match(r"hydra[./](launcher|sweeper)", key) and not in_sweep():
            yield key, "outside a sweep; add -m"
        if key == "hydra.run.dir" and not (hydra.job.chdir or hydra.output_subdir):
            yield key, "on where a run is written; use out="


def _idle_in_trainer(verb: Verb, given: dict[str, Any]) -> Faults:
    trainer = given["trainer"]
    for name, plain in {"precision": (32, "32-true"), "max_epochs": ()}.items():
        if trainer.get(name) not in (None, *plain) and not (
            verb.name == "fit" and _is_network(given["model"])
        ):
            yield f"trainer.{name}", "unless a network is trained, as by `fit model=deepkriging`; drop it"
    for name in ("callbacks", "validation"):
        if trainer.get(name) and verb.name != "fit":
            yield f"trainer.{name}", f"on `{verb.name}`, which runs no trainer; drop it"
    if trainer.get("timeout_hours") and trainer["devices"] == trainer["num_nodes"] == 1:
        yield "trainer.timeout_hours", "on one process; drop it, or add trainer=ddp"
    if verb.name == "density" and trainer["accelerator"] in ("gpu", "cuda"):
        yield "trainer.accelerator", "on `density`, which runs on the CPU; drop it"


def _is_network(model: dict[str, Any]) -> bool:
    target = target_of(model)
    # What a user's own function will build is not known yet.
    if not isinstance(target, type) or not hasattr(target, "fit"):
        return True
    return issubclass(target, get_object("sphere_dk.DeepKriging"))


def _join_reader_keys(config: DictConfig, given: dict[str, Any], typed: set[str]) -> None:
    """Make ``value`` and ``data.value`` one setting, and so on, whichever of the two was given."""
    for key in _READER:
        inner = given["data"].get(key, given[key])
        if inner in (given[key], f"${{{key}}}"):
            continue
        typed_inner = _among(f"data.{key}", typed - {"data"})
        if typed_inner and _among(key, typed):
            raise ValueError(f"{key} and data.{key} are one setting; give only {key}=.")
        if typed_inner or (given[key] is None and not _among(key, typed)):
            config[key] = f"${{data.{key}}}"
        else:
            config.data[key] = f"${{{key}}}"


def _among(key: str, others: Any) -> bool:
    """Whether ``key`` is one of the ``others``, or lies above or below one."""
    return any(f"{other}.".startswith(f"{key}.") or key.startswith(f"{other}.") for other in others)


def _shipped(name: str) -> Any:
    return OmegaConf.to_container(OmegaConf.load(CONFIGS / f"{name}.yaml"), resolve=False)
