"""Diagnostics: dependence against spatial scale, and calibration."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.special import bdtr


def memory_plot(memory: Sequence[float], std: Sequence[float], short: Sequence[float]) -> Figure:
    """Each degree's long memory α with two standard errors, and its autoregressive coefficient φ."""
    figure = Figure(figsize=(5.5, 3.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    degrees = np.arange(len(memory))
    axes.errorbar(degrees, memory, 2 * np.asarray(std), fmt="o", markersize=4, label="long memory α = 2d")
    axes.plot(degrees, short, "x", color="0.4", markersize=4, label="short memory φ")
    axes.set(xlabel="degree (finer scales to the right)", ylim=(min(*short, 0) - 0.05, 1.05))
    axes.locator_params("x", integer=True)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def variogram_plot(km: Sequence[float], empirical: Sequence[float], fitted: Sequence[float]) -> Figure:
    """Half the mean squared difference by distance, and the model's: ``Kriging.summary()["variogram"]``."""
    figure = Figure(figsize=(5.5, 3.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    axes.plot(km, empirical, "o", markersize=4, label="data")
    axes.plot(km, fitted, color="0.3", label="fitted covariance")
    axes.set(xlabel="distance, km", ylabel="semivariance")
    if len(km) and min(*empirical, *fitted) > 0:
        axes.set(xscale="log", yscale="log")
    axes.legend(frameon=False)
    return figure


def calibration_plot(transforms: np.ndarray) -> Figure:
    """The histogram of probability integral transforms, and where 95% of the bars of uniform ones end."""
    count = len(transforms)
    bins = int(np.clip(count // 20, 5, 20))
    band = np.searchsorted(bdtr(np.arange(count + 1), count, 1 / bins), [0.025, 0.975]) * bins / count
    figure = Figure(figsize=(5.5, 3.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    axes.hist(
        transforms, bins, range=(0, 1), density=True, edgecolor="white", label=f"{count:,} held-out values"
    )
    axes.axhspan(*band, color="0.3", alpha=0.25, linewidth=0, label="95% band, if calibrated")
    axes.axhline(1, color="0.2", linewidth=0.8)
    axes.set(xlabel="predicted chance of a lower value", ylabel="density", xlim=(0, 1))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
