import numpy as np
import pytest
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch
from sphere_dk.models.spline.bootstrap import multipliers
from sphere_dk.models.spline.criteria import cross_validation
from sphere_dk.models.spline.sums import Accumulator
from sphere_dk.splines.space import SplineSpace

MESH, X, NEW = sdk.Mesh.octahedron(1), random_points(1200), random_points(800, seed=9)
NOISE = torch.from_numpy(np.random.default_rng(5).standard_normal((1200, 4)))


def field(x):
    return torch.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2]


Y = field(X) + 0.2 * NOISE[:, 0]


def error(model):
    return float((model.predict(NEW) - field(NEW)).square().mean().sqrt())


def test_cross_validation_from_sums_equals_refitting():
    space = SplineSpace(MESH, 3, 1, "sum")
    sums, _, scale = Accumulator(space.pieces, folds=4).add(Batch.checked(X, Y)).standardised()
    score = cross_validation(space, sums.split(4), space.pieces.roughness("paper"))(0.01)
    fold, squares = shuffle_keys(X) % 4, 0
    for k in range(4):
        model = sdk.SplineSmoother(MESH, degree=3, space="sum", strength=0.01).fit(X[fold != k], Y[fold != k])
        squares += (model.predict(X[fold == k]) - Y[fold == k]).square().sum()
    assert score * float(scale[1]) ** 2 == pytest.approx(float(squares) / len(X), rel=1e-6)


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_criteria_find_the_minimum_of_their_dense_formulas(criterion):
    x, y = X[:300], Y[:300]
    basis = sdk.nn.SplineBasis(MESH, degree=4, space="full")  # even, so it holds the intercept
    design, penalty = basis(x), basis.double().penalty.to_dense()

    def score(strength):
        matrix = design.T @ design + strength * penalty
        hat = design @ torch.linalg.solve(matrix, design.T)
        if criterion == "gcv":
            return (y - hat @ y).square().sum() / (300 - hat.trace()) ** 2
        return 299 * (y @ (y - hat @ y)).log() + matrix.logdet() - (basis.num_basis - 1) * np.log(strength)

    wanted = min(np.geomspace(1e-4, 1, 80), key=score)
    model = sdk.SplineSmoother(MESH, degree=4, strength=criterion, energy="hessian").fit(x, y)
    assert abs(np.log(model.summary()["strength"] / wanted)) < 0.4


def test_cross_validation_finds_the_degree_a_field_needs():
    model = sdk.SplineSmoother(sdk.Mesh.octahedron(0), degree=[1, 2, 5], strength="cv").fit(X, Y)
    assert model.summary()["degree"] == 5 and error(model) < 0.08


@pytest.mark.parametrize(
    "settings", [{"degree": 3}, {"degree": 2, "smoothness": 0}, {"mesh": 200}, {"strength": "cv"}]
)
def test_other_settings_fit_and_ignore_the_origin_of_the_scale(settings):
    celsius, kelvin = (sdk.SplineSmoother(**settings).fit(X, Y + shift) for shift in (0, 273.15))
    assert error(celsius) < 0.1
    torch.testing.assert_close(celsius.predict(NEW) + 273.15, kelvin.predict(NEW), atol=1e-7, rtol=0)


def test_a_weight_of_two_is_a_repeated_row():
    weights = 1.0 + (torch.arange(1200) < 500)
    weighted = sdk.SplineSmoother(MESH, strength=0.01).fit(X, Y, weights=weights)
    repeated = sdk.SplineSmoother(MESH, strength=0.01).fit(torch.cat([X, X[:500]]), torch.cat([Y, Y[:500]]))
    torch.testing.assert_close(weighted.predict(NEW), repeated.predict(NEW))


def test_covariates_get_their_effects_and_standard_errors():
    z = NOISE[:, 1:3] * torch.tensor([1.0, 100.0]) + 50
    model = sdk.SplineSmoother().fit(X, Y + z @ torch.tensor([2.0, -0.03]).double(), covariates=z)
    effects, errors = (np.array(model.summary()[key]) for key in ("effects", "effects_std"))
    np.testing.assert_allclose(errors, 0.2 / np.sqrt(1200) / np.array([1, 100]), rtol=0.15)
    assert (np.abs(effects - [2, -0.03]) < 3 * errors).all()
    assert (model.predict(NEW, covariates=torch.full((800, 2), 50)) - 98.5 - field(NEW)).abs().mean() < 0.05
    with pytest.raises(ValueError, match="2 covariates"):
        model.predict(NEW)
    with pytest.raises(ValueError, match="collinear: column 0, column 2"):
        model.fit(X, Y, covariates=torch.cat([z, 3 * z[:, :1]], 1))
    with pytest.raises(ValueError, match="constant or collinear: column 0"):
        model.fit(X, Y, covariates=torch.full((1200,), 0.1))


