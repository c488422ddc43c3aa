"""What gaps in a point's own record do to the errors of its coefficients.

Gaps are filled from the point's least-squares fit P y. With M its mask and W the GLS estimator, the
coefficients are then A y for A = P + W M (I - X P), and have the covariance A Λ Aᵀ. That depends on where
the gaps lie, not only on how many there are: a short run says little of a trend, or under long memory.
"""

import torch
from torch import Tensor

from sphere_dk.linalg.toeplitz import Toeplitz, convolve, multiply
from sphere_dk.models.gls.design import RANK
from sphere_dk.models.gls.local_memory import LocalMemory, cosine_transform
from sphere_dk.models.gls.memory import Memory
from sphere_dk.nn.gls import gls_weights

# Points whose records are handled at a time.
_POINTS = 1024
# Series on which the effect of gaps on a spectrum is measured.
_DRAWS = 16


def record_grams(known: Tensor, design: Tensor) -> Tensor:
    """``(n, q, q)``: XᵀMX for each point's mask ``known (T, n)``."""
    products = (design[:, :, None] * design[:, None]).flatten(1)
    grams = torch.cat([part.T.double() @ products for part in known.split(_POINTS, 1)])
    return grams.unflatten(1, (design.shape[1],) * 2)


def determined(known: Tensor, design: Tensor) -> Tensor:
    """``(n,)``: whether the covariates vary independently during each point's record."""
    values = torch.linalg.eigvalsh(record_grams(known, design))
    return values[:, 0] > RANK * values[:, -1]


def gap_errors(
    known: Tensor, present: Tensor, padded: Tensor, contrasts: Tensor, memory: Memory
) -> tuple[Tensor, Tensor]:
    """For records ``known (T, n)`` with gaps, under one ``memory``.

    Args:
        known: Where each point has a value.
        present: ``(T,)``: where any has.
        padded: The q columns of the design, and then one for each missing map.
        contrasts: ``(c, q)``: the combinations of coefficients whose variances are wanted.
        memory: Of one group.

    Returns:
        The factors ``(c, n)`` on variances that were read off the filled residuals as if they were complete,
        and the coefficients' correlations ``(n, q, q)``.
    """
    q = contrasts.shape[1]
    design = padded[:, :q]
    lags = memory.covariance(len(design))
    estimator, complete = gls_weights(Toeplitz(lags), padded)
    estimator = estimator[0, :q]
    taps = memory.whitening(len(design))[0]
    usual = _whitened_energy(present[None].double(), lags[0], taps, q)
    whole = (contrasts @ complete[0, :q, :q] * contrasts).sum(1)
    factors = []
    correlations = []
    for part in known.split(_POINTS, 1):
        mask = part.T.double()
        ordinary = torch.linalg.solve(record_grams(part, design), design.T * mask[:, None])
        masked = estimator * mask[:, None]
        operator = ordinary + masked - masked @ design @ ordinary
        covariance = multiply(lags[0], operator) @ operator.mT
        variance = covariance.diagonal(dim1=1, dim2=2)
        energy = _whitened_energy(mask, lags[0], taps, q) / usual
        factors.append((contrasts @ covariance * contrasts).sum(2) / whole / energy[:, None])
        correlations.append(covariance / (variance[:, :, None] * variance[:, None]).sqrt())
    return torch.cat(factors).T, torch.cat(correlations)


def gap_distortion(
    known: Tensor, present: Tensor, design: Tensor, memory: Memory, local: LocalMemory
) -> Tensor:
    """``(n, M)``: what filling the gaps of ``known (T, n)`` adds to the shape of a whitened spectrum.

    Measured on series drawn under ``memory``, the same for every record.
    """
    length = len(design)
    taps = memory.whitening(length)[0]
    white = torch.randn(
        _DRAWS, length, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    inverse = Memory(-memory.alpha, memory.std, 0 * memory.short).whitening(length)[0]
    draws = convolve(
        convolve(inverse, memory.short ** torch.arange(length, device="cpu").to(design)), white.to(design)
    )

    def shapes(part: Tensor) -> Tensor:
        masked = design * part.T[..., None]
        fitted = draws @ masked @ torch.linalg.solve(record_grams(part, design), masked.mT)
        power = cosine_transform(convolve(taps, draws * part.T[:, None] - fitted)).square() @ local.bins
        return local.shapes(power.mean(1))

    records, record = known.unique(dim=1, return_inverse=True)
    found = torch.cat([shapes(part) for part in records.split(_POINTS // _DRAWS, 1)])
    return (found - shapes(present[:, None]))[record]


def _whitened_energy(mask: Tensor, lags: Tensor, taps: Tensor, q: int) -> Tensor:
    """``(n,)``: the expected sum of squares of whitened residuals that are 0 off ``mask (n, T)``."""
    seen = mask.sum(1)
    level = (mask * multiply(lags, mask)).sum(
        1
    ) / seen**2  # the variance of the record's mean, which is fitted
    products = convolve(taps, taps.flip(0)).flip(0)
    energy = (mask * (multiply(products * lags, mask) - level[:, None] * multiply(products, mask))).sum(1)
    return energy * (seen - q) / (seen - 1)
