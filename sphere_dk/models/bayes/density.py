"""The density of a sample of directions: the histospline of Angers and Kim's §6.

It minimises Σ_cells area · (frequency / area - the cell's average of u)² + ξ ∫ (Δu)². The cells are
regular in longitude, so each order of the harmonics is a small problem of its own. Order 0 alone
is the estimate that is symmetric about the axis, and the two are mixed by their probabilities (4.9).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.points import as_points, to_lonlat
from sphere_dk.inference.batch import MIN_SITES
from sphere_dk.nn.harmonics import Harmonics

# Bands of latitude: at least, at most unasked, and at most. Between, one for every √n / 2 directions.
_BINS = (24, 180)
MAX_BINS = 360
# Rows of the result for each band, and at least.
_ROWS_PER_BIN = 2
_ROWS = 180
# The finest harmonic is damped at least this much, so that cutting the series there does not ring.
_DAMPING = 100


class _Gridded(NamedTuple):
    lon: Tensor
    lat: Tensor
    values: Tensor
    areas: Tensor
    strength: float


class Density(_Gridded):
    """A density per steradian at the cell centres ``(lat, lon)`` of a regular grid, the cells' areas, and ξ.

    Attributes:
        symmetry: The probability, given the data, that the density does not depend on longitude.
    """

    symmetry: float = 0.0


def histospline(
    x: Any, bins: int | None = None, strength: float | None = None, *, symmetry: float = 0.5
) -> Density:
    """Estimate the density of the unit vectors ``x`` ``(n, 3)``. It is not negative and integrates to 1.

    Args:
        x: The directions.
        bins: Bands of latitude of the histogram, which has twice as many of longitude.
        strength: ξ; by default it minimises an unbiased estimate of the integrated squared error.
        symmetry: The prior probability that the density does not depend on longitude; 0 for the plain spline.
    """
    x = as_points(x).detach().reshape(-1, 3)
    bins = int(np.clip(2 * math.sqrt(len(x)), *_BINS)) if bins is None else bins
    if len(x) < MIN_SITES:
        raise ValueError(f"A density needs at least {MIN_SITES} directions, not {len(x)}.")
    if bins not in range(4, MAX_BINS + 1) or not (strength is None or strength > 0):
        raise ValueError(
            f"bins must be from 4 to {MAX_BINS} and strength positive, not {bins!r} and {strength!r}."
        )
    if not 0 <= symmetry <= 1:
        raise ValueError(f"symmetry must be a probability from 0 to 1, not {symmetry!r}.")
    lon, lat = to_lonlat(x)
    cell = ((lat + 90) / 180 * bins).long().clamp(0, bins - 1) * 2 * bins + (
        (lon + 180) / 180 * bins
    ).long() % (2 * bins)
    share = torch.bincount(cell, minlength=2 * bins * bins).view(bins, -1).double() / len(x)

    orders = torch.arange(bins, dtype=x.dtype, device=x.device)
    step = math.pi / bins
    nodes, weights = (x.new_tensor(part) for part in np.polynomial.legendre.leggauss(4))
    latitudes = (orders[:, None] + (nodes + 1) / 2) * step - math.pi / 2
    weights = weights * latitudes.cos() * step / 2
    bands = weights.sum(1)
    # Cell averages (order, band, degree), for the orthonormal cosines and sines of longitude.
    design = sum(_legendre(at, bins) * w[:, None] for at, w in zip(latitudes.T, weights.T, strict=True))
    design = design / bands[:, None] * torch.sinc(orders * step / (2 * math.pi))[:, None, None]
    waves = _waves((torch.arange(2 * bins, device=x.device).double() + 0.5) * step - math.pi, orders)
    right = design.mT @ torch.einsum("bl,mlk->mbk", share, waves)

    # The constant is left out and put back at the end; the rest is diagonalised against its penalty.
    root = torch.where(orders > 0, 1 / (orders * (orders + 1)), 0)
    spectrum, axes = torch.linalg.eigh((design * root).mT * bands @ (design * root))
    spectrum = spectrum.clamp(min=0)
    axes = root[:, None] * axes
    data = axes.mT @ right
    # A frequency's variance is itself over n, which gives the variance of each coefficient.
    noise = share.sum(1) @ (design @ axes) ** 2 / (2 * math.pi * len(x))
    pairs = torch.where(orders > 0, 2, 1)[:, None]
    choices = torch.logspace(
        math.log10(_DAMPING * float(root[-1]) ** 2), 2, 80, dtype=x.dtype, device=x.device
    )
    inverse = 1 / (spectrum + choices[:, None, None])
    power = data.square().sum(2)
    risks = (power * inverse * (spectrum * inverse - 2) + 2 * pairs * noise * inverse).sum(2)
    free, zonal = (strength or float(choices[risk.argmin()]) for risk in (risks.sum(1), risks[:, 0]))
    signal = spectrum**2 / (4 * math.pi * len(x) * choices[:, None, None])
    chance = _symmetry(power, noise, signal, pairs, symmetry)
    gain = (1 - chance) / (spectrum + free) + chance * (orders == 0)[:, None] / (spectrum + zonal)
    coefficients = axes @ (data * gain[..., None])

    rows = max(_ROWS_PER_BIN * bins, _ROWS)
    centres = (torch.arange(2 * rows, device=x.device).double() + 0.5) * math.pi / rows
    lon = centres - math.pi
    lat = centres[:rows] - math.pi / 2
    values = torch.einsum("mbk,mlk->bl", _legendre(lat, bins) @ coefficients, _waves(lon, orders))
    values = (values + 1 / (4 * math.pi)).clamp(min=0)
    areas = (lat.cos() / lat.cos().sum() * 2 * math.pi / rows)[:, None]
    values = values / (values * areas).sum()
    density = Density(
        lon.rad2deg(), lat.rad2deg(), values, areas.expand_as(values), zonal if chance > 0.5 else free
    )
    density.symmetry = chance
    return density


def _symmetry(power: Tensor, noise: Tensor, signal: Tensor, pairs: Tensor, prior: float) -> float:
    """The posterior probability that only order 0 has a ``signal`` ``(strengths, order, k)``, over all strengths."""
    noise = noise + 1e-12 * noise.max()
    gains = (power / noise * signal / (noise + signal) - pairs * (signal / noise).log1p()).sum(2) / 2
    odds = gains[:, 0].logsumexp(0) - gains.sum(1).logsumexp(0)
    return float((odds + odds.new_tensor(prior).logit()).sigmoid())


def _waves(lon: Tensor, orders: Tensor) -> Tensor:
    """``(order, lon, 2)``: cosines and sines, orthonormal on the circle."""
    angles = orders[:, None] * lon
    return (
        torch.stack([angles.cos(), angles.sin()], 2)
        / torch.where(orders > 0, math.pi, 2 * math.pi).double().sqrt()[:, None, None]
    )


def _legendre(lat: Tensor, size: int) -> Tensor:
    """``(order, lat, degree)``: the factors that make :func:`_waves` into harmonics; 0 below the diagonal."""
    values = Harmonics(size - 1).to(lat.device)(torch.stack([lat.cos(), torch.zeros_like(lat), lat.sin()], 1))
    n = torch.arange(size, device=lat.device)
    table = values[:, n * n + n + torch.minimum(n[:, None], n)] * (n[:, None] <= n)
    return table.transpose(0, 1) * torch.where(n > 0, math.pi, 2 * math.pi).double().sqrt()[:, None, None]
