"""Every model, and GPBoost, on three real files with values held out at random; ``gaps.study`` cuts holes."""

import time

import numpy as np

import sphere_dk as sdk
from experiments import peers
from experiments.report import data_file, header, parser, row
from sphere_dk.inference.holdout import split
from sphere_dk.inference.scores import score_intervals

FILES = {
    "argo": ("argo2016.csv", {"value": "temp100"}),
    "relief": ("etopo20.cdf", {}),
    "wind": ("eraint_uvz.nc", {"value": "u", "select": {"month": 1, "level": 850}}),
}
MODELS = ("AutoSmoother", "SplineSmoother", "Kriging", "DeepKriging")
CELLS = 200_000
SHARE = 0.1
SEED = 1
FORMATS = {"rmse": ".4g", "mae": ".4g", "crps": ".4g", "interval_score": ".4g", "coverage95": ".3f"}
# GPBoost's covariance is fitted on at most this many values, and then given them all.
PEER_ROWS = 8000


def predict(name: str, x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval for a new value."""
    if name != "GPBoost":
        lower, upper = getattr(sdk, name)().fit(x, y).interval(x_new, kind="observation")
        return lower.numpy(), upper.numpy()
    mean, std = peers.gpboost_from_patches(x, y, x_new, peers.gpboost_smoothness(x, y), PEER_ROWS)
    return mean - 1.96 * std, mean + 1.96 * std


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--files", nargs="+", default=list(FILES), choices=list(FILES))
    options.add_argument("--models", nargs="+", default=[*MODELS, "GPBoost"])
    args = options.parse_args()
    header("file", "model", "RMSE", "MAE", "CRPS", "interval score", "95% coverage", "CPU s")
    for label in args.files:
        data = sdk.data.read_observations(data_file(FILES[label][0]), **FILES[label][1])
        rows = np.random.default_rng(SEED).permutation(data.values.size)[:CELLS]
        lon, lat, y = data.lon[rows], data.lat[rows], data.values[rows]
        x = sdk.to_xyz(lon=lon, lat=lat).numpy()
        train, held = split(y, SHARE, SEED)
        for name in args.models:
            start = time.process_time()
            try:
                scores = score_intervals(y[held], *predict(name, x[train], y[train], x[held]))
            except ImportError:
                row(label, name, "skipped: not installed", *[""] * len(FORMATS))
                continue
            figures = (format(scores[key], spec) for key, spec in FORMATS.items())
            row(label, name, *figures, f"{time.process_time() - start:.0f}")


if __name__ == "__main__":
    main()
