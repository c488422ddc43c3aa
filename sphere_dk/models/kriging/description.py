"""A fitted covariance in words and distances, and beside the data's own variogram."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.points import EARTH_RADIUS_KM, to_lonlat
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.rows import Rows
from sphere_dk.kernels.base import Sum
from sphere_dk.kernels.library import Matern, Periodic
from sphere_dk.kernels.terms import paired
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.kriging.fit import Fit

# Pairs join each of this many rows to its nearest few, among all the rows and among ever fewer.
_SITES = 1000
_PARTNERS = 8
# Classes of distance, and the fewest pairs for one to be shown.
_CLASSES = 20
_LEAST_PAIRS = 30


def described(fit: Fit, rows: Rows, neighbours: Neighbours) -> dict[str, Any]:
    """For a summary. Variances are in the data's units, of the first map, and averaged over the data's sites."""
    posterior = fit.posterior
    process, axes = posterior.process, list(neighbours.chart.knots)
    scale = fit.design.units(rows.y.shape[1])[1]
    units = posterior.scales * scale**2
    columns = rows[:_SITES].columns
    terms, _, noise = process.terms(columns)
    variances = iter([float(term.loading.square().mean()) for term in terms])
    site = columns["space"][(columns["space"] - columns["space"].mean(0)).norm(dim=1).argmin()]
    found = []
    for part in process.kernel.parts if isinstance(process.kernel, Sum) else [process.kernel]:
        variance = sum(next(variances) for _ in part.terms(columns))
        materns = [each for each in part.modules() if isinstance(each, Matern)]
        entry = {"smoothness": materns[0].smoothness if materns else math.inf, "range_km": math.inf}
        entry |= {"variance": variance * float(units[0])} | {f"range_{name}": math.inf for name in axes}
        for each in materns:
            for name, size in zip(each.on, each.scales.tolist(), strict=False):
                entry |= {"range_km": EARTH_RADIUS_KM * size} if name == "space" else {f"range_{name}": size}
        if materns and materns[0].metric is not None:
            ranges = _directions(materns[0], site)
            entry["range_km"] = math.sqrt(ranges["along_km"] * ranges["across_km"])
        for cycle in (each for each in part.modules() if isinstance(each, Periodic)):
            entry["period"] = cycle.period
        found.append((entry, variance, next((each for each in materns if each.on[0] == "space"), None)))
    found.sort(key=lambda each: each[0]["range_km"])
    leader, variance, _ = max(found, key=lambda each: each[1])
    report: dict[str, Any] = {
        "smoothness": leader["smoothness"],
        "scale": leader["range_km"] / EARTH_RADIUS_KM,
        "variance": (variance * units).squeeze().tolist(),
        "components": [entry for entry, _, _ in found],
        "kernel": repr(process.kernel),
        "log_likelihood": posterior.log_likelihood - len(rows) * float(scale.log().sum()),
        "converged": fit.converged,
    }
    if spreads := process.fields and process.fields.heights.any(1).tolist():
        kinds = {"variance": any(spreads[:-6]), "noise": spreads[-6], "anisotropy": spreads[-1]}
        report["varying"] = [name for name, used in kinds.items() if used]
    total = sum(variance for _, variance, _ in found)
    if any(each and each.metric is not None for _, _, each in found):
        report["directions"] = [
            _directions(each, site) | {"share": own / total} for _, own, each in found if each
        ]
    if "time" in axes:
        report["cycles"] = sorted(entry["period"] for entry, _, _ in found if "period" in entry)
        report["drift"] = _drift([(own, each) for _, own, each in found if each and each.velocity], site)
    if process.known_noise:  # working values are too noisy for an empirical variogram
        return report
    return report | {
        "nugget": float(noise.mean()) / variance,
        "variogram": _variogram(fit, rows, neighbours, scale[0] ** 2),
    }


def _compass(site: Tensor) -> Tensor:
    """``(2, 3)``: east and north at a point."""
    lon = math.radians(float(to_lonlat(site)[0]))
    east = site.new_tensor([-math.sin(lon), math.cos(lon), 0])
    return torch.stack([east, torch.linalg.cross(site, east)])


def _directions(kernel: Matern, site: Tensor) -> dict[str, float]:
    """The longest and the shortest range at a site, and the bearing of the longest."""
    axes, lengths, _ = torch.linalg.svd(
        _compass(site) if kernel.metric is None else _compass(site) @ kernel.metric
    )
    across, along = (EARTH_RADIUS_KM * kernel.scales[0] / lengths).tolist()
    lon, lat = (float(part) for part in to_lonlat(site))
    return {
        "along_km": along,
        "across_km": across,
        "bearing": float(torch.atan2(*axes[:, 1]).rad2deg() % 180),
        "lon": lon,
        "lat": lat,
    }


def _drift(moving: list[tuple[float, Any]], site: Tensor) -> dict[str, float]:
    """The advection at a site, of the term that changes most in a unit of time."""
    east = north = 0.0
    if moving := [each for each in moving if each[1].velocity.spread]:
        kernel = max(moving, key=lambda each: each[0] / float(each[1].scales[1]))[1]
        east, north = (
            _compass(site) @ kernel.velocity() * (EARTH_RADIUS_KM * kernel.scales[0] / kernel.scales[1])
        ).tolist()
    return {"east_km": east, "north_km": north}


def _variogram(fit: Fit, rows: Rows, neighbours: Neighbours, unit: Tensor) -> dict[str, list[float]]:
    """Half the mean squared difference of the first map's residuals, and what the model expects of the same pairs."""
    centres, among, found = neighbours.points[:_SITES], len(rows), []
    while among > _PARTNERS // 2:
        found.append(neighbours.nearest(centres, _PARTNERS, 0, among)[1])
        among //= 4
    others = np.concatenate([np.zeros((len(centres), 1), int), *found], 1)
    alike = (np.abs(neighbours.points[others, 3:] - centres[:, None, 3:]) < 0.5).all(2)  # in time and height
    own, column = (alike & (others != np.arange(len(others))[:, None])).nonzero()
    numbers, pairs = (
        torch.from_numpy(np.stack([own, others[own, column]])).to(rows.y.device).unique(return_inverse=True)
    )
    rows = rows[numbers]
    table, noise, _ = fit.posterior.process.known(rows)
    residuals = (rows.y - rows.linear @ fit.posterior.slopes[: rows.linear.shape[1]])[:, 0]
    total = paired(table.layout, table.values, table.values) + noise
    expected = (total[pairs].mean(0) - paired(table.layout, *table.values[pairs])) * fit.posterior.scales[0]
    chords = torch.sub(*rows.columns["space"][pairs]).norm(dim=1).clamp(min=1e-12)
    logs = chords.log() - chords.log().min() if len(chords) else chords
    classes = (_CLASSES * logs / (logs.max() + 1e-9) if len(chords) else logs).long()
    parts = torch.stack([torch.ones_like(chords), chords, torch.sub(*residuals[pairs]) ** 2 / 2, expected], 1)
    sums = segment_sum(parts, classes, _CLASSES)
    sums = sums[sums[:, 0] >= _LEAST_PAIRS]
    chords, empirical, fitted = (sums[:, 1:] / sums[:, :1]).T
    return {
        "km": (2 * EARTH_RADIUS_KM * (chords / 2).clamp(max=1).asin()).tolist(),
        "empirical": (empirical * unit).tolist(),
        "fitted": (fitted * unit).tolist(),
    }
