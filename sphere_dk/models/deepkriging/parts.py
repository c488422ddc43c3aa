"""A user's own encoder and network: how they are joined, and what a checkpoint keeps of them.

A checkpoint runs no code. It can rebuild layers of ``torch.nn`` and ``sphere_dk.nn`` from their arguments, and
keeps only the name of any other class.
"""

import copy
import inspect
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

import sphere_dk.nn
from sphere_dk.geometry.mesh import Mesh
from sphere_dk.models.deepkriging.features import Basis, basis_from_state, basis_state

_LIBRARIES = {"torch": nn, "sphere_dk": sphere_dk.nn}


@dataclass(frozen=True, eq=False)
class Parts:
    """The modules as they were given, which every fit copies."""

    encoder: nn.Module | None = None
    network: nn.Module | None = None

    @classmethod
    def of(cls, **given: Any) -> "Parts":
        """From modules, or from what :meth:`described` made of them."""
        for name, part in given.items():
            if isinstance(part, dict) and "own" in part:
                raise ValueError(
                    f"This DeepKriging's {name} holds your own {part['own']}, and a file may not choose what code "
                    f"runs; open it with sphere_dk.load(path, {name}=...), giving a new one of the same shape."
                )
            if not isinstance(part, dict | nn.Module | None):
                raise ValueError(f"{name} must be a torch module, not {part!r}.")
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return cls(**{name: _built(part) for name, part in given.items()})

    def __bool__(self) -> bool:
        return self.encoder is not None or self.network is not None

    def described(self) -> dict[str, Any]:
        """Plain containers for :meth:`of`."""
        return {name: None if part is None else _description(part) for name, part in vars(self).items()}


class Joined(nn.Module):
    """``(n, k) -> (n,)``: a body on features, whose last three are points for any encoder.

    Args:
        marks: The columns that say which of the body's outputs a row asks for, if it has several.
    """

    def __init__(self, encoder: nn.Module | None, marks: slice) -> None:
        super().__init__()
        self.encoder = copy.deepcopy(encoder)
        self.body: nn.Module = nn.Identity()
        self.marks = marks

    def inputs(self, features: Tensor) -> Tensor:
        """What the body sees."""
        columns = [features[:, : self.marks.start], features[:, self.marks.stop :]]
        if self.encoder is not None:
            columns[1:] = columns[1][:, :-3], self.encoder(features[:, -3:]).to(features.dtype)
        return torch.cat(columns, 1)

    def forward(self, features: Tensor) -> Tensor:
        outputs = self.body(self.inputs(features))
        if self.marks.stop == self.marks.start:
            return outputs.reshape(len(features))
        return outputs.gather(1, features[:, self.marks].argmax(1, keepdim=True))[:, 0]

    def checked(self, module: Any, name: str, given: Tensor, outputs: int | None) -> Tensor:
        """What one of its parts makes of some rows; this also gives lazy layers their shape."""
        self.eval()
        try:
            with torch.no_grad():
                result = module(given)
        except (RuntimeError, TypeError, NotImplementedError) as error:
            wanted = "points (n, 3) and give (n, features)" if outputs is None else f"(n, {given.shape[1]})"
            raise ValueError(f"{name} must take {wanted}, but fails: {str(error).splitlines()[0]}") from error
        self.train()
        if outputs and not (isinstance(result, Tensor) and result.numel() == outputs * len(given)):
            raise ValueError(f"{name} must give one tensor (n, {outputs}), with a column for each map.")
        return result


def _description(module: nn.Module) -> dict[str, Any]:
    try:
        recipe = _recipe(module)
        with torch.random.fork_rng([]):
            if repr(_built(recipe)) == repr(module):
                weights = {name: part for name, part in module.state_dict().items() if not is_lazy(part)}
                return recipe | {"weights": copy.deepcopy(weights)}
        raise LookupError(type(module).__name__)
    except (LookupError, TypeError, ValueError) as error:
        return {"own": error.args[0] if isinstance(error, LookupError) else type(module).__name__}


def _recipe(value: Any) -> Any:
    """Raises ``LookupError`` with the name of a class that has none."""
    kind = type(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_recipe(item) for item in value]
    if kind is Mesh:
        return {"mesh": value.state()}
    if kind in Basis.__args__:
        return {"basis": basis_state(value)}
    if kind is nn.Sequential:
        return {"layers": {name: _recipe(layer) for name, layer in value._modules.items()}}
    library = next(
        (name for name, names in _LIBRARIES.items() if getattr(names, kind.__name__, None) is kind), None
    )
    if library is None or not isinstance(value, nn.Module):
        raise LookupError(kind.__name__)
    known = vars(value) | {"bias": getattr(value, "bias", None) is not None}
    known |= {"mesh": value.basis.space.mesh} if isinstance(value, sphere_dk.nn.SplineField) else {}
    arguments = {name: _recipe(known[name]) for name in inspect.signature(kind).parameters if name in known}
    return {"library": library, "layer": kind.__name__, "arguments": arguments}


def _built(recipe: Any) -> Any:
    if isinstance(recipe, list):
        return tuple(map(_built, recipe))
    if not isinstance(recipe, dict):
        return recipe
    if "weights" in recipe:  # as it was given
        module = _built({key: part for key, part in recipe.items() if key != "weights"})
        module.load_state_dict(module.state_dict() | recipe["weights"])
        return module
    if "mesh" in recipe:
        return Mesh.from_state(recipe["mesh"])
    if "basis" in recipe:
        return basis_from_state(recipe["basis"])
    if "layers" in recipe:
        return nn.Sequential(OrderedDict((name, _built(layer)) for name, layer in recipe["layers"].items()))
    kind = getattr(_LIBRARIES.get(recipe.get("library", "")), recipe.get("layer", ""), None)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(f"{recipe!r} names no layer; give a torch module, or in a config its _target_.")
    return kind(**{name: _built(value) for name, value in recipe["arguments"].items()})
