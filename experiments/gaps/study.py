"""How well our models, GPBoost and SciPy fill gaps in real fields, each in its own process.

    SPHERE_DK_DATA=path/to/data python -m experiments.gaps.study --workloads heaton-satellite

Each result is kept as JSON in the folder gaps under --out, until that method is run on that workload again.
The tables show all that is there; --methods with no names prints them and runs nothing.
A peer's settings are chosen on training values and that time is not counted, while ours count all of theirs.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.gaps.workloads import HEATON, WORKLOADS, workload
from experiments.measure import Figures, add_limits, in_child
from experiments.report import header, parser, row

# By workload and method: the figures, or why there are none.
Results = dict[tuple[str, str], Figures | str]
PEERS = ("GPBoost", "SciPy")
METHODS = ("AutoSmoother", "Kriging", "SplineSmoother", *PEERS)
SEED = 1
COLUMNS = {
    "mae": ("MAE", ".4g"),
    "rmse": ("RMSE", ".4g"),
    "crps": ("CRPS", ".4g"),
    "interval_score": ("interval score", ".4g"),
    "coverage95": ("95% coverage", ".3f"),
    "seconds": ("seconds", ".1f"),
    "peak_gb": ("peak GB", ".2f"),
    "settings": ("settings", ""),
}
RATIOS = (("rmse", "GPBoost"), ("rmse", "SciPy"), ("crps", "GPBoost"), ("interval_score", "GPBoost"))
PUBLISHED_SOURCE = (
    "Published for heaton-satellite by Heaton et al. (JABES 2019), "
    "as reprinted by Sainsbury-Dale, Zammit-Mangion and Cressie in the paper on FRK v2:"
)
# MAE, RMSE, CRPS and interval score.
PUBLISHED = {
    "SPDE, the best RMSE": ("1.10", "1.53", "0.83", "8.85"),
    "NNGP": ("1.21", "1.64", "0.85", "7.57"),
    "the best interval score": ("", "", "", "7.44"),
    "the worst RMSE": ("", "2.52", "", ""),
}


def result_file(out: Path, name: str, method: str) -> Path:
    """A file for each result, so that runs side by side never write the same one."""
    return out / "gaps" / f"{name}.{method}.json"


def run(name: str, methods: list[str], out: Path, threads: int, cap: float) -> None:
    """Run the methods on one workload, and keep each result as soon as it is known."""
    with TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", **workload(name, SEED), gaps=True)
        for method in methods:
            result = in_child(method, path, threads, cap)
            file = result_file(out, name, method)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(result, indent=1))
            outcome = result if isinstance(result, str) else f"RMSE {result['rmse']:.4g}"
            print(f"{name}, {method}: {outcome}", file=sys.stderr)


def load(out: Path) -> Results:
    files = {(name, method): result_file(out, name, method) for name in WORKLOADS for method in METHODS}
    return {key: json.loads(file.read_text()) for key, file in files.items() if file.exists()}


def print_scores(results: Results) -> None:
    header("workload", "method", *(title for title, _ in COLUMNS.values()))
    for (name, method), result in results.items():
        if isinstance(result, str):
            row(name, method, result, *[""] * (len(COLUMNS) - 1))
        else:
            cells = (format(result[key], spec) if key in result else "" for key, (_, spec) in COLUMNS.items())
            row(name, method, *cells)


def print_ratios(results: Results) -> None:
    """Heaton's sets are left out: they are one draw of holes, with published figures of their own."""
    print("\nRatios to the peers, without Heaton's sets:")
    header("method", "score", "over", "workloads", "mean", "worst", "worst on")
    for method in METHODS:
        for key, peer in RATIOS:
            ours, theirs = (_scores(results, each, key) for each in (method, peer))
            ratios = {name: ours[name] / theirs[name] for name in ours if name in theirs}
            if ratios and method != peer:
                worst = max(ratios, key=ratios.get)
                figures = f"{np.mean(list(ratios.values())):.3f}", f"{ratios[worst]:.3f}"
                row(method, COLUMNS[key][0], peer, len(ratios), *figures, worst)


def _scores(results: Results, method: str, key: str) -> dict[str, float]:
    found = {name: results.get((name, method)) for name in WORKLOADS if name not in HEATON}
    return {name: result[key] for name, result in found.items() if isinstance(result, dict) and key in result}


def print_published() -> None:
    print(f"\n{PUBLISHED_SOURCE}")
    header("entry", "MAE", "RMSE", "CRPS", "interval score")
    for entry, figures in PUBLISHED.items():
        row(entry, *figures)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--workloads", nargs="+", default=WORKLOADS, choices=WORKLOADS)
    options.add_argument("--methods", nargs="*", choices=METHODS)
    add_limits(options)
    args = options.parse_args()
    if methods := METHODS if args.methods is None else args.methods:
        for name in args.workloads:
            run(name, methods, args.out, args.threads, args.cap)
    results = load(args.out)
    print_scores(results)
    print_ratios(results)
    print_published()


if __name__ == "__main__":
    main()
