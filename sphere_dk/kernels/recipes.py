"""Kernels as plain values, for checkpoints and configs. A file can name only the package's own classes."""

from collections.abc import Mapping
from typing import Any

from sphere_dk.kernels.base import Kernel, Product, Sum
from sphere_dk.kernels.library import Group, Linear, Matern, Periodic

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Sum, Product, Matern, Periodic, Linear, Group)}


def recipe_of(kernel: Kernel) -> dict[str, Any]:
    """Its class and its arguments."""
    name = type(kernel).__name__
    if _KINDS.get(name) is not type(kernel):
        return {"own": name}
    if isinstance(kernel, Sum | Product):
        return {"kind": name, "parts": [recipe_of(part) for part in kernel.parts]}
    return {"kind": name, **vars(kernel)["arguments"]}


def built(recipe: Any) -> Kernel:
    """The inverse of :func:`recipe_of`."""
    if isinstance(recipe, Mapping) and "own" in recipe:
        raise ValueError(
            f"The kernel holds your own class {recipe['own']!r}, which cannot be rebuilt from its name; "
            "fit Kriging on its own, and give the kernel again to open it: load(path, kernel=...)."
        )
    if not isinstance(recipe, Mapping) or recipe.get("kind") not in _KINDS:
        raise ValueError(f"kernel must come from sphere_dk.kernels, such as Matern('space'), not {recipe!r}.")
    arguments = dict(recipe)
    return _KINDS[arguments.pop("kind")](*map(built, arguments.pop("parts", ())), **arguments)
