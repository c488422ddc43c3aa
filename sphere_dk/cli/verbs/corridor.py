"""``sphere-dk corridor``: from a series of maps to where its mean differs from zero."""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import run_folder
from sphere_dk.cli.coasts import wants_coasts
from sphere_dk.cli.inputs import domain_choice, reader_options
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import build, destination, existing, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.arrays.comparison import Comparison
from sphere_dk.data.arrays.series import Series
from sphere_dk.data.records import Sites


def run(config: DictConfig) -> None:
    """Fit the corridor of a mean or of a difference, test it against zero, and write the run."""
    settings = resolve(config)
    comparison = Comparison.read(
        *(existing(str(path)) for path in (settings["path"], settings["other"]) if path is not None),
        period=settings["period"],
        baseline=settings["baseline"],
        against=_number_or_file(settings["against"]),
        **reader_options(settings),
    )
    out = destination(settings, folder=True)
    from sphere_dk.models.corridor.comparison import fit_comparison  # mistakes need not wait for torch

    series = comparison.series
    with Progress(phases=3) as progress, run_folder.new_run(out, settings) as folder:
        with progress.phase("fit"):
            logger = run_folder.open_logger(folder, settings)
            model, baseline, shared = fit_comparison(
                comparison,
                lambda **chosen: build(settings["model"] | chosen),
                domain=domain_choice(settings),
                seasonal=settings["seasonal"],
                device=one_device(settings),
                progress=progress.step,
            )
            model.save(folder / "model.ckpt")
            if baseline is not None:
                baseline.save(folder / "baseline.ckpt")
        with progress.phase("test"):
            x = sdk.to_xyz(lon=series.lon[shared], lat=series.lat[shared])
            test = model.test(
                x, 0.0 if baseline is None else baseline, settings["level"], control=settings["control"]
            )
            parts = {key: getattr(test, key) for key in ("std", "lower", "upper", "significant")}
            fields = run_folder.on_all_cells({"mean": test.difference} | parts, shared)
            fields["significant"][np.isnan(fields["mean"])] = np.nan
            metrics = _metrics(comparison, fields, test.p_value, settings["level"])
            metrics |= {"control": settings["control"], "model": model.summary()}
            if baseline is not None:
                metrics |= {"n_baseline": baseline.summary()["maps"], "baseline": baseline.summary()}
            metrics |= {"n_maps": metrics["model"]["maps"], "seasonal": model.hparams["period"] or 0}
            attributes = {key: metrics[key] for key in ("estimate", "level", "control", "p_value")}
            sites = Sites(series.lon, series.lat, grid=series.grid)
            run_folder.write_fields(folder / "prediction.nc", sites, fields, model, **attributes)
        with progress.phase("map"):
            _write_map(folder / "map.png", series, fields, metrics, wants_coasts(settings, series))
        metrics["seconds"] = progress.seconds
        run_folder.write_record(folder, settings, metrics, logger)
    print(_summary(series, metrics, out))


def _number_or_file(against: str | float) -> float | Path:
    try:
        return float(against)
    except ValueError:
        return existing(str(against))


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
    cells = f"{metrics['n_significant']:,} of {metrics['n_cells']:,} cells"
    if metrics["control"] == "fdr":
        found = f"{cells} differ from zero at a false-discovery rate of {100 * (1 - metrics['level']):.4g}%"
    else:
        found = f"the {100 * metrics['level']:g}% simultaneous corridor excludes zero at {cells}"
    return f"{found}; p = {metrics['p_value']:.2g}"


def _write_map(
    path: Path, series: Series, fields: dict[str, np.ndarray], metrics: dict[str, Any], coasts: bool
) -> None:
    from sphere_dk.plot import Estimate, significance_map

    lon, lat, shape = run_folder.map_axes(series)
    fields = {key: flat.reshape(shape) for key, flat in fields.items()}
    units = series.units or ""
    what = "Mean" if metrics["comparison"] == "mean" else "Difference of means"
    bounds = "the bounds on findings" if metrics["control"] == "fdr" else "the corridor"
    panels = [
        Estimate(fields["mean"], fields["significant"], f"(a) {what}", units),
        Estimate((fields["upper"] - fields["lower"]) / 2, None, f"(b) Half-width of {bounds}", units),
    ]
    note = f"Hatched: {_verdict(metrics)}."
    if doubts := _doubts(metrics):
        note += f" The maps show {doubts}, so the corridor may be too narrow."
    title = f"{series.long_name or series.name}: {metrics['estimate']}"
    significance_map(lon, lat, panels, title=title, note=note, coastlines=coasts).savefig(path, dpi="figure")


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
