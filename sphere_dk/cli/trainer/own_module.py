"""A user's own ``LightningModule`` as the model of ``sphere-dk fit``."""

import inspect
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from sphere_dk.cli.settings import Settings
from sphere_dk.data.atomic import atomic_file
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.survey import Survey

# Points given to the module at a time, and for the first check of its output.
_CHUNK = 8192
_PROBED = 5


def adopted(model: Any, settings: Settings) -> Any:
    """A model that fits itself as it is, and a ``LightningModule`` as an :class:`OwnModule`."""
    if hasattr(model, "fit") and (hasattr(model, "predict") or not isinstance(model, LightningModule)):
        return model
    name = type(model).__name__
    if not isinstance(model, LightningModule):
        raise ValueError(f"model._target_ gave a {name}; name a model of sphere_dk, or a LightningModule.")
    needed = ["forward", "training_step", "configure_optimizers"]
    needed += ["validation_step"] * bool(settings["trainer"].get("validation"))
    if lacking := [each for each in needed if getattr(type(model), each) is getattr(LightningModule, each)]:
        raise ValueError(f"{name} cannot be fitted without {' and '.join(lacking)}; define what it lacks.")
    given = [key for key in ("time", "height", "exposure") if settings.get(key)]
    if given := given + ["family"] * (settings.get("family", "gaussian") != "gaussian"):
        raise ValueError(
            f"{name} is your own module, which cannot use {given[0]}=; "
            "drop it, pass a column among the covariates, or use model=deepkriging."
        )
    return OwnModule(model)


class OwnModule(Smoother):
    """Answers for a trained module. Its :meth:`fit` trains nothing, and only measures the module's errors."""

    _no_draws = "Your own module has no joint errors, so no draws; drop samples=, or use model=kriging."

    def __init__(self, module: LightningModule) -> None:
        super().__init__()
        self.module = module
        self._maps = 1
        self._variance: Tensor | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the module's own ``load_from_checkpoint`` opens."""
        checkpoint: dict[str, Any] = {
            "state_dict": self.module.state_dict(),
            "hyper_parameters": dict(self.module.hparams),
            "pytorch-lightning_version": lightning.__version__,
        }
        self.on_save_checkpoint(checkpoint)
        checkpoint["sphere_dk"]["subclass"] = type(self.module).__name__
        self.module.on_save_checkpoint(checkpoint)
        with atomic_file(path) as temporary:
            torch.save(checkpoint, temporary)

    def _fit(self, survey: Survey) -> dict[str, Any]:
        self.module.eval()
        self._maps = survey.sample.y.shape[1]
        errors = [
            _answers(self.module, part.x, part.covariates, self._maps)[0] - part.y
            for part in survey.sample.split(_CHUNK)
        ]
        self._variance = torch.cat(errors).square().mean(0)
        name = type(self.module).__name__
        if not self._variance.isfinite().all():
            raise ValueError(f"{name} predicts values that are not finite; lower its learning rate.")
        return {
            "module": name,
            "trainable": sum(p.numel() for p in self.module.parameters() if p.requires_grad),
        }

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        assert self._variance is not None
        parts = zip(x.split(_CHUNK), covariates.split(_CHUNK), strict=True)
        answers = (_answers(self.module, *part, self._maps) for part in parts)
        mean, *std = map(torch.cat, zip(*answers, strict=True))
        variance = std[0].square() if std else self._variance.to(mean).expand_as(mean)
        return (mean, variance, torch.zeros_like(mean)) if errors else (mean,)


@dataclass(eq=False)
class AsTensors:
    """Batches in a module's own precision."""

    batches: Any
    dtype: torch.dtype

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        for batch in self.batches:
            yield {name: torch.as_tensor(column, dtype=self.dtype) for name, column in batch.items()}


class OutputCheck(Callback):
    """Refuses a ``forward`` of the wrong shape before the training, and not after it."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        rows = self.source.take(self.source.counts.argmax())
        x = rows["x"][:_PROBED]
        covariates = (
            x[:, :0] if rows.get("covariates") is None else torch.as_tensor(rows["covariates"][:_PROBED])
        )
        modes = {part: part.training for part in pl_module.modules()}
        with torch.no_grad():
            _answers(pl_module.eval(), x, covariates, rows["y"][0].size)
        for part, training in modes.items():
            part.training = training


def precision_of(module: LightningModule) -> torch.dtype:
    """That of its parameters."""
    return next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.get_default_dtype())


def _answers(module: LightningModule, x: Tensor, covariates: Tensor, maps: int) -> list[Tensor]:
    """The mean and any standard deviation, as float64 ``(n, maps)``."""
    name = type(module).__name__
    given = [part.to(module.device, precision_of(module)) for part in (x, covariates) if part.shape[1]]
    try:
        inspect.signature(module.forward).bind(*given)
    except TypeError:
        call = (
            "forward(x, covariates), since the fit has"
            if len(given) > 1
            else "forward(x), since the fit has no"
        )
        raise ValueError(f"{name} must take {call} covariates; change one of the two.") from None
    output = module(*given)
    parts = list(output) if isinstance(output, tuple | list) else [output]
    shapes = [(len(x), maps), *[(len(x),)] * (maps == 1)]
    found = [tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__ for part in parts]
    if len(parts) not in (1, 2) or any(shape not in shapes for shape in found):
        raise ValueError(
            f"{name}.forward gave {' and '.join(map(str, found)) or 'nothing'} for {len(x)} points; "
            f"return a mean of shape {shapes[-1]}, or a mean and a standard deviation."
        )
    return [part.to(x.device, torch.float64).reshape(len(x), maps) for part in parts]
