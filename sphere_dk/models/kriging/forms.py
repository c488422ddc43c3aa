"""Which forms of covariance a field needs: its smoothness, several scales, directions."""

import math
from dataclasses import replace

import torch

from sphere_dk.models.kriging.search import LONGEST_RANGE, SHORTEST_RANGE, Candidate, extent, maximised
from sphere_dk.models.kriging.vecchia import Conditionals, Sites
from sphere_dk.nn.covariance import SMOOTHNESS

# Fine to coarse. The rough component lets the variogram rise in a straight line, as real ones often do.
_COMPONENTS = (1.5, 0.5, 1.5)
# The finest starts at this many spacings of the sites.
_FINEST = 3.0
# Smooth components carry slopes over their range, so that is at most this many extents.
LONGEST_COMPONENT = 4.0
# A parameter must lower -2 log L by this much to be kept: Akaike's rule.
_PRICE = 2.0
# The stationarity that a search starts from.
_STATIONARITY = 8.0
# Evaluations for a form that starts near its best.
_FEW_STEPS = 6
# Where the two ranges of a field on a link's scale start, over a single one's.
_TWO_SCALES = (0.1, 1.0)


def first_guess(sites: Sites, given: dict[str, float]) -> Candidate:
    """A rough field with a little noise, except in what is ``given``: its smoothness, scale or nugget."""
    scale = sites.x.new_tensor([given.get("scale", extent(sites.x) / 2)])
    nugget = given.get("nugget", 0.02 * float(sites.weights.median()))
    fixed = {"stationarity", "share", *given} - {"smoothness"}
    return Candidate.at((given.get("smoothness", 0.5),), scale, nugget, fixed)


def single(conditionals: Conditionals, given: dict[str, float]) -> Candidate:
    """The likeliest stationary Matérn. Each ν is tried in turn, for as long as a smoother field is likelier."""
    best = maximised(first_guess(conditionals.sites, given), conditionals)
    for smoothness in () if "smoothness" in given else SMOOTHNESS[1:]:
        # A smoother field reaches the same variogram at a shorter range, and leaves more to noise.
        start = replace(best, smoothness=(smoothness,), parameters=best.parameters.clone())
        if "scale" not in given:
            start.part("scale").clamp_(max=math.log(extent(conditionals.sites.x))).sub_(math.log(2))
        if "nugget" not in given:
            start.part("nugget").clamp_(min=math.log(1e-4 * float(conditionals.sites.weights.median())))
        if not (found := maximised(start, conditionals)).score < best.score:
            break
        best = found
    return best


def richer(base: Candidate, conditionals: Conditionals, given: dict[str, float]) -> dict[str, Candidate]:
    """The forms that the ``conditionals``, which test every scale, call for beside a single Matérn ``base``.

    ``"scales"`` has three components if they pay, ``"directions"`` stretches it, and ``"linear"`` has a
    straight variogram, which is the safest guess across a gap whose rim is rough.
    """
    x = conditionals.sites.x
    size = extent(x)
    noise = float((base.part("variance") + base.part("nugget")).exp())
    best = _local(base, conditionals, LONGEST_RANGE, _FEW_STEPS)
    spacing = float((x[conditionals.rows[:, 0]] - x[conditionals.rows[:, 1]]).norm(dim=1).quantile(0.25))
    spacing = max(spacing, SHORTEST_RANGE * size)  # sites that differ only in their covariates coincide
    scales = torch.linspace(
        math.log(2 * _FINEST * spacing),
        math.log(LONGEST_COMPONENT * size),
        len(_COMPONENTS),
        device=x.device,
    )
    smoothness = tuple(given.get("smoothness", each) for each in _COMPONENTS)
    nugget = given.get("nugget", noise + 1e-6 * float(conditionals.sites.weights.median()))
    start = Candidate.at(smoothness, scales.double().exp(), nugget, set(base.fixed - {"share"}))
    several = _local(start, conditionals, LONGEST_COMPONENT)
    longest = LONGEST_RANGE
    if _pays(several, best, _PRICE):
        best = several
        longest = LONGEST_COMPONENT
    forms = {"scales": best}
    directed = maximised(best.with_directions(), conditionals, longest, _FEW_STEPS)
    if _pays(directed, best, _PRICE / 2):  # each patch will still judge them for itself
        forms["directions"] = directed
    if not given:
        fixed = {"stationarity", "share", "scale"}
        start = Candidate.at((0.5,), x.new_tensor([LONGEST_RANGE * size]), nugget / LONGEST_RANGE, fixed)
        forms["linear"] = maximised(start, conditionals, steps=_FEW_STEPS)
    return forms


def for_working_values(start: Candidate, conditionals: Conditionals, given: dict[str, float]) -> Candidate:
    """From a rough single Matérn with known noise: the likeliest ν, a second scale and directions, where they pay."""

    def best_near(form: Candidate) -> Candidate:
        return maximised(form, conditionals, LONGEST_COMPONENT, _FEW_STEPS, _PRICE / 4)

    best = rough = best_near(start)
    for smoothness in () if "smoothness" in given else SMOOTHNESS[1:3]:
        form = replace(best, smoothness=(smoothness,), parameters=best.parameters.clone())
        form.part("scale").sub_(0 if "scale" in given else math.log(2) / smoothness)
        # Where it is a near thing, the rougher field has the safer standard errors.
        if not (form := best_near(form)).score + _PRICE < best.score:
            break
        best = form
    if "scale" in given:
        return best
    scales = rough.part("scale").exp().clamp(max=extent(conditionals.sites.x)) * rough.parameters.new_tensor(
        _TWO_SCALES
    )
    pair = Candidate.at(
        tuple(given.get("smoothness", each) for each in _COMPONENTS[1:]), scales, 1, {"stationarity"}
    )
    pair.part("variance").copy_(best.part("variance"))
    pair.part("share").mul_(0.5)
    if _pays(pair := best_near(replace(pair.with_known_noise(), shortest=start.shortest)), best, _PRICE):
        best = pair
    return directed if _pays(directed := best_near(best.with_directions()), best, _PRICE / 2) else best


def _local(start: Candidate, conditionals: Conditionals, longest: float, *steps: int) -> Candidate:
    """A fit in which rough places have a variance of their own, or they would pass for noise everywhere."""
    start = maximised(start, conditionals, longest, steps=2)
    return maximised(start.local(_STATIONARITY), conditionals, longest, *steps)


def _pays(rich: Candidate, plain: Candidate, price: float) -> bool:
    return rich.score + price * (len(rich.parameters) - len(plain.parameters)) < plain.score