def test_many_maps_equal_one_at_a_time():
    maps = Y[:, None] * torch.tensor([1, 1e3, 0]) + NOISE[:, 1:]
    together = sdk.SplineSmoother(MESH, strength=0.01).fit(X, maps).predict(NEW, return_std=True)
    for column in range(3):
        alone = sdk.SplineSmoother(MESH, strength=0.01).fit(X, maps[:, column]).predict(NEW, return_std=True)
        torch.testing.assert_close(tuple(part[:, column] for part in together), alone)


@pytest.mark.parametrize("mesh", [None, MESH])
def test_huber_withstands_gross_outliers(mesh):
    spoilt = Y + 30.0 * (torch.arange(1200) % 40 == 0)
    clean = error(sdk.SplineSmoother(mesh).fit(X, Y))
    assert error(sdk.SplineSmoother(mesh, loss="huber").fit(X, spoilt)) < 1.15 * clean
    assert error(sdk.SplineSmoother(mesh).fit(X, spoilt)) > 5 * clean


def test_the_bootstrap_gives_the_sandwich_variance(tmp_path):
    draws = multipliers(Batch.checked(X, Y), 400, seed=0)
    np.testing.assert_allclose([(draws**k).mean() for k in (1, 2, 3)], [0, 1, 1], atol=0.02)
    sdk.SplineSmoother(MESH, strength=0.01, bootstrap=400, undersmooth=1).fit(X, Y).save(
        tmp_path / "model.ckpt"
    )
    model, basis = sdk.load(tmp_path / "model.ckpt"), sdk.nn.SplineBasis(MESH)
    design = basis(X)
    smoother = basis(NEW) @ torch.linalg.solve(
        design.T @ design + 0.01 * basis.double().penalty.to_dense(), design.T
    )
    ratio = model.replicates(NEW).std(-1) / (smoother * (Y - model.predict(X))).norm(dim=1)
    assert abs(ratio.mean() - 1) < 0.02 and ratio.std() < 0.06
    widths = [torch.sub(*model.interval(NEW, 0.9, kind)).mean() for kind in ("bootstrap", "percentile")]
    assert float(widths[0] / widths[1]) == pytest.approx(1, abs=0.03)


def test_the_bootstrap_covers_with_few_values():
    def coverage(undersmooth):
        model, covered = sdk.SplineSmoother(MESH, strength="gcv", bootstrap=100, undersmooth=undersmooth), []
        for seed in range(6):
            x = random_points(200, seed)
            model.fit(x, waves(x) + 0.3 * torch.from_numpy(np.random.default_rng([seed, 1]).normal(size=200)))
            bounds = (model.interval(NEW, kind=kind) for kind in ("bootstrap", "percentile"))
            covered.append([((low < waves(NEW)) & (waves(NEW) < up)).double().mean() for low, up in bounds])
        return np.mean(covered, 0)

    def waves(x):
        return torch.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2]

    chosen = coverage("auto")
    assert (chosen > 0.91).all() and (chosen < 0.98).all()
    assert (coverage(100) < 0.85).all()  # the residuals of a fit that nearly interpolates


def test_the_bootstrap_undersmooths_less_where_the_mesh_is_the_limit():
    fits = (sdk.SplineSmoother(MESH, strength=value, bootstrap=2).fit(X, Y) for value in (1e-7, 0.1))
    weak, strong = (fit.summary()["undersmooth"] for fit in fits)
    assert weak == 2 and strong >= 16
    with pytest.raises(ValueError, match="'auto', or 1 or more"):
        sdk.SplineSmoother(undersmooth="cv")


def test_the_bootstrap_ignores_the_scale_of_the_weights():
    model = sdk.SplineSmoother(MESH, strength="gcv", bootstrap=10)
    weights = 1 + X[:, 0] ** 2
    first, second = (model.fit(X, Y, weights=scale * weights).replicates(NEW) for scale in (1, 100))
    torch.testing.assert_close(first, second, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_small_triangles_and_a_weak_penalty_go_to_a_front():
    def front(x):
        return torch.tanh(25 * x[:, 2])

    x = random_points(6000)
    y = front(x) + 0.1 * torch.from_numpy(np.random.default_rng(1).standard_normal(6000))
    adaptive = sdk.SplineSmoother(mesh=1000).fit(x, y)
    even = sdk.SplineSmoother(sdk.Mesh.icosahedron(3), strength="gcv").fit(x, y)
    errors = [(model.predict(NEW) - front(NEW)).square().mean() for model in (adaptive, even)]
    assert errors[0] < 0.7 * errors[1]
    mesh = adaptive.fitted_mesh
    near = mesh.corners[:, :, 2].mean(1).abs() < 0.1
    assert mesh.areas[near].mean() < 0.8 * mesh.areas[~near].mean()


@pytest.mark.parametrize(
    "settings",
    [
        {"degree": 0},
        {"degree": "best"},
        {"smoothness": 6},
        {"space": "local", "degree": 3},
        {"strength": -1},
        {"loss": "l1"},
        {"mesh": 2.5},
        {"folds": 1},
    ],
)
def test_bad_settings_are_refused_at_once(settings):
    with pytest.raises(ValueError, match=r"must be|only"):
        sdk.SplineSmoother(**settings)
