"""What a network needs to correct kriging: each point's neighbours, and layers that weigh them anew."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sphere_dk._threads import each
from sphere_dk.models.kriging.fit import Fit

# Points described at a time.
_POINTS = 400
# Changing any of these numbers changes what stored models predict.
COUNT = 24
# The columns that describe each neighbour, and the point.
_EACH = 6
_OWN = 4
# The farthest neighbours fade out under noise, of this share of the field's variation over their distance.
_FADING_NOISE = 0.003
# A point is beside the data, or in a gap, when its nearest neighbour is at this share of its farthest's distance.
_GAP = (0.55, 0.8)


class Described(NamedTuple):
    """Points as the network sees them, in kriging's standard units.

    Attributes:
        features: ``(n, maps, columns)``.
        kriged: ``(n, maps)``: the residual from the linear terms, kriged from the neighbours.
        spread: ``(n, maps)``: of the neighbours about that; the unit of the network's output.
        beside: ``(n,)``: 1 beside the data, falling to 0 in a gap.
        lopsided: ``(n,)``: the offset of the neighbours' centre, over their radius; large on the rim of a gap.
    """

    features: Tensor
    kriged: Tensor
    spread: Tensor
    beside: Tensor
    lopsided: Tensor


def described(kriging: Fit, x: Tensor, own: bool = False, dtype: torch.dtype = torch.float64) -> Described:
    """At points ``(n, 3)``; if they are its ``own`` sites, each is left out. All is continuous in the points."""
    parts = each(lambda part: _described(kriging, part, own, dtype), x.split(_POINTS), x)
    return Described(*map(torch.cat, zip(*parts, strict=True)))


def _described(kriging: Fit, x: Tensor, own: bool, dtype: torch.dtype) -> Described:
    sites, residuals, intercept, matrix, cross, semivariance = kriging.beside(x, COUNT + 1, int(own))
    offsets = sites - x[:, None]
    squares = offsets.square().sum(2) + 1e-30
    radius = squares[:, -1:].sqrt()
    shares = (squares[:, :-1] / squares[:, -1:]).clamp(max=1)
    noise = _FADING_NOISE * semivariance[:, -1:].clamp(min=1e-12) * shares**4 / ((1 - shares) ** 2 + 1e-24)
    lower = torch.linalg.cholesky(matrix[:, :-1, :-1] + noise.diag_embed())
    weights = torch.cholesky_solve(cross[:, :-1, None], lower).mT
    values = residuals[:, :-1].mT
    kriged = (weights * values).sum(2, keepdim=True)
    taper = (1 - shares**2)[:, None]
    close = taper**4 / (taper**4).sum(2, keepdim=True).clamp(min=1e-30)
    spread = ((close * (values - kriged).square()).sum(2, keepdim=True) + 1e-16).sqrt()
    # East and north, which shrink to nothing at a pole.
    east = torch.linalg.cross(x.new_tensor([0, 0, 1]).expand_as(x), x)
    east = east / (east.square().sum(1, keepdim=True) + radius**2).sqrt()
    plane = torch.stack([east, torch.linalg.cross(x, east)], 1) @ offsets[:, :-1].mT * (2 / radius[..., None])
    theirs = [
        taper,
        (values - kriged) / spread,
        4 * weights,
        plane[:, :1],
        plane[:, 1:],
        shares.sqrt()[:, None],
    ]
    level = kriged + intercept[:, None]
    sizes = [spread.log() / 2 + 1, radius[..., None].log() / 2 + 2, weights.square().sum(2, keepdim=True)]
    columns = [*theirs, level.asinh(), *sizes]
    features = torch.cat([part.expand(-1, values.shape[1], -1).to(dtype) for part in columns], 2)
    centre = (taper @ offsets[:, :-1])[:, 0] / (taper.sum(2) * radius).clamp(min=1e-300)
    lopsided = (centre.square().sum(1) + 1e-30).sqrt()
    return Described(features, kriged[..., 0], spread[..., 0], fading(shares[:, 0].sqrt(), *_GAP), lopsided)


def fading(values: Tensor, start: float, end: float) -> Tensor:
    """A smooth fall from 1 to 0."""
    depth = ((values - start) / (end - start)).clamp(0, 1)
    return 1 - depth**2 * (3 - 2 * depth)


class Reweighting(nn.Module):
    """``(n, columns) -> (n,)``: a sum of the neighbours' departures from the kriged value, which starts at 0.

    The neighbours are pooled into a description of the place, given which each gets its weight. It is trained
    on mirror images too, or it would learn the few roughest places by heart.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.each = nn.Linear(_EACH + 1, width)
        self.inner = nn.Linear(width, width)
        self.place = nn.Sequential(
            nn.Linear(2 * width + _OWN, 2 * width), nn.SiLU(), nn.Linear(2 * width, 2 * width)
        )
        self.last = nn.Linear(width, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor) -> Tensor:
        theirs, own = features[:, :-_OWN].unflatten(1, (_EACH, COUNT)), features[:, -_OWN:]
        taper, departure, kriging, plane, distance = theirs.split([1, 1, 1, 2, 1], 1)
        if self.training:
            plane = plane * (2 * torch.randint(2, (len(plane), 2, 1), device="cpu") - 1).to(plane)
        seen = torch.cat([departure.asinh(), kriging, plane, distance, departure.asinh() * plane], 1).mT
        hidden = self.inner(nn.functional.relu(self.each(seen)))
        pooled = torch.cat([4 * taper**4 / COUNT, kriging / 4], 1) @ nn.functional.relu(hidden)
        gain, shift = self.place(torch.cat([pooled.flatten(1), own], 1))[:, None].chunk(2, 2)
        weights = self.last(nn.functional.relu(torch.addcmul(shift, hidden, 1 + gain)))
        return ((taper * departure) @ weights).flatten() / COUNT**0.5
