"""How well a fit predicts values that it has not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def score(
    model: Any, x: Any, y: Any, *, weights: Any = None, covariates: Any = None, others: Sequence[str] = ()
) -> dict[str, Any]:
    """Errors at held-out points ``(n, 3)``, and the share of their values ``y`` in the 95% interval.

    Of several maps ``(n, k)`` the figures are the first's; those of the ``others`` stand under their names.
    """
    ends = model.interval(x, 0.95, "observation", covariates=covariates, weights=weights)
    lower, upper = (end.reshape(len(y), -1).cpu().numpy() for end in ends)
    inside = ~np.isnan(lower[:, 0])
    if not inside.any():
        raise ValueError("No held-out value lies in the domain; check the domain, or raise holdout.")
    lower, upper, values = (part[inside] for part in (lower, upper, np.asarray(y).reshape(lower.shape)))
    error = (lower + upper) / 2 - values
    figures = {
        "rmse": np.sqrt(np.mean(error**2, 0)),
        "mae": np.mean(np.abs(error), 0),
        "coverage95": np.mean((lower <= values) & (values <= upper), 0),
    }
    first, *rest = ({key: float(row[at]) for key, row in figures.items()} for at in range(values.shape[1]))
    extra = {"n_holdout_outside": int((~inside).sum())} if not inside.all() else {}
    return first | extra | ({"others": dict(zip(others, rest, strict=True))} if others else {})
