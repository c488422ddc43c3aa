"""Draws of a stored kriging's errors, which are those that today's process would make with its covariance."""

from typing import Any

import torch
from torch import Tensor

from sphere_dk.gp.chart import Chart
from sphere_dk.gp.conditioning import conditioned
from sphere_dk.gp.draws import Errors
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.posterior import Sizes
from sphere_dk.gp.process import Process
from sphere_dk.gp.rows import Rows
from sphere_dk.inference import draws
from sphere_dk.kernels.base import Columns, Kernel
from sphere_dk.kernels.terms import Factor, Term
from sphere_dk.nn.covariance import Covariance


class _Stored(Kernel):
    def __init__(self, covariance: Covariance, origin: Tensor) -> None:
        super().__init__()
        self.covariance = covariance
        self.origin = origin

    def terms(self, columns: Columns) -> list[Term]:
        covariance = self.covariance
        images = covariance._images(torch.cat(list(columns.values()), 1), self.origin) * len(
            covariance.smoothness
        )
        parts = zip(images, covariance.smoothness, covariance.scales, covariance.shares, strict=False)
        return [
            Term(share.sqrt().expand(len(at)), (Factor(at / scale, nu),)) for at, nu, scale, share in parts
        ]


def errors(stored: Any, chance: draws.Chance) -> draws.Errors:
    """For a :class:`~sphere_dk.models.released.posterior.KrigingPosterior`."""
    covariance, variance = stored.simulated()
    axes = ["first", "second"][: stored.x.shape[1] - 3]

    def named(x: Tensor) -> Columns:
        return {"space": x[:, :3]} | {name: x[:, at, None] for at, name in enumerate(axes, 3)}

    linear, y = stored.columns.tensor_split([len(stored.slopes)], 1)
    rows = Rows(named(stored.x), linear, y, stored.weights, stored.excess / variance.mean())
    neighbours = Neighbours(Chart.of(rows.columns, axes), rows.columns)
    process = (
        Process(_Stored(covariance, stored.x[:1]), float(covariance.nugget))
        .to(stored.x.device)
        .requires_grad_(False)
    )
    with torch.no_grad():
        posterior = conditioned(process, rows, neighbours, Sizes.of(stored.neighbours, len(rows), bool(axes)))
        drawn = Errors(posterior, chance.count, chance.generator())

    def at(x: Tensor, covariates: Tensor) -> Tensor:
        x, linear = stored.inputs(x, covariates)
        return drawn(named(x), linear)

    return at
