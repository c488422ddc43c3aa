"""The errors of the coefficient maps, read off the whitened residuals place by place.

Real errors are neither isotropic nor independent between scales. So each scale's innovations are given the
size of its coefficient's error and summed, and the variance is that of the sum at each place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sphere_dk.geometry.sites import nearest
from sphere_dk.linalg.toeplitz import convolve
from sphere_dk.models.gls.bands import least_tails
from sphere_dk.models.gls.gaps import gap_distortion
from sphere_dk.models.gls.local_memory import LocalMemory, shrunk
from sphere_dk.models.gls.memory import Memory


@dataclass(frozen=True)
class Residuals:
    """Whitened residuals by frequency: ``scores (L, T)`` on ``basis (n, L)``, and the ``leftover (n, T)``.

    The basis joins the degrees' ``blocks``, which are orthonormal under the ``areas`` of the points ``x``.
    """

    x: Tensor
    areas: Tensor
    blocks: Sequence[Tensor]
    basis: Tensor
    scores: Tensor
    leftover: Tensor

    def energy(self) -> Tensor:
        """``(G,)``: each group's sum of squares, averaged over the map."""
        parts = [part.square().sum() for part in self.scores.split([block.shape[1] for block in self.blocks])]
        return torch.stack([*parts, self.areas @ self.leftover.norm(dim=1) ** 2]).clamp(min=1e-150)

    def summed(self, sizes: Tensor, bins: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """With the groups weighted by ``sizes (G,)``: sums of squares in ``bins``, and the ``chosen`` terms."""
        counts = torch.tensor([block.shape[1] for block in self.blocks], device=sizes.device)
        scores = self.scores * sizes[:-1].repeat_interleave(counts)[:, None]
        power = []
        sample = []
        for basis, leftover in zip(self.basis.split(1024), self.leftover.split(1024), strict=True):
            series = torch.addmm(sizes[-1] * leftover, basis, scores)
            power.append(series.square() @ bins)
            sample.append(series[:, chosen])
        return torch.cat(power), torch.cat(sample)


def coefficient_errors(
    residuals: Residuals,
    sizes: Tensor,
    known: Tensor,
    padded: Tensor,
    contrasts: Tensor,
    memory: Memory,
    *,
    mapped: Sequence[int],
    steady: Sequence[int],
    estimated: bool,
) -> dict[str, Tensor]:
    """The tables ``variance (c, n)``, and for the mapped contrasts ``freedom (k, n)`` and ``extremes``.

    Args:
        residuals: Of all the groups.
        sizes: ``(G, c)``: each contrast's error in each group, for a unit of its residuals.
        known: ``(T, n)``: where each point has a value.
        padded: The q columns of the design, and then one for each missing map.
        contrasts: ``(c, q)``: combinations of the coefficients.
        memory: Of each group.
        mapped: The k contrasts that are to have intervals.
        steady: Those of the level and the trend. To them, what wanders more than a stationary series can
            is a bend in the trend, and not noise.
        estimated: Whether the memory was estimated, and so may be wrong, or differ by place.
    """
    length = len(padded)
    q = contrasts.shape[1]
    energy = residuals.energy()
    average = memory.averaged(energy)
    local = LocalMemory(convolve(average.whitening(length), padded.T).T, contrasts)
    present = known.any(1)
    seen = known.sum(0)
    distortion: Tensor | float = 0.0
    if estimated and (seen < present.sum()).any():
        distortion = gap_distortion(known, present, padded[:, :q], average, local)
    # A short record says little of its spectrum: it takes that of the nearest long one.
    source = torch.arange(len(seen), device=seen.device)
    if (short := 2 * seen < seen.max()).any():
        source[short] = source[~short][nearest(residuals.x[~short], residuals.x[short], 1)[:, 0]]

    variances = []
    freedoms = []
    extremes = []
    for column, size in enumerate(sizes.T):
        chosen = local.telling(column)
        power, sample = residuals.summed(size, local.bins, chosen)
        variance = power.sum(1) / length
        freedom = (seen - q).to(variance)
        shared = 0.0
        if estimated:
            own = (local.shapes(power) - distortion)[source]
            sample = local.flattened(sample, chosen, own)
            shapes, doubt = shrunk(own, sample[source], residuals.blocks, residuals.areas)
            headroom = local.headroom(memory.averaged(size**2 * energy)) if column in steady else size[:0]
            factor, spread = local.correction(column, power, shapes, doubt, headroom)
            # The logarithm of χ²/ν has a variance near 2 / (ν - 1), and a mean near -1 / ν.
            total = spread.sum(0)
            extra = total / (2 + total)
            shared = float((spread[0] / (2 + total)).median())
            variance = variance * factor * (-extra).exp()
            freedom = 1 / (1 / freedom + extra)
        variances.append(variance)
        if column in mapped:
            freedoms.append(freedom)
            extremes.append(least_tails(sample, float(freedom.median()), shared))
    return {
        "variance": torch.stack(variances),
        "freedom": torch.stack(freedoms) if mapped else sizes.new_zeros(0, len(seen)),
        "extremes": torch.stack(extremes) if mapped else sizes.new_zeros(0, 1),
    }
