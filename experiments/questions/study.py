"""Regional means and draws: coverage on simulated fields and on a real ocean, and the cost of a million cells.

    SPHERE_DK_DATA=path/to/data python -m experiments.questions.study

Each row gives the share of 95% intervals that hold the true mean, and the root mean square of the errors and of
the errors over their standard errors, which should be 1.
"""

from itertools import product
from multiprocessing import get_context
from time import perf_counter
from typing import Any

import numpy as np
import shapely
from scipy.special import expit

import sphere_dk as sdk
from experiments.report import data_file, header, mean_and_error, parser, peak_gb, row
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.regions.region import outline_of

METHODS = ("AutoSmoother", "Kriging", "SplineSmoother", "BayesSmoother")
PARTS = ("simulated", "ocean", "scale")
# Each field's Matérn ν and range, and the family of its values.
FIELDS = {
    "rough": (0.5, 0.5, "gaussian"),
    "smooth": (2.5, 0.4, "gaussian"),
    "presences": (1.5, 0.7, "binomial"),
}
SITES = 1500
REGIONS = 12
_WAVES = 2000
_SIDE = 100
# West, south, east and north of the basins, whose land is left out.
BASINS = [
    (west, south, west + 40, south + 20) for west in range(-180, 180, 40) for south in range(-60, 60, 20)
]


def simulated(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, list[Any], np.ndarray]:
    """Sites, four fifths of them in 15 clusters; their values; boxes of 10° to 80°; and the true means in those."""
    smoothness, scale, family = FIELDS[name]
    random = np.random.default_rng(seed)
    x = random.normal(size=(SITES, 3))
    centres = random_points(15, seed).numpy()[random.integers(15, size=SITES)]
    x = np.where(random.random((SITES, 1)) < 0.8, centres + 0.1 * x, x)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    waves = (
        random.normal(size=(3, _WAVES)) / np.sqrt(random.gamma(smoothness, 1 / smoothness, _WAVES)) / scale
    )
    phases = random.uniform(0, 2 * np.pi, _WAVES)

    def field(at: np.ndarray) -> np.ndarray:
        f = np.cos((at @ waves + phases).astype(np.float32)).sum(1, dtype=float) * np.sqrt(2 / _WAVES)
        return expit(f) if family == "binomial" else f

    y = random.binomial(1, field(x)) if family == "binomial" else field(x) + random.normal(0, 0.3, SITES)
    regions, means = [], []
    steps = (np.arange(_SIDE) + 0.5) / _SIDE
    for side in np.geomspace(10, 80, REGIONS):
        west, south = random.uniform([-180, -90], [180, 90 - side])
        sines = np.interp(steps, [0, 1], np.sin(np.radians([south, south + side])))
        lon, lat = np.meshgrid(west + side * steps, np.degrees(np.arcsin(sines)))
        regions.append(shapely.box(west, south, west + side, south + side))
        means.append(field(sdk.to_xyz(lon=lon.ravel(), lat=lat.ravel()).numpy()).mean())
    return x, y.astype(float), regions, np.array(means)


def scores(errors: Any, stds: Any) -> list[str]:
    """From ``(replications, regions)``."""
    errors, stds = np.array(errors), np.array(stds)
    spreads = (f"{np.sqrt(np.mean(part**2)):.3f}" for part in (errors, errors / stds))
    return [mean_and_error((abs(errors) < 1.96 * stds).mean(1), 3), *spreads]


def coverage(name: str, method: str, replications: int, seed: int) -> list[str]:
    family = FIELDS[name][2]
    results = []
    for number in range(replications):
        x, y, regions, truth = simulated(name, 1000 * seed + number)
        model = getattr(sdk, method)(**{} if family == "gaussian" else {"family": family}).fit(x, y)
        mean, std = model.average(regions, return_std=True)
        results.append((mean.numpy() - truth, std.numpy()))
    return scores(*zip(*results, strict=True))


def ocean(method: str, count: int | None, replications: int, seed: int) -> list[str]:
    """The day's map is read at the cells of Argo's sites: all of them, or ``count`` at random."""
    day = sdk.data.read_observations(data_file("oisst-20211025.nc"), value="sst")
    floats = sdk.data.read_observations(data_file("argo2016.csv"), value="temp100")
    lon, lat, values = day.grid.lon, day.grid.lat, day.values.reshape(day.grid.shape)
    wet = np.isfinite(values)
    cells = np.ravel_multi_index(
        (((floats.lat + 90) * 4).astype(int), (floats.lon % 360 * 4).astype(int)), wet.shape
    )
    cells = np.unique(cells[wet.ravel()[cells]])
    water = outline_of((lon, lat, wet))
    regions, truth = [], []
    for west, south, east, north in BASINS:
        inside = ((day.lon - west) % 360 < east - west) & (day.lat > south) & (day.lat < north)
        if wet.ravel()[inside].mean() > 0.5:
            inside &= wet.ravel()
            regions.append(water & shapely.box(west, south, east, north))
            truth.append(np.average(day.values[inside], weights=np.cos(np.radians(day.lat[inside]))))
    results = []
    for number in range(replications if count else 1):
        rows = np.random.default_rng([seed, number]).permutation(cells)[:count]
        model = getattr(sdk, method)().fit(sdk.to_xyz(lon=day.lon[rows], lat=day.lat[rows]), day.values[rows])
        mean, std = model.average(regions, return_std=True)
        results.append((mean.numpy() - truth, std.numpy()))
    return [f"{len(rows):,}", str(len(regions)), *scores(*zip(*results, strict=True))]


def scale(method: str, gaps: bool) -> list[str]:
    """50 draws on a million cells, from Argo's temperatures, or from the relief at as many random places."""
    file, value = ("argo2016.csv", "temp100") if gaps else ("etopo20.cdf", None)
    data = sdk.data.read_observations(data_file(file), value=value)
    rows = np.random.default_rng(0).permutation(len(data.values))[:30_000]
    model = getattr(sdk, method)().fit(sdk.to_xyz(lon=data.lon[rows], lat=data.lat[rows]), data.values[rows])
    lon, lat = np.meshgrid(np.arange(0, 360, 0.25), np.arange(-87, 87, 0.25))
    x = sdk.to_xyz(lon=lon, lat=lat)
    start = perf_counter()
    model.sample(x, 50)
    return [f"{perf_counter() - start:.0f}", f"{peak_gb():.2f}"]


def main() -> None:
    options = parser(__doc__, replications=20)
    options.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    options.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    options.add_argument("--seed", type=int, default=1)
    args = options.parse_args()
    columns = "coverage", "error", "standardised error"
    if "simulated" in args.parts:
        header("field", "method", *columns)
        for name, (*_, family) in FIELDS.items():
            for method in args.methods:
                if family == "gaussian" or method != "BayesSmoother":
                    row(name, method, *coverage(name, method, args.replications, args.seed))
    if "ocean" in args.parts:
        header("method", "sites", "basins", *columns)
        for count in (3000, None):
            for method in args.methods:
                row(method, *ocean(method, count, max(args.replications // 5, 1), args.seed))
    if "scale" in args.parts:
        header("30,000 values", "method", "seconds", "peak GB, with the fit")
        for gaps, method in product((False, True), args.methods):
            with get_context("spawn").Pool(1) as pool:
                row("Argo" if gaps else "relief", method, *pool.apply(scale, (method, gaps)))


if __name__ == "__main__":
    main()
