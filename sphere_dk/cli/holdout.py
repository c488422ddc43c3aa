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


def blocked_split(
    values: np.ndarray, lon: np.ndarray, lat: np.ndarray, share: float, seed: int, blocks: int
) -> tuple[np.ndarray, np.ndarray]:
    """As :func:`split`, but holding out whole regions, of the ``blocks`` that the sites are divided into."""
    from sphere_dk.geometry.points import to_xyz
    from sphere_dk.geometry.sites import nearest, spread

    train, held = split(values, share, seed)
    if not held.size:
        return train, held
    known = np.union1d(train, held)
    x = to_xyz(lon=lon[known], lat=lat[known])
    block = nearest(spread(x, blocks), x, 1)[:, 0].numpy()
    # Whole blocks in random order; the last is cut short, from its south, to give the share exactly.
    order = np.lexsort((lat[known], np.random.default_rng(seed).permutation(blocks)[block]))
    return np.sort(known[order[held.size :]]), np.sort(known[order[: held.size]])


def score(model: Any, held: dict[str, Any], others: list[str]) -> dict[str, Any]:
    """Errors on held-out rows, and the share of their values in the 95% interval.

    The figures are the first map's; those of the ``others`` stand under their names.
    """
    lower, upper = (
        end.reshape(len(held["y"]), -1).cpu().numpy()
        for end in model.interval(
            held["x"], 0.95, "observation", covariates=held["covariates"], weights=held["weights"]
        )
    )
    inside = ~np.isnan(lower[:, 0])
    if not inside.any():
        raise ValueError("No held-out value lies in the domain; check the domain, or raise holdout.")
    lower, upper, values = lower[inside], upper[inside], held["y"].reshape(lower.shape)[inside]
    error = (lower + upper) / 2 - values
    figures = {
        "rmse": np.sqrt(np.mean(error**2, 0)),
        "mae": np.mean(np.abs(error), 0),
        "coverage95": np.mean((lower <= values) & (values <= upper), 0),
    }
    first, *rest = ({key: float(row[at]) for key, row in figures.items()} for at in range(values.shape[1]))
    extra = {"n_holdout_outside": int((~inside).sum())} if not inside.all() else {}
    return first | extra | ({"others": dict(zip(others, rest, strict=True))} if others else {})
