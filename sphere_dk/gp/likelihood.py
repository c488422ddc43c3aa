"""The restricted likelihood as a sum over blocks, with its gradient and its information."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sphere_dk._threads import each
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.operation import Blocks, Known, innovations, sums
from sphere_dk.gp.process import Process
from sphere_dk.gp.rows import Rows
from sphere_dk.linalg.segment import segment_sum

# Up to this many rows are one block, and so exact.
EXACT = 1000
# Rows that one thread takes at a time.
_PART = 8000
# The log Bayes factor that anything optional must have.
EVIDENCE = 3.0
# The beliefs that are tried; with less, a block with an outlier would pass for a rough place and be interpolated.
# And the rounds in which the blocks' own scales settle.
BELIEFS = (64.0, 32.0, 16.0)
_REWEIGHTINGS = 6


class Regression(NamedTuple):
    """Generalised least squares.

    Attributes:
        slopes: ``(q, m)``, with the ``covariance (q, q)`` times each map's scale.
        squares: ``(m,)``: of the standardised residuals.
        log_determinant: Of the inverse of that covariance.
    """

    slopes: Tensor
    covariance: Tensor
    squares: Tensor
    log_determinant: Tensor

    @classmethod
    def of(cls, gram: Tensor, q: int) -> "Regression":
        """From the Gram matrix of the whitened terms and maps."""
        # A term that is 0 in all of a sample keeps a slope of 0.
        lower = torch.linalg.cholesky_ex(gram[:q, :q] + (1e-13 * gram.diagonal()[:q] + 1e-12).diag())[0]
        white = torch.linalg.solve_triangular(lower, gram[:q, q:], upper=False)
        slopes = torch.linalg.solve_triangular(lower.T, white, upper=True)
        squares = gram.diagonal()[q:] - white.square().sum(0)
        squares = torch.maximum(squares, 1e-15 * gram.diagonal()[q:] + 1e-100)
        return cls(slopes, torch.cholesky_inverse(lower.detach()), squares, 2 * lower.diagonal().log().sum())

    @property
    def residuals(self) -> Tensor:
        """``(q + m, m)``: from the terms and the maps to the maps' residuals."""
        return torch.cat([-self.slopes, self.squares.new_ones(len(self.squares)).diag()])


@dataclass
class _Part:
    """What one thread takes: ``blocks`` of ``rows``, which have these ``numbers`` and lie in that ``block`` each."""

    numbers: Tensor
    block: Tensor
    blocks: Blocks
    rows: Rows
    # The variation that was last seen, and the blocks' mean basis in it.
    seen: tuple[Any, Any] = None, None

    @property
    def places(self) -> tuple[Tensor, Tensor]:
        """The points of the blocks' own rows, and the blocks' sizes."""
        return self.rows.columns["space"][: len(self.blocks.own)], self.blocks.ends.diff()


