"""``sphere-dk regress``: from a series of maps, and any covariates, to maps of coefficients and trend."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli import run_folder
from sphere_dk.cli.coasts import wants_coasts
from sphere_dk.cli.inputs import reader_options
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.settings import Settings, build, destination, existing, names, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.arrays.series import Series, read_series
from sphere_dk.data.arrays.times import maps_per_year, time_steps
from sphere_dk.data.questions import field_suffixes
from sphere_dk.data.records import Sites
from sphere_dk.data.tables.covariates import read_covariates
from sphere_dk.models.gls.design import cycle_obstacle

# More panels than this are unreadable on a page; prediction.nc has them all.
_PANELS = 8
# What a stored config that lacks these keys asks for.
_UNSET: Settings = {"seasonal": False, "trend": None, "lags": 0, "interval": "pointwise"}
# An estimate is far from least squares if its size differs by this factor, and by more than the latter's error.
_FAR = 1.5


def run(config: DictConfig) -> None:
    """Match any covariates to the maps, fit, and write the run."""
    settings = _UNSET | resolve(config)
    trend = _has_trend(settings)
    series, labels, covariates, steps, match = _read(settings)
    if trend and "trend" in labels:
        raise ValueError("A covariate is named 'trend'; leave it out with columns=, or drop trend=true.")
    per_year = maps_per_year(series.dates)
    period, seasons = _cycle(settings, per_year, covariates, steps, trend)
    # The trend is written per year where the dates allow.
    pace, unit = (per_year, "year") if per_year else (1, "map")
    out = destination(settings, folder=True)
    with Progress(phases=2) as progress, run_folder.new_run(out, settings) as folder:
        with progress.phase("fit"):
            logger = run_folder.open_logger(folder, settings)
            terms = {"period": period, "trend": trend, "lags": settings["lags"]}
            model = build(settings["model"] | {key: term for key, term in terms.items() if term})
            cells = series.maps.observed()
            x = sdk.to_xyz(lon=series.lon[cells], lat=series.lat[cells])
            maps: Any = series.maps.at(np.flatnonzero(cells))
            if len(covariates) > len(steps):
                maps = _with_gaps(maps, steps)
            model.fit(x.to(one_device(settings)), maps, covariates, names=labels, progress=progress.step)
            means = dict(zip(labels, np.nanmean(covariates[steps], 0).tolist(), strict=True))
            model.metadata.update(
                name=series.name, long_name=series.long_name, units=series.units, covariates=means
            )
            model.save(folder / "model.ckpt")
        with progress.phase("map"):
            fields = run_folder.on_all_cells(_estimates(model, x, settings, pace), cells)
            units = dict.fromkeys(labels, "unit") | ({"trend": unit} if trend else {})
            _write(folder, series, units, fields, model, settings)
            if settings["lags"]:
                _write_response(folder, series, labels, model, x, cells)
        shares = dict(zip(units, np.nanmean(fields["significant"], 1).tolist(), strict=True))
        summary = model.summary()
        metrics = match | {"n_maps": summary["maps"], "level": settings["level"], "share_significant": shares}
        metrics |= {"interval": settings["interval"], "seasonal": period or 0}
        run_folder.write_record(
            folder, settings, metrics | {"model": summary, "seconds": progress.seconds}, logger
        )
    matched = f", matched by {match['matched_by']}" if labels else ""
    overlap = f", {match['first']} to {match['last']}" if "first" in match else ""
    lines = {"Maps": f"{summary['maps']:,} of {match['n_in_file']:,}{matched}{overlap}"}
    if seasons:
        lines["Seasons"] = seasons
    lines["Memory"] = f"α from {min(summary['memory']):.2f} to {max(summary['memory']):.2f} among the degrees"
    if trend:
        low, middle, high = np.nanquantile(fields["mean"][-1], [0, 0.5, 1])
        per = f"{_units(series, model)} per {unit}".strip()
        lines["Trend"] = f"{middle:.3g} {per} at the median cell, from {low:.3g} to {high:.3g}"
    lines["Nonzero"] = ", ".join(f"{label} at {share:.0%} of the cells" for label, share in shares.items())
    lines["Nonzero"] += f" ({100 * settings['level']:g}% {settings['interval']})"
    if notes := " ".join(_departures(summary)):
        lines["Note"] = notes
    print(run_folder.report(lines, out))


def _has_trend(settings: Settings) -> bool:
    if settings["covariates"] is not None:
        return bool(settings["trend"])
    for key in ("columns", "lags"):
        if settings[key]:
            raise ValueError(f"{key} needs covariates; name their file, as in covariates=soi.csv.")
    if settings["trend"] is False:
        raise ValueError("There is nothing to map; drop trend=false, or give covariates=soi.csv.")
    return True


def _read(settings: Settings) -> tuple[Series, list[str], np.ndarray, np.ndarray, dict[str, Any]]:
    """The maps that the covariates overlap; their names and regular rows; each map's row; and the match."""
    table = None
    if settings["covariates"] is not None:
        path = existing(str(settings["covariates"]))
        table = read_covariates(
            path, names(settings["columns"]), settings["missing"], settings.get("date_format")
        )
    series = read_series(existing(settings["path"]), **reader_options(settings)).during(settings["period"])
    count = len(series.maps)
    steps = np.arange(count) if series.dates is None else time_steps(series.dates)
    match: dict[str, Any] = {"n_in_file": count}
    covariates = np.zeros((steps[-1] + 1, 0))
    if table is not None:
        lags = settings["lags"]
        covariates = table.spaced(series.dates, steps, lags)
        rows = np.flatnonzero(np.isfinite(covariates[lags + steps]).all(1))
        if not rows.size:
            raise ValueError(f"No map has a value of each of {', '.join(table.names)}; check the table.")
        if rows.size < count:
            warnings.warn(
                f"{count - rows.size:,} of {count:,} maps have no covariates and are left out.", stacklevel=2
            )
        kept = np.arange(rows[0], rows[-1] + 1)
        series = series.at_steps(kept)
        steps = lags + steps[kept]
        start = steps[0] - lags
        start += np.isfinite(covariates[start:]).all(1).argmax()
        covariates = covariates[start : steps[-1] + 1]
        steps -= start
        match["matched_by"] = "row" if series.dates is None or table.dates is None else "date"
    if series.dates is not None:
        match |= {"first": series.dates[0].partition("T")[0], "last": series.dates[-1].partition("T")[0]}
    return series, table.names if table else [], covariates, steps, match


