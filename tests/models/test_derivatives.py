"""Fitted models are differentiable in the points."""

from functools import cache

import pytest
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.points import tangent_frame
from sphere_dk.nn import surface_gradient, surface_laplacian

pytestmark = pytest.mark.filterwarnings("ignore")
POLES = torch.tensor([[0, 0, 1], [0, 0, -1]], dtype=torch.float64)
X = torch.cat([POLES, random_points(150)])
NEW = random_points(6, 5)
MAPS = X[:, 2] + 0.02 * torch.randn(20, len(X), generator=torch.Generator().manual_seed(0))
MESH = sdk.Mesh.octahedron(0)
MODELS = {
    "spline": lambda: sdk.SplineSmoother(MESH),
    "kriging": lambda: sdk.Kriging(15, 2.5, 1.0, 1e-3),
    "auto": lambda: sdk.AutoSmoother([sdk.Kriging(15, 2.5, 1.0, 1e-3), sdk.SplineSmoother(MESH)]),
    "deepkriging": lambda: sdk.DeepKriging(sdk.nn.Harmonics(1), 4, hidden=[8], weight_decay=0.01, epochs=150),
    "bayes": lambda: sdk.BayesSmoother(2, order=2),
    "bayes, paper's kernel": lambda: sdk.BayesSmoother(1, order="paper", remainder="keep"),
    "manifold spline": sdk.ManifoldSpline,
    "manifold spline, tabulated": lambda: sdk.ManifoldSpline(order=2.5),
    "corridor": lambda: sdk.MeanCorridor(MESH),
    "gls": lambda: sdk.FunctionalGLS(2, memory=0.0),
}


@cache
def fitted(name):
    return MODELS[name]().fit(X, MAPS if name in ("corridor", "gls") else MAPS[0])


def differences(field, x, step):
    """The gradient and the Laplacian, from steps along two great circles."""
    frame = tangent_frame(x)
    ahead = field(torch.nn.functional.normalize(x[:, None] + step * frame, dim=-1))
    behind = field(torch.nn.functional.normalize(x[:, None] - step * frame, dim=-1))
    gradient = ((ahead - behind)[..., None] * frame).sum(1) / (2 * step)
    return gradient, (ahead + behind - 2 * field(x)[:, None]).sum(1) / step**2


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_are_those_of_the_predictions(name):
    model = fitted(name)
    gradient, laplacian = differences(model, NEW, 5e-3 if "tabulated" in name else 1e-4)
    torch.testing.assert_close(surface_gradient(model, NEW), gradient, atol=1e-3, rtol=0)
    torch.testing.assert_close(surface_laplacian(model, NEW), laplacian, atol=0.02, rtol=0)
    assert (gradient - (POLES[0] - NEW[:, 2:] * NEW)).abs().mean() < 0.15


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_are_finite_at_sites_poles_and_antipodes(name):
    model = fitted(name)
    x = torch.cat([X[:6], -X[2:4]]).requires_grad_()
    assert surface_laplacian(model, x).isfinite().all()
    tracked = model.predict(x, return_std=True)
    assert torch.autograd.grad(sum(tracked).sum(), x)[0].isfinite().all()
    plain = model.predict(x.detach(), return_std=True)
    torch.testing.assert_close(tracked, plain)
    assert not any(part.requires_grad for part in plain)


def test_a_blend_that_depends_on_the_distance_from_the_data_is_smooth_at_a_site():
    model = MODELS["auto"]()
    model._report = fitted("auto")._report
    model._members = torch.nn.ModuleList([fitted("spline"), fitted("kriging")])
    model._gaps = {"table": X.new_tensor([[-4, -1], [1, 0], [0, 1]]), "sites": X}
    x = torch.cat([X[2:5], NEW])
    torch.testing.assert_close(surface_laplacian(model, x), differences(model, x, 1e-4)[1], atol=0.02, rtol=0)


@pytest.mark.parametrize("smoothness", [1.5, 2.5])
def test_the_laplacian_of_kriging_at_a_site_is_its_limit(smoothness):
    model = sdk.Kriging(15, smoothness, 1.0, 1e-3).fit(X, MAPS[0])
    wanted = differences(model, X[2:8], 1e-4)[1]
    torch.testing.assert_close(surface_laplacian(model, X[2:8]), wanted, atol=0.05, rtol=0.01)


def test_covariates_that_depend_on_the_points_are_followed():
    height = torch.sin(9 * X[:, :1])
    model = sdk.BayesSmoother(1, order=2).fit(X, MAPS[0] + height[:, 0], covariates=height)

    def field(x):
        return model(x, torch.sin(9 * x[..., :1]))

    torch.testing.assert_close(surface_gradient(field, NEW), differences(field, NEW, 1e-5)[0])


def test_derivatives_within_a_domain_and_nan_outside():
    import shapely

    inside = X[(X[:, 0] > 0.1) & (X[:, 2].abs() < 0.9)]
    model = sdk.SplineSmoother(MESH, domain=shapely.box(-88, -70, 88, 70)).fit(inside, inside[:, 2])
    gradient = surface_gradient(model, X.new_tensor([[1, 0, 0], [-1, 0, 0]]))
    torch.testing.assert_close(gradient[0], POLES[0], atol=0.02, rtol=0)
    assert gradient[1].isnan().all()
    edge = sdk.to_xyz(lon=88 + 1e-5, lat=0)
    torch.testing.assert_close(surface_gradient(model, edge), POLES[0], atol=0.05, rtol=0)


def test_a_detached_field_is_refused_but_a_constant_is_flat():
    with pytest.raises(ValueError, match="detached"):
        surface_gradient(lambda x: x.detach()[:, 0], NEW)
    assert not surface_gradient(lambda x: torch.ones(len(x)), NEW).any()
