"""Every method on the DeepKriging paper's nine scenarios: errors against the clean truth, and seconds.

python -m experiments.deepkriging.study --replications 5 --methods deepkriging kriging --scenarios winds-noisy

The published and Euclidean networks take minutes for each fit. --log keeps each result as it comes,
and a later run with the same file goes on from there.
"""

import json
import time
from pathlib import Path

import numpy as np

import sphere_dk as sdk
from experiments import report
from experiments.deepkriging import baselines
from experiments.deepkriging.scenarios import SCENARIOS, simulate
from sphere_dk.inference.calibration import multiplier

# The defaults were chosen on seeds below this.
FIRST_SEED = 100
LEVEL = 0.95


def _model(make):
    def method(x, y, x_new, seed):
        model = make(seed).fit(x, y)
        lower, upper = model.interval(x_new, LEVEL, "observation")
        return model.predict(x_new).numpy(), (lower.numpy(), upper.numpy())

    return method


def _baseline(predict):
    return lambda *arguments: (predict(*arguments), None)


def _gpboost(x, y, x_new, seed):
    from experiments.peers import gpboost

    mean, std = gpboost(x, y, x_new)
    return mean, (mean - multiplier(LEVEL) * std, mean + multiplier(LEVEL) * std)


METHODS = {
    "auto": _model(lambda seed: sdk.AutoSmoother(seed=seed)),
    "deepkriging": _model(lambda seed: sdk.DeepKriging(seed=seed)),
    "kriging": _model(lambda seed: sdk.Kriging()),
    "kriging-huber": _model(lambda seed: sdk.Kriging(loss="huber")),
    "spline": _model(lambda seed: sdk.SplineSmoother(seed=seed)),
    "gpboost": _gpboost,
    "published": _model(lambda seed: sdk.DeepKriging(published=True, validation=1 / 9, seed=seed)),
    "wendland-ols": _baseline(baselines.wendland_least_squares),
    "mrts-ols": _baseline(baselines.mrts_least_squares),
    "wendland-network": _baseline(baselines.wendland_network),
    "euclidean-network": _baseline(baselines.euclidean_network),
}


def measure(scenario, method, seed, test):
    """The scores of one fit; seconds cover the fit and the prediction."""
    sample = simulate(scenario, seed, test=test)
    wall, cpu = time.perf_counter(), time.process_time()
    mean, bounds = METHODS[method](sample.x, sample.y, sample.x_new, seed)
    errors = mean - sample.truth
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mae": float(np.abs(errors).mean()),
        "coverage": bounds and float(np.mean((bounds[0] <= sample.y_new) & (sample.y_new <= bounds[1]))),
        "seconds": time.perf_counter() - wall,
        "cpu": time.process_time() - cpu,
    }


def main():
    options = report.parser(__doc__, replications=5)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    options.add_argument("--test", type=int, default=1000, help="test sites; the paper has 250")
    options.add_argument("--log", type=Path, help="a JSON Lines file of results, to add to and resume from")
    chosen = options.parse_args()
    lines = chosen.log.read_text().splitlines() if chosen.log and chosen.log.exists() else []
    known = {tuple(entry["run"]): entry for entry in map(json.loads, lines)}

    def result(*run):
        if run not in known:
            known[run] = {"run": run} | measure(*run)
            if chosen.log:
                with chosen.log.open("a") as file:
                    print(json.dumps(known[run]), file=file)
        return known[run]

    print(f"{chosen.replications} replications, 2,250 training and {chosen.test:,} test sites")
    report.header("scenario", "method", "RMSE", "MAE", "95% coverage", "seconds", "CPU seconds")
    seeds = range(FIRST_SEED, FIRST_SEED + chosen.replications)
    digits = {"rmse": 3, "mae": 3, "coverage": 3, "seconds": 1, "cpu": 1}
    for scenario in chosen.scenarios:
        for method in chosen.methods:
            runs = [result(scenario, method, seed, chosen.test) for seed in seeds]
            cells = [
                "" if runs[0][name] is None else report.mean_and_error((run[name] for run in runs), places)
                for name, places in digits.items()
            ]
            report.row(scenario, method, *cells)


if __name__ == "__main__":
    main()