def _cycle(
    settings: Settings, per_year: float | None, covariates: np.ndarray, steps: np.ndarray, trend: bool
) -> tuple[float | None, str]:
    """The length of the cycle to fit, if any, and what to say of it."""
    seasonal = settings["seasonal"]
    if seasonal is False:
        return None, ""
    period = per_year if seasonal in (None, True) else seasonal
    if period is None or period < 2:
        if seasonal is None:
            return None, ""
        raise ValueError(
            "The maps are too far apart to have a seasonal cycle; drop seasonal=."
            if period
            else "There are no regular dates to find the seasons by; give maps per year, as in seasonal=12."
        )
    said = f"a seasonal cycle of {period:.5g} maps is removed"
    if seasonal is not None:
        return period, said
    if obstacle := cycle_obstacle(covariates, steps, period, trend, settings["lags"]):
        return None, f"no cycle is removed, since {obstacle}"
    return period, f"{said}, as the dates show one; seasonal=false keeps it"


def _with_gaps(rows: Any, steps: np.ndarray) -> np.ndarray:
    """Rows at their steps in time, with NaN for the steps that the file skips."""
    spread = np.full((steps[-1] + 1, rows.shape[1]), np.nan)
    spread[steps] = rows[0 : len(steps)]
    return spread


def _estimates(model: Any, x: torch.Tensor, settings: Settings, pace: float) -> dict[str, torch.Tensor]:
    """The fields ``(terms, n)`` of each covariate, and then of any trend, over ``pace`` maps."""
    asked = {"level": settings["level"], "kind": settings["interval"]}
    terms = []
    if model.summary()["covariates"]:
        terms.append(torch.stack([*model.coefficients(x, return_std=True), *model.interval(x, **asked)]))
    if model.hparams["trend"]:
        parts = [*model.trend(x, return_std=True), *model.trend_interval(x, **asked)]
        terms.append(pace * torch.stack(parts)[:, None])
    mean, std, lower, upper = torch.cat(terms, 1)
    return {"mean": mean, "std": std, "lower": lower, "upper": upper, "significant": lower * upper > 0}


