"""What an outlier is, and Huber's loss by pseudo-data (Oh, Nychka and Lee, 2007).

Replace each value by the last fit plus its clipped residual, and fit by least squares again. The
fixed point is Huber's estimate, and since pseudo-data has light tails, the usual rules choose its
smoothness and give its standard errors.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch

# Huber's threshold, in standard deviations: 95% efficient under normal noise.
THRESHOLD = 1.345
# An outlier, for every model, is an error beyond this many standard deviations of the noise.
GROSS = 6.0
_UNCLIPPED = math.erf(THRESHOLD / math.sqrt(2))


def check_loss(loss: str) -> None:
    """Refuse a loss that the closed-form models lack."""
    if loss not in ("squared", "huber"):
        raise ValueError(f"loss must be 'squared' or 'huber', not {loss!r}.")


def outlier_limit(errors: Tensor, trusted: float = 0.5) -> Tensor:
    """The size beyond which one of ``errors (n, ...)`` is an outlier, where the noise's deviation is unknown.

    That is read off the smallest errors, a share ``trusted`` of them, as if they were normal.
    """
    size = errors.abs().kthvalue(max(round(trusted * len(errors)), 1), 0).values
    return GROSS * size / NormalDist().inv_cdf((1 + trusted) / 2)


def pseudo_data(batch: Batch, mean: Tensor, noise: Tensor, reject: bool = False) -> Batch:
    """The batch with values clipped about a fit, given its ``mean`` and ``noise`` variance ``(n, m)``.

    Clipped, a run of one-sided outliers would still shift the map; ``reject`` leaves them no influence.
    """
    residual = batch.y - mean
    deviation = (noise / batch.weights[:, None]).sqrt()
    pull = residual.clamp(-THRESHOLD * deviation, THRESHOLD * deviation) / _UNCLIPPED
    if reject:
        pull = torch.where(residual.abs() > GROSS * deviation, 0, pull)
    return replace(batch, y=torch.where(mean.isnan(), batch.y, mean + pull))
