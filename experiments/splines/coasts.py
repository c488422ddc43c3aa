"""What a domain gains near coasts: cross-validation on a day of NOAA OISST v2.1, as in §6 of Gu et al."""

import time

import numpy as np
from scipy.spatial import cKDTree

import sphere_dk as sdk
from experiments.report import data_file, header, mean_and_error, parser, row
from sphere_dk.geometry.points import EARTH_RADIUS_KM

COAST_KM = 200


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folds", type=int, default=10)
    options.add_argument("--domains", nargs="+", default=["none", "mask"], choices=["none", "mask"])
    args = options.parse_args()
    data = sdk.data.read_observations(data_file("oisst-20211025.nc"), value="sst")
    wet, x = np.isfinite(data.values), sdk.to_xyz(lon=data.lon, lat=data.lat).numpy()
    domains = {"none": None, "mask": (data.grid.lon, data.grid.lat, wet.reshape(data.grid.shape))}
    near = np.isfinite(cKDTree(x[~wet]).query(x[wet], distance_upper_bound=COAST_KM / EARTH_RADIUS_KM)[0])
    x, y = x[wet], data.values[wet]
    fold = np.random.default_rng(1).permutation(len(y)) % args.folds
    print(f"{args.folds}-fold RMSE in °C ± its error; {near.sum():,} of {len(y):,} cells are coastal")
    header("domain", "all cells", f"within {COAST_KM} km of land", "CPU seconds a fit")
    for name in args.domains:
        model, scores, start = sdk.SplineSmoother(domain=domains[name]), [], time.process_time()
        for held in (fold == k for k in range(args.folds)):
            squares = (model.fit(x[~held], y[~held]).predict(x[held]).numpy() - y[held]) ** 2
            scores.append(np.sqrt([squares.mean(), squares[near[held]].mean()]))
        seconds = (time.process_time() - start) / args.folds
        row(name, *(mean_and_error(column, 4) for column in np.transpose(scores)), f"{seconds:.0f}")


if __name__ == "__main__":
    main()
