"""A fitted covariance in words and distances, and beside the data's own variogram."""

import math
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.points import EARTH_RADIUS_KM, tangent_frame, to_lonlat
from sphere_dk.geometry.sites import nearest
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.kriging.fitting import Fit
from sphere_dk.models.kriging.posterior import KrigingPosterior
from sphere_dk.nn.covariance import Covariance

# Pairs join each of this many sites to its nearest few, among all the sites and among ever fewer.
_SITES = 2000
_PARTNERS = 8
_THINNING = 4
# Classes of distance, and the fewest pairs for one to be shown.
_CLASSES = 20
_LEAST_PAIRS = 30


def described(fit: Fit) -> dict[str, Any]:
    """For a summary. Variances are in the data's units, and those of components are the first map's."""
    posterior = fit.posterior
    units = posterior.scale[len(posterior.slopes) :] ** 2
    form, fitted = fit.forms["single"]
    single = form.model().covariance
    report: dict[str, Any] = {}
    if not form.known_noise:
        report = {
            "smoothness": single.smoothness[0],
            "scale": float(single.scales),
            "nugget": float(single.nugget),
            "variance": (fitted.variance * units).squeeze().tolist(),
        }
    form, fitted = fit.forms.get("scales", fit.forms["single"])
    covariance = form.model().covariance
    variance = float(fitted.variance[0] * units[0])
    report["components"] = [
        {"smoothness": smoothness, "range_km": EARTH_RADIUS_KM * scale, "variance": variance * share}
        for scale, smoothness, share in sorted(
            zip(covariance.scales.tolist(), covariance.smoothness, covariance.shares.tolist(), strict=True)
        )
    ]
    if (directed := fit.forms.get("directions", (form,))[0].model().covariance).stretch is not None:
        report["directions"] = _directions(directed, posterior.x)
    if form.known_noise:  # working values are too noisy for an empirical variogram
        return report
    return report | {"variogram": variogram(posterior, covariance, variance, _partners(posterior))}


def variogram(
    posterior: KrigingPosterior, covariance: Covariance, variance: float, others: Tensor
) -> dict[str, list[float]]:
    """Of the first map, whose ``variance`` this is. The empirical one pairs the first sites with ``others (t, k)``."""
    chords, empirical = _empirical(posterior, others)
    start = posterior.x[:1]
    headings = torch.nn.functional.pad(tangent_frame(start[0, :3]), (0, start.shape[1] - 3))
    noise = covariance.nugget * (1 / posterior.weights).mean()
    curve = variance * (
        1 + noise - covariance(start, start + chords[:, None] * headings[:, None]).mean((0, 1))
    )
    return {
        "km": (2 * EARTH_RADIUS_KM * (chords / 2).clamp(max=1).asin()).tolist(),
        "empirical": (empirical * posterior.scale[len(posterior.slopes)] ** 2).tolist(),
        "fitted": curve.tolist(),
    }


def compass(site: Tensor) -> tuple[Tensor, Tensor]:
    """East and north at a point."""
    lon = math.radians(float(to_lonlat(site)[0]))
    east = site.new_tensor([-math.sin(lon), math.cos(lon), 0])
    return east, torch.linalg.cross(site, east)


def _directions(covariance: Covariance, x: Tensor) -> list[dict[str, float]]:
    """Each component's longest and shortest range, and the bearing of the longest, at the most central site."""
    assert covariance.stretch is not None
    site = x[(x - x.mean(0)).norm(dim=1).argmin()]
    lon, lat = (float(part) for part in to_lonlat(site))
    axes, lengths, _ = torch.linalg.svd(torch.stack(compass(site)) @ covariance.stretch)
    ranges = EARTH_RADIUS_KM * covariance.scales[:, None] / lengths
    bearings = torch.atan2(axes[:, 0, 1], axes[:, 1, 1]).rad2deg() % 180
    rows = sorted(zip(*ranges.T.tolist(), bearings.tolist(), covariance.shares.tolist(), strict=True))
    return [
        {"along_km": along, "across_km": across, "bearing": bearing, "share": share, "lon": lon, "lat": lat}
        for across, along, bearing, share in rows
    ]


def _partners(posterior: KrigingPosterior) -> Tensor:
    x = posterior.x
    own = torch.arange(min(len(x), _SITES), device=x.device)
    partners = [posterior.patches.nearest(x[own], _PARTNERS + 1)[1]]
    count = len(x)
    while (count := count // _THINNING) > _PARTNERS // 2:
        partners.append(nearest(x[:count] - x[0], x[own] - x[0], min(_PARTNERS, count)))
    return torch.cat(partners, 1)


def _empirical(posterior: KrigingPosterior, others: Tensor) -> Tensor:
    """``(2, classes)``: the mean chord, and half the mean squared difference of the residuals."""
    x = posterior.x[:, :3]
    values = posterior.columns[:, len(posterior.slopes)]
    own = torch.arange(len(others), device=x.device)
    distinct = (others != own[:, None]) & (others >= 0)
    if not distinct.any():
        return x.new_empty(2, 0)
    chords = (x[own, None] - x[others]).norm(dim=2)[distinct].clamp(min=1e-12)
    halves = (values[own, None] - values[others])[distinct] ** 2 / 2
    logs = chords.log() - chords.log().min()
    classes = (_CLASSES * logs / (logs.max() + 1e-9)).long()
    sums = segment_sum(torch.stack([chords, halves, torch.ones_like(chords)], 1), classes, _CLASSES)
    sums = sums[sums[:, 2] >= _LEAST_PAIRS]
    return (sums[:, :2] / sums[:, 2:]).T
