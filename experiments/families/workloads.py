"""Real counts, presences and amounts in three folds, and simulated fields of every family."""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

from experiments.report import data_file

Arrays = dict[str, np.ndarray]
# The file, its value, the family, any exposure, and the peer.
WORKLOADS = {
    "yelloweye": ("yelloweye-counts.csv", "catch_count", "negative_binomial", "hook_count", "GPBoost"),
    "cod-presence": ("pacific-cod.csv", "present", "binomial", None, "GPBoost"),
    "loaloa": ("loaloa-prevalence.csv", "no_inf", "binomial", "no_exam", "mgcv"),
    "cod-density": ("pacific-cod.csv", "density", "tweedie", None, "mgcv"),
    "rain": ("noaa-precip-1993-07.csv", "precip", "tweedie", None, "mgcv"),
}
FAMILIES = ("binomial", "poisson", "negative_binomial", "gamma", "tweedie", "fraction", "angle")
FOLDS = 3
_WAVES = 200


def folds(name: str, seed: int) -> list[tuple[Arrays, Arrays]]:
    """The rows to fit and the rows to score, as the arguments of a model's ``fit``."""
    file, value, _, exposure, _ = WORKLOADS[name]
    rows = pd.read_csv(data_file(file)).rename(columns=str.lower).dropna(subset=value)
    rows = rows.rename(columns={"longitude": "lon", "latitude": "lat"})
    lon, lat = np.radians(rows[["lon", "lat"]].to_numpy()).T
    data = {
        "x": np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)],
        "y": rows[value].to_numpy(float),
    }
    if exposure:
        data["exposure"] = rows[exposure].to_numpy(float)
    if "depth" in rows:
        depth = np.log(rows.depth.to_numpy())
        depth = (depth - depth.mean()) / depth.std()
        data["covariates"] = np.c_[depth, depth**2]
    if "date" in rows:
        data["time"] = pd.to_datetime(rows.date).dt.day.to_numpy(float)
    fold = np.random.default_rng(seed).permutation(len(rows)) % FOLDS
    return [(_rows(data, fold != at), _rows(data, fold == at)) for at in range(FOLDS)]


def simulated(family: str, count: int, seed: int) -> tuple[Arrays, Arrays]:
    """Values at ``count`` sites, and at 1,000 others their true mean for unit exposure.

    The field is nearly Gaussian, with variance 1 and a Matérn covariance of ν = 1.5 and range 0.7.
    """
    random = np.random.default_rng(seed)
    x = random.normal(size=(count + 1000, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    waves = random.normal(size=(_WAVES, 3)) / np.sqrt(random.chisquare(3, (_WAVES, 1)) / 3) / 0.7
    f = sum(np.cos(x @ wave + random.uniform(0, 2 * np.pi)) for wave in waves) * np.sqrt(2 / _WAVES)
    data, truth = _drawn(family, f, random)
    return _rows(data | {"x": x}, slice(count)), {"x": x[count:], "y": truth[count:]}


def _drawn(family: str, f: np.ndarray, random: np.random.Generator) -> tuple[Arrays, np.ndarray]:
    noise = random.normal(size=len(f))
    if family == "angle":
        return {"y": (50 * f + 20 * noise) % 360}, 50 * f % 360
    if family == "fraction":
        centre = 0.5 + 0.25 * f
        ends = np.array([centre, centre - 1]) / 0.15
        excess = 0.15 * (ends * norm.cdf(ends) + norm.pdf(ends))
        return {"y": (centre + 0.15 * noise).clip(0, 1)}, excess[0] - excess[1]
    exposure = random.integers(1, 6, len(f)).astype(float)
    truth = expit(f) if family == "binomial" else np.exp(f)
    mean = exposure * truth
    draws = {
        "binomial": lambda: random.binomial(exposure.astype(int), truth),
        "poisson": lambda: random.poisson(mean),
        "negative_binomial": lambda: random.poisson(random.gamma(2, mean / 2)),
        "gamma": lambda: random.gamma(3, mean / 3),
        "tweedie": lambda: random.gamma(random.poisson(mean**0.5), mean**0.5),  # power 1.5, dispersion 2
    }
    return {"y": draws[family]().astype(float), "exposure": exposure}, truth


def _rows(data: Arrays, rows: np.ndarray | slice) -> Arrays:
    return {key: column[rows] for key, column in data.items()}
