"""Smooth fields with which a covariance varies in space."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sphere_dk.gp.operation import as_array, on_host, twin
from sphere_dk.kernels.library import Matern, traceless
from sphere_dk.linalg.segment import segment_sum

# The most bumps in a field, and the rows and the places that each needs.
_BUMPS = 768
_ROWS_PER_BUMP = 16
_PLACES_PER_BUMP = 4
# A term's variance changes freely over this multiple of its range.
_SLOW = 1.4
# A term follows the local metric if its variance may change at least this share as freely as any other's.
_TURNING = 0.3


class Local(NamedTuple):
    """At n rows: the ``factors (terms + 1, n)`` on each term and on the noise, and any ``metric (6, n)``.

    The terms that are ``turning`` follow it.
    """

    factors: Tensor
    metric: Tensor | None
    turning: Sequence[bool]

    def at(self, rows: Tensor) -> "Local":
        """At some of them."""
        metric = None if self.metric is None else self.metric.index_select(1, rows)
        return Local(self.factors.index_select(1, rows), metric, self.turning)


class Fields(NamedTuple):
    """Sums of bumps (1 − d² / 8w²)⁴, each of which is near a Gaussian of width w.

    They are the logarithms of a factor on each term and on the noise, and then the five of a local metric.

    Attributes:
        knots: ``(bumps, 3)``, and ``widths (bumps,)``.
        heights: ``(fields, bumps + 1)``; the last column is a constant.
        turning: For each term, whether it follows the metric.
        limit: Where a field levels off. In a patch of equal values the likelihood would take it to any depth.
    """

    knots: Tensor
    widths: Tensor
    heights: Tensor
    turning: Sequence[bool]
    limit: float = 2.0

    def __call__(self, space: Tensor, compiled: bool = True) -> Local:
        """At some points. Only the bumps that reach them are evaluated."""
        knots, widths, heights = (part.to(space.device) for part in self[:3])
        centre = space.detach().mean(0)
        near = (knots - centre).norm(dim=1) < (space.detach() - centre).norm(dim=1).max() + 8**0.5 * widths
        knots, widths, heights = knots[near], widths[near], heights[:, :-1][:, near]
        if compiled and on_host(space) and not (space.requires_grad or heights.requires_grad):
            return self.local(
                torch.from_numpy(twin().bumps(*map(as_array, (space, knots, 8**0.5 * widths, heights))))
            )
        return self.local(torch.cat([heights @ part for part in _bumps(space, knots, widths)], 1))

    def local(self, sums: Tensor) -> Local:
        """From the sums ``(fields, n)`` of the bumps."""
        fields = ((sums + self.heights[:, -1:].to(sums.device)) / self.limit).tanh() * self.limit
        return Local(fields[:-5].exp(), _metric(fields[-5:]) if any(self.turning) else None, self.turning)


class Variation(nn.Module):
    """:class:`Fields` with independent normal heights, to be fitted to blocks of rows.

    Each bump is as far as possible from those before, and as wide as that distance, so every octave has a like share.

    Args:
        space: The rows' points, in random order.
        parts: For each run of blocks: the points of their rows, and the blocks' sizes.
        kernels: The Matérn of each term.

    Attributes:
        axes: ``(bumps, bumps)``: combinations of the bumps that are uncorrelated over the blocks, with ``spectrum``
            their variances and ``means`` their means.
        standard: ``(bumps, fields)``: their coefficients, over the ``spread`` of their prior.
        offset: ``(fields,)``: a constant in each, through which its information is measured.
    """

    def __init__(
        self, space: Tensor, parts: Sequence[tuple[Tensor, Tensor]], kernels: Sequence[Matern]
    ) -> None:
        super().__init__()
        self.knots, self.widths = _farthest(space[: _BUMPS * _ROWS_PER_BUMP])
        basis, counts = (
            torch.cat([self.basis(*part) for part in parts]),
            torch.cat([sizes for _, sizes in parts]),
        )
        shares = counts / counts.sum(dtype=basis.dtype)
        centred = basis - shares @ basis
        spectrum, self.axes = torch.linalg.eigh(centred.T * shares @ centred)
        self.spectrum, self.means = spectrum.clamp(min=0), shares @ basis @ self.axes
        # A term's variance must change slowly beside the term itself: within a range it would add wiggles of its own.
        widths = (self.widths.log() @ self.axes.square()).exp() / _SLOW
        slow = torch.stack(
            [
                (1 + (each.scales[0].detach() / widths) ** (2 * min(each.smoothness, 3))).rsqrt()
                for each in kernels
            ]
        )
        turning = slow.median(1).values >= _TURNING * slow.median(1).values.max()
        self.turning = turning.tolist()
        self.spread = torch.stack([*slow, torch.ones_like(widths), *[slow[turning].amin(0)] * 5], 1)
        self.standard = nn.Parameter(torch.zeros_like(self.spread))
        self.offset = torch.zeros_like(self.spread[0])

    def basis(self, space: Tensor, sizes: Tensor) -> Tensor:
        """``(blocks, bumps)``: their means over blocks of these sizes."""
        # Every fourth row says enough.
        block = torch.repeat_interleave(sizes)
        chosen = (torch.arange(len(block), device=block.device) - (sizes.cumsum(0) - sizes)[block]) % 4 == 0
        bumps = torch.cat([part.T for part in _bumps(space[chosen], self.knots, self.widths)])
        return segment_sum(bumps, block[chosen], len(sizes)) / ((sizes[:, None] + 3) // 4)

    def forward(self) -> Fields:
        heights = (self.standard * self.spread).T
        turns = bool(self.spread[:, -1].any())
        heights = torch.cat([heights @ self.axes.T, (self.offset - heights @ self.means)[:, None]], 1)
        return Fields(self.knots, self.widths, heights, [each and turns for each in self.turning])


def _farthest(pool: Tensor) -> tuple[Tensor, Tensor]:
    """Points, each the farthest from those before, and those distances."""
    points = (pool - pool[0]).cpu().numpy().T.copy()
    # Of points equally far, as on a grid, the first is taken whatever the rounding.
    favour = 1 - 1e-5 * np.linspace(0, 1, len(pool))
    norms = (points**2).sum(0)
    gaps = norms * favour
    chosen, squares = [0], [gaps.max()]
    most = min(len(pool) // _ROWS_PER_BUMP, len(np.unique(norms)) // _PLACES_PER_BUMP)
    while len(chosen) < most and gaps[at := int(gaps.argmax())] > 1e-10 * squares[0]:
        chosen.append(at)
        squares.append(gaps[at])
        np.minimum(gaps, (norms - 2 * points[:, at] @ points + norms[at]) * favour, out=gaps)
    return pool[chosen], pool.new_tensor(squares).sqrt().clamp(min=1e-12)


def _bumps(space: Tensor, knots: Tensor, widths: Tensor) -> Iterator[Tensor]:
    """``(bumps, rows)``, a few rows at a time."""
    points, knots = (space - space[0].detach()).T, knots - space[0].detach()
    right = torch.cat([points, points.square().sum(0, keepdim=True), torch.ones_like(points[:1])])
    reach = 8 * widths[:, None] ** 2
    left = (
        torch.cat([2 * knots, -torch.ones_like(reach), reach - knots.square().sum(1, keepdim=True)], 1)
        / reach
    )
    return (
        (left @ part).clamp_(min=0).square_().square_()
        for part in right.split(60_000 // (len(widths) + 1) + 1, 1)
    )


def _metric(fields: Tensor) -> Tensor:
    """``(6, n)``: R² for R = I + E + E²/2, which is near exp(2E) and positive definite for every traceless E."""
    stretch = traceless(fields)
    root = stretch + _squared(stretch) / 2 + torch.eye(3, dtype=fields.dtype, device=fields.device)[..., None]
    return _squared(root)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def _squared(matrices: Tensor) -> Tensor:
    return sum((row * row[:, None] for row in matrices[1:]), matrices[0] * matrices[0, :, None])
