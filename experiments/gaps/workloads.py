"""Real fields with holes cut in them. Each workload is a dict of ``x``, ``y``, ``x_new`` and ``y_new``."""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import sphere_dk as sdk
from experiments.report import data_file
from sphere_dk.inference.holdout import blocked_split

# The file, how to read it, and the most cells used.
FIELDS = {
    "ocean": ("oisst-20211025.nc", {"value": "sst"}, 100_000),
    "relief": ("etopo20.cdf", {}, 100_000),
    "wind": ("eraint_uvz.nc", {"value": "u", "select": {"month": 1, "level": 850}}, None),
    "argo": ("argo2016.csv", {"value": "temp100"}, None),
}
HEATON = ("heaton-satellite", "heaton-simulated")
WORKLOADS = (
    *HEATON,
    *(f"{field}-{holes}" for field in FIELDS for holes in ("clouds", "blocks")),
    "land-clouds",
    "relief-tracks",
)
CLOUD_COVER = 1 / 3
BLOCKS = 400
BLOCK_SHARE = 1 / 7
TRACKS = 40
SCORED = 4000


def workload(name: str, seed: int) -> dict[str, np.ndarray]:
    """Heaton's sets have the competition's own split, and all its test cells."""
    random = np.random.default_rng(seed)
    if name in HEATON:
        table = pd.read_csv(data_file(f"{name}.csv")).dropna()
        lon, lat, y = table[["lon", "lat", "temp"]].to_numpy().T
        x = sdk.to_xyz(lon=lon, lat=lat).numpy()
        known = (table["split"] == "train").to_numpy()
        return {"x": x[known], "y": y[known], "x_new": x[~known], "y_new": y[~known]}
    field, holes = name.split("-")
    lon, lat, y = _field(field, random)
    x = sdk.to_xyz(lon=lon, lat=lat).numpy()
    if holes == "blocks":
        hidden = np.isin(np.arange(len(y)), blocked_split(y, lon, lat, BLOCK_SHARE, seed, BLOCKS)[1])
    else:
        hidden = {"clouds": _clouds, "tracks": _off_tracks}[holes](x, random)
    scored = random.permutation(np.flatnonzero(hidden))[:SCORED]
    return {"x": x[~hidden], "y": y[~hidden], "x_new": x[scored], "y_new": y[scored]}


def _field(name: str, random: np.random.Generator) -> np.ndarray:
    if name == "land":  # the competition's training cells alone
        table = pd.read_csv(data_file("heaton-satellite.csv"))
        return table.loc[table["split"] == "train", ["lon", "lat", "temp"]].to_numpy().T.copy()
    file, options, most = FIELDS[name]
    data = sdk.data.read_observations(data_file(file), **options)
    rows = random.permutation(np.flatnonzero(np.isfinite(data.values)))[:most]
    return np.stack([data.lon[rows], data.lat[rows], data.values[rows]])


def _clouds(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The high ground of a random field with waves of every length, from a few spacings to half the extent."""
    extent = np.sqrt(x.var(0).sum())
    numbers = np.geomspace(4 / extent, np.sqrt(len(x)) / extent / 2, 300)
    directions = random.normal(size=(3, len(numbers)))
    waves = directions / np.linalg.norm(directions, axis=0) * numbers
    height = np.cos(x @ waves + random.uniform(0, 2 * np.pi, len(numbers))) @ numbers**-0.3
    return height > np.quantile(height, 1 - CLOUD_COVER)


def _off_tracks(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """All but the cells nearest some random great circles."""
    start = random.normal(size=(TRACKS, 3))
    across = np.cross(start, random.normal(size=(TRACKS, 3)))
    start, across = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (start, across))
    angle = np.linspace(0, 2 * np.pi, 1000)[:, None, None]
    passed = cKDTree(x).query((np.cos(angle) * start + np.sin(angle) * across).reshape(-1, 3))[1]
    return ~np.isin(np.arange(len(x)), passed)
