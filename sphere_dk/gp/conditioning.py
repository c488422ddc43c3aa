"""From a fitted process to its posterior: one pass over every row gives the regression and the likelihood."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sphere_dk._threads import each
from sphere_dk.gp.coarse import Coarse
from sphere_dk.gp.likelihood import Regression
from sphere_dk.gp.merging import Merged, merged
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.operation import Blocks, innovations, left_out
from sphere_dk.gp.posterior import FAILED, PART, Posterior, Sizes
from sphere_dk.gp.process import Process
from sphere_dk.gp.roughness import NORMAL_SIZE, Roughness
from sphere_dk.gp.rows import Rows

# An optional linear term stays if it is this many standard errors from 0.
_CLEAR = 3.0


def conditioned(
    process: Process,
    rows: Rows,
    neighbours: Neighbours,
    sizes: Sizes,
    optional: Sequence[int] = (),
    scales: Tensor | None = None,
) -> Posterior:
    """The process, given rows in random order.

    The ``optional`` linear terms get a slope of 0 unless the data shows one. Any ``scales`` are kept as they are.
    """
    count, q = rows.linear.shape
    data, coarse = Merged(rows), Coarse.none(rows.y)
    if sizes.near < count:
        data = merged(process, rows, neighbours)
        neighbours = neighbours if data.rows is rows else Neighbours(neighbours.chart, data.rows.columns)
        coarse = Coarse.of(process, data.rows)
    gram, determinant, errors = _whitened(process, coarse, data.rows, neighbours, sizes)
    terms = q + len(coarse.knots)
    plain = gram.new_tensor([*range(q), *range(terms, len(gram))]).long()
    gram[plain[:, None], plain] += data.gram
    gram.diagonal()[q:terms] += 1  # the prior of the global functions' coefficients

    def regression(idle: list[int]) -> tuple[Regression, Tensor]:
        kept = gram.new_ones(len(gram)).index_fill_(0, gram.new_tensor(idle).long(), 0)
        fit = Regression.of(gram * torch.outer(kept, kept) + (1 - kept).diag(), terms)
        own = (
            fit.squares / max(count - q + len(idle), 1)
            if process.scale_free
            else torch.ones_like(fit.squares)
        )
        return fit._replace(covariance=fit.covariance * kept[:terms]), own if scales is None else scales

    fit, found = regression([])
    scores = (fit.slopes.square() / found).mean(1) / fit.covariance.diagonal()
    fit, found = regression([at for at in optional if scores[at] < _CLEAR**2])
    determinant = determinant + data.log_determinant + gram[q:terms, q:terms].logdet()
    total = -float((determinant + count * (2 * math.pi * found).log() + fit.squares / found).sum()) / 2
    posterior = Posterior(
        process,
        neighbours.chart,
        sizes,
        coarse,
        Roughness(neighbours.chart, []),
        data.rows,
        *fit[:2],
        found,
        total,
    )
    vars(posterior)["neighbours"] = neighbours
    if process.belief < math.inf:
        errors = (errors @ fit.residuals.float()).abs().double()
        if scales is None:  # a mean square would be that of the few roughest places
            posterior.scales = (errors.mean(0) / NORMAL_SIZE) ** 2 + 1e-100
        posterior.roughness = _roughness(posterior, fit, (errors / posterior.scales.sqrt()).mean(1))
    return posterior


def _whitened(
    process: Process, coarse: Coarse, rows: Rows, neighbours: Neighbours, sizes: Sizes
) -> list[Tensor]:
    """Of all the rows' innovations: the Gram matrix, the log determinant, and for a rough process those themselves."""
    levels = neighbours.levels(sizes.near if sizes.near >= len(rows) else 2 * sizes.near // 3)
    step = PART * 64 // (64 + len(coarse.knots))
    parts = [part for level in levels for part in level.split(len(level.own) // step + 1)]
    kept = rows.y.new_empty(
        len(rows) * (process.belief < math.inf),
        rows.linear.shape[1] + len(coarse.knots) + rows.y.shape[1],
        dtype=torch.float32,
    )

    def sums(blocks: Blocks) -> tuple[Tensor, Tensor]:
        numbers, own = blocks.compact()
        errors, deviation = innovations(coarse.known(process, rows[numbers]), own)
        if len(kept):
            kept[blocks.own] = errors.float()
        return errors.T @ errors, 2 * deviation.log().sum()

    gram, determinant = (torch.stack(kind).sum(0) for kind in zip(*each(sums, parts, rows.y), strict=True))
    if not determinant.isfinite():
        raise ValueError(FAILED)
    return [gram, determinant, kept]


def _roughness(posterior: Posterior, fit: Regression, sizes: Tensor) -> Roughness:
    process, rows = posterior.process, posterior.rows
    sample = posterior.neighbours.surrounded(posterior.sizes.near, PART)
    numbers, blocks = sample.compact()
    known = posterior.coarse.known(process, rows[numbers])
    errors, variance = left_out(known._replace(values=known.values @ fit.residuals), blocks)
    alone = torch.full_like(sizes, torch.nan)
    alone[sample.own] = (errors.abs() / (posterior.scales * variance[:, None]).sqrt()).mean(1)

    def deviations(at: np.ndarray) -> np.ndarray:
        """The factor on the term that varies most."""
        if not process.fields:
            return np.ones(len(at))
        factors = process.fields(rows.columns["space"][at]).factors
        return factors[process.fields.heights[:-6].abs().sum(1).argmax()].cpu().numpy()

    return Roughness.of(posterior.neighbours, sizes.cpu().numpy(), alone.cpu().numpy(), deviations)
