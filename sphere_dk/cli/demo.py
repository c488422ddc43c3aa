"""The simulated data behind ``data=demo``, ``data=simulated`` and the experiments."""

from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory

import numpy as np
from omegaconf import DictConfig

from sphere_dk.data.records import Observations

# Harmonics to degree 30 are finer than a few thousand sites resolve.
_DEGREES = 31
# As in Huang, Wang, Chiang and Wu.
_OUTLIER_FACTOR = 5.0


def demo_observations(n: int, seed: int) -> Observations:
    """``n`` noisy values of a made-up temperature, as if read from a file."""
    if type(n) is not int or n < 1:
        raise ValueError(f"data.n must be a whole number, 1 or more, not {n!r}.")
    from sphere_dk.data.simulate import demo_field

    lon, lat, values = demo_field(n, seed)
    return Observations(lon, lat, values, name="temperature", long_name="Simulated temperature", units="degC")


def simulated_observations(field: str, n: int, noise: float, outliers: float, seed: int) -> Observations:
    """``n`` values of a test field at random sites, with Gaussian ``noise`` and a share of ``outliers``."""
    import sphere_dk as sdk
    from sphere_dk.data.simulate import long_memory_maps, random_points

    fields = {
        "polynomial": lambda x: 2.5 * (x[:, 0] - 1) * (x[:, 1] - 1) * x[:, 2] ** 2 - 3,  # m₂ of Gu et al.
        "zonal": lambda x: (3 * x[:, 2]).sin(),
        "jets": lambda x: 5 + 20 * (-((x[:, 2].asin().abs() - np.pi / 4) ** 2) / 0.05).exp(),
        "gaussian": lambda x: 1 + long_memory_maps(x, 1, [0.0] * _DEGREES, seed=seed)[0],
    }
    if field not in fields:
        raise ValueError(f"There is no data.field={field}; choose from: {', '.join(fields)}.")
    if type(n) is not int or n < 1 or not all(type(v) in (int, float) and v >= 0 for v in (noise, outliers)):
        raise ValueError("data.n must be a whole number from 1, and data.noise and data.outliers 0 or more.")
    x = random_points(n, seed)
    random = np.random.default_rng([seed, 1])
    values = fields[field](x).numpy() + noise * random.standard_normal(n)
    values[random.random(n) < outliers] *= _OUTLIER_FACTOR
    lon, lat = sdk.to_lonlat(x)
    return Observations(lon.numpy(), lat.numpy(), values, name=field)


@contextmanager
def simulated_series(config: DictConfig) -> Iterator[None]:
    """If the config has a ``simulation``, point it at temporary files of such maps and their covariate."""
    if "simulation" not in config:
        yield
        return
    import xarray as xr

    import sphere_dk as sdk
    from sphere_dk.data.simulate import fractional_noise, long_memory_maps

    length, memory, effect, seed = (config.simulation[key] for key in ("length", "memory", "effect", "seed"))
    grid = sdk.data.Grid.from_axes(lon=np.arange(5.0, 360, 10), lat=np.arange(-85.0, 90, 10))
    lon, lat = grid.points()
    x = sdk.to_xyz(lon=lon, lat=lat)
    regress = "covariates" in config
    # A covariate with a long memory of its own is the case that misleads ordinary least squares.
    index = fractional_noise([0.8], length, seed + 2**31)[0]
    maps = long_memory_maps(x, length, [memory] * 8, seed=seed) + effect * x[:, 2] * (
        index[:, None] if regress else 1
    )
    with TemporaryDirectory(prefix="sphere-dk-") as folder:
        config.path = f"{folder}/maps.nc"
        variable = ("time", *grid.dims), maps.reshape(length, *grid.shape).numpy()
        xr.Dataset({"simulated": variable}, coords=grid.coords).to_netcdf(config.path)
        if regress:
            config.covariates = f"{folder}/covariate.csv"
            np.savetxt(config.covariates, index.numpy(), header="forcing", comments="")
        yield
