"""The plain alternatives, for one ``column`` of a least-squares ``design (T, p)`` at every cell of ``maps (T, n)``."""

import numpy as np
from scipy import stats

DRAWS = 500


def max_t_p(
    maps: np.ndarray, design: np.ndarray, column: int, seed: int, block: int | None = None
) -> np.ndarray:
    """P-values against the largest |t| of a circular block bootstrap of the residuals; blocks are √T by default."""
    length = len(maps)
    block = block or round(length**0.5)
    axes, weights, residuals = _fitted(maps, design, column)
    squares = (residuals**2).sum(0) + 1e-300
    starts = np.random.default_rng(seed).integers(length, size=(DRAWS, -(-length // block), 1))
    times = (starts + np.arange(block)).reshape(DRAWS, -1)[:, :length] % length

    def summed(row: np.ndarray, values: np.ndarray) -> np.ndarray:
        placed = np.zeros((DRAWS, length))
        np.add.at(placed, (np.arange(DRAWS)[:, None], times), row)
        return placed @ values

    rest = summed(np.ones(length), residuals**2) - sum(summed(axis, residuals) ** 2 for axis in axes.T)
    largest = np.sort((abs(summed(weights, residuals)) / np.sqrt(rest.clip(1e-300))).max(1))
    return (1 + DRAWS - np.searchsorted(largest, abs(weights @ maps) / np.sqrt(squares))) / (1 + DRAWS)


def fdr_p(maps: np.ndarray, design: np.ndarray, column: int) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values of t-tests, each on its AR(1) effective length (Wilks 2016)."""
    _, weights, residuals = _fitted(maps, design, column)
    squares = (residuals**2).sum(0) + 1e-300
    memory = ((residuals[1:] * residuals[:-1]).sum(0) / squares).clip(0, 0.99)
    freedom = ((len(maps) - design.shape[1]) * (1 - memory) / (1 + memory)).clip(1)
    t = weights @ maps / np.sqrt(squares / freedom * (weights @ weights))
    return stats.false_discovery_control(2 * stats.t.sf(abs(t), freedom))


def max_t(maps: np.ndarray, design: np.ndarray, column: int, seed: int) -> np.ndarray:
    """Which cells are significant at 5%, all at once."""
    return max_t_p(maps, design, column, seed) <= 0.05


def fdr(maps: np.ndarray, design: np.ndarray, column: int) -> np.ndarray:
    """Which cells are significant at a false-discovery rate of 5%."""
    return fdr_p(maps, design, column) <= 0.05


def _fitted(maps: np.ndarray, design: np.ndarray, column: int) -> tuple[np.ndarray, ...]:
    axes = np.linalg.qr(design)[0]
    return axes, np.linalg.pinv(design)[column], maps - axes @ (axes.T @ maps)
