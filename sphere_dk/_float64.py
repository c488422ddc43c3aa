"""A module whose precomputed tables survive casts to lower precision."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

# The buffer that says on which device a module's index tables belong.
_PLACE = "_place"


class Float64Module(nn.Module):
    """Buffers follow ``.to(device)`` but keep their dtype; parameters behave as in any module.

    Geometry and solved coefficients mean nothing once rounded, so ``.half()``, ``.float()`` and a
    trainer's ``bf16-true`` must not reach them. Nor may ``to_empty`` or a stay on the meta device erase
    them, since no state dict or initialiser would bring them back.
    """

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_indices", ()):
            # DataParallel and FSDP move buffers without _apply, so the indices follow a buffer.
            return self._indices[name].to(self._buffers[_PLACE].device)  # type: ignore[union-attr]
        return super().__getattr__(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        parked = self.__dict__.pop("_parked", {})
        before |= {name: table for name, table in parked.items() if getattr(self, name).is_meta}
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = self._buffers[name]
            if old is None or new is None or new is old or old.is_meta:
                continue
            self._buffers[name] = old.to(new.device)
            if new.is_meta:
                self.__dict__.setdefault("_parked", {})[name] = old
        if (place := self._buffers.get(_PLACE)) is not None and not place.is_meta:
            self._indices: dict[str, Tensor] = {
                name: table.to(place.device) for name, table in self._indices.items()
            }
        return self

    def _keep(self, **tables: Tensor) -> None:
        """Register tables that are rebuilt rather than stored, so stay out of the state dict."""
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def _keep_indices(self, **tables: Tensor) -> None:
        """As :meth:`_keep`, for integers. They are not buffers, which ``AveragedModel`` averages and truncates."""
        self._indices = self.__dict__.get("_indices", {}) | {
            name: table.long()
            for name, table in tables.items()  # NumPy 1 on Windows counts in int32
        }
        self._keep(**{_PLACE: next(iter(tables.values())).new_zeros(1, dtype=torch.float64)})


def exact_float32_products(device: torch.device) -> bool:
    """Whether float32 matrix products keep all 24 bits there; TF32 keeps 11, and bfloat16 8."""
    if torch.compiler.is_compiling():  # the setting cannot be traced
        return False
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    # Once this newer setting is used, torch refuses to answer for the older one.
    if (precision := getattr(getattr(backend, "matmul", None), "fp32_precision", None)) is not None:
        return precision in ("none", "ieee")
    return torch.get_float32_matmul_precision() == "highest"


def full_precision(like: Tensor) -> torch.autocast:
    """A context in which autocast is off for the device of ``like``."""
    kind = like.device.type
    return torch.autocast(kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False)
