"""``sphere-dk density``: from a file of sites to their density."""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import run_folder
from sphere_dk.cli.coasts import wants_coasts
from sphere_dk.cli.inputs import domain_choice, reader_options
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import Settings, destination, existing, names, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.grid import Grid
from sphere_dk.data.records import Sites

_SHARES = (0.5, 0.95)
# The step of the global grid, in degrees. Sites that span less than so many get a grid of their own, of so many cells.
_STEP = 0.5
_REGIONAL = 40.0
_CELLS = 160_000
# Kernels widened by this share of a cell sum over the grid to their mass, within 0.4%.
_BLUR = 0.6
_ATTRIBUTES = {
    "region": {"units": "1", "long_name": "share of the mass in the smallest region that holds the cell"}
}

# The grid's axes, the density ``(lat, lon)`` on it, and the fit's metrics.
Gridded = tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


def run(config: DictConfig) -> None:
    """Estimate the density of a file's sites, and write the run."""
    settings: Settings = {"weights": None, "domain": None, "seed": 0}  # which earlier configs lack
    settings |= resolve(config)
    path = existing(settings["path"])
    out = destination(settings, folder=True)
    sites = sdk.data.read_sites(path, columns=names(settings["weights"]), **reader_options(settings))
    placed = np.isfinite(sites.lon)
    with Progress(phases=2) as progress, run_folder.new_run(out, settings) as folder:
        with progress.phase("fit"):
            one_device(settings)
            logger = run_folder.open_logger(folder, settings)
            x = sdk.to_xyz(lon=sites.lon[placed], lat=sites.lat[placed])
            if settings["bins"] is None and settings["strength"] is None:
                weights = next((column[placed] for column in sites.columns.values()), None)
                lon, lat, values, metrics = _adaptive(x, weights, settings, folder, progress)
            else:
                lon, lat, values, metrics = _histospline(x, settings)
        with progress.phase("map"):
            region = _regions(lon, lat, values)
            fields = {"density": values.ravel(), "region": region.ravel()}
            grid = Grid.from_axes(lon=lon, lat=lat)
            sdk.data.write_netcdf(
                folder / "prediction.nc", grid, fields, units="sr-1", field_attrs=_ATTRIBUTES
            )
            levels = {share: float(values[region > share].max(initial=0)) for share in _SHARES}
            shown = np.where((values > 0) | (settings["domain"] is None), values, np.nan)
            figure = sdk.plot.density_map(
                lon,
                lat,
                shown,
                title=f"Density of {path.name}",
                regions=levels,
                coastlines=wants_coasts(settings, sites),
            )
            figure.savefig(folder / "map.png", dpi="figure")
        metrics |= {"n_unplaced": int((~placed).sum()), "seconds": progress.seconds}
        run_folder.write_record(folder, settings, metrics, logger)
    peak = f"{4 * np.pi * values.max():.3g} times the uniform density at its peak"
    print(run_folder.report({"Density": f"{metrics['n_train']:,} directions; {peak}"}, out))


def density_at(model: Any, sites: Sites) -> dict[str, np.ndarray]:
    """The field that ``predict`` writes for a density; NaN at sites without coordinates."""
    placed = np.isfinite(sites.lon)
    x = sdk.to_xyz(lon=sites.lon[placed], lat=sites.lat[placed])
    return run_folder.on_all_cells({"density": model.predict(x)}, placed)


def _adaptive(x: Any, weights: Any, settings: Settings, folder: Path, progress: Progress) -> Gridded:
    model = sdk.Density(domain_choice(settings), seed=settings["seed"]).fit(
        x, weights, progress=progress.step
    )
    model.metadata.update(name="density", units="sr-1")
    model.save(folder / "model.ckpt")
    progress.step("filling the grid")
    lon, lat = (
        part.numpy() for part in sdk.to_lonlat(x if settings["domain"] is None else model.sample(5000))
    )
    grid = Grid.covering(lon, lat, cells=_CELLS)
    whole = max(np.ptp(grid.lat), np.ptp(grid.lon) * np.cos(np.radians(grid.lat)).max()) > _REGIONAL
    lon, lat = (
        (np.arange(_STEP / 2 - end, end, _STEP) for end in (180, 90)) if whole else (grid.lon, grid.lat)
    )
    lons, lats = np.meshgrid(lon, lat)
    # With a turn added, a small region near (0, 0) is not suspected of being in radians.
    values = model.predict(
        sdk.to_xyz(lon=lons + 360, lat=lats), blur=_BLUR * np.radians(lat[1] - lat[0])
    ).numpy()
    if whole:
        values /= (values * _areas(lon, lat)).sum()
    summary = model.summary()
    return lon, lat, values, {"n_train": summary["points"], "strength": None, "model": summary}


def _histospline(x: Any, settings: Settings) -> Gridded:
    density = sdk.histospline(x, settings["bins"], settings["strength"])
    metrics = {"n_train": len(x), "strength": density.strength, "symmetry": density.symmetry}
    return density.lon.numpy(), density.lat.numpy(), density.values.numpy(), metrics


def _areas(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """``(lat, 1)``: of the cells, in steradians."""
    width, height = np.radians([lon[1] - lon[0], lat[1] - lat[0]])
    return 2 * width * np.sin(height / 2) * np.cos(np.radians(lat))[:, None]


def _regions(lon: np.ndarray, lat: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each cell, the mass of the cells that are at least as dense."""
    distinct, which = np.unique(-values.ravel(), return_inverse=True)
    masses = np.bincount(which, (values * _areas(lon, lat)).ravel(), len(distinct)).cumsum()
    return masses.clip(max=1)[which].reshape(values.shape)
