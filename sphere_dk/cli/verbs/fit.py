"""``sphere-dk fit``: from a file of values to a run's folder."""

import inspect
import math
import shlex
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import answers, history, native, run_folder, stack, unfinished
from sphere_dk.cli.coasts import wants_coasts
from sphere_dk.cli.hints import family_hint
from sphere_dk.cli.inputs import domain_choice, family_of, read_data
from sphere_dk.cli.messages import say
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import Settings, build_model, destination, job_path, resolve, target_of
from sphere_dk.cli.summary import fit_summary, kriging_of
from sphere_dk.cli.trainer.devices import outside_rank, use_device, world_size
from sphere_dk.data.grid import domain_of
from sphere_dk.data.roles import time_hint
from sphere_dk.data.stacks import as_one_map
from sphere_dk.data.streaming.batches import InMemory
from sphere_dk.inference.holdout import blocked_split, grouped_split, split
from sphere_dk.inference.scores import assessed


def run(config: DictConfig) -> float | None:
    """Fit, score and write. Returns the held-out RMSE, or else any of the validation, for Hydra's sweepers."""
    with Progress(phases=3) as progress:
        return _run(config, progress)


def _run(config: DictConfig, progress: Progress) -> float | None:
    settings = resolve(config)
    out = job_path(settings["out"], folder=True)
    if (
        settings["resume"]
        and not settings["overwrite"]
        and (done := unfinished.finished_metrics(out, settings))
    ):
        print(f"{out} is already finished.")
        return done.get("rmse", done.get("val_rmse"))
    # Under torchrun or srun every rank runs this command; all but the first only help with the fit.
    helping = world_size(settings) > 1 and bool(outside_rank())
    if not helping:
        destination(settings, folder=True)
    _check_combination(settings)
    questions = answers.questions_of(settings)
    answers.check_family(questions, family_of(settings))
    progress.begin("read", 2, 10)
    inputs = unfinished.digest_of(settings)
    data, roles, stream = read_data(settings)
    if data.undated and not helping:
        say("note", time_hint(data, shlex.quote(data.undated)))
    if roles.groups and not (roles.time or roles.height):
        data = as_one_map(data)
    usable = roles.usable(data)
    domain = domain_of(domain_choice(settings), data.grid, ~np.isnan(data.values))
    total = int(stream.counts.sum() if stream else (~np.isnan(usable)).sum())
    sampled = total > data.values.size
    if not total:
        raise ValueError(
            f"No row has both a value and all of {', '.join([*roles.columns, *roles.further.values()])}; check those."
        )
    plan = stack.plan(data, settings) if roles.time or roles.height else None
    if questions.samples:
        grid = plan.grid if plan else data.grid or run_folder.covering_grid(data)
        answers.check_size(
            questions, math.prod(grid.shape) * max(len(roles.values), 1), plan.layers if plan else None
        )
    if settings["blocks"] and sampled:
        raise ValueError("blocks= needs all the data in memory; drop it, or add stream=false.")
    train, held = _split(usable, data, settings, settings["holdout"])
    validated = held[:0]
    if share := settings["trainer"].get("validation"):
        left = usable.copy()
        left[held] = np.nan
        try:
            train, validated = _split(left, data, settings, share)
        except ValueError as error:
            raise ValueError(str(error).replace("holdout", "trainer.validation")) from None
    metrics: dict[str, Any] = {
        "n_train": total - held.size - validated.size,
        "n_holdout": held.size,
        "n_missing": stream.missing if stream else data.values.size + data.omitted - total,
        "n_unplaced": data.unplaced,
        "inputs": inputs,
    }
    if data.groups is not None:
        metrics["n_holdout_groups"] = len(set(data.groups[held]))
    if validated.size:
        metrics["n_validation"] = validated.size
    validation = roles.take(data, validated) if validated.size else None
    source = (
        stream.holding_out(np.union1d(held, validated)) if stream and sampled else roles.take(data, train)
    )
    # Rough seconds for loading the model and fitting it, for predicting and for drawing, which pace the bar.
    cells = math.prod(plan.grid.shape) * math.prod(plan.layers.shape) if plan else data.values.size
    expected = 4 + min(total, 40_000) / 8000 + total / 80_000, 0.5 + cells / 80_000, 2
    with unfinished.workspace(out, clear=not helping) as work:
        with progress.phase("fit", *expected):
            model = _model(settings, domain, roles.family)
            if questions.samples and (reason := getattr(model, "_no_draws", None)):
                raise ValueError(reason)
            trained = _trains_network(model, source, settings)
            checkpoint = unfinished.checkpoint_in(work, settings, data) if trained else None
            logs = unfinished.logs_in(work, checkpoint)
            if checkpoint and checkpoint.exists() and not helping:
                metrics["resumed_after_epoch"] = epochs = unfinished.epochs_in(checkpoint)
                say("note", f"Resuming after epoch {epochs}, from {checkpoint}.")
                history.set_aside(logs, epochs)
            logger = None if helping else run_folder.open_logger(logs, settings)
            metrics |= _fit(model, source, validation, settings, checkpoint, logs, logger, progress)
            if _is_own(model) and not helping:
                model.fit(**(validation or roles.take(data, train)))
        if helping:
            return None
        with run_folder.new_run(out, settings) as folder:
            scored = roles.take(data, held)
            sites = {key: scored[key] for key in ("x", "covariates", "time", "height") if key in scored}
            with (
                progress.phase("predict", *expected[1:]),
                model._expecting(**sites) if held.size else nullcontext(),
            ):
                model.metadata.update(roles.metadata(data, train), coastlines=wants_coasts(settings, data))
                model.save(folder / "model.ckpt")
                if plan:
                    means = stack.write_prediction(folder, model, data, plan, progress.step, questions)
                else:
                    fields = run_folder.write_prediction(
                        folder, model, data, fill=settings["fill"], questions=questions
                    )
                    means = fields["mean"]
                beside = native.write_beside(
                    folder,
                    model,
                    data,
                    questions,
                    fields=None if plan else fields,
                    layers=plan.layers if plan else None,
                    fill=settings["fill"],
                    streamed=stream is not None,
                )
                if held.size:
                    figures, transforms = assessed(
                        model, **scored, others=roles.values[1:], seed=settings["seed"]
                    )
                    metrics |= figures
            with progress.phase("map", expected[2]):
                mapped = roles.as_mapped(data)
                if plan:
                    stack.write_figures(folder, model, mapped, plan, animate=bool(settings.get("animate")))
                else:
                    run_folder.write_map(folder, model, mapped, fields, fill=settings["fill"])
                if "variogram" in (kriging := kriging_of(model.summary())):
                    sdk.plot.variogram_plot(**kriging["variogram"]).savefig(folder / "variogram.png")
                if held.size:
                    from sphere_dk.plot.curves import calibration_plot

                    calibration_plot(transforms).savefig(folder / "calibration.png")
            metrics |= {"model": model.summary(), "seconds": progress.seconds}
            run_folder.write_record(folder, settings, metrics, logger)
            unfinished.move_logs(logs, folder)
    progress.close()
    if "family" not in metrics["model"] and "path" in settings["data"] and (hint := family_hint(data, means)):
        say("note", hint)
    print(fit_summary(data, roles, metrics, out))
    if beside:
        print(f"{'Also:':<10}{out / beside.name}")
    return metrics.get("rmse", metrics.get("val_rmse"))


