"""Observations with named columns, in an order of their own."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.kernels.base import Columns


@dataclass(frozen=True)
class Rows:
    """n observations of m maps.

    Attributes:
        columns: What the kernel acts on, each ``(n, d)``; ``"space"`` is among them.
        linear: ``(n, q)``: the regression's terms, with the intercept.
        y: ``(n, m)``.
        weights: ``(n,)``: they divide the variance of the noise.
        excess: ``(n,)``: a further variance of each value, such as marks an outlier.
    """

    columns: Columns
    linear: Tensor
    y: Tensor
    weights: Tensor
    excess: Tensor

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Tensor | slice) -> "Rows":
        return self.mapped(lambda part: part[rows])

    def mapped(self, change: Any) -> "Rows":
        """With a function applied to every tensor."""
        others = (change(getattr(self, field.name)) for field in fields(self)[1:])
        return Rows({name: change(column) for name, column in self.columns.items()}, *others)


def own_order(x: Tensor, y: Tensor) -> Tensor:
    """A shuffle of rows at sites ``(n, 3 + k)`` with values ``(n,)``, so that every start of it is an even sample.

    It depends on the ranks of the values, with ties settled by the sites. So neither the order in which the rows came,
    nor their units, nor a rotation of the sphere changes it, and nothing that is built on it needs a seed.
    """
    y = (y - y.mean()) / y.std().clamp(min=1e-300)
    offsets = x - x.mean(0)
    offsets[:, :3] /= offsets[:, :3].square().sum(1).mean().sqrt().clamp(min=1e-300)
    offsets[:, 3:] /= offsets[:, 3:].std(0).clamp(min=1e-300) if x.shape[1] > 3 else 1
    lean = (offsets * (1 + y.tanh())[:, None]).mean(0) + 0.1 * offsets.square().sum(1).sqrt() @ offsets / len(
        x
    )
    ties = offsets @ lean + 0.1 * offsets[:, :3].square().sum(1) + 0.01 * offsets[:, 3:].sum(1)
    shuffle = torch.from_numpy(np.random.default_rng(0).permutation(len(x))).to(x.device)
    return (y + 1e-6 * ties).argsort(stable=True)[shuffle]
