"""False alarms and power of the corridor, beside max-T with a block bootstrap and per-cell tests with FDR control.

Each replication is tested twice: as it is, where any finding is a false alarm, and with a patch added, where the
patch counts as found if a cell of its core is. In brackets is the power at the level that gives each method
exactly 5% of false alarms in these runs. The mesh is cross-validated on one further replication, and then kept.

`simulated` tests one mean of 200 maps. `real` cuts a file, less each cell's quadratic trend, into blocks of
consecutive maps, and deals these at random into two series. `warming` compares periods as they are.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import stats
from scipy.signal import lfilter

import sphere_dk as sdk
from experiments.corridors import peers
from experiments.corridors.designs import DEPENDENCE
from experiments.report import data_file, header, parser, row
from sphere_dk.geometry.sites import fibonacci
from sphere_dk.models.corridor.maxima import Maxima

METHODS = ("corridor", "max-T", "corridor, FDR", "per cell, FDR")
RUN = "air-temperature-1890-1999-run57.nc"
# The maps in a block, the patch's centre and height, and every how many cells one is kept.
REAL = {
    RUN: (5, (10, 45), 0.5, 3),
    "pacific-sst-anomalies.nc": (24, (200, 15), 0.5, 1),
    "A1B_north_america.nc": (10, (260, 40), 0.5, 1),
}
WARMING = {RUN: ("80:109", "0:29"), "A1B_north_america.nc": ("210:239", "0:29")}
Draw = Callable[[int], list[np.ndarray]]


def adjusted(
    x: torch.Tensor, parts: list[np.ndarray], models: list[sdk.MeanCorridor], seed: int
) -> np.ndarray:
    """``(4, n)``: each method's least level at which a cell is found, for one mean or the difference of two."""
    (mean, error), *rest = (model.fit(x, part)._at(x) for model, part in zip(models, parts, strict=False))
    for other, its_error in rest:
        mean, error = mean - other, error.minus(its_error)
    maxima = Maxima.of(error.fields, "cosine", seed)
    tails = error.tails(mean).numpy()
    drawn = np.sort(stats.t.sf(maxima.draws.numpy(), maxima.freedom))
    maps = np.concatenate(parts)
    design = np.c_[np.arange(len(maps)) < len(parts[0]), np.ones(len(maps))][:, : len(parts)]
    return np.stack(
        [
            (1 + np.searchsorted(drawn, tails, "right")) / (1 + len(drawn)),
            peers.max_t_p(maps, design, 0, seed),
            stats.false_discovery_control(2 * tails),
            peers.fdr_p(maps, design, 0),
        ]
    )


def study(
    x: torch.Tensor, draw: Draw, centre: tuple[float, float], height: float, count: int
) -> Iterator[str]:
    """For each method: false alarms, power, and the power at equal false alarms."""
    patch = np.exp(((x @ sdk.to_xyz(lon=centre[0], lat=centre[1])).numpy() - 1) / np.radians(15) ** 2)
    mesh = sdk.MeanCorridor().fit(x, draw(count)[0] + height * patch).fitted_mesh
    models, null, planted = [sdk.MeanCorridor(mesh), sdk.MeanCorridor(mesh)], [], []
    for seed in range(count):
        first, *rest = draw(seed)
        null.append(adjusted(x, [first, *rest], models, seed).min(1))
        planted.append(adjusted(x, [first + height * patch, *rest], models, seed)[:, patch > 0.5].min(1))
    for alarms, found in zip(np.transpose(null), np.transpose(planted), strict=True):
        yield f"{np.mean(alarms <= 0.05):.3f} / {np.mean(found <= 0.05):.2f} ({equalised(alarms, found):.2f})"


def equalised(alarms: np.ndarray, found: np.ndarray) -> float:
    """The power at 5% of false alarms; tied p-values are split in proportion."""
    levels = np.unique(np.r_[-1, alarms, 1])
    rates = [(values[:, None] <= levels).mean(0) for values in (alarms, found)]
    return float(np.interp(0.05, *rates))


def simulated(dependence: str) -> tuple[torch.Tensor, Draw, float]:
    """Fields of 100 harmonics with a little noise, and a patch of four standard errors."""
    x = fibonacci(600)
    modes = sdk.nn.Harmonics(9)(x).numpy() / (1 + np.arange(100) ** 0.5 // 1) ** 0.75
    modes /= np.sqrt((modes**2).sum(1).mean())
    taps = DEPENDENCE.get(dependence, ([1], [1]))
    slow = np.clip(4 * (x[:, 2].numpy() - 0.5), 0, 1) * (dependence not in DEPENDENCE)

    def draw(seed: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        own = lfilter(*taps, rng.standard_normal((300, 100)), axis=0)[100:] @ modes.T
        north = lfilter([0.19**0.5], [1, -0.9], rng.standard_normal((300, 100)), axis=0)[100:] @ modes.T
        return [np.sqrt(1 - slow) * own + np.sqrt(slow) * north + 0.1 * rng.standard_normal(own.shape)]

    return x, draw, 4 * sum(taps[0]) / sum(taps[1]) / 200**0.5


def real(name: str, block: int, step: int) -> tuple[torch.Tensor, Draw]:
    x, maps = read(name, "0:")
    x, maps = x[::step], maps[-120:, ::step] if name.startswith("A1B") else maps[:, ::step]
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, len(maps)), 3))[0]
    maps = maps - trend @ (trend.T @ maps)

    def draw(seed: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        count = len(maps) // block // 2 * 2
        blocks = np.roll(maps, rng.integers(len(maps)), 0)[: count * block].reshape(count, block, -1)
        return [np.concatenate(half) for half in np.split(blocks[rng.permutation(count)], 2)]

    return x, draw


def read(name: str, period: str) -> tuple[torch.Tensor, np.ndarray]:
    series = sdk.data.read_series(data_file(name)).during(period)
    maps = np.asarray(series.maps[:], dtype=float)
    whole = np.isfinite(maps).all(0)
    return sdk.to_xyz(lon=series.lon[whole], lat=series.lat[whole]), maps[:, whole]


def main() -> None:
    options = parser(__doc__, replications=200)
    options.add_argument("--parts", nargs="+", default=["simulated", "real", "warming"])
    args = options.parse_args()
    warnings.filterwarnings("ignore", "The maps show")
    print(f"{args.replications} replications a row; false alarms / power (at equal false alarms)")
    if "simulated" in args.parts:
        header("dependence", *METHODS)
        for dependence in [*DEPENDENCE, "AR(0.9) in the north only"]:
            x, draw, height = simulated(dependence)
            row(dependence, *study(x, draw, (0, 0), height, args.replications))
    if "real" in args.parts:
        header("file", *METHODS)
        for name, (block, centre, height, step) in REAL.items():
            row(name, *study(*real(name, block, step), centre, height, args.replications))
    if "warming" in args.parts:
        header("cells found", *METHODS, "of")
        for name, periods in WARMING.items():
            (x, late), (_, early) = (read(name, period) for period in periods)
            mesh = sdk.MeanCorridor().fit(x, late).fitted_mesh
            levels = adjusted(x, [late, early], [sdk.MeanCorridor(mesh), sdk.MeanCorridor(mesh)], 0)
            row(name, *(levels <= 0.05).sum(1), len(x))


if __name__ == "__main__":
    main()
