"""``sphere-dk demo``: cut holes in real relief, fill them, and show the truth beside the result."""

import shlex
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import run_folder
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import destination, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.atomic import atomic_folder
from sphere_dk.inference.scores import score_intervals


def run(config: DictConfig) -> None:
    """Write ``relief.nc``, ``model.ckpt`` and ``map.png``, and print the error in the holes."""
    settings = resolve(config)
    out = destination(settings, folder=True)
    with Progress(phases=3) as progress, atomic_folder(out, settings["overwrite"]) as folder:
        with progress.phase("fit"):
            data = sdk.data.demo_relief(settings["seed"])
            data.to_netcdf(folder / "relief.nc")
            lon, lat = np.meshgrid(data["lon"], data["lat"])
            x = sdk.to_xyz(lon=lon, lat=lat).to(one_device(settings))
            seen, truth = data["relief"].to_numpy(), data["truth"].to_numpy()
            model = sdk.Kriging().fit(x, seen, progress=progress.step)
            model.save(folder / "model.ckpt")
        with progress.phase("predict"):
            holes = np.isnan(seen)
            lower, upper = (end.cpu().numpy() for end in model.interval(x[holes], kind="observation"))
            filled, margin = seen.copy(), np.full_like(seen, np.nan)
            filled[holes], margin[holes] = (lower + upper) / 2, (upper - lower) / 2
        with progress.phase("map"):
            _figure(data, filled, margin).savefig(folder / "map.png", dpi="figure")
    scores = score_intervals(truth[holes], lower, upper)
    lines = {
        "Fitted": f"the relief round Vancouver Island: {(~holes).sum():,} cells, with {holes.sum():,} cut out",
        "Filled": f"RMSE {scores['rmse']:.0f} m in the holes, where the heights' standard deviation is "
        f"{truth[holes].std():.0f} m; {scores['coverage95']:.1%} inside the 95% interval",
        "Next": f"sphere-dk fit {shlex.quote(str(out / 'relief.nc'))} value=relief fill=true out=run",
    }
    print(run_folder.report(lines, out))


def _figure(data: Any, filled: np.ndarray, margin: np.ndarray) -> Any:
    from matplotlib.figure import Figure

    from sphere_dk.plot.colours import Scale
    from sphere_dk.plot.raster import grid_cells

    lon, lat, seen, truth = (data[name].to_numpy() for name in ("lon", "lat", "relief", "truth"))
    view = sdk.plot.View.around(*np.meshgrid(lon, lat))
    cells = grid_cells(view, lon, lat)
    heights, margins = Scale.for_values(truth), Scale.for_errors(margin)
    maps = {
        "(a) With holes cut out": (seen, heights),
        "(b) Filled": (filled, heights),
        "(c) The truth": (truth, heights),
        "(d) The 95% margin in the holes": (margin, margins),
    }
    figure = Figure(figsize=(9, 6.4), dpi=150, layout="constrained")
    places = figure.subplots(2, 3, width_ratios=(30, 30, 1))
    for axes, (title, (field, scale)) in zip(places[:, :2].flat, maps.items(), strict=True):
        panel = sdk.plot.Panel(axes, view, title)
        panel.missing(cells >= 0)
        panel.image(np.where(cells >= 0, field.ravel()[cells], np.nan), scale)
    heights.draw_bar(places[0, 2], "height, m", horizontal=False)
    margins.draw_bar(places[1, 2], "margin, m", horizontal=False)
    return figure
