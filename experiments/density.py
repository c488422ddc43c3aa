"""`Density` beside kernel estimates, on a fifth of an earthquake catalogue that none has seen.

The plain estimate has von Mises-Fisher kernels of one width. The adaptive one gives each kernel a multiple of the
distance to its k-th neighbour. Both are mixed with the uniform density, and all their settings are the likeliest
with each of 1,500 training events left out in turn.
"""

import itertools
import math
import time

import numpy as np
import pandas as pd
import torch
from scipy.spatial import cKDTree
from torch import Tensor

import sphere_dk as sdk
from experiments.report import data_file, header, parser, row

REGIONS = {
    "the globe": (-180, 180, -90, 90),
    "California": (-125, -114, 32, 42),
    "Alaska": (-170, -130, 52, 72),
}
UNIFORM_SHARES = (1e-4, 1e-3, 1e-2, 0.03, 0.1)


def kernel_sums(cosines: Tensor, widths: Tensor) -> Tensor:
    precision = widths**-2
    return (precision * (cosines - 1)).clamp(min=-700).exp() @ (
        precision / (2 * math.pi * -(-2 * precision).expm1())
    )


def kernel_estimate(train: Tensor, test: Tensor, choices: list[Tensor]) -> float:
    """The mean log density at ``test``, with the best of these widths for the kernels."""
    left_out = (train[:1500] @ train.T).fill_diagonal_(-math.inf)

    def score(sums: Tensor, share: float) -> float:
        return float(((1 - share) * sums / len(train) + share / (4 * math.pi)).log().mean())

    sums = [kernel_sums(left_out, widths) for widths in choices]
    best, share = max(
        itertools.product(range(len(choices)), UNIFORM_SHARES), key=lambda at: score(sums[at[0]], at[1])
    )
    return score(kernel_sums(test @ train.T, choices[best]), share)


def main() -> None:
    parser(__doc__).parse_args()
    events = pd.read_csv(data_file("usgs-earthquakes.csv")).sample(frac=1, random_state=0)
    header(
        "region",
        "events",
        "Density",
        "its seconds",
        "plain kernel",
        "adaptive kernel",
        "in the 50% and 95% regions",
    )
    for name, (west, east, south, north) in REGIONS.items():
        rows = events[events["longitude"].between(west, east) & events["latitude"].between(south, north)]
        x = sdk.to_xyz(lon=rows["longitude"].to_numpy(), lat=rows["latitude"].to_numpy())
        test, train = x[: len(x) // 5], x[len(x) // 5 :]
        density, start = sdk.Density(), time.perf_counter()
        ours = density.fit(train).predict(test)
        seconds = time.perf_counter() - start
        distances = torch.from_numpy(cKDTree(train).query(train, [2, 3, 5, 9, 17])[0]).clamp(min=1e-6)
        plain = [torch.full((len(train),), width, dtype=x.dtype) for width in np.geomspace(1e-4, 0.1, 19)]
        adaptive = [factor * column for column in distances.T for factor in (0.35, 0.5, 0.7, 1, 1.4, 2)]
        peers = (f"{kernel_estimate(train, test, choices):.2f}" for choices in (plain, adaptive))
        within = ", ".join(
            f"{(ours >= density.threshold(level)).double().mean():.2f}" for level in (0.5, 0.95)
        )
        row(name, len(x), f"{ours.log().mean():.2f}", f"{seconds:.1f}", *peers, within)


if __name__ == "__main__":
    main()
