"""Time and peak memory of `sphere-dk fit` on 2 and on 20 million points in NetCDF files, on meshes of one size.

Each fit is a process of its own, with the hold-out, the prediction and the map. Linux and macOS.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

from experiments.report import header, parser, row
from sphere_dk.data.simulate import demo_field

FILE_ROWS = 1_000_000


def measure(files: list[Path], out: Path, settings: list[str]) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak GB of one command."""
    words = [
        "fit",
        *map(str, files),
        "model=spline",
        "model.mesh=2000",
        "holdout=0.1",
        f"out={out}",
        *settings,
    ]
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "sphere_dk", *words], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("The fit failed.")
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--millions", type=int, nargs="+", default=[2, 20])
    options.add_argument("settings", nargs="*", help="further settings of the command, such as trainer=gpu")
    args = options.parse_args()
    with TemporaryDirectory() as scratch:
        files = [Path(scratch, f"{seed}.nc") for seed in range(max(args.millions))]
        for seed, path in enumerate(files):
            columns = zip(("lon", "lat", "temperature"), demo_field(FILE_ROWS, seed), strict=True)
            xr.Dataset({name: ("site", column.astype("f4")) for name, column in columns}).to_netcdf(path)
        header("points", "triangles", "wall s", "CPU s", "peak GB", "held-out RMSE (noise 0.8)")
        peaks = []
        for count in args.millions:
            out = Path(scratch, f"run-{count}")
            wall, cpu, peak = measure(files[:count], out, args.settings)
            metrics = json.loads((out / "metrics.json").read_text())
            figures = f"{wall:.0f}", f"{cpu:.0f}", f"{peak:.2f}", f"{metrics['rmse']:.4f}"
            row(f"{count * FILE_ROWS:,}", metrics["model"]["triangles"], *figures)
            peaks.append(peak)
    print(f"\nPeak memory, last to first: {peaks[-1] / peaks[0]:.2f} (target 1.3).")


if __name__ == "__main__":
    main()
