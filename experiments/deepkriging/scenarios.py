"""The fields of Huang, Wang, Chiang and Wu (arXiv:2604.01689): three families, three corruptions."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

FAMILIES = ("gaussian", "winds", "skewed")
CORRUPTIONS = ("clean", "noisy", "outliers")
SCENARIOS = tuple(f"{family}-{corruption}" for family in FAMILIES for corruption in CORRUPTIONS)
NOISE, OUTLIER_SHARE, OUTLIER_FACTOR = 0.5, 0.025, 5.0


@dataclass(frozen=True)
class Sample:
    """Training sites and values, and test sites with their clean ``truth`` and corrupted ``y_new``."""

    x: np.ndarray
    y: np.ndarray
    x_new: np.ndarray
    y_new: np.ndarray
    truth: np.ndarray


def simulate(scenario: str, seed: int, train: int = 2250, test: int = 250) -> Sample:
    """One replication of one of ``SCENARIOS``. The corruptions of a family share a seed's sites and field."""
    if scenario not in SCENARIOS:
        raise ValueError(f"There is no scenario {scenario!r}; choose from {', '.join(SCENARIOS)}.")
    family, corruption = scenario.split("-")
    rng = np.random.default_rng(seed)
    x = _sites(train + test, rng)
    truth = {"gaussian": _gaussian, "winds": _winds, "skewed": _skewed}[family](x, rng)
    y = truth.copy()
    if corruption == "noisy":
        y += rng.normal(0, NOISE, len(y))
    elif corruption == "outliers":
        y[rng.choice(len(y), round(OUTLIER_SHARE * len(y)), replace=False)] *= OUTLIER_FACTOR
    return Sample(x[:train], y[:train], x[train:], y[train:], truth[train:])


def _sites(count: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.normal(size=(count, 3))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _draw(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


def _gaussian(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 1 + _draw(np.exp(-cdist(x, x) / 0.5) + 1e-3 * np.eye(len(x)), rng)


def _winds(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    lat, lon = np.arcsin(x[:, 2]), np.arctan2(x[:, 1], x[:, 0])
    jets = 18 * np.exp(-((lat - np.pi / 4) ** 2) / 0.05) + 22 * np.exp(-((lat + np.pi / 4) ** 2) / 0.04)
    calm = 4 * np.exp(-(lat**2) / 0.01) + 12 * ((lon > 0) & (lon < 1) & (lat > 0.1) & (lat < 1))
    shapes = np.exp(-cdist(x, _sites(60, rng), "sqeuclidean") / rng.uniform(0.005, 0.03, 60))
    return np.maximum(5 + jets - calm + shapes @ rng.uniform(-10, 18, 60), 0.5)


def _skewed(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    winds, shape = _winds(x, rng), 2
    normal = _draw(np.exp(-2 * np.arcsin((cdist(x, x) / 2).clip(max=1)) / 1.5), rng)
    gamma = shape * (1 - 1 / (9 * shape) + normal / np.sqrt(9 * shape)) ** 3  # Wilson and Hilferty (1931)
    extra = gamma * (1 + 1.5 * np.exp(-((np.abs(np.arcsin(x[:, 2])) - np.pi / 4) ** 2) / 0.1))
    return np.maximum(winds + extra - extra.mean(), 0)
