"""Simulated fields, for the demo, the tests and the studies."""

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.points import to_lonlat


def random_points(n: int, seed: int = 0) -> Tensor:
    """``(n, 3)`` float64 unit vectors, uniform on the sphere."""
    x = torch.from_numpy(np.random.default_rng(seed).standard_normal((n, 3)))
    return x / x.norm(dim=1, keepdim=True)


def demo_field(n: int = 20_000, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitude, latitude and noisy values of a made-up temperature, in °C.

    It has warm tropics, a wave, a sharp meandering front in the north and noise of 0.8 °C.
    """
    lon, lat = (part.numpy() for part in to_lonlat(random_points(n, seed)))
    east, north = np.deg2rad(lon), np.deg2rad(lat)
    front = np.tanh((lat - 40 - 7 * np.sin(5 * east)) / 3)
    truth = 4 + 20 * np.cos(north) ** 2 + 3 * np.cos(north) ** 3 * np.sin(3 * east + 2 * north) - 4 * front
    return lon, lat, truth + 0.8 * np.random.default_rng([seed, 1]).standard_normal(n)
