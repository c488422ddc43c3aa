"""Keeping values out of a fit, and scoring the fit on them."""

from typing import Any

import numpy as np


def split(values: np.ndarray, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Ascending indices of the values to fit and to hold out. Missing values are in neither."""
    known = np.flatnonzero(~np.isnan(values))
    count = round(share * known.size)
    if share and not 0 < count < known.size:
        raise ValueError(
            f"holdout={share} of {known.size} values leaves none to {'fit' if count else 'score'}; change it."
        )
    held = np.zeros(known.size, dtype=bool)
    held[np.random.default_rng(seed).choice(known.size, count, replace=False)] = True
    return known[~held], known[held]


def score(model: Any, x: Any, values: np.ndarray) -> dict[str, float]:
    """Errors at held-out points ``(n, 3)``, and the share of their values in the 95% interval."""
    error = model.predict(x).cpu().numpy() - values
    lower, upper = (end.cpu().numpy() for end in model.interval(x, level=0.95, kind="observation"))
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "mae": float(np.mean(np.abs(error))),
        "coverage95": float(np.mean((lower <= values) & (values <= upper))),
    }
