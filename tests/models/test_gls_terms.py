"""The cycle, trend and lags of FunctionalGLS, and its bands."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import sphere_dk as sdk
from sphere_dk.geometry.sites import fibonacci
from sphere_dk.models.gls.bands import least_tails, simultaneous_tail
from sphere_dk.nn.gls import autocovariance

X = fibonacci(60)
TIME = np.arange(50)
Z = np.random.default_rng(0).normal(size=(50, 2)) * [1, 30] + [0, 1000]
MAPS = np.random.default_rng(1).normal(size=(48, 60))
# The usual columns: each covariate at lags 0 to 2, time, and a level for each of four seasons.
DESIGN = np.column_stack(
    [*(np.roll(z, lag) for z in Z.T for lag in range(3)), TIME, *(season == TIME % 4 for season in range(4))]
)


def fitted(memory):
    return sdk.FunctionalGLS(2, memory, period=4, trend=True, lags=2).fit(X, MAPS, Z[:48])


def test_every_term_equals_a_dense_gls():
    covariance = toeplitz(autocovariance(torch.tensor([0.6]).double(), 48)[0])
    solved = np.linalg.solve(covariance[:46, :46], np.c_[DESIGN[2:48], MAPS[2:]])
    beta = np.linalg.solve(DESIGN[2:48].T @ solved[:, :11], DESIGN[2:48].T @ solved[:, 11:])
    model = fitted(0.6)
    np.testing.assert_allclose(model.response(X), beta[:6].reshape(2, 3, -1), atol=1e-5)
    np.testing.assert_allclose(model.coefficients(X), beta[:6].reshape(2, 3, -1).sum(1), atol=1e-5)
    np.testing.assert_allclose(model.trend(X), beta[6], atol=1e-6)
    held = np.r_[np.repeat(Z[5], 3), DESIGN[7, 6:]]
    np.testing.assert_allclose(model.predict(X, Z[5:6], time=7)[0], held @ beta, atol=1e-5)
    ahead = DESIGN[48:] @ beta + covariance[46:, :46] @ (solved[:, 11:] - solved[:, :11] @ beta)
    np.testing.assert_allclose(model.forecast(X, Z[48:]), ahead, atol=1e-5)


def test_without_memory_the_errors_are_those_of_least_squares():
    design, model = DESIGN[2:48], fitted(0)
    contrasts = np.r_[np.eye(11)[:7], [np.arange(11) < 3]]
    variance = np.linalg.lstsq(design, MAPS[2:], rcond=None)[1] / (46 - 11)
    wanted = np.outer(np.linalg.norm(contrasts @ np.linalg.pinv(design), axis=1), np.sqrt(variance))
    errors = [
        ask(X, return_std=True)[1].view(-1, 60) for ask in (model.response, model.trend, model.coefficients)
    ]
    np.testing.assert_allclose(torch.cat(errors)[:8], wanted, rtol=1e-3)
    lower, upper = model.trend_interval(X)
    np.testing.assert_allclose((upper - lower) / 2, stats.t.isf(0.025, 35) * wanted[6], rtol=1e-3)


def test_a_band_counts_the_separate_chances_of_a_map():
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=(40, 100)))
    tails = torch.stack([least_tails(part, 99, 0) for part in (noise, noise[:4].repeat(10, 1))])
    sidak = (1 - 0.9 ** (1 / np.array([40, 4]))) / 2
    np.testing.assert_allclose(simultaneous_tail(tails, 0.9), sidak, rtol=0.2)
    # With one variance for all, on 10 degrees of freedom, it is the Studentised maximum modulus.
    rng = np.random.default_rng(1)
    largest = abs(rng.normal(size=(20_000, 40))).max(1) / np.sqrt(rng.chisquare(10, 20_000) / 10)
    tail = float(simultaneous_tail(least_tails(noise, 10, 0.1)[None], 0.9))
    assert stats.t.isf(tail, 10) == pytest.approx(np.quantile(largest, 0.9), rel=0.04)


def test_errors_follow_a_memory_that_differs_by_region():
    x, rng = fibonacci(300), np.random.default_rng(0)
    north = (x[:, 2] > 0).numpy()
    maps = rng.normal(size=(200, 300))
    maps[:, north] = lfilter([0.6], [1, -0.8], maps[:, north], axis=0)  # the same variance
    model = sdk.FunctionalGLS(6, trend=True).fit(x, maps)
    mean, std = (part.numpy() for part in model.trend(x, return_std=True))
    for region in (north, ~north):
        assert 0.7 < np.std((mean / std)[region]) < 1.4
    assert np.median(std[north]) > 2 * np.median(std[~north])
    pointwise, band = (model.trend_interval(x, kind=kind) for kind in ("pointwise", "simultaneous"))
    assert (pointwise[0] * pointwise[1] > 0).sum() > 3 and (band[0] * band[1] < 0).all()


def test_without_covariates_it_forecasts_the_trend_and_cycle():
    signal = 0.1 * TIME + np.cos(2 * np.pi * TIME / 7.5)
    model = sdk.FunctionalGLS(2, period=7.5, trend=True).fit(X, signal[:48, None] + 0.01 * MAPS)
    np.testing.assert_allclose(model.forecast(X, steps=2).T, np.tile(signal[48:], (60, 1)), atol=0.03)
    assert model.coefficients(X).shape == model.interval(X, kind="simultaneous")[0].shape == (0, 60)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sdk.FunctionalGLS(lags=-1), "lags"),
        (lambda: sdk.FunctionalGLS(period=1), "period"),
        (lambda: sdk.FunctionalGLS(lags=1).fit(X, MAPS), "needs covariates"),
        (lambda: sdk.FunctionalGLS(lags=47).fit(X, MAPS, Z[:48]), "maps with values"),
        (lambda: sdk.FunctionalGLS(lags=60).fit(X, MAPS, Z[:48]), "maps with values"),
        (lambda: sdk.FunctionalGLS(trend=True).fit(X, MAPS, TIME[:48]), "the trend"),
        (lambda: sdk.FunctionalGLS(period=4).fit(X, MAPS, TIME[:48] % 4), "repeats with it"),
        (lambda: sdk.FunctionalGLS(0, 0).fit(X, MAPS).trend(X), "trend=True"),
        (lambda: fitted(0).interval(X, kind="observation"), "simultaneous"),
        (lambda: fitted(0).forecast(X, steps=2.5), "steps must be a whole number"),
    ],
)
def test_terms_that_cannot_be_fitted_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
