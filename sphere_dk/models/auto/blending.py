"""Scoring and blending predictions on held-out values that may hold outliers."""

import itertools

import numpy as np
import torch
from torch import Tensor

from sphere_dk.inference.calibration import GAP_START
from sphere_dk.inference.robust import outlier_limit

# Errors count quadratically unless they are outliers to the best model. This share of its errors sets that
# limit, so that a missed peak still costs and an outlier does not decide.
_TRUSTED = 0.9
# The share of gross errors that prompts screening. It must then gain this share of a typical error, at this t-ratio.
_GROSS_SHARE = 0.001
_OUTLIER_GAIN = 0.1
_OUTLIER_T = 3.0
# Normal errors have a kurtosis of 3, and uneven gaps between sites add up to 1.
_KURTOSIS = 4.5
# Only the best few models are blended, in tenths.
_MEMBERS = 4
_PARTS = 10
# The best blend is averaged over resamples of the held-out values, so that chance cannot pick one model.
_RESAMPLES = 200
# A model with less weight than this is not worth its time.
_LEAST_WEIGHT = 0.15
# Weights chosen in holes are gone at this multiple of the distance that those holes reach.
_BEYOND = 2.0
# A favoured model whose score is within this factor of the best takes this share before the rest is divided.
_CLOSE = 1.3
_HEAD_START = 0.5


def robust_scores(errors: Tensor) -> Tensor:
    """``(K,)`` from errors ``(K, n)``: the root mean square, with large errors counted as Huber does."""
    return _loss(errors, _threshold(errors)).mean(1).sqrt()


def has_gross_errors(errors: Tensor) -> bool:
    """Whether enough of the errors ``(n,)`` lie so far out that screening is worth a trial."""
    return bool((errors.abs() > _threshold(errors[None])).double().mean() > _GROSS_SHARE)


def missed_by_all(errors: Tensor) -> Tensor:
    """``(n,)`` from errors ``(K, n)``: where even the nearest model's error is gross."""
    return errors.abs().amin(0) > _threshold(errors)


def has_heavy_tails(errors: Tensor) -> bool:
    """Whether the errors ``(n,)`` are far from normal, as at fronts and peaks or under outliers."""
    return bool(errors.pow(4).mean() > _KURTOSIS * errors.square().mean() ** 2)


def screening_pays(plain: Tensor, robust: Tensor) -> bool:
    """Whether a robust model's errors ``(n,)`` beat a plain one's by so much that the data must hold outliers."""
    gain = plain.abs() - robust.abs()  # both miss a held-out outlier alike, so it drops out
    clear = gain.mean() > _OUTLIER_T * gain.std() / len(gain) ** 0.5
    return bool(clear and gain.mean() > _OUTLIER_GAIN * plain.abs().median())


def blend_weights(errors: Tensor, seed: int, favoured: int | None = None) -> Tensor:
    """``(K,)`` weights, summing to 1, for the blend with the least robust score.

    The model at ``favoured`` has merits that the errors cannot show, and leads unless it is clearly worse.
    """
    scores = robust_scores(errors)
    best = scores.argsort(stable=True)[:_MEMBERS]
    shares = itertools.product(range(_PARTS, -1, -1), repeat=len(best))
    blends = errors.new_tensor([share for share in shares if sum(share) == _PARTS]) / _PARTS
    resamples = np.random.default_rng(seed).standard_exponential((errors.shape[1], _RESAMPLES))
    losses = _loss(blends @ errors[best], _threshold(errors)) @ torch.from_numpy(resamples).to(errors)
    weights = errors.new_zeros(len(errors)).index_copy(0, best, blends[losses.argmin(0)].mean(0))
    if favoured is not None and scores[favoured] < _CLOSE * scores.min():
        weights *= 1 - _HEAD_START
        weights[favoured] += _HEAD_START
    weights = weights * (weights >= _LEAST_WEIGHT)
    return weights / weights.sum()


def weights_by_depth(near: Tensor, in_holes: Tensor, safest: Tensor, usual: Tensor, depth: Tensor) -> Tensor:
    """``(1 + K, k)`` for ``by_depth``: the models' weights, by the distance from the data.

    Args:
        near: ``(K,)``: the weights beside the data, chosen at the distances ``usual``.
        in_holes: The weights chosen in holes, at the distances ``depth``.
        safest: The weights for gaps deeper than any that was tried.
    """
    start = usual.clamp(min=1e-12)
    knots = torch.stack([start, depth.median(), _BEYOND * depth.quantile(GAP_START)]).log()
    # A few holes decide little, since the errors within one go together.
    return torch.cat([knots[None], torch.stack([near, (in_holes + safest) / 2, safest], 1)])


def _threshold(errors: Tensor) -> Tensor:
    return outlier_limit(errors[errors.abs().mean(1).argmin()], _TRUSTED) + 1e-100


def _loss(errors: Tensor, threshold: Tensor) -> Tensor:
    clipped = torch.minimum(errors.abs(), threshold)
    return clipped * (2 * errors.abs() - clipped)
