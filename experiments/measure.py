"""One method on one workload, in a process of its own: its scores, wall time and peak memory.

A workload is an ``.npz`` file of ``x``, ``y``, ``x_new`` and ``y_new``. If it has ``truth``, the field without
noise, errors are measured from that. If it has ``gaps``, the peers are set up for filling gaps.
A fourth column of the points is their time.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from experiments import peers
from experiments.report import peak_gb
from sphere_dk.inference.scores import score_intervals

Figures = dict[str, Any]
OURS = ("SplineSmoother", "Kriging", "AutoSmoother")
# mgcv's error falls with k and its time grows with k²; this many fit the default time cap at 50,000 values.
MGCV_FUNCTIONS = 500


class Run(NamedTuple):
    """A prediction, the seconds to fit and to predict, and the settings chosen for a peer, untimed."""

    prediction: peers.Prediction
    fit: float
    predict: float
    settings: dict[str, Any]


def add_limits(options: argparse.ArgumentParser) -> None:
    """The options that :func:`in_child` takes."""
    options.add_argument("--threads", type=int, default=os.cpu_count())
    options.add_argument("--cap", type=float, default=600, help="seconds for one method on one workload")


def in_child(method: str, path: Path, threads: int, cap: float) -> Figures | str:
    """The figures, or why there are none."""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    command = [sys.executable, "-m", "experiments.measure", method, str(path), str(threads)]
    with subprocess.Popen(
        command, env=os.environ | limits, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as child:
        try:
            printed = child.communicate(timeout=cap)[0]
        except subprocess.TimeoutExpired:
            return f"over the cap of {cap:g} s"
        finally:
            if child.poll() is None:  # also on Ctrl-C, which does not reach another session
                os.killpg(child.pid, signal.SIGKILL)  # R too
    return json.loads(printed.splitlines()[-1]) if child.returncode == 0 else "failed"


def measure(method: str, path: str, threads: int) -> Figures:
    """Fit and predict in this process. A method without intervals has no scores of them."""
    data = dict(np.load(path))
    arrays = data["x"], data["y"], data["x_new"]
    if method in OURS:
        run = _ours(*arrays, method)
    elif method == "GPBoost":
        run = _gpboost(*arrays, "gaps" in data)
    elif method == "SciPy":
        run = _scipy(*arrays, "gaps" in data)
    else:
        prediction, seconds = peers.mgcv(*arrays, MGCV_FUNCTIONS, threads, method == "mgcv discrete")
        run = Run(prediction, *seconds, {})
    mean, std = run.prediction
    errors = score_intervals(data.get("truth", data["y_new"]), mean, mean)
    scores = {} if std is None else score_intervals(data["y_new"], mean - 1.96 * std, mean + 1.96 * std)
    scores |= {key: errors[key] for key in ("rmse", "mae")}
    settings = (f"{key} {v if isinstance(v, str) else format(v, '.3g')}" for key, v in run.settings.items())
    return {key: float(value) for key, value in scores.items()} | {
        "fit": run.fit,
        "predict": run.predict,
        "seconds": run.fit + run.predict,
        "peak_gb": peak_gb(),
        "settings": ", ".join(settings),
    }


def _ours(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, name: str) -> Run:
    import sphere_dk as sdk

    model = getattr(sdk, name)()
    start = perf_counter()
    model.fit(x[:, :3], y, time=_time(x))
    middle = perf_counter()
    lower, upper = (
        end.numpy() for end in model.interval(x_new[:, :3], kind="observation", time=_time(x_new))
    )
    return Run(((lower + upper) / 2, (upper - lower) / 3.92), middle - start, perf_counter() - middle, {})


def _time(x: np.ndarray) -> np.ndarray | None:
    return x[:, 3] if x.shape[1] > 3 else None


def _gpboost(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, gaps: bool) -> Run:
    smoothness = peers.gpboost_smoothness(x, y, gaps)
    start = middle = perf_counter()
    if gaps:  # a fit to 100,000 values would take ten minutes
        prediction = peers.gpboost_from_patches(x, y, x_new, smoothness)
    else:
        model = peers.gpboost_model(x, y, smoothness)
        middle = perf_counter()
        prediction = peers.gpboost_predict(model, x_new)
    return Run(prediction, middle - start, perf_counter() - middle, {"ν": smoothness})


def _scipy(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, gaps: bool) -> Run:
    settings = peers.rbf_settings(x, y, x_new if gaps else None)
    start = perf_counter()
    prediction = peers.rbf(x, y, x_new, **settings)
    return Run(prediction, 0.0, perf_counter() - start, settings)  # it does all its work as it predicts


if __name__ == "__main__":
    method, path, threads = sys.argv[1:]
    try:
        print(json.dumps(measure(method, path, int(threads))))
    except ImportError:
        if method in OURS:
            raise
        print(json.dumps("skipped: not installed"))
