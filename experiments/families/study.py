"""Counts, shares and amounts: five surveys beside GPBoost or mgcv, simulated coverage, and 200,000 counts.

    SPHERE_DK_DATA=path/to/data python -m experiments.families.study

Each result is kept as JSON in the folder families under --out, until it is run again; the tables show them all.
The loss is the mean negative log probability of held-out values, with the field integrated out, and the seconds are
those to fit and predict all three folds. The PIT gap is the largest distance of the randomised probability integral
transforms' distribution from the uniform; chance alone exceeds 1.36 / √n one time in twenty.
"""

import json
import os
from collections.abc import Callable
from multiprocessing import TimeoutError as Overdue
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import numpy as np
from scipy.stats import kstest

from experiments.families import peers
from experiments.families.workloads import FAMILIES, WORKLOADS, folds, simulated
from experiments.measure import Figures, add_limits
from experiments.report import data_file, header, mean_and_error, parser, peak_gb, row

OURS = ("AutoSmoother", "Kriging", "SplineSmoother")
METHODS = (*OURS, "GPBoost", *peers.MGCV_BASES)
PARTS = ("surveys", "coverage", "scale")
COLUMNS = {"loss": ".4f", "pit_gap": ".3f", "seconds": ".1f", "cpu_seconds": ".1f", "seed": ""}
SIMULATED_SITES = 1500
MANY_COUNTS = 200_000


def survey(name: str, method: str, seed: int) -> Figures:
    family = WORKLOADS[name][2]
    scored = []
    transforms = []
    for train, test in folds(name, seed):
        if method == "GPBoost":
            scored.append(peers.gpboost(family, train, test))
        elif method in peers.MGCV_BASES:
            scored.append(peers.mgcv(method, family, train, test))
        else:
            from sphere_dk.inference.scores import assessed

            model = _model(method, family)
            start = np.array([perf_counter(), process_time()])
            log_prob = model.fit(**train).log_prob(**test).numpy()
            scored.append((log_prob, *([perf_counter(), process_time()] - start)))
            transforms.append(assessed(model, **test, seed=len(scored))[1])
    log_probs, wall, cpu = zip(*scored, strict=True)
    gap = {"pit_gap": kstest(np.concatenate(transforms), "uniform").statistic} if transforms else {}
    loss = -np.concatenate(log_probs).mean()
    return {"loss": loss, "seconds": sum(wall), "cpu_seconds": sum(cpu), "seed": seed} | gap


def coverage(family: str, method: str, replications: int, seed: int) -> str:
    """The share of new sites at which the 95% interval holds the true field."""
    shares = []
    for number in range(replications):
        train, test = simulated(family, SIMULATED_SITES, 1000 * seed + number)
        lower, upper = (end.numpy() for end in _model(method, family).fit(**train).interval(test["x"]))
        truth = lower + (test["y"] - lower) % 360 if family == "angle" else test["y"]
        shares.append(np.mean((lower <= truth) & (truth <= upper)))
    return mean_and_error(shares, 3)


def scale(method: str, seed: int) -> Figures:
    train, test = simulated("poisson", MANY_COUNTS, seed)
    model = _model(method, "poisson")
    start = np.array([perf_counter(), process_time()])
    mean = model.fit(**train).predict(test["x"]).numpy()
    wall, cpu = [perf_counter(), process_time()] - start
    error = np.log(mean / test["y"])
    return {"seconds": wall, "cpu_seconds": cpu, "peak_gb": peak_gb(), "log_rmse": np.sqrt(np.mean(error**2))}


def _model(method: str, family: str) -> Any:
    import sphere_dk as sdk

    return getattr(sdk, method)(family=family)


def kept(file: Path, cap: float, work: Callable[..., Any], *arguments: Any) -> None:
    """Run in a process of its own, and write the result or why there is none."""
    with get_context("spawn").Pool(1) as pool:
        try:
            result = pool.apply_async(work, arguments).get(cap)
        except Overdue:
            result = f"over the cap of {cap:g} s"
        except (ImportError, ValueError) as error:
            result = f"skipped: {error}"
    file.write_text(json.dumps(result, indent=1))


def print_table(folder: Path, title: str, names: Any, columns: dict[str, str]) -> None:
    header(title, "method", *columns)
    for name in names:
        for method in METHODS:
            if (file := folder / f"{name}.{method}.json").exists():
                result = json.loads(file.read_text())
                if isinstance(result, str):
                    row(name, method, result)
                else:
                    row(
                        name, method, *(format(result[k], columns[k]) if k in result else "" for k in columns)
                    )


def main() -> None:
    options = parser(__doc__, replications=10)
    options.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    options.add_argument("--workloads", nargs="*", default=WORKLOADS, choices=WORKLOADS)
    options.add_argument("--families", nargs="*", default=FAMILIES, choices=FAMILIES, help="to simulate")
    options.add_argument("--methods", nargs="*", default=METHODS, choices=METHODS)
    options.add_argument("--seed", type=int, default=1, help="of the folds and the simulations")
    add_limits(options)
    args = options.parse_args()
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(args.threads)
    (folder := args.out / "families").mkdir(parents=True, exist_ok=True)
    ours = [method for method in args.methods if method in OURS]
    if "surveys" in args.parts:
        for name in args.workloads:
            file, *_, peer = WORKLOADS[name]
            for method in args.methods:
                if method.startswith(peer) or (
                    method in OURS and (name, method) != ("rain", "SplineSmoother")
                ):
                    data_file(file)
                    kept(folder / f"{name}.{method}.json", args.cap, survey, name, method, args.seed)
        print_table(folder, "workload", WORKLOADS, COLUMNS)
    if "coverage" in args.parts:
        for family in args.families:
            for method in ours:
                given = family, method, args.replications, args.seed
                kept(folder / f"{family}.{method}.json", args.cap, coverage, *given)
        print_table(folder, "family", FAMILIES, {"coverage of the field": ""})
    if "scale" in args.parts:
        for method in ours:
            kept(folder / f"{MANY_COUNTS}.{method}.json", args.cap, scale, method, args.seed)
        columns = {"seconds": ".1f", "cpu_seconds": ".1f", "peak_gb": ".2f", "log_rmse": ".3f"}
        print_table(folder, "counts", [MANY_COUNTS], columns)


if __name__ == "__main__":
    main()
