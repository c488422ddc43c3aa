"""Other packages on the same footing: unit vectors and values in, a mean and a new value's deviation out.

NumPy only, so that a peer is not charged for importing torch. A missing peer raises ImportError.
"""

import os
import shutil
import subprocess
import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

Prediction = tuple[np.ndarray, np.ndarray | None]
# The rows that predict, and the rows predicted.
Trial = tuple[np.ndarray, np.ndarray]
# Rows on which GPBoost's covariances are compared by their likelihood.
_TRIAL_ROWS = 3000
_GAP_TRIAL_ROWS = 1200
# Each of SciPy's kernels, and the power of the distance with which it grows.
_RBF_POWERS = {"linear": 1, "thin_plate_spline": 2, "cubic": 3}
_RBF_NEIGHBOURS = (15, 30, 60, 120, 240)
# In units of the kernel at the data's spacing.
_RBF_SMOOTHING = (0, 0.01, 0.1, 1, 10, 100)
# SciPy's trials are small, since 240 neighbours cost a millisecond or two a point.
_RANDOM_ROWS = 2000
_HOLES = 200
_ROWS_IN_A_HOLE = 4


def _gpboost(x: np.ndarray, smoothness: float) -> Any:
    from gpboost import GPModel

    kernel = {"cov_function": "gaussian"} if np.isinf(smoothness) else {"cov_fct_shape": smoothness}
    if x.shape[1] > 3:
        kernel["cov_function"] = "matern_space_time"
    return GPModel(gp_coords=_coordinates(x), gp_approx="vecchia", num_neighbors=30, **kernel)


def _coordinates(x: np.ndarray) -> np.ndarray:
    """GPBoost takes any time first."""
    return np.ascontiguousarray(np.c_[x[:, 3:], x[:, :3]])


def gpboost_model(x: np.ndarray, y: np.ndarray, smoothness: float) -> Any:
    """GPBoost's Vecchia process with a constant mean and a Matérn covariance of the chord, fitted."""
    model = _gpboost(x, smoothness)
    model.fit(np.ascontiguousarray(y), X=np.ones((len(y), 1)))  # it misreads a strided array
    return model


def gpboost_predict(model: Any, x_new: np.ndarray) -> Prediction:
    result = model.predict(
        gp_coords_pred=_coordinates(x_new), X_pred=np.ones((len(x_new), 1)), predict_var=True
    )
    return result["mu"], np.sqrt(result["var"])


