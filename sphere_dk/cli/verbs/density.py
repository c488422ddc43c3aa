"""``sphere-dk density``: from a file of directions to their density."""

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import run_folder
from sphere_dk.cli.inputs import reader_options
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import destination, existing, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.atomic import atomic_folder


def run(config: DictConfig) -> None:
    """Estimate the density of a file's sites, and write the run."""
    settings = resolve(config)
    path = existing(settings["path"])
    out = destination(settings, folder=True)
    sites = sdk.data.read_sites(path, **reader_options(settings))
    placed = np.isfinite(sites.lon)
    with Progress(phases=2) as progress, atomic_folder(out, settings["overwrite"]) as folder:
        with progress.phase("fit"):
            one_device(settings)
            logger = run_folder.open_logger(folder, settings)
            x = sdk.to_xyz(lon=sites.lon[placed], lat=sites.lat[placed])
            density = sdk.histospline(x, settings["bins"], settings["strength"])
        with progress.phase("map"):
            lon, lat, values = (part.numpy() for part in density[:3])
            name = f"Density of {path.name}"
            grid = sdk.data.Grid.from_axes(lon=lon, lat=lat)
            sdk.data.write_netcdf(folder / "prediction.nc", grid, {"density": values.ravel()}, units="sr-1")
            sdk.plot.density_map(lon, lat, values, title=name).savefig(folder / "map.png", dpi="figure")
        metrics = {"n_train": len(x), "n_unplaced": int((~placed).sum()), "strength": density.strength}
        run_folder.write_record(folder, settings, metrics | {"seconds": progress.seconds}, logger)
    peak = f"{4 * np.pi * values.max():.3g} times the uniform density at its peak"
    print(run_folder.report({"Density": f"{len(x):,} directions; {peak}"}, out))
