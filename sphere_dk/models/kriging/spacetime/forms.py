"""The components that series have: lasting levels, weather that passes and drifts, and cycles."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sphere_dk.models.kriging.forms import LONGEST_COMPONENT
from sphere_dk.models.kriging.search import Candidate, extent, maximised
from sphere_dk.models.kriging.spacetime.covariance import SpaceTimeCovariance
from sphere_dk.models.kriging.spacetime.frame import Frame
from sphere_dk.models.kriging.vecchia import Conditionals, Sites
from sphere_dk.nn.covariance import Covariance

# Where each component starts: its ν, its range between the spacing (0) and the extent (1) of the places, and its range
# along the first axis, between a step (0) and the span (1). They are a place's own level, local and broad weather,
# and a broad level.
_COMPONENTS = ((0.5, 0.2, 1.5), (0.5, 0.5, 0.2), (1.5, 0.8, 0.4), (1.5, 1.1, 1.3))
_CYCLE = (1.5, 0.8, 1.5)
# Ranges along an axis lie between this share of a step and this multiple of the span.
_REACH = (0.02, 1e4)
# The logarithm of a range over which nothing changes.
_NEVER = 40.0
_STATIONARITY = 8.0
# The most evaluations of the likelihood, and a gain in -2 log L too small to change the predictions.
_FIRST_STEPS = 4
_STEPS = 12
_SMALL_GAIN = 25.0
# The gain in -2 log L that shows the axes to matter: beyond doubt in a part of the conditionals, or in them all.
_CLEAR_GAIN = 80.0
_GAIN = 25.0


@dataclass(frozen=True)
class SpaceTimeCandidate(Candidate):
    """With the parts ``reach``, ``swing`` and perhaps ``drift``. The last components have the ``periods``."""

    periods: tuple[float, ...] = ()

    def _covariance(self, parameters: Tensor | None, **spatial: Any) -> Covariance:
        """Each part is in the component's own ranges: a drift of 1 crosses one in space for one in time."""
        count = len(self.smoothness)
        reach, drift, swing = (self.part(name, parameters) for name in ("reach", "drift", "swing"))
        scale = spatial["log_scale"]
        rate = (scale[..., None] - reach.unflatten(-1, (count, -1))).exp()
        axes = 3 + rate.shape[-1]
        stretch = rate.new_zeros(
            *scale.shape, axes + 3 + 2 * len(self.periods), axes + 2 * bool(self.periods)
        )
        identity = torch.eye(3, dtype=rate.dtype, device=rate.device)
        stretch[..., :3, :3] = shear = identity if spatial["stretch"] is None else spatial["stretch"]
        stretch[..., 3:axes, 3:axes] = rate.diag_embed()
        if drift.shape[-1]:
            spin = drift.unflatten(-1, (count, 1, 3)) * rate[..., :1, None]
            stretch[..., axes : axes + 3, :3] = (
                torch.linalg.cross(*torch.broadcast_tensors(identity, spin)) @ shear
            )
        for at, own in enumerate(range(count - len(self.periods), count)):
            radius = (scale[..., own] + swing[..., at]).exp()[..., None, None]
            stretch[..., own, axes + 3 + 2 * at : axes + 5 + 2 * at, axes:] = radius * identity[:2, :2]
        return SpaceTimeCovariance(self.periods, **spatial | {"stretch": stretch})

    def limits(self, sites: Sites, size: float, longest: float) -> dict[str, tuple[float, float]]:
        span = float(sites.x[:, 3:].max()) + 1
        return super().limits(sites, size, longest) | {"reach": (_REACH[0], _REACH[1] * span)}


def first_guess(sites: Sites, frame: Frame, given: dict[str, float]) -> Candidate:
    """Components that differ enough for each to find its own part. A given ``scale`` is that of them all."""
    x = sites.x
    smoothness, *places = zip(*_COMPONENTS, *[_CYCLE] * len(frame.periods), strict=True)
    across, along = x.new_tensor(places)
    scales = frame.spacing * max(extent(x) / frame.spacing, 4) ** across
    scales = torch.full_like(scales, given["scale"]) if "scale" in given else scales
    spans = (x[:, 3:].amax(0) + 1).clamp(min=4).log()
    reach = torch.column_stack([along, torch.ones_like(along)])[:, : len(spans)] * spans
    nugget = given.get("nugget", 0.05 * float(sites.weights.median()))
    fixed = {"stationarity", *given} - {"smoothness"}
    start = SpaceTimeCandidate.at(
        tuple(given.get("smoothness", each) for each in smoothness), scales, nugget, fixed
    )
    start.part("share").mul_(0.5)
    start = replace(start.with_part("reach", reach.flatten()), periods=tuple(frame.periods))
    return start.with_part("swing", x.new_zeros(len(frame.periods)))


def settled(start: Candidate, conditionals: Conditionals) -> Candidate:
    """A few stationary steps, which bring the variance and the shares near their best."""
    return maximised(start, conditionals, LONGEST_COMPONENT, _FIRST_STEPS)


def enriched(form: Candidate, frame: Frame, directions: bool) -> Candidate:
    """The same, with a drift and directions to fit."""
    if "time" in frame.names:
        form = form.with_part("drift", form.parameters.new_zeros(3 * len(form.smoothness)))
    return form.with_directions() if directions else form


def refined(start: Candidate, conditionals: Conditionals) -> Candidate:
    """The likeliest covariance, with a variance that follows the local roughness."""
    return maximised(start.local(_STATIONARITY), conditionals, LONGEST_COMPONENT, _STEPS, _SMALL_GAIN)


def axes_matter(form: Candidate, few: Conditionals, conditionals: Conditionals) -> bool:
    """Whether the best form for the ``conditionals`` is likelier than one that never changes along the axes."""
    assert isinstance(form, SpaceTimeCandidate)
    never = (math.inf,) * len(form.periods)
    still: Candidate = replace(
        form,
        periods=never,
        parameters=form.parameters.clone(),
        fixed=form.fixed | {"reach", "drift", "swing"},
    )
    still.part("reach").fill_(_NEVER)
    still.part("swing").zero_()
    still.part("drift").zero_()
    if "nugget" not in form.fixed:  # what passes at once is noise
        fleeting = (form.part("reach").view(len(form.smoothness), -1) < 0).any(1)
        still.part("nugget").exp_().add_(form.part("share").softmax(0)[fleeting].sum()).log_()
    still = maximised(still, few, LONGEST_COMPONENT, _FIRST_STEPS)
    if still.score > maximised(form, few, LONGEST_COMPONENT, 1).score + _CLEAR_GAIN:
        return True
    return (
        maximised(still, conditionals, LONGEST_COMPONENT, _STEPS, _SMALL_GAIN / 5).score > form.score + _GAIN
    )
