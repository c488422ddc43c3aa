import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.transform import Rotation

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.models.bayes.manifolds import Manifold

X, NEW = random_points(300), random_points(200, seed=1)
NOISE = torch.from_numpy(np.random.default_rng(2).standard_normal(300))


@pytest.mark.parametrize("remainder", ["ignore", "noise", "keep"])
def test_the_posterior_equals_brute_force(remainder):
    x, y = X[:14], X[:14, 2] + 0.25 * X[:14, 0] + 0.3 * NOISE[:14]
    model = sdk.BayesSmoother(
        2, order=3, symmetry=0.3, truncation="fixed", remainder=remainder, scale=1.0
    ).fit(x, y)

    basis = sdk.nn.Harmonics(60)
    values, n = basis(torch.cat([x, NEW[:5]])).numpy(), basis.degrees.numpy()
    weights, zonal = np.r_[1e3 / 8, (n[1:] * (n[1:] + 1.0)) ** -3], np.arange(len(n)) == n * n + n
    low, high = (
        [values * (weights * part * used) @ values.T for used in (zonal, 1)] for part in (n <= 2, n > 2)
    )
    data, rows = ((y - y.mean()) / y.std(correction=0)).numpy(), []
    tau = np.exp(np.linspace(-9, 9, 300))  # flat in the logarithm
    for r, prior in enumerate((0.3, 0.7)):
        field = low[r] + (high[r] if remainder == "keep" else 0)
        signal = (field + (0.3 * high[0] + 0.7 * high[1] if remainder == "noise" else 0))[:14, :14]
        for v in np.exp(np.linspace(-6, 12, 300)):
            covariance = signal + v * np.eye(14)
            gain = np.linalg.solve(covariance, field[:14, 14:]).T
            mass = np.exp(-data @ np.linalg.solve(covariance, data) / (2 * tau)) / np.sqrt(
                tau**14 * np.linalg.det(covariance)
            )
            mass, left = (
                mass * prior * v * stats.f.pdf(v, 40, 3),
                (field[14:, 14:] - gain @ field[:14, 14:]).diagonal(),
            )
            rows.append(
                np.r_[
                    mass.sum(),
                    mass.sum() * (r == 0),
                    mass.sum() * gain @ data,
                    mass @ tau * left + mass.sum() * (gain @ data) ** 2,
                ]
            )
    total = np.sum(rows, 0)[1:] / np.sum(rows, 0)[0]
    mean, std = model.predict(NEW[:5], return_std=True)
    assert 0.05 < total[0] < 0.95 and model.symmetry_probability == pytest.approx(total[0], abs=1e-4)
    np.testing.assert_allclose((mean - y.mean()) / y.std(correction=0), total[1:6], atol=1e-4)
    np.testing.assert_allclose((std / y.std(correction=0)) ** 2, total[6:] - total[1:6] ** 2, rtol=1e-3)


def test_the_spline_is_the_penalised_least_squares_fit():
    y, basis = X[:60, 0] + 0.3 * NOISE[:60], sdk.nn.Harmonics(25)
    design, penalty = basis(X[:60]), torch.diag(basis.roughness**1.75 * (basis.degrees > 1))
    inverse = torch.linalg.inv(design.T @ design + 60 * 1e-4 * penalty)
    model = sdk.ManifoldSpline(order=3.5, degree=1, strength=1e-4).fit(X[:60], y)
    mean, std = model.predict(NEW, return_std=True)
    torch.testing.assert_close(mean, basis(NEW) @ inverse @ design.T @ y, atol=1e-4, rtol=0)
    ratio = std**2 / (basis(NEW) @ inverse * basis(NEW)).sum(1)
    assert ratio.std() < 1e-3 * ratio.mean()


def test_keeping_the_remainder_tends_to_the_spline_as_the_prior_diffuses():
    x, y, gaps = X[:80], torch.sin(3 * X[:80, 0]) + 0.2 * NOISE[:80], []
    strengths = np.geomspace(3e-6, 3e-4, 40)
    splines = [sdk.ManifoldSpline(2, 1, strength).fit(x, y).predict(NEW) for strength in strengths]
    for diffuse in (1, 100, 1e4):
        model = sdk.BayesSmoother(
            1, order=2, symmetry=0, truncation="fixed", remainder="keep", diffuse=diffuse
        ).fit(x, y)
        gaps.append(float((model.predict(NEW) - torch.stack(splines)).abs().amax(1).min()))
    assert gaps[2] < 0.01 and gaps[2] < gaps[0]


def test_symmetry_is_found_about_the_right_axis_and_lowers_the_error(tmp_path):
    axis = torch.tensor([0.6, 0, 0.8]).double()
    y, truth = torch.sin(3 * X @ axis) + 0.2 * NOISE, torch.sin(3 * NEW @ axis)
    sdk.BayesSmoother(axis=axis).fit(X, y).save(tmp_path / "model.ckpt")
    right, wrong = sdk.load(tmp_path / "model.ckpt"), sdk.BayesSmoother().fit(X, y)
    assert right.symmetry_probability > 0.9 and wrong.symmetry_probability < 0.1
    assert (right.predict(NEW) - truth).std() < 0.7 * (
        sdk.ManifoldSpline().fit(X, y).predict(NEW) - truth
    ).std()


@pytest.mark.parametrize("truncation", ["bayes", "schwarz"])
def test_both_criteria_find_the_degree_of_a_polynomial(truncation):
    model = sdk.BayesSmoother(order=2, truncation=truncation).fit(X, 10 * X.prod(1) + X[:, 0] + 0.1 * NOISE)
    assert model.summary()["degree"] == 3


@pytest.mark.parametrize("make", [sdk.BayesSmoother, lambda **given: sdk.ManifoldSpline(3, **given)])
def test_functions_on_rotations_and_on_sphere_by_season_are_recovered(make):
    turns = torch.from_numpy(Rotation.random(500, random_state=0).as_matrix())
    angle = torch.arange(500.0).double()[:, None]
    seasons = torch.cat([random_points(500), angle.sin(), angle.cos()], 1)
    cases = (
        ("rotations", turns, turns[:, 0, 1] + turns[:, 2, 2] ** 2),
        (["sphere", "circle"], seasons, seasons[:, 2] * seasons[:, 3] + seasons[:, 0]),
    )
    for manifold, x, truth in cases:
        model = make(manifold=manifold).fit(x[:300], truth[:300] + 0.05 * NOISE)
        assert (model.predict(x[300:]) - truth[300:]).std() < 0.05


def test_limits():
    with pytest.raises(ValueError, match="at most 4,000"):
        sdk.BayesSmoother(remainder="keep").fit(random_points(4001), torch.ones(4001))
    with pytest.raises(ValueError, match=r"above 1\.5"):
        sdk.ManifoldSpline(order=1.5, manifold="rotations")
    with pytest.raises(ValueError, match="not rotations"):
        Manifold.named("rotations").points(-torch.eye(3))
