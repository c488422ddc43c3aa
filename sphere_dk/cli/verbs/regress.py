"""``sphere-dk regress``: from a series of maps and a table of covariates to coefficient maps."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import run_folder
from sphere_dk.cli.inputs import reader_options
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import Settings, build, destination, existing, names, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.arrays.series import Series, read_series
from sphere_dk.data.arrays.times import time_steps
from sphere_dk.data.atomic import atomic_folder
from sphere_dk.data.records import Sites
from sphere_dk.data.tables.covariates import read_covariates

# More panels than this are unreadable on a page; prediction.nc has them all.
_PANELS = 8


def run(config: DictConfig) -> None:
    """Match the covariates to the maps, fit, and write the run."""
    settings = resolve(config)
    series, labels, covariates, match = _read(settings)
    out = destination(settings, folder=True)
    with Progress(phases=2) as progress, atomic_folder(out, settings["overwrite"]) as folder:
        with progress.phase("fit"):
            logger = run_folder.open_logger(folder, settings)
            model = build(settings["model"])
            cells = series.maps.observed()
            x = sdk.to_xyz(lon=series.lon[cells], lat=series.lat[cells])
            maps: Any = series.maps.at(np.flatnonzero(cells))
            if series.dates is not None and (steps := time_steps(series.dates))[-1] >= len(steps):
                maps, covariates = (_with_gaps(part, steps) for part in (maps, covariates))
            model.fit(x.to(one_device(settings)), maps, covariates, names=labels, progress=progress.step)
            means = dict(zip(labels, np.nanmean(covariates, 0).tolist(), strict=True))
            model.metadata.update(
                name=series.name, long_name=series.long_name, units=series.units, covariates=means
            )
            model.save(folder / "model.ckpt")
        with progress.phase("map"):
            mean, std = model.coefficients(x, return_std=True)
            lower, upper = model.interval(x, settings["level"])
            parts = {"mean": mean, "std": std, "lower": lower, "upper": upper}
            fields = run_folder.on_all_cells(parts | {"significant": lower * upper > 0}, cells)
            _write(folder, series, labels, fields, model, settings["level"])
        shares = dict(zip(labels, np.nanmean(fields["significant"], 1).tolist(), strict=True))
        summary = model.summary()
        metrics = match | {"n_maps": summary["maps"], "level": settings["level"], "share_significant": shares}
        run_folder.write_record(
            folder, settings, metrics | {"model": summary, "seconds": progress.seconds}, logger
        )
    overlap = f", {match['first']} to {match['last']}" if "first" in match else ""
    lines = {
        "Maps": f"{summary['maps']:,} of {match['n_in_file']:,}, matched by {match['matched_by']}{overlap}",
        "Memory": f"α from {min(summary['memory']):.2f} to {max(summary['memory']):.2f} among the degrees",
        "Nonzero": ", ".join(f"{label} at {share:.0%} of the cells" for label, share in shares.items()),
    }
    print(run_folder.report(lines, out))


def _read(settings: Settings) -> tuple[Series, list[str], np.ndarray, dict[str, Any]]:
    """The maps that the covariates overlap, the covariates' names and values, and how they were matched."""
    if settings["covariates"] is None:
        raise ValueError("Name the table of covariates, as in covariates=soi.csv 'columns=[soi]'.")
    table = read_covariates(
        existing(str(settings["covariates"])), names(settings["columns"]), settings["missing"]
    )
    series = read_series(existing(settings["path"]), **reader_options(settings)).during(settings["period"])
    count = len(series.maps)
    dated = series.dates is not None and table.dates is not None
    covariates = table.matched(series.dates, count)
    rows = np.flatnonzero(np.isfinite(covariates).all(1))
    if not rows.size:
        raise ValueError(f"No map has a value of each of {', '.join(table.names)}; check the table.")
    if rows.size < count:
        warnings.warn(
            f"{count - rows.size:,} of {count:,} maps have no covariates and are left out.", stacklevel=2
        )
    series = series.at_steps(np.arange(rows[0], rows[-1] + 1))
    match: dict[str, Any] = {"matched_by": "date" if dated else "row", "n_in_file": count}
    if series.dates is not None:
        match |= {"first": series.dates[0].partition("T")[0], "last": series.dates[-1].partition("T")[0]}
    return series, table.names, covariates[rows[0] : rows[-1] + 1], match


def _with_gaps(rows: Any, steps: np.ndarray) -> np.ndarray:
    """Rows at their steps in time, with NaN for the steps that the file skips."""
    spread = np.full((steps[-1] + 1, rows.shape[1]), np.nan)
    spread[steps] = rows[0 : len(steps)]
    return spread


def _write(
    folder: Path, series: Series, labels: list[str], fields: dict[str, np.ndarray], model: Any, level: float
) -> None:
    from sphere_dk.plot import Estimate, memory_plot, significance_map

    title = series.long_name or series.name
    units = "log ratio" if model.hparams["link"] == "exp" else series.units
    # As with several values in a fit, the first covariate's fields have the plain names.
    suffixes = ["", *(f"_{label.replace('/', '_').strip()}" for label in labels[1:])]
    flat = {key + suffix: rows[at] for at, suffix in enumerate(suffixes) for key, rows in fields.items()}
    sdk.data.write_netcdf(
        folder / "prediction.nc",
        Sites(series.lon, series.lat, grid=series.grid),
        flat,
        long_name=f"change in {title} ({units or 'no units'}) for a unit of the covariate",
        attrs={"covariates": ", ".join(labels), "level": level},
    )
    lon, lat, shape = run_folder.map_axes(series)
    panels = [
        Estimate(mean.reshape(shape), significant.reshape(shape), label, f"{units or ''} per unit".strip())
        for label, mean, significant in zip(
            labels[:_PANELS], fields["mean"], fields["significant"], strict=False
        )
    ]
    note = f"Hatched: the {100 * level:g}% pointwise interval excludes zero."
    significance_map(lon, lat, panels, title=f"{title}: regression coefficients", note=note).savefig(
        folder / "map.png", dpi="figure"
    )
    summary = model.summary()
    memory_plot(summary["memory"], summary["memory_std"], summary["short_memory"]).savefig(
        folder / "memory.png", dpi="figure"
    )
