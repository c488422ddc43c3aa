"""Predictions that will be asked for twice, such as a grid's held-out cells."""

from collections.abc import Callable

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys


class Expected:
    """``predict``, keeping its results at one or more sites ``x`` with these covariates for the next time."""

    def __init__(
        self, predict: Callable[[Tensor, Tensor], tuple[Tensor, ...]], x: Tensor, covariates: Tensor
    ) -> None:
        self._predict = predict
        rows = torch.cat([x, covariates], 1)
        self._keys, order = shuffle_keys(rows).sort()
        self._rows = rows[order]
        self._known = torch.zeros_like(self._keys, dtype=torch.bool)
        self._kept: list[Tensor] = []

    def __call__(self, x: Tensor, covariates: Tensor) -> tuple[Tensor, ...]:
        rows = torch.cat([x, covariates], 1)
        if rows.requires_grad:
            return self._predict(x, covariates)
        at = torch.searchsorted(self._keys, shuffle_keys(rows)).clamp(max=len(self._keys) - 1)
        expected = (self._rows[at] == rows).all(1)
        new = ~(expected & self._known[at])
        fresh = self._predict(x[new], covariates[new]) if new.any() or not self._kept else ()
        self._kept = self._kept or [part.new_zeros(len(self._rows), part.shape[1]) for part in fresh]
        results = tuple(kept[at] for kept in self._kept)
        for result, kept, part in zip(results, self._kept, fresh, strict=False):
            result[new] = part
            kept[at[expected]] = result[expected]
        self._known[at[expected]] = True
        return results
