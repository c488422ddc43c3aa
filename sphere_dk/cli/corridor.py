"""``sphere-dk corridor``: from a series of maps to where its mean differs from zero."""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import run_folder
from sphere_dk.cli.comparison import Comparison, observed_near, on_cells
from sphere_dk.cli.devices import one_device
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.rows import domain_of
from sphere_dk.cli.settings import Settings, build, destination, resolve
from sphere_dk.data.atomic import atomic_folder
from sphere_dk.data.records import Sites
from sphere_dk.data.series import Series
from sphere_dk.data.times import cycle_length


def run(config: DictConfig) -> None:
    """Fit the corridor of a mean or of a difference, test it against zero, and write the run."""
    settings = resolve(config)
    comparison = Comparison.read(settings)
    out = destination(settings, folder=True)
    series = comparison.series
    baseline = comparison.baseline
    seasonal = settings["seasonal"]
    given = None if seasonal is True else seasonal
    cycles = [cycle_length(part.dates, given) if seasonal else None for part in (series, baseline or series)]
    known = shared = series.maps.observed()
    if baseline is not None:
        known_before = baseline.maps.observed()
        shared = known & observed_near(series, baseline, known_before)
    if not shared.any():
        raise ValueError(f"No cell has values of {series.name} for {comparison.label}; check the files.")
    name = series.long_name or series.name
    with Progress(phases=3) as progress, atomic_folder(out, settings["overwrite"]) as folder:
        with progress.phase("fit"):
            logger = run_folder.open_logger(folder, settings)
            against: Any = 0.0
            # On common cells both sides are smoothed alike, or the difference of two errors would be tested.
            alike = baseline is not None and on_cells(series, baseline.lon, baseline.lat)
            model = _fit(series, shared if alike else known, cycles[0], settings, progress)
            if baseline is not None:
                cells, mesh = (shared, model.fitted_mesh) if alike else (known_before, None)
                against = _fit(baseline, cells, cycles[1], settings, progress, mesh)
                against.save(folder / "baseline.ckpt")
            else:
                model.metadata["long_name"] = f"{name}, {comparison.label}"
            model.save(folder / "model.ckpt")
        with progress.phase("test"):
            x = sdk.to_xyz(lon=series.lon[shared], lat=series.lat[shared])
            test = model.test(x, against, settings["level"])
            fields = _fields(test, shared)
            metrics = _metrics(comparison, fields, test.p_value, settings["level"]) | {
                "model": model.summary()
            }
            if baseline is not None:
                metrics |= {"n_baseline": against.summary()["maps"], "baseline": against.summary()}
            metrics |= {"n_maps": metrics["model"]["maps"], "seasonal": cycles[0] or 0}
            about = {key: metrics[key] for key in ("estimate", "level", "p_value")}
            sites = Sites(series.lon, series.lat, grid=series.grid)
            run_folder.write_fields(folder / "prediction.nc", sites, fields, model, **about)
        with progress.phase("map"):
            _write_map(folder / "map.png", series, fields, metrics)
        metrics["seconds"] = progress.seconds
        run_folder.write_record(folder, settings, metrics, logger)
    print(_summary(series, metrics, out))


def _fit(
    series: Series,
    cells: np.ndarray,
    cycle: int | None,
    settings: Settings,
    progress: Progress,
    mesh: Any = None,
) -> Any:
    """The corridor of a series at some of its cells; on another corridor's ``mesh``, if that is given."""
    from sphere_dk.geometry.domain import Domain

    x = sdk.to_xyz(lon=series.lon[cells], lat=series.lat[cells])
    domain = domain_of(settings["domain"], series.grid, cells)
    if mesh is not None and domain not in (None, "data"):
        x = Domain.of(domain).admit(x)[0]  # the mesh is cut already, but would not take in coastal cells
    model = build(
        settings["model"] | ({"domain": domain} if mesh is None else {"mesh": mesh}) | {"period": cycle}
    )
    model.fit(x.to(one_device(settings)), series.maps.at(np.flatnonzero(cells)), progress=progress.step)
    model.metadata.update(name=series.name, long_name=series.long_name, units=series.units)
    return model


def _fields(test: Any, cells: np.ndarray) -> dict[str, np.ndarray]:
    """The test at every cell; NaN where nothing was observed, and outside the domain."""
    parts = {"mean": test.difference} | {
        key: getattr(test, key) for key in ("std", "lower", "upper", "significant")
    }
    fields = {key: np.full(cells.shape, np.nan) for key in parts}
    for key, part in parts.items():
        fields[key][cells] = part.cpu().numpy()
    fields["significant"][np.isnan(fields["mean"])] = np.nan
    return fields


def _metrics(
    comparison: Comparison, fields: dict[str, np.ndarray], p_value: float, level: float
) -> dict[str, Any]:
    tested = int(np.isfinite(fields["mean"]).sum())
    significant = int(np.nansum(fields["significant"]))
    return {
        "estimate": comparison.label,
        "comparison": comparison.kind,
        "level": level,
        "p_value": p_value,
        "n_cells": tested,
        "n_significant": significant,
        "share_significant": significant / tested,
        "mean_width": float(np.nanmean(fields["upper"] - fields["lower"])),
    }


def _verdict(metrics: dict[str, Any]) -> str:
    return (
        f"the {100 * metrics['level']:g}% simultaneous corridor excludes zero "
        f"at {metrics['n_significant']:,} of {metrics['n_cells']:,} cells; p = {metrics['p_value']:.2g}"
    )


def _write_map(path: Path, series: Series, fields: dict[str, np.ndarray], metrics: dict[str, Any]) -> None:
    from sphere_dk.plot import Estimate, significance_map

    lon = series.lon
    lat = series.lat
    grid = series.grid
    units = series.units or ""
    if grid is not None and grid.lon.ndim == 1:
        lon = grid.lon
        lat = grid.lat
        fields = {key: flat.reshape(grid.shape) for key, flat in fields.items()}
    what = "Mean" if metrics["comparison"] == "mean" else "Difference of means"
    panels = [
        Estimate(fields["mean"], fields["significant"], f"(a) {what}", units),
        Estimate((fields["upper"] - fields["lower"]) / 2, None, "(b) Half-width of the corridor", units),
    ]
    note = f"Hatched: {_verdict(metrics)}."
    if doubts := _doubts(metrics):
        note += f" The maps show {doubts}, so the corridor may be too narrow."
    title = f"{series.long_name or series.name}: {metrics['estimate']}"
    significance_map(lon, lat, panels, title=title, note=note).savefig(path, dpi="figure")


def _doubts(metrics: dict[str, Any]) -> str:
    found = (metrics.get(side, {}).get("warning") for side in ("model", "baseline"))
    return " and ".join(dict.fromkeys(filter(None, found)))


def _summary(series: Series, metrics: dict[str, Any], out: Path) -> str:
    maps = f"{metrics['n_maps']:,}" + (" paired differences" if metrics["comparison"] == "paired" else "")
    if "n_baseline" in metrics:
        maps += f" against {metrics['n_baseline']:,}, taken as independent"
    if metrics["seasonal"]:
        maps += f"; a cycle of {metrics['seasonal']} removed"
    lines = {
        "Mean of": f"{series.name}, {metrics['estimate']}",
        "Maps": f"{maps}; {metrics['model']['triangles']:,} triangles",
        "Result": _verdict(metrics),
    }
    return run_folder.report(lines, out)
