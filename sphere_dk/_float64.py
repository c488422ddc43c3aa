"""A module whose precomputed tables survive casts to lower precision."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


class Float64Module(nn.Module):
    """Buffers follow ``.to(device)`` but keep their dtype; parameters behave as in any module.

    Geometry and solved coefficients mean nothing once rounded, so ``.half()``, ``.float()`` and a
    trainer's ``bf16-true`` must not reach them.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = self._buffers[name]
            if old is not None and new is not None and new.dtype != old.dtype:
                self._buffers[name] = old.to(new.device)
        return self

    def _keep(self, **tables: Tensor) -> None:
        """Register tables that are rebuilt rather than stored, so stay out of the state dict."""
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)


def full_precision(like: Tensor) -> torch.autocast:
    """A context in which autocast is off for the device of ``like``."""
    kind = like.device.type
    return torch.autocast(kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False)
