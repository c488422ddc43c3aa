"""How well a fit predicts values that it has not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

_LEVEL = 0.95


def score(
    model: Any,
    x: Any,
    y: Any,
    *,
    weights: Any = None,
    covariates: Any = None,
    others: Sequence[str] = (),
    **axes: Any,
) -> dict[str, Any]:
    """Errors at held-out points ``(n, 3)``, and scores of the 95% interval for their values ``y``.

    The keys are those of :func:`score_intervals`. ``axes`` are the points' ``time`` and ``height``.
    Of several maps ``(n, k)`` the figures are the first's; those of the ``others`` stand under their names.
    """
    ends = model.interval(x, _LEVEL, "observation", covariates=covariates, weights=weights, **axes)
    lower, upper = (end.reshape(len(y), -1).cpu().numpy() for end in ends)
    inside = ~np.isnan(lower[:, 0])
    if not inside.any():
        raise ValueError("No held-out value lies in the domain; check the domain, or raise holdout.")
    lower, upper, values = (part[inside] for part in (lower, upper, np.asarray(y).reshape(lower.shape)))
    figures = score_intervals(values, lower, upper)
    first, *rest = ({key: float(row[at]) for key, row in figures.items()} for at in range(values.shape[1]))
    extra = {"n_holdout_outside": int((~inside).sum())} if not inside.all() else {}
    return first | extra | ({"others": dict(zip(others, rest, strict=True))} if others else {})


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
    return {
        "rmse": np.sqrt(np.mean(error**2, 0)),
        "mae": np.mean(np.abs(error), 0),
        "coverage95": np.mean((lower <= values) & (values <= upper), 0),
        "crps": np.mean(_normal_crps(error, std), 0),
        "interval_score": np.mean(width + 2 / (1 - _LEVEL) * miss, 0),
    }


def _normal_crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """∫ (F(t) − 1[t ≥ value])² dt = σ (z (2Φ(z) − 1) + 2φ(z) − 1/√π), at z = error / σ; |error| if σ = 0."""
    z = np.divide(error, std, out=np.copysign(np.inf, error), where=std > 0)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / np.sqrt(np.pi))