class Likelihood:
    """Of about ``most`` of the rows, in blocks of up to ``size``, with every level of the order given a like share.

    While fields of variation are being fitted, each block is stationary at their mean over it (Risser and Calder
    2017). Otherwise a factor on a broad term could stand in for the mean, and would be fitted to the noise.

    Attributes:
        sizes: Of the blocks, and ``count`` their sum.
    """

    def __init__(self, rows: Rows, neighbours: Neighbours, size: int, most: int) -> None:
        levels = list(neighbours.levels(size, _share(len(rows), most)))
        self.sizes = torch.cat([level.ends.diff() for level in levels])
        self.count = int(self.sizes.sum())
        self.rows = rows
        self.parts = []
        for blocks in Blocks.joined(levels).split(
            2 * math.ceil(self.count / _PART / 2) if self.count > _PART / 2 else 1
        ):
            numbers, block, blocks = blocks.apart()
            self.parts.append(_Part(numbers, block, blocks, rows[numbers]))

    def known(self, process: Process, part: _Part) -> Known:
        """The rows of a part."""
        if process.variation is None:
            return process.known(part.rows)
        if part.seen[0] is not process.variation:
            part.seen = process.variation, process.variation.basis(*part.places)
        fields = process.variation()
        return process.known(part.rows, fields.local(fields.heights[:, :-1] @ part.seen[1].T).at(part.block))

    def __call__(self, process: Process, parameters: Sequence[Tensor] = ()) -> tuple[float, Tensor | None]:
        """Minus its logarithm, up to a constant, and the flat gradient in any ``parameters``.

        It is infinite where a factorisation fails.
        """
        with torch.inference_mode(False), torch.set_grad_enabled(bool(parameters)):
            parts = self._each(sums, process)
            grams = torch.cat([grams.detach() for grams, _ in parts]).requires_grad_(bool(parameters))
            maps = self.rows.y.shape[1]
            loss = (
                self._misfit(process, grams)[0]
                + maps * sum(determinant.detach() for _, determinant in parts) / 2
            )
            if not (loss.isfinite() and parameters):
                return float(loss.detach().nan_to_num(math.inf, math.inf, math.inf)), None
            outer = torch.autograd.grad(loss, grams)[0].split([len(grams) for grams, _ in parts])

            def carried(at: int) -> Tensor:
                given = outer[at], grams.new_tensor(maps / 2)
                found = torch.autograd.grad(parts[at], parameters, given, materialize_grads=True)
                return torch.cat([gradient.flatten() for gradient in found])

            gradients = list(each(carried, range(len(parts)), self.rows.y))
            return float(loss.detach()), torch.stack(gradients).sum(0)

    def regression(self, process: Process) -> tuple[Regression, Tensor, Tensor]:
        """On these rows; the factor ``(m,)`` on each map's covariance; and the weight of each block."""
        _, fit, weights = self._misfit(process, torch.cat([grams for grams, _ in self._each(sums, process)]))
        return fit, self._scales(process, fit), weights

    def likeliest_belief(self, process: Process) -> float:
        """Of the ``belief``. Student's law must be clearly likelier than the normal one."""
        grams = torch.cat([grams for grams, _ in self._each(sums, process)])
        losses = {belief: float(self._misfit(process, grams, belief)[0]) for belief in (math.inf, *BELIEFS)}
        losses[math.inf] -= EVIDENCE
        return min(losses, key=losses.__getitem__)

    def signal(self, process: Process) -> float:
        """The mean share of a row's variance, given its set, that is the field's and not noise."""
        shares = self._each(
            lambda known, blocks: 1 - known.noise[blocks.own] / innovations(known, blocks)[1] ** 2, process
        )
        return float(torch.cat(shares).mean())

    def information(
        self, process: Process, entries: Sequence[Tensor], like: "Likelihood"
    ) -> tuple[Tensor, Tensor]:
        """Fisher's, in the entries of some tensors, as the larger sample ``like`` has it.

        Each row is normal given its set, so the information is a sum of squares, of the changes in its mean and in the
        logarithm of its deviation. The two sums ``(p, p)`` are returned apart.
        """
        fit, scales, weights = self.regression(process)
        mix = fit.residuals / scales.sqrt()
        block = torch.repeat_interleave(self.sizes)
        roots = weights.sqrt()[block, None]

        def found() -> Tensor:
            errors, deviation = map(torch.cat, zip(*self._each(innovations, process), strict=True))
            return torch.cat([deviation.log()[:, None], errors @ mix * roots], 1)

        base, changes = found(), []
        for flat in (tensor.data.view(-1) for tensor in entries):
            for at, value in enumerate(flat.tolist()):
                flat[at] = value + 1e-4
                changes.append(((found() - base) / 1e-4).nan_to_num())
                flat[at] = value
        # A row stands for those of the larger sample that lie at the same stage of the order.
        stages = [
            torch.cat([part.numbers[: len(part.blocks.own)] for part in each.parts]).add(64).log2().long()
            for each in (self, like)
        ]
        counts = [torch.bincount(each, minlength=64) for each in stages]
        shares = (counts[1] / counts[0].double())[stages[0]]
        widen, shift = torch.stack(changes, 1).tensor_split([1], 2)
        shift = (
            ((shift + base[:, None, 1:] * widen) * shares.sqrt()[:, None, None]).transpose(0, 1).flatten(1)
        )
        widen = widen[..., 0]
        # The scale takes up a change at all rows alike, which a field's bumps do not make.
        if process.scale_free:
            common = widen[:, : sum(each.numel() for each in entries if isinstance(each, torch.nn.Parameter))]
            common -= shares @ common / shares.sum()
        taken = (1 - (1 + self.sizes * len(scales) / process.belief) ** -0.5) / self.sizes
        widen = widen - (segment_sum(widen, block, len(taken)) * taken[:, None])[block]
        widen = widen * shares.sqrt()[:, None]
        return shift @ shift.T, 2 * len(scales) * widen.T @ widen

    def _each(self, operation: Callable[[Known, Blocks], Any], process: Process) -> list[Any]:
        return list(
            each(lambda part: operation(self.known(process, part), part.blocks), self.parts, self.rows.y)
        )

    def _scales(self, process: Process, fit: Regression) -> Tensor:
        degrees = max(self.count - len(fit.slopes), 1)
        return fit.squares / degrees if process.scale_free else torch.ones_like(fit.squares)

    def _misfit(
        self, process: Process, grams: Tensor, belief: float | None = None
    ) -> tuple[Tensor, Regression, Tensor]:
        """The loss but for the determinant, the regression, and the blocks' weights."""
        belief = belief or process.belief
        q, counts = self.rows.linear.shape[1], self.sizes * self.rows.y.shape[1]
        weights, penalty = torch.ones_like(grams[:, 0, 0]), grams.new_zeros(())
        if belief < math.inf:
            for _ in range(_REWEIGHTINGS):
                fit = Regression.of(torch.tensordot(weights, grams.detach(), 1), q)
                mix = fit.residuals
                squares = (grams.detach() * (mix / self._scales(process, fit) @ mix.T)).sum((1, 2))
                weights = (belief + counts) / (belief + squares.clamp(min=0))
                weights = weights / weights.mean()
            half = (belief + counts.double()) / 2
            penalty = (
                belief / 2 * (weights - math.log(belief / 2))
                + half * ((half / weights).log() - 1)
                - half.lgamma()
            )
            penalty = (penalty + math.lgamma(belief / 2)).sum()
        fit = Regression.of(torch.tensordot(weights, grams, 1), q)
        misfit = max(self.count - q, 1) * fit.squares.log() if process.scale_free else fit.squares
        return (misfit + fit.log_determinant).sum() / 2 + penalty, fit, weights


def _share(count: int, most: int) -> int:
    """The rows to take of each level, to have ``most`` in all. The coarse levels have fewer, and are taken whole."""
    share = most
    while share > 64 and min(count, 2 * share) + share * max(math.log2(count / share) - 1, 0) > most:
        share = int(0.9 * share)
    return share if count > most else count
