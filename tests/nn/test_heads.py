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


@pytest.mark.parametrize("name", list(HEADS)[:3])
def test_smoothing_equals_the_normal_equations(name):
    head = HEADS[name]().double()
    design, mean = head.basis(X), W @ Y / W.sum()
    matrix = design.T * W @ design + head.strength * head.basis.penalty.to_dense()
    wanted = mean + head.basis(NEW) @ torch.linalg.solve(matrix, design.T * W @ (Y - mean))
    torch.testing.assert_close(head(X, Y, NEW, W), wanted)
    torch.testing.assert_close(head(X, Y[:, 0], NEW, W), wanted[:, 0])


def test_kriging_from_all_points_equals_the_dense_system():
    def covariance(a):
        r = 3**0.5 * (a[:, None] - X).norm(dim=-1) / 0.5
        return (1 + r) * torch.exp(-r)

    system = torch.nn.functional.pad(covariance(X) + torch.diag(0.01 / W), (0, 1, 0, 1), value=1.0)
    system[-1, -1] = 0
    weights = torch.linalg.solve(system, torch.nn.functional.pad(covariance(NEW), (0, 1), value=1.0).T)
    torch.testing.assert_close(nn.KrigingHead(99)(X, Y, NEW, W), weights[:-1].T @ Y)


@pytest.mark.parametrize("name", HEADS)
def test_gradients_in_every_argument_and_parameter(name):
    head = HEADS[name]().double()
    names = [key for key, _ in head.named_parameters()]

    def run(x, y, new, weights, *parameters):
        return torch.func.functional_call(
            head, dict(zip(names, parameters, strict=True)), (x, y, new, weights)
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


def test_weight_zero_hides_a_missing_value():
    head, weights, values = HEADS["local spline"](), W.clone(), Y.clone()
    weights[:5], values[:5] = 0, torch.nan
    torch.testing.assert_close(head(X, values, NEW, weights), head(X[5:], Y[5:], NEW, W[5:]))
