"""The noise level from place to place, and the shape of its distribution."""

import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.batch import Batch
from sphere_dk.linalg.segment import segment_sum

# Rounds of pooling for each scale, coarse to fine, and about how many vertices' data each then holds.
_SCALES = ((8, 30.0), (2, 9.0), (0, 1.5))
# Bounds on the degrees of freedom that the coarser estimate counts for.
_TRUST = (8.0, 2000.0)
# The levels at which standardised errors are tabulated: normal scores from 0 to 4.
_SCORES = 41
# Errors needed beyond a level for its empirical quantile to count as much as the normal one.
_TAIL_COUNT = 10


def pooled(mesh: Mesh, amounts: Tensor, rounds: int = 1) -> Tensor:
    """Spread amounts ``(T, ...)`` over the triangles that touch each one, keeping the total."""
    triangles = mesh.triangles.to(amounts.device)
    valence = _at_vertices(mesh, torch.ones_like(amounts)).clamp(min=1)
    for _ in range(rounds):
        amounts = (_at_vertices(mesh, amounts) / valence)[triangles].mean(1)
    return amounts


def local_noise(mesh: Mesh, squares: Tensor, freedom: Tensor, overall: Tensor) -> Tensor:
    """``(V, m)``: the noise variance at each vertex.

    Args:
        mesh: The triangles.
        squares: ``(T, m)``: each triangle's sum of squared residuals.
        freedom: ``(T,)``: its residual degrees of freedom.
        overall: ``(m,)``: the variance over the whole mesh.

    Each scale is shrunk toward the next coarser, by as much as the differences between the two
    look like chance (empirical Bayes). Even noise thus gives an even estimate.
    """
    estimate = overall.expand(len(mesh.vertices), -1)
    for rounds, vertices in _SCALES:
        total = vertices / 3 * _at_vertices(mesh, pooled(mesh, squares, rounds))
        count = vertices / 3 * _at_vertices(mesh, pooled(mesh, freedom[:, None].clamp(min=0), rounds))
        ratio = torch.where(
            count > 0.01, total / (count * estimate), 1
        )  # a lone point's residual says nothing
        excess = (count * (ratio - 1) ** 2 - 2 * count.clamp(max=1)).sum(0) / count.sum().clamp(min=1e-300)
        trust = (2 / excess.clamp(min=1e-12)).clamp(*_TRUST)
        estimate = (total + trust * estimate) / (count + trust)
    return estimate


def error_quantiles(errors: Tensor) -> Tensor:
    """A table for :func:`multiplier`, from held-out errors divided by their predicted deviation.

    Where few errors lie beyond a level, the table goes over to the normal law.
    """
    scores = torch.linspace(0, 4, _SCORES, dtype=torch.float64, device=errors.device)
    errors = errors[errors.isfinite()].abs().double()
    if not len(errors) or errors.max() == 0:
        return scores
    levels = torch.erf(scores / 2**0.5)
    beyond = len(errors) * (1 - levels)
    seen = errors.sort().values[(levels * len(errors)).long().clamp(max=len(errors) - 1)]
    trust = beyond / (beyond + _TAIL_COUNT)
    # The normal law that takes over has the scale of the last level that the errors pin down.
    known = int((beyond > 4 * _TAIL_COUNT).sum()) - 1
    scale = seen[known] / scores[known] if known >= _SCORES // 4 else 1
    return (trust * seen + (1 - trust) * scale * scores).cummax(0).values


def leave_one_out_errors(batch: Batch, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """``(n, m)``: for rows that a linear smoother fitted, their errors if left out, in predicted deviations."""
    return (batch.y - mean) / (noise / batch.weights[:, None] - variance).sqrt()


def check_level(level: float) -> None:
    """Refuse a level that is no probability."""
    if isinstance(level, bool) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def multiplier(level: float, table: Tensor | None = None) -> float:
    """The half-width, in standard deviations, of an interval at ``level``: normal, or from a table."""
    check_level(level)
    score = 2**0.5 * float(torch.erfinv(torch.tensor(level, dtype=torch.float64, device="cpu")))
    if table is None:
        return score
    place = score * (len(table) - 1) / 4
    if place >= len(table) - 1:
        return float(table[-1]) * score / 4
    return float(torch.lerp(table[int(place)], table[int(place) + 1], place % 1))


def _at_vertices(mesh: Mesh, amounts: Tensor) -> Tensor:
    corners = mesh.triangles.to(amounts.device).view(-1)
    return segment_sum(amounts.repeat_interleave(3, 0), corners, len(mesh.vertices))