def _check_combination(settings: Settings) -> None:
    """Refuse settings that exclude each other, before any file is read."""
    if settings.get("groups") and settings["blocks"]:
        raise ValueError("groups and blocks are two ways to hold values out; drop one.")
    if (family := family_of(settings)) != "gaussian":
        from sphere_dk.inference.families import family_named  # which loads torch

        family_named(family)
        target = settings["model"]["_target_"]
        if "family" not in inspect.signature(target_of(settings["model"])).parameters:
            raise ValueError(
                f"{target.rpartition('.')[2]} cannot use family={family}; "
                "use model=auto, kriging, spline or deepkriging."
            )
    if axes := " and ".join(f"{key}=" for key in ("time", "height") if settings.get(key)):
        if settings["domain"] is not None:
            raise ValueError(f"domain= is for splines, which cannot use {axes}; drop one of the two.")
        if not getattr(target_of(settings["model"]), "_takes_axes", True):
            name = settings["model"]["_target_"].rpartition(".")[2]
            raise ValueError(f"{name} cannot use {axes}; use model=auto, kriging or deepkriging.")


def _split(values: np.ndarray, data: Any, settings: Settings, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit and a share to keep out, by groups or blocks if the settings say so."""
    if settings.get("groups"):
        return grouped_split(values, data.groups, share, settings["seed"])
    if settings["blocks"]:
        return blocked_split(values, data.lon, data.lat, share, settings["seed"], settings["blocks"])
    return split(values, share, settings["seed"])


def _model(settings: Settings, domain: Any, family: str) -> Any:
    import torch

    from sphere_dk.cli.trainer.own_module import adopted

    # A user's own parts draw their first weights as they are built.
    seed = settings["model"].get("seed")
    torch.manual_seed(seed if type(seed) is int else settings["seed"])
    return adopted(build_model(settings["model"], domain, family), settings)


def _is_own(model: Any) -> bool:
    from sphere_dk.cli.trainer.own_module import OwnModule  # which loads torch

    return isinstance(model, OwnModule)


def _trains_network(model: Any, source: Any, settings: Settings) -> bool:
    """Whether the model is a network that needs a trainer, and so keeps checkpoints."""
    trainer = settings["trainer"]
    # The published configuration always has epochs, and spends them on trials, which keep no checkpoint.
    long = trainer["max_epochs"] or (
        settings["model"].get("epochs") and not settings["model"].get("published")
    )
    asked = long or settings["resume"] or "mixed" in str(trainer["precision"]) or _hooked(settings)
    spread = world_size(settings) > 1 or not isinstance(source, dict)
    return _is_own(model) or (bool(asked or spread) and isinstance(model, sdk.DeepKriging))


def _hooked(settings: Settings) -> bool:
    """Whether the settings ask for what only a trainer's loop does."""
    return bool(settings["trainer"].get("callbacks") or settings["trainer"].get("validation"))


def _fit(
    model: Any,
    source: Any,
    validation: Any,
    settings: Settings,
    checkpoint: Path | None,
    logs: Path,
    logger: Any,
    progress: Progress,
) -> dict[str, float]:
    """Fit to a stream or to ``fit``'s arguments: directly, which is quicker, unless a trainer is needed.

    Returns the scores of any ``validation``.
    """
    device = use_device(settings)
    in_memory = isinstance(source, dict)
    if in_memory and world_size(settings) == 1 and checkpoint is None and not _hooked(settings):
        model.fit(**source | {"x": source["x"].to(device)}, progress=progress.step)
        return {}
    from sphere_dk.cli.trainer.training import train

    if not in_memory and isinstance(model, sdk.Kriging | sdk.AutoSmoother):
        warnings.warn("This model keeps every row in memory; model=spline does not.", stacklevel=2)
    source = InMemory(source) if in_memory else source
    validation = validation and InMemory(validation)
    return train(model, source, settings, checkpoint, logger, progress.step, validation=validation, logs=logs)
