"""Location encoders under one network, on one thread, for equal CPU time.

Each learns from 100,000 random cells and is scored on 50,000 others. The settings were chosen on a third set:
    python -m experiments.encoders --validation --fields relief --encoders "hash grid" --set levels=12 rate=0.01
"""

import ast
import math
import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import sphere_dk as sdk
from experiments.report import data_file, header, mean_and_error, parser, row

TRAINING, VALIDATION, TEST = 100_000, 50_000, 50_000
WIDTH = 64
# The file, its variable, and the digits of the error.
FIELDS = {
    "relief": ("etopo20.cdf", "ROSE", 1),
    "land": ("etopo20.cdf", "ROSE", 3),
    "temperature": ("oisst-20211025.nc", "sst", 4),
}
HASH = {"levels": 12, "channels": 1, "coarsest": 8, "finest": 256, "bits": 19, "decay": 1, "smooth": False}
SIREN = {"degree": 20, "width": 128, "depth": 2, "frequency": 300, "batch": 1024, "network_rate": 0.002}
# The best of each on the validation cells. The pyramid keeps its default shape.
SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "relief": {
        "SplinePyramid": {"batch": 2048, "rate": 0.01, "network_rate": 0.01},
        "hash grid": HASH | {"levels": 16, "finest": 320, "batch": 4096, "rate": 0.3, "network_rate": 0.003},
        "SIREN": SIREN | {"rate": 1e-4},
    },
    "land": {
        "SplinePyramid": {"batch": 4096, "rate": 0.003, "network_rate": 0.001},
        "hash grid": HASH | {"batch": 4096, "rate": 0.2, "network_rate": 0.001},
        "SIREN": SIREN | {"rate": 1e-4},
    },
    "temperature": {
        "SplinePyramid": {"batch": 2048, "rate": 0.003, "network_rate": 0.003},
        "hash grid": HASH | {"decay": 0.75, "batch": 2048, "rate": 0.1, "network_rate": 0.005},
        "SIREN": SIREN | {"degree": 16, "frequency": 200, "rate": 2e-4},
    },
}


class HashGrid(nn.Module):
    """The multi-resolution hash encoding of Müller et al. (2022), on the cube around the sphere.

    It has the memory layout of ``SplinePyramid``, the quickest found for either, and like it may scale each
    level by its cells' width to the power ``decay``. ``smooth`` is the paper's smoothstep.
    """

    def __init__(
        self, levels: int, channels: int, coarsest: int, finest: int, bits: int, decay: float, smooth: bool
    ) -> None:
        super().__init__()
        sizes = np.geomspace(coarsest, finest, levels).round().astype(np.int64)
        side = 2 ** np.ceil(np.log2(sizes + 2)).astype(np.int64)
        rows = np.minimum(side**3, 2**bits)
        # A level that fits its table has no collisions: with these strides, exclusive or is a sum.
        strides = np.where(side**3 <= 2**bits, [side**0, side, side**2], [[1], [2654435761], [805459861]])
        self.strides = torch.tensor(strides)[..., None, None]
        self.masks = torch.tensor(rows - 1)[:, None, None]
        self.starts = torch.tensor(rows.cumsum() - rows)[:, None]
        self.sizes = torch.tensor(sizes).float()[:, None, None]
        self.gains = (self.sizes[0] / self.sizes) ** decay
        self.smooth, self.num_features = smooth, levels * channels
        self.weight = nn.Parameter(torch.empty(channels, rows.sum()).uniform_(-1e-4, 1e-4))

    def forward(self, x: Tensor) -> Tensor:
        position = ((x.T.contiguous() + 1) / 2)[:, None, None] * self.sizes
        cell = position.long()
        t = position - cell
        t = t * t * (3 - 2 * t) if self.smooth else t
        i, j, k = torch.cat([cell, cell + 1], 2) * self.strides & self.masks
        u, v, w = torch.cat([1 - t, t], 2)
        columns = ((i[:, :, None] ^ j[:, None])[:, :, :, None] ^ k[:, None, None]).flatten(1) + self.starts
        values = (((u * self.gains)[:, :, None] * v[:, None])[:, :, :, None] * w[:, None, None]).flatten(1, 3)
        corners = self.weight.gather(1, columns.flatten().expand(len(self.weight), -1))
        return torch.cat((corners.view(-1, *values.shape) * values).sum(2).unbind()).T


