"""Fields that change in time: the three jobs beside GPBoost, each station left out in turn, and a million values.

    SPHERE_DK_DATA=path/to/data python -m experiments.series.study

Each result is kept as JSON in the folder series under --out, until it is run again; the tables show all that is there.
GPBoost has its likeliest space-time Matérn, fitted on at most 6,000 values and given them all.
The time to choose its smoothness is not counted.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.measure import add_limits, in_child
from experiments.report import header, parser, row
from experiments.series.workloads import WORKLOADS, table, workload
from sphere_dk.inference.scores import score_intervals

TIMELESS = "without time"
METHODS = ("AutoSmoother", "Kriging", TIMELESS, "GPBoost")
SEED = 1
COLUMNS = {
    "rmse": ".4g",
    "crps": ".4g",
    "coverage95": ".3f",
    "seconds": ".1f",
    "peak_gb": ".2f",
    "settings": "",
}
# Stations, and the numbers of dates for which the fit is timed.
STATIONS = 1000
DATES = (100, 1000)


def run(data: dict[str, np.ndarray], method: str, threads: int, cap: float) -> dict | str:
    if method == TIMELESS:
        data = data | {key: data[key][:, :3] for key in ("x", "x_new")}
    with TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", **data, gaps=True)
        return in_child("AutoSmoother" if method == TIMELESS else method, path, threads, cap)


def print_scores(folder: Path) -> None:
    header("workload", "method", *COLUMNS)
    for name in WORKLOADS:
        for method in METHODS:
            if (file := folder / f"{name}.{method}.json").exists():
                result = json.loads(file.read_text())
                cells = (
                    [result]
                    if isinstance(result, str)
                    else map(format, map(result.get, COLUMNS), COLUMNS.values())
                )
                row(name, method, *cells)


def each_station() -> None:
    """One covariance, as in gstat's vignette (Gräler, Pebesma and Heuvelink 2016), which reaches 6.05."""
    import torch

    import sphere_dk as sdk

    rows = table("pm10")
    x = torch.tensor(rows[["x0", "x1", "x2"]].to_numpy())
    header("PM10, each station left out", "RMSE", "95% coverage")
    for names in ({"time": "t"}, {"time": "t", "height": "altitude"}):
        axes = {key: torch.tensor(rows[name].to_numpy(float)) for key, name in names.items()}
        model = sdk.Kriging().fit(x, rows.y.to_numpy(), **axes)
        ends = np.empty((2, len(x)))
        for own in rows.groupby("station").indices.values():
            kept = np.setdiff1d(np.arange(len(x)), own)
            others = model.condition(
                x[kept], rows.y.to_numpy()[kept], **{key: axes[key][kept] for key in axes}
            )
            ends[:, own] = others.interval(
                x[own], kind="observation", **{key: axes[key][own] for key in axes}
            )
        scores = score_intervals(rows.y.to_numpy(), *ends)
        row(" and ".join(names), f"{scores['rmse']:.3f}", f"{scores['coverage95']:.3f}")


def scaling(threads: int, cap: float) -> None:
    """Waves that pass over stations, each of which has a level of its own."""
    random = np.random.default_rng(SEED)
    header("values", "seconds to fit", "peak GB", "RMSE over the noise")
    for dates in DATES:
        points = random.normal(size=(STATIONS, 3))
        points = np.repeat(points / np.linalg.norm(points, axis=1, keepdims=True), dates, 0)
        x = np.c_[points, np.tile(np.arange(dates), STATIONS)]
        y = sum(np.cos(x @ (random.normal(size=4) * [4, 4, 4, 0.4])) for _ in range(20))
        y += np.repeat(random.normal(size=STATIONS), dates) + random.normal(size=len(x))
        held = random.permutation(len(x)) < 1000
        data = {"x": x[~held], "y": y[~held], "x_new": x[held], "y_new": y[held]}
        result = run(data, "AutoSmoother", threads, cap)
        cells = (
            [result]
            if isinstance(result, str)
            else (f"{result[key]:.2f}" for key in ("fit", "peak_gb", "rmse"))
        )
        row(f"{len(x):,}", *cells)


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--parts", nargs="+", default=["jobs", "stations", "scaling"], choices=["jobs", "stations", "scaling"]
    )
    options.add_argument("--workloads", nargs="*", default=WORKLOADS, choices=WORKLOADS)
    options.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    add_limits(options)
    args = options.parse_args()
    if "jobs" in args.parts:
        (folder := args.out / "series").mkdir(parents=True, exist_ok=True)
        for name in args.workloads:
            for method in args.methods:
                result = run(workload(name, SEED), method, args.threads, args.cap)
                (folder / f"{name}.{method}.json").write_text(json.dumps(result, indent=1))
        print_scores(folder)
    if "stations" in args.parts:
        each_station()
    if "scaling" in args.parts:
        scaling(args.threads, args.cap)


if __name__ == "__main__":
    main()
