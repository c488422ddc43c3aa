"""Error, coverage, time and memory of our models and their peers, each in its own process.

    SPHERE_DK_DATA=path/to/data python -m experiments.benchmark --workloads ocean-50k

Ocean workloads add noise of 0.5 °C to a day of NOAA OISST v2.1 and are scored against 50,000 other, clean
cells; coverage is of 95% intervals for noisy values there. A peer's settings are chosen on training data
and that time is not counted, while ours count all of theirs. Predictions include standard errors.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.measure import OURS, Figures, add_limits, in_child
from experiments.report import data_file, header, parser, row, save

PEERS = ("GPBoost", "mgcv", "mgcv discrete", "SciPy")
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
FORMATS = {"rmse": ".4g", "coverage95": ".3f", "fit": ".1f", "predict": ".1f", "peak_gb": ".2f"}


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


def plot(results: dict[str, dict[str, Figures]]) -> object:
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
    add_limits(options)
    args = options.parse_args()
    header("workload", "method", "RMSE", "95% coverage", "fit, s", "predict, s", "peak GB", "settings")
    results = {}
    with TemporaryDirectory() as folder:
        for workload in args.workloads:
            prepare(workload, path := Path(folder) / "data.npz")
            for method in args.methods:
                if isinstance(result := in_child(method, path, args.threads, args.cap), str):
                    row(workload, method, result, *[""] * len(FORMATS))
                    continue
                results.setdefault(workload, {})[method] = result
                cells = (format(result[key], spec) if key in result else "" for key, spec in FORMATS.items())
                row(workload, method, *cells, result["settings"])
    if results:
        save(plot(results), args.out, "benchmark.png")


if __name__ == "__main__":
    main()