class Siren(nn.Module):
    """Sine layers (Sitzmann et al., 2020) on harmonics (Rußwurm et al., 2024), which are computed off the clock."""

    def __init__(self, degree: int, width: int, depth: int, frequency: float) -> None:
        super().__init__()
        self.degree, self.num_features = degree, width
        self.frequencies = [frequency] + [30.0] * (depth - 1)
        self.layers = nn.ModuleList(nn.Linear(width if i else (degree + 1) ** 2, width) for i in range(depth))
        for i, layer in enumerate(self.layers):
            bound = math.sqrt(6 / width) / 30 if i else 1 / layer.in_features
            nn.init.uniform_(layer.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:
        for frequency, layer in zip(self.frequencies, self.layers, strict=True):
            x = torch.sin(frequency * layer(x))
        return x


ENCODERS = {"SplinePyramid": sdk.nn.SplinePyramid, "hash grid": HashGrid, "SIREN": Siren}


class Result(NamedTuple):
    error: float
    steps: int
    parameters: int


@cache
def cells(field: str) -> tuple[Tensor, Tensor]:
    """Points and values in a fixed random order: training, validation, test."""
    name, value, _ = FIELDS[field]
    data = sdk.data.read_observations(data_file(name), value=value)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(data.values)))
    rows = rows[: TRAINING + VALIDATION + TEST]
    y = torch.tensor(data.values[rows]).float()
    return sdk.to_xyz(lon=data.lon[rows], lat=data.lat[rows]).float(), (
        y > 0
    ).float() if field == "land" else y


def run(
    field: str,
    name: str,
    seconds: float,
    seed: int,
    validation: bool,
    batch: int,
    rate: float,
    network_rate: float,
    weight_decay: float = 0,
    **shape: Any,
) -> Result:
    """Train with AdamW until the time is up; the rates rise for a twentieth of it, then fall to zero."""
    torch.manual_seed(seed)
    x, y = cells(field)
    encoder = ENCODERS[name](**shape)
    if isinstance(encoder, Siren):
        x = torch.cat([sdk.nn.Harmonics(encoder.degree)(part) for part in x.split(4096)])
    layers = nn.Linear(encoder.num_features, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
    network = nn.Sequential(*layers, nn.Linear(WIDTH, 1), nn.Flatten(0))
    groups = [
        {"params": encoder.parameters(), "weight_decay": weight_decay},
        {"params": network.parameters()},
    ]
    optimiser = torch.optim.AdamW(groups, betas=(0.9, 0.99), eps=1e-15, weight_decay=0, fused=True)
    mean, std = (0, 1) if field == "land" else (y[:TRAINING].mean(), y[:TRAINING].std())
    loss = nn.BCEWithLogitsLoss() if field == "land" else nn.MSELoss()
    target = (y - mean) / std

    steps, batches, start = 0, [], time.process_time()
    while (spent := (time.process_time() - start) / seconds) < 1:
        batches = batches or list(torch.randperm(TRAINING).split(batch)[: TRAINING // batch])
        rows = batches.pop()
        for group, peak in zip(optimiser.param_groups, (rate, network_rate), strict=True):
            group["lr"] = peak * min(20 * spent, 1 - spent)
        optimiser.zero_grad()
        loss(network(encoder(x.index_select(0, rows))), target[rows]).backward()
        optimiser.step()
        steps += 1

    held = slice(TRAINING, TRAINING + VALIDATION) if validation else slice(-TEST, None)
    with torch.no_grad():
        guess = torch.cat([network(encoder(part)) for part in x[held].split(2048)]) * std + mean
    wrong = 100 * ((guess > 0) != y[held]).float().mean()
    error = wrong if field == "land" else (guess - y[held]).square().mean().sqrt()
    return Result(error.item(), steps, sum(part.numel() for part in encoder.parameters()))


def main() -> None:
    options = parser(__doc__, replications=3)
    options.add_argument("--fields", nargs="+", default=list(FIELDS), choices=list(FIELDS))
    options.add_argument("--encoders", nargs="+", default=list(ENCODERS), choices=list(ENCODERS))
    options.add_argument("--seconds", type=float, default=8, help="CPU time for one training")
    options.add_argument("--validation", action="store_true", help="score the validation cells")
    options.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="replace settings")
    args = options.parse_args()
    changes = {key: ast.literal_eval(value) for key, value in (item.split("=") for item in args.set)}
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Adam's moments of rarely read rows would slow every encoder

    header("field", "encoder", "RMSE, or % wrong", "batch", "ms a step", "parameters")
    for field in args.fields:
        settings = {name: SETTINGS[field][name] | changes for name in args.encoders}
        rounds = [  # the encoders take turns, so that a busy spell of the machine falls on all
            [run(field, name, args.seconds, seed, args.validation, **settings[name]) for name in settings]
            for seed in range(args.replications)
        ]
        for name, results in zip(settings, zip(*rounds, strict=True), strict=True):
            errors, steps, parameters = zip(*results, strict=True)
            error, step = mean_and_error(errors, FIELDS[field][2]), 1e3 * args.seconds / np.mean(steps)
            row(field, name, error, settings[name]["batch"], f"{step:.1f}", f"{parameters[0]:,}")


if __name__ == "__main__":
    main()
