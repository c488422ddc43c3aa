"""Seconds to fit and predict with one thread and with torch's default, on an idle machine and with every core busy."""

import os
import subprocess
import sys

import torch

import sphere_dk as sdk
from experiments.report import header, parser, row, seconds
from sphere_dk.data.simulate import demo_field, random_points


def timed(name: str, count: int, threads: int) -> float:
    lon, lat, y = demo_field(count)
    x, new = sdk.to_xyz(lon=lon, lat=lat), random_points(count, seed=1)
    torch.set_num_threads(threads)
    return seconds(lambda: getattr(sdk, name)().fit(x, y).predict(new, return_std=True), repeats=2)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", default=["Kriging", "SplineSmoother", "AutoSmoother"])
    options.add_argument("--values", type=int, default=5000)
    args = options.parse_args()
    usual = torch.get_num_threads()
    header("model", "idle: 1 thread", f"{usual} threads", "busy: 1 thread", f"{usual} threads", "ratio")
    for name in args.models:
        timed(name, 100, 1)  # imports
        idle = [timed(name, args.values, threads) for threads in (1, usual)]
        others = [
            subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count() or 1)
        ]
        try:
            busy = [timed(name, args.values, threads) for threads in (1, usual)]
        finally:
            for other in others:
                other.kill()
                other.wait()
        row(name, *(f"{value:.1f}" for value in (*idle, *busy)), f"{busy[1] / busy[0]:.2f}")


if __name__ == "__main__":
    main()
