"""Values that their neighbours contradict."""

from dataclasses import replace

import torch
from torch import Tensor

from sphere_dk._threads import each
from sphere_dk.gp.likelihood import EXACT
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.operation import Blocks, left_out
from sphere_dk.gp.process import Process
from sphere_dk.gp.rows import Rows
from sphere_dk.inference.robust import outlier_limit

# The set around a block, and the blocks that one thread takes at a time.
_AROUND = 60
_PART = 500
# Screening must gain this share of a typical error, by so many standard errors.
_GAIN = 0.05
_SURE = 3.0


class Screen:
    """Leaves out each of the rows in turn, or each of about ``most``."""

    def __init__(self, neighbours: Neighbours, most: int | None = None) -> None:
        count = len(neighbours.points)
        self.blocks = neighbours.surrounded(count if count <= EXACT else _AROUND, most)

    def errors(self, process: Process, rows: Rows, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """At its rows: the errors ``(t, m)``, and their variance ``(t, 1)`` were the row no outlier."""

        def part(blocks: Blocks) -> tuple[Tensor, Tensor]:
            numbers, blocks = blocks.compact()
            own = rows[numbers]
            errors, variance = left_out(
                process.known(own)._replace(values=own.y - own.linear @ slopes), blocks
            )
            return errors, torch.maximum(variance - own.excess[blocks.own], 1e-12 * variance)[:, None]

        parts = map(self.blocks.some, torch.arange(len(self.blocks.given), device=slopes.device).split(_PART))
        errors, variance = map(torch.cat, zip(*each(part, list(parts), slopes), strict=True))
        return errors, variance

    def screened(self, process: Process, rows: Rows, slopes: Tensor, scales: Tensor) -> Rows:
        """The rows, with as much more noise as makes none an outlier when it is left out."""
        errors, variance = self.errors(process, rows, slopes)
        squares = errors**2 / scales
        excess = (squares - outlier_limit((squares / variance).sqrt()) ** 2 * variance).clamp(min=0).amax(1)
        return replace(rows, excess=rows.excess.index_put((self.blocks.own,), excess))

    def pays(self, process: Process, rows: Rows, slopes: Tensor, scales: Tensor) -> bool:
        """Whether screening helps to predict the other rows. Without outliers it would only cut real peaks.

        Outliers that hold most of the error can leave no field to help; then it need only do no harm.
        """
        screened = self.screened(process, rows, slopes, scales)
        trusted = screened.excess[self.blocks.own] == 0
        if trusted.all():
            return False
        plain, robust = (self.errors(process, each, slopes)[0].abs().mean(1) for each in (rows, screened))
        gain = (plain - robust)[trusted]
        chance = _SURE * gain.std() / len(gain) ** 0.5
        if plain[~trusted].square().sum() > 3 * plain[trusted].square().sum():
            return bool(gain.mean() > -chance / 2)
        return bool(gain.mean() > max(chance, _GAIN * plain.median()))
