"""The design of §5.1 of Gu et al. (2025): two smooth functions on the whole sphere."""

import time

import numpy as np
import torch
from torch import Tensor

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

SIZES = (400, 900, 2500)
# The paper scores on 10,201 grid points, which we take to be 101 longitudes by 101 latitudes. Its
# errors there nearly equal those at the uniform training sites, so we weight the points by area.
_LON, _LAT = np.meshgrid(np.linspace(0, 360, 101), np.linspace(-90, 90, 101))
GRID = sdk.to_xyz(lon=_LON.ravel(), lat=_LAT.ravel())
AREA = torch.from_numpy(np.cos(np.radians(_LAT)).ravel() / np.cos(np.radians(_LAT)).sum())


def pmse(fit: Tensor, truth: Tensor) -> float:
    """The mean squared error over the sphere, from values on the grid."""
    return float((fit - truth).square() @ AREA)


def m1(x: Tensor) -> Tensor:
    a, b, c = x.unbind(-1)
    return -2 + (a**2 + torch.exp(2 * b**3) + torch.exp(2 * c**2) + 10 * a * b * c) / 2


def m2(x: Tensor) -> Tensor:
    a, b, c = x.unbind(-1)
    return 2.5 * (a - 1) * (b - 1) * c**2 - 3


FUNCTIONS = {"m1": m1, "m2": m2, "m2 sparse": m2}


def sample(name: str, n: int, level: float, seed: int) -> tuple[Tensor, Tensor]:
    """One replication of model (10), with the noise σ₁ scaled by ``level``."""
    x = random_points(2 * n, seed)
    x = (x[x[:, 0] + x[:, 1] < 1.2] if name.endswith("sparse") else x)[:n]
    noise = torch.from_numpy(np.random.default_rng([seed, n]).standard_normal(n))
    return x, FUNCTIONS[name](x) + level * (1 - (1 + x[:, 2] ** 2 / 2) / 10) * noise


def replicate(
    model: sdk.SplineSmoother, name: str, n: int, level: float, replications: int
) -> dict[str, list]:
    """PMSE × 10³ with and without area weights, CPU seconds, 95% coverage and degree, by replication."""
    truth, results = FUNCTIONS[name](GRID), []
    for seed in range(1000, 1000 + replications):
        data, start = sample(name, n, level, seed), time.process_time()
        model.fit(*data)
        seconds, (lower, upper) = time.process_time() - start, model.interval(GRID)
        results.append(
            {
                "pmse": 1e3 * pmse((lower + upper) / 2, truth),
                "unweighted": 1e3 * float(((lower + upper) / 2 - truth).square().mean()),
                "seconds": seconds,
                "coverage": float(((lower < truth) & (truth < upper)).double() @ AREA),
                "degree": model.summary()["degree"],
            }
        )
    return {key: [result[key] for result in results] for key in results[0]}
