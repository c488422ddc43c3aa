"""How well a fit predicts values that it has not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

_LEVEL = 0.95


def score(model: Any, x: Any, y: Any, **options: Any) -> dict[str, Any]:
    """The scores of :func:`assessed` alone."""
    return assessed(model, x, y, **options)[0]


def assessed(
    model: Any,
    x: Any,
    y: Any,
    *,
    weights: Any = None,
    covariates: Any = None,
    exposure: Any = None,
    time: Any = None,
    height: Any = None,
    others: Sequence[str] = (),
    seed: int = 0,
) -> tuple[dict[str, Any], np.ndarray]:
    """Scores of held-out values ``y`` at points ``(n, 3)``, and their probability integral transforms.

    The keys are those of :func:`score_intervals`, and the mean ``log_prob``. With a family, errors are those of the
    mean times the exposure, round the circle for angles, and there is no ``crps``.
    The transforms are uniform if the model is right: a value that has a mass draws its own from within that.
    Of several maps ``(n, k)`` both are the first's; the scores of the ``others`` stand under their names.
    """
    sites = model._sites(x, time, height)
    figures, inside, less, at_most = _scored(model, sites, y, weights, covariates, exposure)
    if not figures:
        raise ValueError("No held-out value lies in the domain; check the domain, or raise holdout.")
    first, *rest = ({key: float(row[at]) for key, row in figures.items()} for at in range(less.shape[1]))
    extra = {"n_holdout_outside": int((~inside).sum())} if not inside.all() else {}
    named = {"others": dict(zip(others, rest, strict=True))} if others else {}
    transforms = less + np.random.default_rng([seed, len(y)]).random(less.shape) * (at_most - less)
    return first | extra | named, transforms[:, 0].clip(0, 1)


def summed_scores(model: Any, batch: Any) -> dict[str, float]:
    """The scores of a ``Batch`` as sums over all its maps, which add up across batches, and their ``count``.

    Under ``rmse`` stands the sum of squares. Values outside the domain are left out.
    """
    if not len(batch):
        return {}
    figures, inside, less, _ = _scored(
        model, batch.x, batch.y.cpu().numpy(), batch.weights, batch.covariates, batch.exposure
    )
    sums = {
        key: float(inside.sum() * (row**2 if key == "rmse" else row).sum()) for key, row in figures.items()
    }
    return sums | {"count": less.size}


def _scored(
    model: Any, sites: Any, y: Any, weights: Any, covariates: Any, exposure: Any
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Each map's scores, which rows are in the domain, and for those the chances of less, and of no more."""
    family = model._family

    def question(belief: Any, values: Any) -> list[Any]:
        mean = family.moments(belief)[0] * belief.exposure
        return [
            *family.interval(belief, _LEVEL),
            mean,
            family.log_prob(belief, values),
            *family.below(belief, values),
        ]

    # Where a weight says how often a value counts in the fit, a new value has none.
    weights = weights if family.name in ("gaussian", "angle") else None
    answers = model._asked(question, sites, covariates, weights, exposure, y)
    parts = [np.asarray(y).reshape(len(y), -1), *(part.reshape(len(y), -1).cpu().numpy() for part in answers)]
    inside = ~np.isnan(parts[1][:, 0])
    values, lower, upper, mean, log_prob, less, at_most = (part[inside] for part in parts)
    if not inside.any():
        return {}, inside, less, at_most
    if family.name == "angle":
        values = mean + (values - mean + 180) % 360 - 180
    figures = score_intervals(values, lower, upper) | {"log_prob": log_prob.mean(0)}
    if family.name != "gaussian":
        figures |= _errors(mean - values)
        del figures["crps"]
    return figures, inside, less, at_most


def score_intervals(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
    """Scores of 95% intervals for ``values``; all three are ``(n,)`` or ``(n, k)``, and the n rows are averaged.

    ``rmse`` and ``mae`` are errors of the midpoint, and ``coverage95`` is the share of values inside.
    ``crps`` is the continuous ranked probability score of the normal law with that interval, and
    ``interval_score`` is the width plus 40 times any miss. Both have the values' units, and lower is better.
    """
    error = (lower + upper) / 2 - values
    width = upper - lower
    miss = np.maximum(lower - values, 0) + np.maximum(values - upper, 0)
    std = width / (2 * ndtri((1 + _LEVEL) / 2))
    return _errors(error) | {
        "coverage95": np.mean((lower <= values) & (values <= upper), 0),
        "crps": np.mean(_normal_crps(error, std), 0),
        "interval_score": np.mean(width + 2 / (1 - _LEVEL) * miss, 0),
    }


def _errors(error: np.ndarray) -> dict[str, np.ndarray]:
    return {"rmse": np.sqrt(np.mean(error**2, 0)), "mae": np.mean(np.abs(error), 0)}


def _normal_crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """∫ (F(t) − 1[t ≥ value])² dt = σ (z (2Φ(z) − 1) + 2φ(z) − 1/√π), at z = error / σ; |error| if σ = 0."""
    z = np.divide(error, std, out=np.copysign(np.inf, error), where=std > 0)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / np.sqrt(np.pi))
