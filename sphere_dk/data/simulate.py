"""Simulated fields, for the demo, the tests and the studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.data.grid import Grid
from sphere_dk.data.records import Observations
from sphere_dk.geometry.points import as_float64, as_points, to_lonlat, to_xyz
from sphere_dk.nn.gls import autocovariance
from sphere_dk.nn.harmonics import Harmonics

# Harmonics to degree 30 are finer than a few thousand sites resolve.
_DEGREES = 31
# As in Huang, Wang, Chiang and Wu.
_OUTLIER_FACTOR = 5.0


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


def demo_observations(n: int, seed: int) -> Observations:
    """``n`` noisy values of a made-up temperature, as if read from a file."""
    if type(n) is not int or n < 1:
        raise ValueError(f"data.n must be a whole number, 1 or more, not {n!r}.")
    lon, lat, values = demo_field(n, seed)
    return Observations(lon, lat, values, name="temperature", long_name="Simulated temperature", units="degC")


def simulated_observations(field: str, n: int, noise: float, outliers: float, seed: int) -> Observations:
    """``n`` values of a test field at random sites, with Gaussian ``noise`` and a share of ``outliers``."""
    fields = {
        "polynomial": lambda x: 2.5 * (x[:, 0] - 1) * (x[:, 1] - 1) * x[:, 2] ** 2 - 3,  # m₂ of Gu et al.
        "zonal": lambda x: (3 * x[:, 2]).sin(),
        "jets": lambda x: 5 + 20 * (-((x[:, 2].asin().abs() - np.pi / 4) ** 2) / 0.05).exp(),
        "gaussian": lambda x: 1 + long_memory_maps(x, 1, [0.0] * _DEGREES, seed=seed)[0],
    }
    if field not in fields:
        raise ValueError(f"There is no data.field={field}; choose from: {', '.join(fields)}.")
    if type(n) is not int or n < 1 or not all(type(v) in (int, float) and v >= 0 for v in (noise, outliers)):
        raise ValueError("data.n must be a whole number from 1, and data.noise and data.outliers 0 or more.")
    x = random_points(n, seed)
    random = np.random.default_rng([seed, 1])
    values = fields[field](x).numpy() + noise * random.standard_normal(n)
    values[random.random(n) < outliers] *= _OUTLIER_FACTOR
    lon, lat = to_lonlat(x)
    return Observations(lon.numpy(), lat.numpy(), values, name=field)


def simulated_dataset(
    length: int, memory: float, effect: float, seed: int, forced: bool
) -> tuple[Any, Tensor]:
    """An xarray dataset of ``length`` maps on a 10° grid, and a covariate ``(length,)``.

    Their mean is ``effect`` times the sine of latitude, and times the covariate too if they are ``forced``.
    """
    import xarray as xr

    grid = Grid.from_axes(lon=np.arange(5.0, 360, 10), lat=np.arange(-85.0, 90, 10))
    lon, lat = grid.points()
    x = to_xyz(lon=lon, lat=lat)
    # A covariate with a long memory of its own is the case that misleads ordinary least squares.
    forcing = fractional_noise([0.8], length, seed + 2**31)[0]
    mean = effect * x[:, 2] * (forcing[:, None] if forced else 1)
    maps = long_memory_maps(x, length, [memory] * 8, seed=seed) + mean
    variable = ("time", *grid.dims), maps.reshape(length, *grid.shape).numpy()
    return xr.Dataset({"simulated": variable}, coords=grid.coords), forcing
