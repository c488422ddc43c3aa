"""Finding the likeliest covariance of a given form, by Fisher scoring."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from sphere_dk.models.kriging.vecchia import Conditionals, Model, Sites
from sphere_dk.nn.covariance import Covariance
from sphere_dk.nn.kriging import LEAST_NUGGET

# The most evaluations, the longest step in the logarithms, and a gain in -2 log L that is not worth a step.
# That is divided by the squared number of components: few conditionals test the coarse ones.
_STEPS = 14
_LONGEST = 2.0
_GAIN = 2.0
# Added to the information, so that a parameter without effect stays where it is.
_DAMPING = 0.05
# Ranges lie within these multiples of the data's extent.
SHORTEST_RANGE = 1e-4
LONGEST_RANGE = 30.0
# Stationarity from one neighbour's worth of belief in one variance to so many that nothing else counts.
_STATIONARITY = (1.0, 1e5)
# Of a field on a link's scale.
_LINK_VARIANCE = (1e-4, 100.0)
# An orthogonal basis of the traceless symmetric matrices, whose exponentials stretch space and keep volume.
_SHEARS = (
    ((1, 0, 0), (0, -1, 0), (0, 0, 0)),
    ((3**-0.5, 0, 0), (0, 3**-0.5, 0), (0, 0, -2 * 3**-0.5)),
    ((0, 1, 0), (1, 0, 0), (0, 0, 0)),
    ((0, 0, 1), (0, 0, 0), (1, 0, 0)),
    ((0, 0, 0), (0, 0, 1), (0, 1, 0)),
)
# The precisions of normal priors. Ranges that differ by a factor of 3 are usual, and so is a drift of one range.
_PRECISION = {"shear": 4.0, "drift": 1.0, "swing": 0.5}


@dataclass(frozen=True)
class Candidate:
    """A form of covariance, and a point among its parameters.

    Attributes:
        smoothness: Of each component.
        parameters: The logarithms of the variance, stationarity, nugget, ranges and shares; then any other parts.
        sizes: The name and the length of each part.
        fixed: The names of those that are not fitted.
        score: -2 log L, once it is known.
        known_noise: Whether noise of weight 1 has variance 1, so that the nugget follows from the variance.
        shortest: A range below which none may fall.
    """

    smoothness: tuple[float, ...]
    parameters: Tensor
    sizes: dict[str, int]
    fixed: frozenset[str]
    score: float = math.inf
    known_noise: bool = False
    shortest: float = 0.0

    @classmethod
    def at(cls, smoothness: tuple[float, ...], scales: Tensor, nugget: float, fixed: set[str]) -> Self:
        """A stationary start, at which a component's variance is proportional to its range."""
        first = scales.new_tensor([1, _STATIONARITY[1], nugget])
        sizes = {"variance": 1, "stationarity": 1, "nugget": 1, "scale": len(scales), "share": len(scales)}
        return cls(
            smoothness, torch.cat([first, scales, scales / scales.max()]).log(), sizes, frozenset(fixed)
        )

    def part(self, name: str, of: Tensor | None = None) -> Tensor:
        """The named entries of the parameters, or of a tensor like them; none, if there is no such part."""
        values = self.parameters if of is None else of
        if name not in self.sizes:
            return values[..., :0]
        return values.narrow(
            -1, sum(list(self.sizes.values())[: list(self.sizes).index(name)]), self.sizes[name]
        )

    def model(self, parameters: Tensor | None = None) -> Model:
        """The law at these parameters ``(..., p)``; by default the candidate's own."""
        names = ("variance", "stationarity", "nugget", "scale", "share", "shear")
        variance, stationarity, nugget, scale, share, shear = (self.part(name, parameters) for name in names)
        stretch = None
        if shear.shape[-1]:
            shear = shear.unflatten(-1, (-1, len(_SHEARS)))
            stretch = _exponential(torch.tensordot(shear, shear.new_tensor(_SHEARS), 1))
        covariance = self._covariance(
            parameters,
            smoothness=self.smoothness,
            log_scale=scale,
            log_nugget=(-variance if self.known_noise else nugget)[..., 0],
            log_share=share,
            stretch=stretch,
        )
        return Model(covariance, variance[..., 0].exp(), stationarity[..., 0].exp())

    def limits(self, sites: Sites, size: float, longest: float) -> dict[str, tuple[float, float]]:
        """Of the parts that have any, before logarithms, with ranges up to ``longest`` times ``size``."""
        weight = float(sites.weights.median())
        return ({"variance": _LINK_VARIANCE} if self.known_noise else {}) | {
            "stationarity": _STATIONARITY,
            "nugget": (LEAST_NUGGET * weight, 1e4 * weight),
            "scale": (min(max(SHORTEST_RANGE * size, self.shortest), size), longest * size),
        }

    def local(self, stationarity: float) -> Self:
        """The same, with a variance that may follow the neighbours' roughness."""
        parameters = self.parameters.clone()
        self.part("stationarity", parameters).fill_(math.log(stationarity))
        return replace(self, parameters=parameters, fixed=self.fixed - {"stationarity"})

    def with_known_noise(self) -> Self:
        """The same, for working values."""
        return replace(self, known_noise=True, fixed=self.fixed | {"nugget"})

    def with_part(self, name: str, start: Tensor) -> Self:
        """The same, with more parameters to fit."""
        return replace(
            self, parameters=torch.cat([self.parameters, start]), sizes=self.sizes | {name: len(start)}
        )

    def with_directions(self) -> Self:
        """The same, with a stretch for each component to fit."""
        return self.with_part("shear", self.parameters.new_zeros(len(_SHEARS) * len(self.smoothness)))

    def _covariance(self, parameters: Tensor | None, **spatial: Any) -> Covariance:
        return Covariance(**spatial)


