"""Keeping values out of a fit, to score it on."""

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


def grouped_split(values: np.ndarray, groups: Any, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """As :func:`split`, but holding out whole groups, as near the share as they allow.

    ``groups`` has an id for each value. One without an id, which is NaN or empty text, is never held out.
    """
    import pandas as pd

    known = np.flatnonzero(~np.isnan(values))
    if not share:
        return known, known[:0]
    ids = pd.Series(np.asarray(groups)[known])
    codes, names = pd.factorize(ids.where(ids != ""), sort=True)
    if len(names) < 2:
        raise ValueError(f"groups= needs two or more groups, and finds {len(names)}; name another variable.")
    order = np.random.default_rng(seed).permutation(len(names))
    counts = np.bincount(codes[codes >= 0])[order].cumsum()[:-1]
    held = np.isin(codes, order[: np.abs(counts - share * known.size).argmin() + 1])
    return known[~held], known[held]
