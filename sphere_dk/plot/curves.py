"""Dependence against spatial scale."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure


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
