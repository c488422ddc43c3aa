"""Scoring and blending predictions on held-out values that may hold outliers."""

import itertools

import numpy as np
import torch
from torch import Tensor

from sphere_dk.inference.robust import outlier_limit

# Errors count quadratically unless they are outliers to the best model. This share of its errors sets that
# limit, so that a missed peak still costs and an outlier does not decide.
_TRUSTED = 0.9
# Only the best few models are blended, in tenths.
_MEMBERS = 4
_PARTS = 10
# The best blend is averaged over resamples of the held-out values, so that chance cannot pick one model.
_RESAMPLES = 200
# A model with less weight than this is not worth its time.
_LEAST_WEIGHT = 0.15


def robust_scores(errors: Tensor) -> Tensor:
    """``(K,)`` from errors ``(K, n)``: the root mean square, with large errors counted as Huber does."""
    return _loss(errors, _threshold(errors)).mean(1).sqrt()


def blend_weights(errors: Tensor, seed: int) -> Tensor:
    """``(K,)`` weights, summing to 1, for the blend with the least robust score."""
    scores = robust_scores(errors)
    best = scores.argsort(stable=True)[:_MEMBERS]
    shares = itertools.product(range(_PARTS, -1, -1), repeat=len(best))
    blends = errors.new_tensor([share for share in shares if sum(share) == _PARTS]) / _PARTS
    resamples = np.random.default_rng(seed).standard_exponential((errors.shape[1], _RESAMPLES))
    losses = _loss(blends @ errors[best], _threshold(errors)) @ torch.from_numpy(resamples).to(errors)
    weights = errors.new_zeros(len(errors)).index_copy(0, best, blends[losses.argmin(0)].mean(0))
    weights = weights * (weights >= _LEAST_WEIGHT)
    return weights / weights.sum()


def _threshold(errors: Tensor) -> Tensor:
    return outlier_limit(errors[errors.abs().mean(1).argmin()], _TRUSTED) + 1e-100


def _loss(errors: Tensor, threshold: Tensor) -> Tensor:
    clipped = torch.minimum(errors.abs(), threshold)
    return clipped * (2 * errors.abs() - clipped)
