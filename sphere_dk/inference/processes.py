"""The processes that share one fit."""

from dataclasses import dataclass
from typing import Any

import torch.distributed
from torch import Tensor


@dataclass(frozen=True)
class Processes:
    """One of ``size`` processes of torch's default group; alone, nothing is communicated."""

    rank: int = 0
    size: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in order of rank."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def add_up(self, tensor: Tensor) -> Tensor:
        """Replace a contiguous tensor by its sum over the processes."""
        if self.size > 1:
            torch.distributed.all_reduce(tensor)
        return tensor


ALONE = Processes()
