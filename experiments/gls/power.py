"""Coverage and power of FunctionalGLS's bands, beside max-T and per-cell tests with false-discovery control.

simulated: 200 maps of 400 points, regressed on a trend and an autoregressive index (φ = 0.9). A cap of a tenth
    of the sphere is given an effect of 3.5 standard errors of least squares; power is the share of it found.
unrelated: the Pacific anomalies on smoothed noise, with and without an effect planted in Niño 3.4.
real: the trend of a warming scenario, and the Southern Oscillation Index in two files.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import sphere_dk as sdk
from experiments.corridors.peers import fdr, max_t, max_t_p
from experiments.report import data_file, header, mean_and_error, parser, row
from sphere_dk.data.simulate import fractional_noise, long_memory_maps
from sphere_dk.data.tables.covariates import read_covariates
from sphere_dk.geometry.sites import fibonacci

X = fibonacci(400)
LENGTH = 200
BURN = 200
CAP = (X @ X.new_tensor([0.8, 0, 0.6]) > 0.8).numpy()
TROPICS = np.exp(-((X[:, 2].numpy() / 0.35) ** 2))


def white(seed: int, memory: float = 0.0) -> np.ndarray:
    """Maps that are smooth to degree 12, with a tenth of their variance from cell to cell."""
    smooth = long_memory_maps(X, LENGTH + BURN, [memory] * 13, 1 / np.arange(2, 15), seed)
    return (smooth + 0.5 * fractional_noise([memory] * len(X), LENGTH + BURN, seed + 10**6).T).numpy()


def regional(seed: int) -> np.ndarray:
    """An autoregression whose φ runs from 0.1 at the poles to 0.85 on the equator."""
    maps = white(seed)
    short = 0.1 + 0.75 * TROPICS
    for time in range(1, len(maps)):
        maps[time] = short * maps[time - 1] + np.sqrt(1 - short**2) * maps[time]
    return maps


ERRORS: dict[str, Callable[[int], np.ndarray]] = {
    "independent": white,
    "AR(1), φ = 0.6": lambda seed: lfilter([1], [1, -0.6], white(seed), axis=0),
    "ARMA, φ = 0.65, θ = 0.3": lambda seed: lfilter([1, 0.3], [1, -0.65], white(seed), axis=0),
    "moving average of 4": lambda seed: lfilter([1, 0.8, 0.6, 0.4], [1], white(seed), axis=0),
    "long memory, α = 0.6": lambda seed: white(seed, 0.6),
    "φ from 0.1 to 0.85 by region": regional,
}


def replicate(errors: Callable[[int], np.ndarray], seed: int) -> list[dict[str, np.ndarray]]:
    """For the index and the trend: each method's evidence at each cell, without and with the effect."""
    index = lfilter([1], [1, -0.9], np.random.default_rng([seed, 1]).normal(size=LENGTH + BURN))[BURN:]
    design = np.c_[np.ones(LENGTH), index, np.arange(LENGTH)]
    maps = errors(seed)[BURN:]
    model = sdk.FunctionalGLS(trend=True, horizon=1).fit(X, maps, index)
    others = np.concatenate([errors(10**5 + each)[BURN:, CAP] for each in range(3)], 1)
    results = []
    for column, interval in ((1, model.interval), (2, model.trend_interval)):
        effect = 3.5 * CAP * _spread(np.linalg.pinv(design)[column], others)
        planted = maps + np.outer(design[:, column], effect)
        lower, upper = (end.flatten().numpy() for end in interval(X, kind="simultaneous"))
        # The estimate moves by exactly the effect, and the residuals not at all.
        middle = (lower + upper) / 2
        results.append(
            {
                "pointwise": np.prod([end.flatten().numpy() for end in interval(X)], 0) < 0,
                "ours": abs(np.stack([middle, middle + effect])) / (upper - middle),
                "max-T": 0.05 / np.stack([max_t_p(each, design, column, seed) for each in (maps, planted)]),
                "FDR": 2.0 * np.stack([fdr(each, design, column) for each in (maps, planted)]),
            }
        )
    return results


def _spread(weights: np.ndarray, series: np.ndarray) -> float:
    """The standard deviation of ``weights @ series``, from the series' autocovariance."""
    power = (abs(np.fft.fft(series, 2 * LENGTH, axis=0)) ** 2).mean(1) / LENGTH
    return float(np.sqrt(np.mean(power * abs(np.fft.fft(weights, 2 * LENGTH)) ** 2)))


def simulated(replications: int, kinds: list[str]) -> None:
    header(
        "errors",
        "term",
        "pointwise coverage",
        "no false alarm: ours / max-T / FDR",
        "power: ours / max-T / FDR",
        "power at 5% false alarms: ours / max-T",
    )
    for name in (name for name in ERRORS if any(kind in name for kind in kinds)):
        runs = [replicate(ERRORS[name], seed) for seed in range(replications)]
        for at, term in enumerate(("index", "trend")):
            clean, power, matched = [], [], []
            for method in ("ours", "max-T", "FDR"):
                null, found = np.stack([run[at][method] for run in runs], 1)
                clean.append(f"{np.mean(null.max(1) < 1):.3f}")
                power.append(f"{np.mean(found[:, CAP] >= 1):.2f}")
                limit = np.quantile(null.max(1), 0.95)
                # The bootstrap's p-values end at one over its draws.
                matched.append(f"{np.mean(found[:, CAP] > limit):.2f}" if limit < found.max() else "–")
            pointwise = np.mean([run[at]["pointwise"] for run in runs])
            row(name, term, f"{pointwise:.3f}", *map(" / ".join, (clean, power, matched[:2])))