def _patches(x: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import cKDTree

    if len(y) <= most:
        return x, y
    scaled = x.copy()
    scaled[:, 3:] *= x[:, :3].std(0).max() / x[:, 3:].std(0)  # a patch takes a like share of any time
    rows = np.unique(cKDTree(scaled).query(scaled[:: len(x) // 10], most // 10)[1])
    return x[rows], y[rows]


def _every_scale(x: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """About ``most`` values: half in patches at the data's full density, and half spread over all of it."""
    if len(y) <= most:
        return x, y
    step = 2 * len(y) // most
    near_x, near_y = _patches(x, y, most // 2)
    rows = np.unique(np.c_[np.r_[near_x, x[::step]], np.r_[near_y, y[::step]]], axis=0)
    return rows[:, :-1], rows[:, -1]


def gpboost_smoothness(x: np.ndarray, y: np.ndarray, gaps: bool = False) -> float:
    """The likeliest ν, judged on ten patches of the data at its full density or, for gaps, at every scale.

    Patches alone can favour a smooth field of short range, which falls back to the mean inside a gap.
    """
    x, y = _every_scale(x, y, _GAP_TRIAL_ROWS) if gaps else _patches(x, y, _TRIAL_ROWS)
    scores = {}
    for smoothness in (0.5, 1.5, 2.5, np.inf)[: 4 if x.shape[1] == 3 else 3]:  # with time it has no ν = ∞
        scores[smoothness] = gpboost_model(x, y, smoothness).get_current_neg_log_likelihood()
        if scores[smoothness] > min(scores.values()):
            break
    return min(scores, key=scores.get)


def gpboost(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Prediction:
    """GPBoost with its best covariance."""
    return gpboost_predict(gpboost_model(x, y, gpboost_smoothness(x, y)), x_new)


def gpboost_from_patches(
    x: np.ndarray, y: np.ndarray, x_new: np.ndarray, smoothness: float, most: int = 6000
) -> Prediction:
    """GPBoost conditioned on all the data, with a covariance fitted on about ``most`` values at every scale."""
    trial = gpboost_model(*_every_scale(x, y, most), smoothness)
    parameters, mean = np.ravel(trial.get_cov_pars()), np.ravel(trial.get_coef())[0]
    result = _gpboost(x, smoothness).predict(
        y=y - mean, cov_pars=parameters, gp_coords_pred=_coordinates(x_new), predict_var=True
    )
    return mean + result["mu"], np.sqrt(result["var"])


def rbf(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, smoothing: float, **settings: Any) -> Prediction:
    """SciPy's local ``RBFInterpolator``, which gives no errors.

    Its trend is a constant: a linear one is singular near a pole, where all the neighbours lie on one parallel.
    Repeats of a site, singular too without smoothing, become their mean with a weight to match.
    """
    from scipy.interpolate import RBFInterpolator

    keys = x.round(7) @ np.sqrt([2, 3, 5])  # one number for each site, to within a metre on the Earth
    _, first, site, repeats = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    means = np.bincount(site, y) / repeats
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`degree` should not be below")
        model = RBFInterpolator(x[first], means, smoothing=smoothing / repeats, degree=0, **settings)
    return model(x_new), None


def rbf_settings(x: np.ndarray, y: np.ndarray, gaps: np.ndarray | None = None) -> dict[str, Any]:
    """The kernel, smoothing and neighbours that do best on held-out training values.

    Those are drawn at random or, given the sites ``(m, 3)`` in the ``gaps`` to be filled, from holes as deep.
    """
    from scipy.spatial import cKDTree

    random = np.random.default_rng(0)
    tree = cKDTree(x)
    spacing = np.median(tree.query(random.choice(x, _RANDOM_ROWS), [5])[0])
    if gaps is None:
        trials = [_random_trial(x, random)]
    else:
        depths = tree.query(random.choice(gaps, _HOLES))[0]
        trials = [_hole_trial(x, depth, random) for depth in depths]

    @cache
    def loss(kernel: str, neighbours: int, smoothing: float) -> float:
        settings = {"kernel": kernel, "neighbors": neighbours, "smoothing": smoothing}
        return sum(np.mean((rbf(x[a], y[a], x[b], **settings)[0] - y[b]) ** 2) for a, b in trials)

    def best(choices: Iterable[tuple[str, int, float]]) -> tuple[str, int, float]:
        return min(choices, key=lambda choice: loss(*choice))

    firsts = {
        kernel: best((kernel, 30, spacing**power * level) for level in _RBF_SMOOTHING)
        for kernel, power in _RBF_POWERS.items()
    }
    # The linear kernel always goes on, since deep in a gap it may win only with many neighbours.
    finalists = firsts["linear"], best(firsts.values())
    kernel, neighbours, smoothing = best(
        (kernel, count, smoothing) for kernel, _, smoothing in finalists for count in _RBF_NEIGHBOURS
    )
    *_, smoothing = best((kernel, neighbours, smoothing * factor) for factor in (1, 1 / 3, 3))
    return {"kernel": kernel, "neighbors": neighbours, "smoothing": float(smoothing)}


def _random_trial(x: np.ndarray, random: np.random.Generator) -> Trial:
    from scipy.spatial import cKDTree

    held, rest = np.split(random.permutation(len(x)), [min(len(x) // 10, _RANDOM_ROWS)])
    near = cKDTree(x[rest]).query(x[held], min(max(_RBF_NEIGHBOURS), len(rest)))[1]
    return rest[np.unique(near)], held


def _hole_trial(x: np.ndarray, depth: float, random: np.random.Generator) -> Trial:
    """A few rows of one round hole, and the rows around it. Holes are cut one at a time, so never merge."""
    distance = np.linalg.norm(x - random.choice(x), axis=1)
    # Most of a disc lies near its rim, so the radius must exceed the depth wanted.
    inside = distance <= min(2 * depth, np.median(distance))
    held = random.permutation(np.flatnonzero(inside))[:_ROWS_IN_A_HOLE]
    rest = np.flatnonzero(~inside)
    count = min(max(_RBF_NEIGHBOURS), len(rest))
    near = np.argpartition(x[held] @ x[rest].T, -count)[:, -count:]
    return rest[np.unique(near)], held


_MGCV = """
suppressMessages(library(mgcv))
settings <- as.integer(commandArgs(TRUE))
data <- read.csv("data.csv"); new <- read.csv("new.csv")
formula <- y ~ s(lat, lon, bs = "sos", k = settings[1])
fitting <- system.time(model <- bam(formula, data = data, nthreads = settings[2], discrete = settings[3] > 0))
predicting <- system.time(result <- predict(model, new, se.fit = TRUE))
write.csv(data.frame(result$fit, sqrt(result$se.fit^2 + model$sig2)), "result.csv", row.names = FALSE)
cat(fitting[3], predicting[3])
"""


def mgcv(
    x: np.ndarray, y: np.ndarray, x_new: np.ndarray, k: int, threads: int, discrete: bool = False
) -> tuple[Prediction, list[float]]:
    """R's ``bam`` with k splines on the sphere, and its own seconds to fit and to predict.

    With ``discrete`` it rounds the sites to a grid: much quicker, and less accurate.
    """
    if not shutil.which("Rscript"):
        raise ImportError("R is not installed")

    def degrees(points: np.ndarray) -> np.ndarray:
        return np.degrees([np.arctan2(points[:, 1], points[:, 0]), np.arcsin(points[:, 2].clip(-1, 1))]).T

    with TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "data.csv", np.c_[degrees(x), y], delimiter=",", header="lon,lat,y", comments="")
        np.savetxt(folder / "new.csv", degrees(x_new), delimiter=",", header="lon,lat", comments="")
        (folder / "fit.R").write_text(_MGCV)
        command = ["Rscript", "fit.R", str(k), str(threads), str(int(discrete))]
        # A threaded BLAS fights bam's own threads, and makes the fit half as long again.
        env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        printed = subprocess.check_output(command, cwd=folder, env=env, text=True)
        mean, std = np.loadtxt(folder / "result.csv", delimiter=",", skiprows=1).T
    return (mean, std), [float(word) for word in printed.split()]
