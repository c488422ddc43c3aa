"""Time and peak memory of `sphere-dk fit`, from file to map, on global grids of one and of ten million noisy values.

The target is under 4 GB, and at most eleven times the time. Linux and macOS.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

from experiments.main_job import measure
from experiments.report import header, parser, row


def write_grid(path: Path, count: int) -> None:
    rows = round((count / 2) ** 0.5)
    lat = (np.arange(rows) + 0.5) * 180 / rows - 90
    lon = (np.arange(2 * rows) + 0.5) * 180 / rows
    north, east = np.radians(lat, dtype="f4")[:, None], np.radians(lon, dtype="f4")
    field = 20 * np.cos(north) ** 2 - 4 * np.tanh(19 * (north - 0.7 - 0.12 * np.sin(5 * east)))
    field += 0.8 * np.random.default_rng(0).standard_normal(field.shape, "f4")
    xr.DataArray(field, {"lat": lat, "lon": lon}, name="value").to_netcdf(path)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", default=["auto", "spline"])
    options.add_argument("--millions", nargs="+", type=float, default=[1, 10])
    args = options.parse_args()
    header("model", "million values", "chosen", "held-out RMSE (the noise is 0.8)", "seconds", "peak GB")
    with TemporaryDirectory() as folder:
        path, out = Path(folder, "grid.nc"), Path(folder, "run")
        for millions in args.millions:
            write_grid(path, int(millions * 1e6))
            for model in args.models:
                job = str(path), f"model={model}", "holdout=0.01", f"out={out}", "overwrite=true"
                cost = measure("-m", "sphere_dk", "fit", *job)[1]
                metrics = json.loads((out / "metrics.json").read_text())
                chosen = ", ".join(metrics["model"].get("chosen", ()))
                row(
                    model,
                    millions,
                    chosen,
                    f"{metrics['rmse']:.4f}",
                    f"{cost['seconds']:.0f}",
                    f"{cost['peak_gb']:.1f}",
                )


if __name__ == "__main__":
    main()
