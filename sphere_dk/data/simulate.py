"""Simulated fields, for the demo, the tests and the studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.points import as_float64, as_points, to_lonlat
from sphere_dk.nn.gls import autocovariance
from sphere_dk.nn.harmonics import Harmonics


def random_points(n: int, seed: int = 0) -> Tensor:
    """``(n, 3)`` float64 unit vectors, uniform on the sphere."""
    x = torch.from_numpy(np.random.default_rng(seed).standard_normal((n, 3)))
    return x / x.norm(dim=1, keepdim=True)


def demo_field(n: int = 20_000, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitude, latitude and noisy values of a made-up temperature, in °C.

    It has warm tropics, a wave, a sharp meandering front in the north and noise of 0.8 °C.
    """
    lon, lat = (part.numpy() for part in to_lonlat(random_points(n, seed)))
    east = np.deg2rad(lon)
    north = np.deg2rad(lat)
    front = np.tanh((lat - 40 - 7 * np.sin(5 * east)) / 3)
    truth = 4 + 20 * np.cos(north) ** 2 + 3 * np.cos(north) ** 3 * np.sin(3 * east + 2 * north) - 4 * front
    return lon, lat, truth + 0.8 * np.random.default_rng([seed, 1]).standard_normal(n)


def fractional_noise(memory: Sequence[float], length: int, seed: int = 0) -> Tensor:
    """``(len(memory), length)``: independent ARFIMA(0, α/2, 0) series of variance 1, exact by circulant embedding."""
    alpha = as_float64(memory, "memory").flatten()
    if not (alpha.abs() < 1).all() or length < 1:
        raise ValueError("memory must lie strictly between -1 and 1, and length must be at least 1.")
    covariance = autocovariance(alpha, length + 1)
    spectrum = torch.fft.rfft(
        torch.cat([covariance, covariance[:, 1:-1].flip(1)], 1) / covariance[:, :1]
    ).real
    white = torch.from_numpy(np.random.default_rng(seed).standard_normal((len(alpha), 2 * length))).to(alpha)
    return torch.fft.irfft(spectrum.clamp(min=0).sqrt() * torch.fft.rfft(white))[:, :length]


def long_memory_maps(
    x: Any, length: int, memory: Sequence[float], variance: Sequence[float] | None = None, seed: int = 0
) -> Tensor:
    """An exact isotropic Gaussian series of maps ``(length, n)`` at the points ``(n, 3)``.

    Args:
        x: Unit vectors.
        length: The number of maps.
        memory: α = 2d for each degree from 0.
        variance: What each degree adds to the variance at a point; by default 1 / (l + 1)².
        seed: Of the draws.
    """
    x = as_points(x)
    alpha = as_float64(memory, "memory").flatten()
    basis = Harmonics(len(alpha) - 1).to(x.device)
    degrees = basis.degrees.cpu()
    share = (
        1 / (degrees + 1.0).double() ** 2 if variance is None else as_float64(variance, "variance")[degrees]
    )
    size = (4 * np.pi * share / (2 * degrees + 1)).sqrt()
    return (fractional_noise(alpha[degrees].tolist(), length, seed).T * size).to(x.device) @ basis(x).T
