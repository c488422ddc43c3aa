"""The law of the values: a kernel, noise, and any variation of both in space."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sphere_dk.gp.operation import Known
from sphere_dk.gp.rows import Rows
from sphere_dk.gp.variation import Fields, Local, Variation
from sphere_dk.kernels.base import Columns, Kernel, Unknown
from sphere_dk.kernels.recipes import built, recipe_of
from sphere_dk.kernels.terms import Table, Term

# Noise of this share of the field's variance is always added, so that every covariance has a factor in float64.
_JITTER = 1e-11


class Prior(NamedTuple):
    """At n rows: their ``table``, the field's ``variance (n,)`` and that of ``noise`` of weight 1."""

    table: Table
    variance: Tensor
    noise: Tensor


class Process(nn.Module):
    """y = linear terms + a field with the ``kernel`` + noise.

    Args:
        kernel: Prepared for the data.
        nugget: The noise's variance over the field's, if it is given.
        known_noise: Whether noise of weight 1 has variance 1, as a family's working values have.

    Attributes:
        variation: The fields while they are fitted, and ``fields`` what that has made of them.
        belief: While it is fitted, each block has a variance of its own, with so many rows' worth of belief in the
            common one (a Student process). Otherwise a few rough places would pass for noise everywhere.
    """

    def __init__(self, kernel: Kernel, nugget: float | None = None, known_noise: bool = False) -> None:
        super().__init__()
        self.kernel = kernel
        self.nugget = nugget
        self.known_noise = known_noise
        self.log_noise = Unknown((), 3.0 * (nugget is None and not known_noise))
        self.log_noise.centre.fill_(0 if known_noise else math.log(0.2))
        self.variation: Variation | None = None
        self.fields: Fields | None = None
        self.belief = math.inf

    @property
    def scale_free(self) -> bool:
        """Whether each map has a factor on the whole covariance, which is then found in closed form."""
        return not (self.known_noise or self.kernel.fixes_variance)

    def terms(self, columns: Columns, local: Local | None = None) -> tuple[list[Term], Tensor | None, Tensor]:
        """The kernel's as they vary, any local metric, and the variance ``(n,)`` of noise of weight 1.

        The variation at the rows may be known already, as ``local``.
        """
        terms = self.kernel.terms(columns)
        deviation, metric = self.log_noise().exp(), None
        if local := local or (self.fields and self.fields(columns["space"])):
            (*factors, noise), metric, turning = local
            deviation = deviation if self.known_noise else deviation * noise
            terms = [
                Term(
                    term.loading * factor,
                    tuple(each._replace(local=each.local and turns) for each in term.factors),
                )
                for term, factor, turns in zip(terms, factors, turning, strict=True)
            ]
        noise = deviation**2 if self.nugget is None else self.nugget * _variance(terms)
        return terms, metric, noise.expand_as(terms[0].loading)

    def forward(self, columns: Columns, local: Local | None = None) -> Prior:
        terms, metric, noise = self.terms(columns, local)
        return Prior(Table.of(terms, metric), _variance(terms), noise)

    def known(self, rows: Rows, local: Local | None = None) -> Known:
        """The rows as the operation takes them, with the linear terms and then the maps as values."""
        table, variance, noise = self(rows.columns, local)
        noise = noise / rows.weights + rows.excess + _JITTER * variance
        return Known(table, noise, torch.cat([rows.linear, rows.y], 1))

    def state(self) -> dict[str, Any]:
        """Plain containers for :meth:`restored`."""
        return {
            "kernel": recipe_of(self.kernel),
            "arguments": {"nugget": self.nugget, "known_noise": self.known_noise},
            "tensors": {
                name: part for name, part in self.state_dict().items() if not name.startswith("variation.")
            },
            "fields": self.fields and self.fields._asdict(),
            "belief": self.belief,
        }

    @classmethod
    def restored(cls, state: dict[str, Any], kernel: Kernel | None = None) -> "Process":
        """From its state, and the unfitted ``kernel`` if that is a user's."""
        process = cls(
            copy.deepcopy(kernel).double() if kernel else built(state["kernel"]), **state["arguments"]
        )
        process.fields, process.belief = state["fields"] and Fields(**state["fields"]), state["belief"]
        process.load_state_dict(state["tensors"])
        return process.requires_grad_(False)


def _variance(terms: list[Term]) -> Tensor:
    return torch.stack([term.loading for term in terms]).square().sum(0)
