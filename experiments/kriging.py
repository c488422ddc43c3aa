"""Kriging as a statistical model, and the speed of its parts.

    SPHERE_DK_DATA=path/to/data python -m experiments.kriging

``stations``: coverage at new stations, from only 100. ``invariance``: how far another seed, order of the rows, unit
and rotation move the map. ``operation``: the compiled operation beside the torch form. ``commands``: two from file to
figure.
"""

import resource
import subprocess
import sys
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import numpy as np
import pandas as pd
import torch
from scipy.spatial.transform import Rotation

import sphere_dk as sdk
from experiments.report import data_file, header, mean_and_error, parser, row
from sphere_dk.data.simulate import random_points
from sphere_dk.gp.operation import Blocks, Known, predicted, sums
from sphere_dk.kernels.terms import Table

# The file, its value, and the column that says which map a row belongs to.
STATIONS = (
    ("colorado-spring.csv", "tmax", "year"),
    ("colorado-spring.csv", "ppt", "year"),
    ("global-stations-1961-1990.csv", "anomaly", "year"),
    ("northwest-forecasts.csv", "observation", "date"),
    ("noaa-tmax-1993-07.csv", "tmax", "date"),
)


def points(table: pd.DataFrame) -> np.ndarray:
    return sdk.to_xyz(lon=table.lon.to_numpy(), lat=table.lat.to_numpy()).numpy()


def stations(replications: int, seed: int) -> None:
    header("file", "value", "coverage from 100 stations")
    random = np.random.default_rng(seed)
    for name, value, key in STATIONS:
        maps = [
            part
            for _, part in pd.read_csv(data_file(name)).dropna(subset=value).groupby(key)
            if len(part) > 120
        ]
        shares = []
        for at in random.integers(len(maps), size=replications):
            table = maps[at].iloc[random.permutation(len(maps[at]))]
            x, y = points(table), table[value].to_numpy()
            lower, upper = sdk.Kriging().fit(x[:100], y[:100]).interval(x[100:], kind="observation")
            shares.append(np.mean((lower.numpy() < y[100:]) & (y[100:] < upper.numpy())))
        row(name, value, mean_and_error(shares, 3))


def invariance(replications: int, seed: int) -> None:
    header("file", "rows", "root mean square change, in standard errors")
    cases = (
        ("colorado-spring.csv", "year == 1990", "tmax", None, "gaussian"),
        ("pacific-cod.csv", "year > 0", "density", "year", "tweedie"),
        ("argo2016.csv", "day > 0", "temp100", None, "gaussian"),
        ("heaton-satellite.csv", "split == 'train'", "temp", None, "gaussian"),
    )
    for name, where, value, axis, family in cases:
        table = pd.read_csv(data_file(name)).query(where).dropna(subset=value)
        x, y = points(table), table[value].to_numpy()
        order = np.random.default_rng(seed).permutation(len(y))
        new, results = order[: min(len(y) // 10, 2000)], []
        for turn, rows, unit in (
            (np.eye(3), np.sort(order[len(new) :]), 1),
            (Rotation.random(None, seed).as_matrix(), order[len(new) :], 12),
        ):
            time = table[axis].to_numpy(float) * unit if axis else None
            model = sdk.Kriging(seed=unit, family=family).fit(
                x[rows] @ turn, y[rows], time=axis and time[rows]
            )
            results.append(model.predict(x[new] @ turn, return_std=True, time=axis and time[new]))
        (mean, std), (other, _) = results
        row(name, f"{len(rows):,}", f"{((other - mean) / std).square().mean().sqrt():.1e}")


def operation(replications: int, seed: int) -> None:
    header("set, block", "work", "torch, µs", "compiled, µs")
    torch.set_num_threads(1)
    x = random_points(5000, seed)
    kernel = sum(
        (sdk.kernels.Matern("space", nu, scale) for nu, scale in ((0.5, 0.3), (1.5, 1))), sdk.kernels.Matern()
    )
    table = Table.of(kernel.requires_grad_(False).terms({"space": x}))
    for given, own in ((24, 1), (72, 30), (120, 60)):
        rows = torch.stack([torch.randperm(len(x))[: given + own] for _ in range(500)])
        blocks = Blocks.of(rows[:, :given], rows[:, given:].flatten(), torch.full((len(rows),), own))
        for work in ("prediction", "likelihood and gradient"):
            seconds = []
            for compiled in (True, False, True):  # the first loads the code
                known = Known(table._replace(values=table.values.clone()), 0.1 + 0 * x[:, 0], x[:, :2])
                start = process_time()
                if work == "prediction":
                    predicted(known, blocks, table, compiled)
                else:
                    known.table.values.requires_grad_()
                    sums(known, blocks, compiled)[1].backward()
                seconds.append(f"{(process_time() - start) / len(rows) * 1e6:.0f}")
            row(f"{given}, {own}", work, *seconds[1:])


def commands(replications: int, seed: int) -> None:
    header("file", "seconds", "CPU seconds")
    jobs = {
        "colorado-spring.csv": ["value=tmax", "covariates=[elevation]", "where=year == 1990"],
        "alboran-sst.nc": ["value=sst", "time=time", "fill=true"],
    }
    for name, words in jobs.items():
        with TemporaryDirectory() as out:
            start, used = perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(
                [sys.executable, "-m", "sphere_dk", "fit", data_file(name), *words, f"out={out}"],
                check=True,
                capture_output=True,
            )
            row(
                name,
                f"{perf_counter() - start:.1f}",
                f"{sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used:.1f}",
            )


def main() -> None:
    parts = {part.__name__: part for part in (stations, invariance, commands, operation)}
    options = parser(__doc__, replications=20)
    options.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    options.add_argument("--seed", type=int, default=1)
    args = options.parse_args()
    for name in args.parts:
        parts[name](args.replications, args.seed)


if __name__ == "__main__":
    main()
