"""Other packages on the same footing: unit vectors and values in, a mean and a new value's deviation out.

NumPy only, so that a peer is not charged for importing torch. A missing peer raises ImportError.
"""

import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

Prediction = tuple[np.ndarray, np.ndarray | None]
# Rows on which a peer's settings are compared, by its own likelihood or on held-out values.
_TRIAL_ROWS = 3000


def _gpboost(x: np.ndarray, smoothness: float) -> Any:
    from gpboost import GPModel

    kernel = {"cov_function": "gaussian"} if np.isinf(smoothness) else {"cov_fct_shape": smoothness}
    return GPModel(gp_coords=np.ascontiguousarray(x), gp_approx="vecchia", num_neighbors=30, **kernel)


def gpboost_model(x: np.ndarray, y: np.ndarray, smoothness: float) -> Any:
    """GPBoost's Vecchia process with a constant mean and a Matérn covariance of the chord, fitted."""
    model = _gpboost(x, smoothness)
    model.fit(np.ascontiguousarray(y), X=np.ones((len(y), 1)))  # it misreads a strided array
    return model


def gpboost_predict(model: Any, x_new: np.ndarray) -> Prediction:
    result = model.predict(gp_coords_pred=x_new, X_pred=np.ones((len(x_new), 1)), predict_var=True)
    return result["mu"], np.sqrt(result["var"])


def _patches(x: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import cKDTree

    if len(y) <= most:
        return x, y
    rows = np.unique(cKDTree(x).query(x[:: len(x) // 10], most // 10)[1])
    return x[rows], y[rows]


def gpboost_smoothness(x: np.ndarray, y: np.ndarray) -> float:
    """The likeliest ν, judged on ten patches of the data at its full density."""
    x, y = _patches(x, y, _TRIAL_ROWS)
    scores = {}
    for smoothness in (0.5, 1.5, 2.5, np.inf):
        scores[smoothness] = gpboost_model(x, y, smoothness).get_current_neg_log_likelihood()
        if scores[smoothness] > min(scores.values()):
            break
    return min(scores, key=scores.get)


def gpboost(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Prediction:
    """GPBoost with its best covariance."""
    return gpboost_predict(gpboost_model(x, y, gpboost_smoothness(x, y)), x_new)


def gpboost_from_patches(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, most: int) -> Prediction:
    """GPBoost conditioned on all the data, with a covariance fitted on about ``most`` values of it.

    Half of those lie in patches at the data's full density, and half are spread over all of it.
    """
    smoothness, step = gpboost_smoothness(x, y), max(2 * len(y) // most, 1)
    near_x, near_y = _patches(x, y, most // 2)
    rows = np.unique(np.c_[np.r_[near_x, x[::step]], np.r_[near_y, y[::step]]], axis=0)
    trial = gpboost_model(rows[:, :3], rows[:, 3], smoothness)
    parameters, mean = np.ravel(trial.get_cov_pars()), np.ravel(trial.get_coef())[0]
    result = _gpboost(x, smoothness).predict(
        y=y - mean, cov_pars=parameters, gp_coords_pred=x_new, predict_var=True
    )
    return mean + result["mu"], np.sqrt(result["var"])


def rbf(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, **settings: Any) -> Prediction:
    """SciPy's local ``RBFInterpolator``, which gives no errors."""
    from scipy.interpolate import RBFInterpolator

    try:
        return RBFInterpolator(x, y, **settings)(x_new), None
    except np.linalg.LinAlgError:  # near a pole all neighbours lie on one parallel, too few for a thin plate
        return RBFInterpolator(x, y, **settings | {"kernel": "linear"})(x_new), None


def rbf_settings(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """The kernel, smoothing and neighbours that do best on held-out training values."""
    held = np.random.default_rng(0).permutation(len(y)) < min(len(y) // 10, _TRIAL_ROWS // 3)

    def score(settings: dict[str, Any]) -> float:
        return np.mean((rbf(x[~held], y[~held], x[held], **settings)[0] - y[held]) ** 2)

    kernels = {"thin_plate_spline": range(-9, 0), "linear": range(-4, 0)}
    choices = [
        {"kernel": k, "neighbors": 30, "smoothing": 10.0**p} for k, powers in kernels.items() for p in powers
    ]
    best = min(choices, key=score)
    return min((best | {"neighbors": count} for count in (15, 30, 60, 120)), key=score)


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
