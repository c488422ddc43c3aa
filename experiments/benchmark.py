"""Error, coverage, time and memory of our models and their peers, each in its own process.

    SPHERE_DK_DATA=path/to/data python -m experiments.benchmark --workloads ocean-50k

Ocean workloads add noise of 0.5 °C to a day of NOAA OISST v2.1 and are scored against 50,000 other, clean
cells; coverage is of 95% intervals for noisy values there. A peer's settings are chosen on training data
and that time is not counted, while ours count all of theirs. Predictions include standard errors.
"""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments import peers
from experiments.report import data_file, header, parser, peak_gb, row, save

OURS = ("SplineSmoother", "Kriging", "AutoSmoother")
PEERS = ("GPBoost", "mgcv", "mgcv discrete", "SciPy RBF")
# The file and variable, the values fitted, and the noise added.
WORKLOADS = {
    "ocean-5k": ("oisst-20211025.nc", "sst", 5_000, 0.5),
    "ocean-50k": ("oisst-20211025.nc", "sst", 50_000, 0.5),
    "ocean-600k": ("oisst-20211025.nc", "sst", 600_000, 0.5),
    "argo": ("argo2016.csv", "temp100", 29_000, 0.0),
    "relief": ("etopo20.cdf", "ROSE", 50_000, 0.0),
    "smooth": (None, None, 10_000, 0.5),
}
SCORED, SEED = 50_000, 7
# mgcv's error falls with k and its time grows with k²; this many fit the default time cap at 50,000 values.
MGCV_FUNCTIONS = 500


def prepare(name: str, path: Path) -> None:
    import sphere_dk as sdk
    from experiments.splines.sphere import m1
    from sphere_dk.data.simulate import random_points

    (file, value, count, noise), rng = WORKLOADS[name], np.random.default_rng(SEED)
    if file is None:
        points = random_points(count + SCORED, SEED)
        x, truth = points.numpy(), m1(points).numpy()
    else:
        data = sdk.data.read_observations(data_file(file), value=value)
        rows = rng.permutation(np.flatnonzero(np.isfinite(data.values)))[: count + SCORED]
        x, truth = sdk.to_xyz(lon=data.lon[rows], lat=data.lat[rows]).numpy(), data.values[rows]
    y = truth + rng.normal(0, noise, len(truth))
    np.savez(path, x=x[:count], y=y[:count], x_new=x[count:], y_new=y[count:], truth=truth[count:])


def measure(method: str, path: str, threads: int) -> dict[str, float]:
    """Fit and predict in this process."""
    data = np.load(path)
    x, y, x_new, clock = data["x"], data["y"], data["x_new"], time.perf_counter
    if method in OURS:
        import sphere_dk as sdk

        model, start = getattr(sdk, method)(), clock()
        model.fit(x, y)
        middle, (lower, upper) = clock(), (end.numpy() for end in model.interval(x_new, kind="observation"))
        mean, std = (lower + upper) / 2, (upper - lower) / 3.92
    elif method == "GPBoost":
        smoothness, start = peers.gpboost_smoothness(x, y), clock()
        model = peers.gpboost_model(x, y, smoothness)
        middle, (mean, std) = clock(), peers.gpboost_predict(model, x_new)
    elif method == "SciPy RBF":  # a local method does all its work as it predicts
        settings = peers.rbf_settings(x, y)
        start = middle = clock()
        mean, std = peers.rbf(x, y, x_new, **settings)
    else:
        discrete = method == "mgcv discrete"
        (mean, std), (fitting, predicting) = peers.mgcv(x, y, x_new, MGCV_FUNCTIONS, threads, discrete)
        start, middle = clock() - predicting - fitting, clock() - predicting
    return {
        "fit": middle - start,
        "predict": clock() - middle,
        "rmse": float(np.sqrt(np.mean((mean - data["truth"]) ** 2))),
        "coverage": np.nan if std is None else float(np.mean(np.abs(mean - data["y_new"]) < 1.96 * std)),
        "memory": peak_gb(),
    }


def in_child(method: str, path: Path, threads: int, cap: float) -> dict[str, float] | str:
    """The figures, or why there are none."""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    command = [
        sys.executable,
        "-m",
        "experiments.benchmark",
        "--threads",
        str(threads),
        "--child",
        method,
        str(path),
    ]
    with subprocess.Popen(
        command, env=os.environ | limits, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as child:
        try:
            printed = child.communicate(timeout=cap)[0]
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)  # R too
            return f"over the cap of {cap:g} s"
    return json.loads(printed.splitlines()[-1]) if child.returncode == 0 else "failed"


def plot(results: dict[str, dict[str, dict[str, float]]]) -> object:
    from matplotlib.figure import Figure

    figure, marks = Figure(figsize=(3.4 * len(results), 3.4), layout="constrained"), {}
    panels = figure.subplots(1, len(results), sharex=True, squeeze=False)[0]
    for axes, (workload, methods) in zip(panels, results.items(), strict=True):
        for method, result in methods.items():
            style = {"color": f"C{(OURS + PEERS).index(method)}", "marker": "o" if method in OURS else "x"}
            marks[method] = axes.scatter(result["fit"] + result["predict"], result["rmse"], **style)
        axes.set(title=workload, xscale="log", xlabel="seconds to fit and predict", ylabel="RMSE")
        axes.tick_params(which="minor", labelbottom=False)
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=3 * len(results), fontsize=7)
    return figure


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=list(WORKLOADS))
    options.add_argument("--methods", nargs="+", default=OURS + PEERS, choices=OURS + PEERS)
    options.add_argument("--threads", type=int, default=os.cpu_count())
    options.add_argument("--cap", type=float, default=600, help="seconds for one method on one workload")
    options.add_argument("--child", nargs=2, help="how this script calls itself")
    args = options.parse_args()
    if args.child:
        try:
            print(json.dumps(measure(*args.child, args.threads)))
        except ImportError:
            print(json.dumps("skipped: not installed"))
        return
    header("workload", "method", "RMSE", "95% coverage", "fit, s", "predict, s", "peak GB")
    formats, results = {"rmse": ".4g", "coverage": ".3f", "fit": ".1f", "predict": ".1f", "memory": ".2f"}, {}
    with TemporaryDirectory() as folder:
        for workload in args.workloads:
            prepare(workload, path := Path(folder) / "data.npz")
            for method in args.methods:
                if isinstance(result := in_child(method, path, args.threads, args.cap), str):
                    row(workload, method, result, "", "", "", "")
                    continue
                results.setdefault(workload, {})[method] = result
                row(
                    workload,
                    method,
                    *(format(result[key], spec).replace("nan", "") for key, spec in formats.items()),
                )
    if results:
        save(plot(results), args.out, "benchmark.png")


if __name__ == "__main__":
    main()
