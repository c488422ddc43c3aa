import pytest
import torch

import sphere_dk as sdk
from sphere_dk import nn
from sphere_dk.data.simulate import random_points

X, NEW = random_points(40), random_points(7, seed=1)
Y, W = torch.sin(3 * X[:, :2]), 1.1 + X[:, 2]
HEADS = {
    "harmonics": lambda: nn.SmoothingHead(nn.Harmonics(3), 0.05),
    "local spline": lambda: nn.SmoothingHead(nn.SplineBasis(sdk.Mesh.octahedron(1)), 0.05),
    "general spline": lambda: nn.SmoothingHead(nn.SplineBasis(sdk.Mesh.octahedron(1), degree=3), 0.05),
    "kriging": lambda: nn.KrigingHead(8),
}


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("errors", [False, True])
def test_gradients_in_every_argument_and_parameter(name, errors):
    head = HEADS[name]().double()
    names = [key for key, _ in head.named_parameters()]

    def run(x, y, new, weights, *parameters):
        return torch.func.functional_call(
            head, dict(zip(names, parameters, strict=True)), (x, y, new, weights), {"return_std": errors}
        )

    inputs = [part.detach().clone().requires_grad_() for part in (X, Y, NEW, W, *head.parameters())]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("batched", [(0,), (1,), (2,), (3,), (1, 2), (0, 1, 2, 3)])
def test_any_argument_may_be_batched(name, batched):
    head, first = HEADS[name](), (X, Y, NEW, W)
    second = [part.flip(0) if at in batched else part for at, part in enumerate(first)]
    both = [torch.stack([part, second[at]]) if at in batched else part for at, part in enumerate(first)]
    torch.testing.assert_close(head(*both), torch.stack([head(*first), head(*second)]))
    std, *wanted = (head(*given, return_std=True)[1] for given in (both, first, second))
    torch.testing.assert_close(std, torch.stack(wanted))


def test_weight_zero_hides_a_missing_value():
    head, weights, values = HEADS["local spline"](), W.clone(), Y.clone()
    weights[:5], values[:5] = 0, torch.nan
    torch.testing.assert_close(head(X, values, NEW, weights), head(X[5:], Y[5:], NEW, W[5:]))


@pytest.mark.parametrize("name", list(HEADS)[:3])
def test_smoothing_and_its_errors_equal_the_dense_posterior(name):
    head = HEADS[name]().double()
    design, new, penalty = head.basis(X), head.basis(NEW), head.strength * head.basis.penalty.to_dense()
    inverse, centred = torch.linalg.inv(design.T * W @ design + penalty), Y - W @ Y / W.sum()
    solution = inverse @ (design.T * W @ centred)
    scale = (W @ (centred - design @ solution) ** 2 + (solution.T @ penalty @ solution).diag()) / (len(X) - 1)
    spread = (new @ inverse @ new.T).diag()[:, None]
    mean, std = head(X, Y, NEW, W, return_std=True)
    torch.testing.assert_close(mean, W @ Y / W.sum() + new @ solution)
    torch.testing.assert_close(head(X, Y, NEW, W), mean)
    torch.testing.assert_close(head(X, Y[:, 0], NEW, W), mean[:, 0])
    torch.testing.assert_close(std**2, scale * spread)
    std = head(X, Y[:, 1], NEW, W, return_std=True, kind="observation")[1]
    torch.testing.assert_close(std**2, scale[1] * (spread[:, 0] + 1))


def test_kriging_from_all_points_and_its_errors_equal_the_dense_system():
    def covariance(a):
        r = 3**0.5 * (a[:, None] - X).norm(dim=-1) / 0.5
        return (1 + r) * torch.exp(-r)

    system = torch.nn.functional.pad(covariance(X) + torch.diag(0.01 / W), (0, 1, 0, 1), value=1.0)
    system[-1, -1] = 0
    inverse, cross = torch.linalg.inv(system), torch.nn.functional.pad(covariance(NEW), (0, 1), value=1.0)
    scale = (Y.T @ inverse[:-1, :-1] @ Y).diag() / (len(X) - 1)
    spread = 1 - (cross @ inverse @ cross.T).diag()[:, None]
    torch.testing.assert_close(nn.KrigingHead(99)(X, Y, NEW, W), cross @ inverse[:, :-1] @ Y)
    for kind, noise in (("field", 0), ("observation", 0.01)):
        std = nn.KrigingHead(99)(X, Y, NEW, W, return_std=True, kind=kind)[1]
        torch.testing.assert_close(std**2, scale * (spread + noise), rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("padded", ["weights", "values", "points"])
def test_a_padded_batch_equals_its_sets_and_has_finite_gradients(name, padded):
    head, sizes = HEADS[name](), [40, 23, 5, 1, 0]
    spare = torch.arange(40) >= torch.tensor(sizes)[:, None]
    x = X.masked_fill(spare[..., None], torch.nan) if padded == "points" else X.clone()
    y = Y.masked_fill(spare[..., None], torch.nan) if padded == "values" else Y.clone()
    weights = W * ~spare if padded == "weights" else W.clone()
    new = torch.cat([NEW, torch.nan * NEW[:1]])
    inputs = [part.requires_grad_() for part in (x, y, new, weights)]
    both = torch.stack(head(*inputs, return_std=True), 1)
    assert both[:, :, -1].isnan().all()
    for item, size in zip(both[:, :, :-1], sizes, strict=True):
        alone = torch.stack(head(X[:size], Y[:size], NEW, W[:size], return_std=True))
        torch.testing.assert_close(item, alone, atol=1e-6, rtol=1e-6 if size else 1e-3)
    gradients = torch.autograd.grad(both[:, :, :-1].sum(), [*inputs, *head.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("name", HEADS)
def test_more_sets_take_no_more_factorisations(name, monkeypatch):
    head, factorise, calls = HEADS[name](), torch.linalg.cholesky_ex, []
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: calls.append(0) or factorise(matrix))
    head(X, Y, NEW, W, return_std=True)
    alone = len(calls)
    head(X, Y, NEW, W * torch.rand(6, 40), return_std=True)
    assert len(calls) == 2 * alone


def test_new_points_outside_a_mesh_leave_the_gradients_finite():
    whole = sdk.Mesh.octahedron(0)
    head = nn.SmoothingHead(nn.SplineBasis(sdk.Mesh(whole.vertices[whole.triangles[0]], [[0, 1, 2]])))
    mean, std = head(X, Y, X, return_std=True)
    inside = ~mean.isnan()
    assert 0 < inside.sum() < inside.numel() and inside.equal(~std.isnan())
    (mean + std)[inside].sum().backward()
    assert head.log_strength.grad.isfinite()


@pytest.mark.parametrize(
    ("options", "remedy"), [({"kind": "new"}, "'field' or"), ({"kind": "observation"}, "add")]
)
def test_a_kind_that_cannot_be_honoured_is_refused(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        nn.KrigingHead()(X, Y, NEW, **options)
