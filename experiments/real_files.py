"""Every model, and GPBoost, on three real files under random and spatially blocked hold-out."""

import time

import numpy as np

import sphere_dk as sdk
from experiments import peers
from experiments.report import data_file, header, parser, row
from sphere_dk.inference.holdout import blocked_split, split

FILES = {
    "argo": ("argo2016.csv", {"value": "temp100"}),
    "relief": ("etopo20.cdf", {}),
    "wind": ("eraint_uvz.nc", {"value": "u", "select": {"month": 1, "level": 850}}),
}
MODELS = ("AutoSmoother", "SplineSmoother", "Kriging", "DeepKriging")
CELLS, SHARE, BLOCKS, SEED = 200_000, 0.1, 400, 1
# GPBoost's covariance is fitted on at most this many values, and then given them all.
PEER_ROWS = 8000


def predict(name: str, x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval for a new value."""
    if name != "GPBoost":
        lower, upper = getattr(sdk, name)().fit(x, y).interval(x_new, kind="observation")
        return lower.numpy(), upper.numpy()
    mean, std = peers.gpboost_from_patches(x, y, x_new, PEER_ROWS)
    return mean - 1.96 * std, mean + 1.96 * std


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--files", nargs="+", default=list(FILES), choices=list(FILES))
    options.add_argument("--models", nargs="+", default=[*MODELS, "GPBoost"])
    args = options.parse_args()
    header("file", "hold-out", "model", "RMSE", "MAE", "95% coverage", "CPU s")
    for label in args.files:
        data = sdk.data.read_observations(data_file(FILES[label][0]), **FILES[label][1])
        rows = np.random.default_rng(SEED).permutation(data.values.size)[:CELLS]
        lon, lat, y = data.lon[rows], data.lat[rows], data.values[rows]
        x = sdk.to_xyz(lon=lon, lat=lat).numpy()
        splits = {"random": split(y, SHARE, SEED), "blocked": blocked_split(y, lon, lat, SHARE, SEED, BLOCKS)}
        for kind, (train, held) in splits.items():
            for name in args.models:
                start = time.process_time()
                try:
                    lower, upper = predict(name, x[train], y[train], x[held])
                except ImportError:
                    row(label, kind, name, "skipped: not installed", "", "", "")
                    continue
                error, covered = (lower + upper) / 2 - y[held], (lower <= y[held]) & (y[held] <= upper)
                figures = (
                    f"{np.sqrt(np.mean(error**2)):.4g}",
                    f"{np.abs(error).mean():.4g}",
                    f"{covered.mean():.3f}",
                )
                row(label, kind, name, *figures, f"{time.process_time() - start:.0f}")


if __name__ == "__main__":
    main()
