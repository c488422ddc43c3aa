"""Saving and loading models. A checkpoint holds tensors and plain containers, so loading runs no code."""

import copy
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities import AttributeDict

import sphere_dk
from sphere_dk.data.atomic import atomic_file
from sphere_dk.models.migrations import migrate

FORMAT_VERSION = 4
# The entries of the metadata in which a table, a labelled array or the command line describes the data.
_LABELS = ("name", "long_name", "units", "covariates", "others")


class StoredModel(lightning.LightningModule):
    """A model whose fitted state is stored whole, by :meth:`save` or by a trainer's checkpoint.

    Subclasses give their plain arguments to :meth:`_remember` and their fitted state to
    ``get_extra_state``, whose shapes may depend on the data.

    Attributes:
        metadata: Plain values of the user's, such as a name and units, kept in the checkpoint.
    """

    def __init__(self) -> None:
        super().__init__()
        self.metadata: dict[str, Any] = {}
        self._labels: dict[str, Any] = {}

    @property
    def hparams_initial(self) -> AttributeDict:
        """The constructor's arguments, for loggers."""
        return AttributeDict(copy.deepcopy(dict(self.hparams)))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As for any module, but a device without float64 is declined: the model stays on the CPU."""
        device = kwargs.get("device", args[0] if args else None)
        if isinstance(device, str | torch.device) and solving_device(device) != torch.device(device):
            return super().to("cpu")
        return super().to(*args, **kwargs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically, that :func:`load` and ``load_from_checkpoint`` both open."""
        checkpoint = {
            "state_dict": self.state_dict(),
            "hyper_parameters": dict(self.hparams),
            "pytorch-lightning_version": lightning.__version__,
        }
        self.on_save_checkpoint(checkpoint)
        with atomic_file(path) as temporary:
            torch.save(checkpoint, temporary)

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision} would round the points; use bf16-mixed or 32-true."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["sphere_dk"] = {
            "format_version": FORMAT_VERSION,
            "model": _public_class(self).__name__,
            "metadata": plain(self.metadata),
        }
        if type(self) is not _public_class(self):
            checkpoint["sphere_dk"]["subclass"] = type(self).__name__

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = _header(checkpoint, "The file")
        migrate(checkpoint["state_dict"], header["format_version"])
        self.metadata = header["metadata"]
        labelled = "covariates" in self.metadata  # which every reader sets
        self._labels = {key: self.metadata[key] for key in _LABELS if labelled and key in self.metadata}

    def _relabel(self, labels: Mapping[str, Any]) -> None:
        """Replace what earlier data put in the metadata. What the user wrote there stays."""
        for key, value in self._labels.items():
            if self.metadata.get(key) is value:
                self.metadata.pop(key, None)
        self._labels = dict(labels)
        self.metadata.update(labels)

    def _remember(self, **arguments: Any) -> None:
        """Keep the constructor's arguments, as plain values."""
        self.hparams.update(plain(arguments))
        # Given nothing, this only says whether to log them. Loggers would print a mesh number by number.
        self.save_hyperparameters(
            {}, logger=not any(isinstance(value, dict) for value in self.hparams.values())
        )


def load(path: str | os.PathLike[str], **arguments: Any) -> Any:
    """Open a checkpoint of any model, on the CPU. Any ``arguments`` replace those that it was made with.

    A file cannot choose a class of yours to run: open your subclass's with its ``load_from_checkpoint``.
    """
    if not Path(path).is_file():
        raise ValueError(f"There is no checkpoint at {path}; give the path of a model.ckpt file.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many kinds, depending on where the damage is
        raise ValueError(
            f"{path} is truncated, or is not a sphere-dk checkpoint; copy it again or refit the model."
        ) from error
    header = _header(checkpoint, str(path))
    if (subclass := header.get("subclass")) is not None:
        raise ValueError(
            f"{path} was saved by your own class {subclass!r}, and a file may not choose what code runs; "
            "open it with that class's load_from_checkpoint(path)."
        )
    kind = model_class(header["model"])
    if unknown := [name for name in arguments if name not in inspect.signature(kind).parameters]:
        raise ValueError(f"{path} holds a {kind.__name__}, which has no argument {unknown[0]}; drop it.")
    try:
        model = kind(**checkpoint["hyper_parameters"] | arguments)
        model.on_load_checkpoint(checkpoint)
        model.load_state_dict(checkpoint["state_dict"])
    except (KeyError, TypeError, RuntimeError) as error:
        if arguments:
            raise ValueError(
                f"{path} does not fit the given {' or '.join(arguments)}; give what it had."
            ) from error
        raise ValueError(f"{path} is damaged: parts of the model are missing. Refit the model.") from error
    return model


def solving_device(device: str | torch.device) -> torch.device:
    """The device itself, or the CPU in place of Apple's MPS, which has no float64."""
    return torch.device("cpu" if torch.device(device).type == "mps" else device)


def model_name(model: StoredModel) -> str:
    """The name from which :func:`model_class` gives back the model's own class."""
    if type(model) is not _public_class(model):
        raise ValueError(
            f"{type(model).__name__} is your own class, which cannot be rebuilt from its name; "
            "fit it on its own, or give one of sphere-dk's models."
        )
    return type(model).__name__


def _public_class(model: StoredModel) -> type:
    """The model of this package that it is or extends, or else :class:`StoredModel`."""
    named = (kind for kind in type(model).__mro__ if kind.__name__ in sphere_dk.__all__)
    return next((kind for kind in named if kind is getattr(sphere_dk, kind.__name__)), StoredModel)


def model_class(name: str) -> Any:
    """The model of that name. Nothing else can be named, so a file cannot pick what runs."""
    kind = getattr(sphere_dk, name) if name in sphere_dk.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, StoredModel)):
        raise ValueError(f"This version has no model {name!r}; upgrade sphere-dk.")
    return kind


def plain(value: Any) -> Any:
    """The value in the containers that ``weights_only`` loading accepts."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str | torch.Tensor):
        return value
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return [plain(item) for item in value]
    return plain(value.state()) if hasattr(value, "state") else str(value)


def _header(checkpoint: Any, name: str) -> dict[str, Any]:
    header = checkpoint.get("sphere_dk") if isinstance(checkpoint, dict) else None
    if not isinstance(header, dict) or not {"format_version", "model", "metadata"} <= set(header):
        raise ValueError(f"{name} is not a sphere-dk checkpoint; give a file written by a model's save().")
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{name} has format version {header['format_version']}, and this sphere-dk reads up to "
            f"{FORMAT_VERSION}; upgrade sphere-dk."
        )
    return header