def maximised(
    start: Candidate,
    conditionals: Conditionals,
    longest: float = LONGEST_RANGE,
    steps: int = _STEPS,
    gain: float | None = None,
) -> Candidate:
    """The likeliest parameters near ``start``, with ranges up to ``longest`` extents.

    It stops after ``steps`` evaluations, or once a step promises less than ``gain``.
    """
    low, high = _bounds(start, conditionals, longest)
    prior = torch.zeros_like(low)
    for name, precision in _PRECISION.items():
        start.part(name, prior).fill_(precision)
    best = replace(start, parameters=start.parameters.clamp(low, high), score=math.inf)
    trial = best.parameters
    damping = _DAMPING
    for _ in range(steps):
        errors, log_variance, shift, widen = conditionals(start.model, trial)
        white = errors * (-log_variance / 2).exp()
        shift = shift * (-log_variance / 2).exp()[:, None]
        if "stationarity" in start.fixed and not start.known_noise:  # then the best variance is known
            ratio = white.square().mean().clamp(min=1e-30)
            trial = trial.clone()
            start.part("variance", trial).add_(ratio.log()).clamp_(min=math.log(1e-60))
            white = white / ratio.sqrt()
            shift = shift / ratio.sqrt()
            log_variance = log_variance + ratio.log()
        score = float((log_variance + white**2).sum() + prior @ trial**2)
        if score < best.score:
            best = replace(best, parameters=trial, score=score)
            gradient = (shift.T @ white + widen.T @ (1 - white**2) / 2 + prior * trial).nan_to_num()
            information = (shift.T @ shift + widen.T @ widen / 2 + prior.diag()).nan_to_num()
            # A parameter that presses against its bound stays there.
            free = torch.where(gradient > 0, trial > low, trial < high) & (low < high)
            gradient = gradient * free
            spectrum, axes = torch.linalg.eigh(information * free * free[:, None])
            damping = max(damping / 5, _DAMPING)
        elif best.score == math.inf:
            break
        else:
            damping = 8 * damping + 2
        while (step := -axes @ (gradient @ axes / (spectrum.clamp(min=0) + damping))).abs().max() > _LONGEST:
            damping *= 2
        if -gradient @ step < (gain or _GAIN / len(start.smoothness) ** 2):
            break
        trial = (best.parameters + step).clamp(low, high)
    return best


def extent(x: Tensor) -> float:
    """The root mean square distance of the sites from their centre: 1 for the globe."""
    return float(x[:, :3].var(0, correction=0).sum().sqrt())


def _bounds(start: Candidate, conditionals: Conditionals, longest: float) -> Tensor:
    size = extent(conditionals.sites.x[: len(conditionals.rows) + 1])
    bounds = start.parameters.new_tensor([-math.inf, math.inf])[:, None].repeat(1, len(start.parameters))
    for name, ends in start.limits(conditionals.sites, size, longest).items():
        start.part(name, bounds).copy_(bounds.new_tensor(ends).log()[:, None])
    for name in start.fixed:
        start.part(name, bounds).copy_(start.part(name))
    return bounds


def _exponential(matrices: Tensor) -> Tensor:
    """Of small symmetric matrices, by scaling and squaring: ten times as quick to differentiate as torch's."""
    small = matrices / 16
    result = torch.eye(3, dtype=small.dtype, device=small.device) + small + small @ small / 2
    return torch.linalg.matrix_power(result, 16)