def _departures(summary: dict[str, Any]) -> Iterator[str]:
    """Which estimates are far from those of least squares, and why."""
    comparison = summary["least_squares"]
    pairs = zip(summary["covariates"], comparison["agreement"], comparison["departure"], strict=True)
    far = [(label, ratio) for label, ratio, distance in pairs if distance > 1 and not 1 / _FAR < ratio < _FAR]
    for label, ratio in far:
        yield f"The map of {label} is {ratio:.2f} times that of least squares."
    if far:
        lags = summary["lags"]
        yield (
            "Where errors persist, the estimate rests on quick changes, and so misses a response that "
            f"{f'takes more than {lags} maps' if lags else 'comes later'}; try lags={max(2 * lags, 6)}."
        )


def _units(series: Series, model: Any) -> str:
    return "log ratio" if model.hparams["link"] == "exp" else series.units or ""


def _write(
    folder: Path,
    series: Series,
    terms: dict[str, str],
    fields: dict[str, np.ndarray],
    model: Any,
    settings: Settings,
) -> None:
    """The file and figures of the ``terms``, each with the unit that its change is counted by."""
    from sphere_dk.plot import Estimate, memory_plot, significance_map

    summary = model.summary()
    title = series.long_name or series.name
    units = _units(series, model)
    suffixes = field_suffixes(list(terms)[1:])
    flat = {key + suffix: rows[at] for at, suffix in enumerate(suffixes) for key, rows in fields.items()}
    attrs = {"covariates": ", ".join(summary["covariates"])} | {k: settings[k] for k in ("level", "interval")}
    change = f"change in {title} ({units or 'no units'})"
    step = "for a unit of the covariate"
    labelled = {}
    if summary["trend"]:
        attrs["trend_per"] = terms["trend"]
        labelled["mean_trend"] = {"long_name": f"{change} per {terms['trend']}"}
        step = step if summary["covariates"] else f"per {terms['trend']}"
    sdk.data.write_netcdf(
        folder / "prediction.nc",
        Sites(series.lon, series.lat, grid=series.grid),
        flat,
        long_name=f"{change} {step}",
        attrs=attrs,
        field_attrs=labelled,
    )
    lon, lat, shape = run_folder.map_axes(series)
    summed = f", summed over lags 0 to {summary['lags']}" if summary["lags"] else ""
    panels = [
        Estimate(
            fields["mean"][at].reshape(shape),
            fields["significant"][at].reshape(shape),
            label + summed * (at < len(summary["covariates"])),
            f"{units} per {step}".strip(),
        )
        for at, (label, step) in enumerate(list(terms.items())[:_PANELS])
    ]
    note = f"Hatched: the {100 * settings['level']:g}% {settings['interval']} interval excludes zero."
    heading = f"{title}: regression coefficients" if summary["covariates"] else title
    figure = significance_map(
        lon, lat, panels, title=heading, note=note, coastlines=wants_coasts(settings, series)
    )
    figure.savefig(folder / "map.png", dpi="figure")
    memory_plot(summary["memory"], summary["memory_std"], summary["short_memory"]).savefig(
        folder / "memory.png", dpi="figure"
    )


def _write_response(
    folder: Path, series: Series, labels: list[str], model: Any, x: torch.Tensor, cells: np.ndarray
) -> None:
    mean, std = model.response(x, return_std=True)
    fields = run_folder.on_all_cells({"mean": mean, "std": std}, cells)
    flat = {
        f"{key}{suffix}_lag{lag}": row
        for at, suffix in enumerate(field_suffixes(labels[1:]))
        for key, rows in fields.items()
        for lag, row in enumerate(rows[at])
    }
    sdk.data.write_netcdf(
        folder / "response.nc",
        Sites(series.lon, series.lat, grid=series.grid),
        flat,
        long_name=f"later change in {series.long_name or series.name} for a unit of the covariate",
        attrs={"covariates": ", ".join(labels)},
    )