def read(name: str) -> tuple[torch.Tensor, np.ndarray, np.ndarray, np.ndarray]:
    """The points that always have values, their maps, the dates, and which points lie in Niño 3.4."""
    series = sdk.data.read_series(data_file(name))
    maps = np.asarray(series.maps)
    sea = np.isfinite(maps).all(0)
    lon, lat = series.lon[sea] % 360, series.lat[sea]
    return sdk.to_xyz(lon=lon, lat=lat), maps[:, sea], series.dates, (abs(lat) <= 5) & (abs(lon - 215) <= 25)


def flagged(interval: Callable, x: torch.Tensor, effect: np.ndarray | float = 0.0) -> list[np.ndarray]:
    """Where the pointwise intervals and the simultaneous band, moved by ``effect``, exclude zero."""
    bounds = (interval(x, kind=kind) for kind in ("pointwise", "simultaneous"))
    return [np.prod([end.flatten().numpy() + effect for end in ends], 0) > 0 for ends in bounds]


def unrelated(replications: int) -> None:
    x, maps, _, box = read("pacific-sst-anomalies.nc")
    header("index smoothed over", "method", "share of Niño 3.4", "share of the map", "any cell", "power")
    for months in (3, 6, 12):
        runs = []
        for seed in range(replications):
            noise = np.random.default_rng([seed, months]).normal(size=len(maps) + 200)
            index = gaussian_filter1d(noise, months)[100:-100]
            index /= index.std()
            design = np.c_[np.ones(len(maps)), index]
            model = sdk.FunctionalGLS(horizon=1).fit(x, maps, index)
            runs.append([])
            for effect in (0 * box, 0.5 * box):
                planted = maps + np.outer(index, effect)
                peers = [max_t(planted, design, 1, seed), fdr(planted, design, 1)]
                runs[-1].append(flagged(model.interval, x, effect) + peers)
        methods = ("pointwise", "simultaneous", "max-T", "FDR")
        for method, (null, found) in zip(methods, np.transpose(runs, (2, 1, 0, 3)), strict=True):
            shares = (null[:, box].mean(1), null.mean(1), null.any(1), found[:, box].mean(1))
            row(f"{months} months", method, *map(mean_and_error, shares))


def real() -> None:
    header("data", "slope: ours / least squares", "significant: pointwise / simultaneous / max-T / FDR")

    def report(name: str, slope: torch.Tensor, ours: list, maps: np.ndarray, design: np.ndarray, box) -> None:
        found = [*ours, max_t(maps, design, 1, 0), fdr(maps, design, 1)]
        ordinary = np.linalg.pinv(design)[1] @ maps
        counts = " / ".join(f"{each[box].sum():,}" for each in found)
        row(name, f"{slope[box].mean():.3f} / {ordinary[box].mean():.3f}", f"{counts} of {box.sum():,}")

    x, maps, _, _ = read("A1B_north_america.nc")
    model = sdk.FunctionalGLS(trend=True).fit(x, maps)
    design = np.c_[np.ones(len(maps)), np.arange(len(maps))]
    report(
        "A1B, trend", model.trend(x), flagged(model.trend_interval, x), maps, design, np.ones(len(x), bool)
    )
    for name, table, period, lags in (
        ("pacific-sst-anomalies.nc", "pacific-soi.csv", None, 0),
        ("pacific-sst-anomalies.nc", "pacific-soi.csv", None, 6),
        ("ostia_monthly.nc", "SOI_Darwin.nc", 12, 0),
        ("ostia_monthly.nc", "SOI_Darwin.nc", 12, 3),
        ("ostia_monthly.nc", "SOI_Darwin.nc", 12, 6),
    ):
        x, maps, dates, box = read(name)
        index = read_covariates(data_file(table)).spaced(dates, np.arange(len(maps)), lags)[:, 0]
        maps = np.pad(maps, ((lags, 0), (0, 0)), constant_values=np.nan)
        maps, index = maps[np.isfinite(index)], index[np.isfinite(index)]
        model = sdk.FunctionalGLS(period=period, lags=lags).fit(x, maps, index)
        changes = [np.roll(index, lag + 1) - index for lag in range(lags)]
        seasons = [np.arange(len(maps)) % period == season for season in range(1, period or 0)]
        design = np.column_stack([np.ones(len(maps)), index, *changes, *seasons])[lags:]
        ours = flagged(model.interval, x)
        report(f"{name}, {lags} lags, Niño 3.4", model.coefficients(x)[0], ours, maps[lags:], design, box)


def main() -> None:
    parts = {
        "real": real,
        "unrelated": lambda: unrelated(args.replications),
        "simulated": lambda: simulated(args.replications, args.errors),
    }
    options = parser(__doc__, replications=200)
    options.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    options.add_argument(
        "--errors", nargs="+", default=list(ERRORS), help="parts of the simulated errors' names"
    )
    args = options.parse_args()
    print(f"{args.replications} replications")
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
