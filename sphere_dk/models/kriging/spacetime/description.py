"""A covariance in space, time and height, in the user's units."""

from typing import Any

import torch

from sphere_dk.geometry.points import EARTH_RADIUS_KM
from sphere_dk.models.kriging.fitting import Fit
from sphere_dk.models.kriging.spacetime.posterior import SpaceTimePosterior
from sphere_dk.models.kriging.variogram import compass, variogram

# Sites whose pairs make the empirical variogram.
_SITES = 1000


def described(fit: Fit) -> dict[str, Any]:
    """For a summary, of the first map. Times are in days if they are dates."""
    posterior = fit.posterior
    assert isinstance(posterior, SpaceTimePosterior)
    frame = posterior.frame
    form, fitted = fit.forms["single"]
    covariance = form.model().covariance
    variance = float(fitted.variance[0] * posterior.scale[len(posterior.slopes)] ** 2)
    reach = form.part("reach").view(len(form.smoothness), -1).exp() * frame.step[3:]
    ranges = EARTH_RADIUS_KM * covariance.scales
    components = [
        {"smoothness": smoothness, "range_km": km, "variance": variance * share}
        | {f"range_{name}": value for name, value in zip(frame.names, along, strict=True)}
        for smoothness, km, share, along in zip(
            form.smoothness, ranges.tolist(), covariance.shares.tolist(), reach.tolist(), strict=True
        )
    ]
    report: dict[str, Any] = {"components": components}
    if "time" in frame.names:
        report["cycles"] = [period * float(frame.step[3]) for period in frame.periods]
        for component, period in zip(components[::-1], report["cycles"][::-1], strict=False):
            component["period"] = period
        # That of the component which changes most in one step, at the most central place.
        at = (covariance.shares * -(-frame.step[3] / reach[:, 0]).expm1()).argmax()
        site = posterior.x[(posterior.x[:, :3] - frame.middle).norm(dim=1).argmin(), :3]
        velocity = torch.linalg.cross(form.part("drift").view(-1, 3)[at], site) * ranges[at] / reach[at, 0]
        east, north = compass(site)
        report["drift"] = {"east_km": float(velocity @ east), "north_km": float(velocity @ north)}
    if form.known_noise:
        return report
    return report | {
        "nugget": float(covariance.nugget),
        "variogram": variogram(posterior, covariance, variance, posterior.patches.alongside(_SITES)),
    }
