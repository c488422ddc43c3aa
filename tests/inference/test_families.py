import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, logit

from sphere_dk.inference.families import family_named
from sphere_dk.inference.families.family import Belief

PARAMETERS = {
    "negative_binomial": {"dispersion": 0.7},
    "gamma": {"dispersion": 1.5},
    "tweedie": {"dispersion": 0.8, "power": 1.4, "unit": 3.0},
    "fraction": {"dispersion": 0.3, "margin": 0.1},
}
LINKED = ["binomial", "poisson", *PARAMETERS]


def tweedie_parts(mean):
    """The Poisson rate, and the shape and scale of each gamma part."""
    phi, p = 0.8 * 3**0.6, 1.4
    return mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)


def likelihood(name, y, f, exposure):
    mean = exposure * np.exp(f)
    if name == "tweedie":
        rate, shape, scale = tweedie_parts(mean)
        parts = np.arange(1, 400)[:, None]
        terms = stats.poisson.pmf(parts, rate) * stats.gamma.pdf(y or 1, parts * shape, 0, scale)
        return terms.sum(0) if y else np.exp(-rate)
    if name == "fraction":
        law, share = stats.norm(f, 0.3**0.5), 0.1 + 0.8 * y
        return {0: law.cdf(logit(0.1)), 1: law.sf(logit(0.9))}.get(
            y, law.pdf(logit(share)) * 0.8 / (share * (1 - share))
        )
    if name == "binomial":
        return stats.binom.pmf(y, exposure, expit(f))
    if name == "gamma":
        return stats.gamma.pdf(y, 1 / 1.5, 0, 1.5 * mean)
    return (
        stats.poisson.pmf(y, mean)
        if name == "poisson"
        else stats.nbinom.pmf(y, 1 / 0.7, 1 / (1 + 0.7 * mean))
    )


def draw(name, f, exposure, rng):
    mean = exposure * np.exp(f)
    if name == "tweedie":
        rate, shape, scale = tweedie_parts(mean)
        return rng.gamma(rng.poisson(rate) * shape, scale)
    if name == "fraction":
        return ((expit(rng.normal(f, 0.3**0.5)) - 0.1) / 0.8).clip(0, 1)
    if name == "binomial":
        return rng.binomial(exposure, expit(f)).astype(float)
    if name == "gamma":
        return rng.gamma(1 / 1.5, 1.5 * mean)
    return rng.poisson(mean if name == "poisson" else rng.gamma(1 / 0.7, 0.7 * mean)).astype(float)


def belief(mean, variance, exposure, count=1):
    return Belief(*(torch.full((count, 1), float(part)).double() for part in (mean, variance, 0, exposure)))


CASES = [(-3, 2.0, 1), (0.5, 0.01, 4), (1, 1.0, 300)]


@pytest.mark.parametrize("name", LINKED)
@pytest.mark.parametrize(("mean", "variance", "exposure"), CASES)
def test_the_probability_is_the_integral_of_scipys(name, mean, variance, exposure):
    rng, family = np.random.default_rng(0), family_named(name, PARAMETERS.get(name))
    f = mean + variance**0.5 * np.linspace(-7, 7, 1501)
    y = np.quantile(
        draw(name, rng.normal(mean, variance**0.5, 200), exposure, rng), [0, 0.6, 1], method="nearest"
    )
    wanted = [
        likelihood(name, each, f, exposure) @ stats.norm.pdf(f, mean, variance**0.5) * (f[1] - f[0])
        for each in y
    ]
    found = family.log_prob(belief(mean, variance, exposure, 3), torch.tensor(y)[:, None])
    np.testing.assert_allclose(found[:, 0], np.log(wanted), atol=2e-3)


@pytest.mark.parametrize("name", LINKED)
@pytest.mark.parametrize(("mean", "variance", "exposure"), CASES)
def test_means_bounds_and_chances_are_those_of_draws(name, mean, variance, exposure):
    exposure = 1 if name == "fraction" else exposure
    rng, family = np.random.default_rng(1), family_named(name, PARAMETERS.get(name))
    y = draw(name, rng.normal(mean, variance**0.5, 200_000), exposure, rng)
    one = belief(mean, variance, exposure)
    assert exposure * float(family.moments(one)[0]) == pytest.approx(
        y.mean(), abs=4 * y.std() / len(y) ** 0.5
    )
    for end, level in zip(family.interval(one, 0.9), (0.05, 0.95), strict=True):
        shares = (y < float(end)).mean(), (y <= float(end)).mean()
        assert shares[0] - 0.004 < level < shares[1] + 0.004
        np.testing.assert_allclose(torch.cat(family.below(one, end))[:, 0], shares, atol=0.004)


@pytest.mark.parametrize("name", LINKED)
def test_the_slopes_are_derivatives(name):
    rng, family = np.random.default_rng(2), family_named(name, PARAMETERS.get(name))
    f = torch.from_numpy(rng.normal(0, 2, 50)).requires_grad_()
    y, exposure = torch.from_numpy(draw(name, f.detach().numpy(), 3, rng)), torch.tensor(3.0).double()
    first = torch.autograd.grad(family.kernel(y, f, exposure).sum(), f, create_graph=True)[0]
    torch.testing.assert_close(
        family.slopes(y, f, exposure), (first, -torch.autograd.grad(first.sum(), f)[0])
    )


@pytest.mark.parametrize("deviation", [10, 100])
def test_an_angle_has_the_wrapped_normal_law(deviation):
    y = np.random.default_rng(3).normal(350, deviation, 100_000)
    vectors = torch.tensor(np.c_[np.cos(np.radians(y)), np.sin(np.radians(y))])
    parts = (
        vectors.mean(0, keepdim=True),
        torch.zeros(1, 2).double(),
        vectors.var(0, keepdim=True),
        torch.ones(1, 1),
    )
    family, known = family_named("angle"), Belief(*parts)
    lower, upper = map(float, family.interval(known, 0.9))
    assert np.mean((y - lower) % 360 < upper - lower) == pytest.approx(0.9, abs=0.005)
    degrees = np.arange(360.0)
    wanted = stats.norm.pdf(degrees[:, None] + 360 * np.arange(-3, 5), 350, deviation).sum(1)
    np.testing.assert_allclose(
        family.log_prob(known, torch.tensor(degrees)[:, None]).exp()[:, 0], wanted, atol=3e-4
    )


@pytest.mark.parametrize(
    ("name", "y", "exposure", "message"),
    [
        ("poisson", -1, None, "negative value: row 2 has -1. Use family=gaussian"),
        ("negative_binomial", 0.5, None, "no whole number: row 2 .*family=tweedie"),
        ("poisson", 2, 0, "without exposure: row 2"),
        ("tweedie", 2, -1, "negative exposure: row 2"),
        ("binomial", 5, 3, "more successes than trials: row 2 has 5 with exposure 3.*family=poisson"),
        ("binomial", 0.5, None, "row 2 .*family=fraction"),
        ("gamma", 0, None, "a zero: row 2 .*family=tweedie"),
        ("fraction", 40, None, "above 1: row 2 .*Divide percentages"),
        ("gaussian", 1, 2, "has no exposure"),
    ],
)
def test_a_bad_value_is_named_with_the_family_that_would_fit(name, y, exposure, message):
    y = torch.tensor([[1], [np.nan], [y]])
    with pytest.raises(ValueError, match=message):
        family_named(name).check(y, None if exposure is None else torch.tensor([[1.0], [1], [exposure]]))
