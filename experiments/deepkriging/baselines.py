"""The baselines of Huang, Wang, Chiang and Wu. Each maps NumPy ``(x, y, x_new, seed)`` to predictions."""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import nn

import sphere_dk as sdk
from sphere_dk.inference.robust import THRESHOLD
from sphere_dk.models.deepkriging.descent import descend
from sphere_dk.models.deepkriging.network import Plan, seeded

# The published settings.
SIZES, KNOTS, GRIDS, RANGE = (10, 50, 100, 150, 200, 1000), 1400, (10, 19, 37), 2.5
HIDDEN, VALIDATION, EPOCHS, BATCH, RATE = (1024, 512, 256, 128, 64), 1 / 9, 500, 256, 5e-3


def wendland(x):
    """``(n, 1830)``: Wendland functions on three grids over longitude and latitude in the unit square."""
    square = np.column_stack([np.arctan2(x[:, 1], x[:, 0]) / (2 * np.pi), np.arcsin(x[:, 2]) / np.pi]) + 0.5
    levels = []
    for size in GRIDS:
        centres = np.stack(np.meshgrid(*[np.linspace(0, 1, size)] * 2), -1).reshape(-1, 2)
        d = (cdist(square, centres) * (size - 1) / RANGE).clip(max=1)
        levels.append((1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3)
    return np.hstack(levels)


def euclidean_mrts(x, knots, size):
    """``(n, size)``: Tzeng and Huang's (2018) basis in three dimensions, whose thin-plate kernel is -r/8."""
    linear, at_knots = (np.column_stack([np.ones(len(points)), points]) for points in (x, knots))
    kernel, fit = -cdist(knots, knots) / 8, np.linalg.pinv(at_knots)
    rest = np.eye(len(knots)) - at_knots @ fit
    values, vectors = np.linalg.eigh(rest @ kernel @ rest)
    projection = (vectors[:, ::-1][:, : size - 4]) / values[::-1][: size - 4]
    fine = (-cdist(x, knots) / 8 - linear @ fit @ kernel) @ projection
    return np.hstack([linear / np.linalg.norm(at_knots, axis=0), fine])


def wendland_least_squares(x, y, x_new, seed=0):
    """Ordinary least squares on 1,830 planar Wendland features."""
    # Features with hardly any data under them would give errors of 1e8, so their directions are cut.
    return wendland(x_new) @ np.linalg.lstsq(wendland(x), y, rcond=1e-2)[0]


def mrts_least_squares(x, y, x_new, seed=0):
    """Ordinary least squares on spherical MRTS features, their number chosen on validation data."""
    held, rows = _split(len(x), seed)
    basis = sdk.nn.MRTS(x[rows[:KNOTS]])
    features, new = (basis(torch.from_numpy(points)).numpy() for points in (x, x_new))
    fits = [np.linalg.lstsq(features[rows, :size], y[rows])[0] for size in SIZES]
    best = min(fits, key=lambda fit: np.mean((features[held, : len(fit)] @ fit - y[held]) ** 2))
    return new[:, : len(best)] @ best


def wendland_network(x, y, x_new, seed=0, epochs=EPOCHS):
    """Planar DeepKriging (Chen, Li, Reich and Sun, 2024): three layers of 100, with dropout 0.5."""

    def build(plan):
        layers = []
        for before in (plan.inputs, 100, 100):
            layers += [nn.Linear(before, 100), nn.ReLU(), nn.BatchNorm1d(100), nn.Dropout(0.5)]
        return nn.Sequential(*layers, nn.Linear(100, 1), nn.Flatten(0))

    features = wendland(x)
    return _best_network(features, y, wendland(x_new), [features.shape[1]], build, seed, epochs)


def euclidean_network(x, y, x_new, seed=0, epochs=EPOCHS):
    """The published network on Euclidean MRTS features."""
    knots = x[_split(len(x), seed)[1][:KNOTS]]
    sizes = sorted({min(size, len(knots)) for size in SIZES})
    features = euclidean_mrts(np.vstack([x, x_new]), knots, sizes[-1])
    return _best_network(features[: len(x)], y, features[len(x) :], sizes, Plan.network, seed, epochs)


def _split(count, seed):
    return np.split(np.random.default_rng(seed).permutation(count), [round(VALIDATION * count)])


def _best_network(features, y, new, sizes, build, seed, epochs):
    features, y, new = (torch.tensor(part, dtype=torch.float32) for part in (features, y, new))
    held, rows = map(torch.from_numpy, _split(len(y), seed))
    steps, results = epochs * max(len(rows) // BATCH, 1), []

    def table(at):
        return features[at], y[at], torch.ones(len(at))

    for size in sizes:
        plan = Plan(size, HIDDEN, 0.0, RATE, steps, BATCH, "huber", THRESHOLD, published=True)
        with seeded(seed, y.device):
            network = build(plan)
            loss = descend(network, plan, table, rows, held)[0]
        results.append((loss, network(new[:, :size]).detach().double().numpy()))
    return min(results, key=lambda result: result[0])[1]
