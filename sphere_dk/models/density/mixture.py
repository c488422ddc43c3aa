"""A mixture of elliptical kernels on the sphere: its values, and draws from it.

A kernel is a Gaussian in Lambert's equal-area plane about its centre, whose rim at radius 2 is the antipode. A round
one is von Mises and Fisher's.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# A kernel ends at so many standard deviations, which leaves out 2e-8 of it.
_REACH = 6.0
# A group of points is halved until it makes so few pairs with the kernels in its reach.
_PAIRS = 120_000
_ANGLES = 16


@dataclass(frozen=True)
class Mixture:
    """Kernels with ``frames (M, 3, 3)``, whose rows are the two axes and the centre, and ``widths (M, 2)``.

    Attributes:
        masses: ``(M,)``: of each Gaussian in its whole plane.
    """

    frames: Tensor
    widths: Tensor
    masses: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(torch.cat, zip(*((p.frames, p.widths, p.masses) for p in parts), strict=True)))

    def on_sphere(self) -> Tensor:
        """``(M,)``: the share of each Gaussian that lies within the rim."""
        angles = (torch.arange(_ANGLES).to(self.widths) + 0.5) * math.pi / (2 * _ANGLES)
        spread = self.widths**2 @ torch.stack([angles.cos(), angles.sin()]) ** 2
        return -(-2 / spread).expm1().mean(1)

    def place(self, kernels: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The points ``(..., 3)`` at standard offsets ``(..., 2)`` in those kernels, and which are within the rim."""
        plane = self.widths[kernels] * normals
        square = plane.square().sum(-1, keepdim=True)
        local = torch.cat([plane * (1 - square / 4).clamp(min=0).sqrt(), (1 - square / 2).clamp(min=-1)], -1)
        return (local[..., None] * self.frames[kernels]).sum(-2), square[..., 0] < 4

    def __call__(self, x: Tensor, groups: Tensor | None = None) -> Tensor:
        """``(n, G)``: the sums at points ``(n, 3)`` over each of the ``groups (M,)`` of kernels, or over all."""
        count = 1 if groups is None else int(groups.max()) + 1
        heights = self.masses / (2 * math.pi * self.widths.prod(1))
        scaled = self.frames / torch.nn.functional.pad(self.widths, (0, 1), value=1.0)[..., None]
        longest = self.widths.amax(1, keepdim=True) ** -2
        sums = x.new_zeros(len(x), count)
        for rows, near in self._in_reach(x.detach()):
            first, second, cosine = scaled[near].transpose(0, 1) @ x[rows].T
            half = torch.addcmul(first.square(), second, second) / (1 + cosine).clamp(min=1e-300)
            # At the very antipode the direction is lost, and the kernel's long axis stands in.
            half = torch.maximum(half, (-2 * cosine).clamp(min=0) * longest[near])
            values = ((-half.clamp(max=_REACH**2 / 2)).exp() - math.exp(-(_REACH**2) / 2)).clamp(min=0)
            if groups is None:
                sums[rows, 0] = heights[near] @ values
            else:
                sums[rows] = (
                    values.new_zeros(count, len(rows))
                    .index_add(0, groups[near], values * heights[near, None])
                    .T
                )
        return sums

    def _in_reach(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Groups of neighbouring rows of ``x``, each with the kernels that may reach it."""
        balls = torch.cat([self.frames[:, 2], _REACH * self.widths.amax(1, keepdim=True)], 1)
        waiting = [tuple(torch.arange(len(part), device=x.device) for part in (x, balls))] if len(x) else []
        while waiting:
            rows, near = waiting.pop()
            points, own = x[rows], balls[near]
            low, high = points.aminmax(dim=0)
            near = near[(own[:, :3] - own[:, :3].clamp(low, high)).norm(dim=1) <= own[:, 3]]
            if len(rows) * len(near) <= _PAIRS or len(rows) == 1:
                yield rows, near
                continue
            axis = (high - low).argmax()
            lower = points[:, axis] < (low + high)[axis] / 2
            waiting += [
                (part, near) for part in ((rows[lower], rows[~lower]) if lower.any() else rows.chunk(2))
            ]


def frames_at(centres: Tensor) -> Tensor:
    """``(M, 3, 3)``: two tangents, and the centre."""
    away = torch.nn.functional.one_hot(centres.abs().argmin(1), 3).to(centres)
    first = torch.nn.functional.normalize(torch.linalg.cross(away, centres), dim=1)
    return torch.stack([first, torch.linalg.cross(centres, first), centres], 1)


def in_plane(frames: Tensor, x: Tensor) -> Tensor:
    """``(M, k, 2)``: Lambert's coordinates of each frame's points ``(M, k, 3)``."""
    chords = x - frames[:, None, 2]
    return torch.nn.functional.normalize(chords @ frames[:, :2].mT, dim=2, eps=1e-300) * chords.norm(
        dim=2, keepdim=True
    )
