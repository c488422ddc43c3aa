import copy

import pytest
import torch

from sphere_dk.models.deepkriging.optimiser import Optimiser, orthogonalised


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
def test_orthogonal_steps_keep_the_singular_vectors_and_level_the_values(shape):
    matrices = random(3, *shape)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    middle = left.mT @ orthogonalised(1e-6 * matrices) @ right.mT
    values = middle.diagonal(dim1=1, dim2=2)
    torch.testing.assert_close(middle, values.diag_embed())
    assert values.min() > 0.6 and values.max() < 1.3


def test_a_penalty_is_adams_own_weight_decay():
    ours, theirs = (torch.nn.Parameter(random(4, 3)) for _ in range(2))
    first = Optimiser([{"params": [ours], "penalty": 0.3}], lr=0.1, weight_decay=0)
    second = torch.optim.Adam([theirs], lr=0.1, weight_decay=0.3)
    for weights, optimiser in 5 * [(ours, first), (theirs, second)]:
        optimiser.zero_grad()
        weights.sin().sum().backward()
        optimiser.step()
    torch.testing.assert_close(ours, theirs)


def test_a_restored_optimiser_takes_the_same_orthogonal_step():
    def stepped(weights, state=None):
        optimiser = Optimiser([{"params": [weights], "orthogonal": True}], lr=0.1)
        if state:
            optimiser.load_state_dict(state)
        weights.sin().sum().backward()
        optimiser.step()
        return optimiser

    weights = torch.nn.Parameter(random(5, 5))
    optimiser = stepped(weights)
    restored = copy.deepcopy(weights)
    stepped(restored, copy.deepcopy(optimiser.state_dict()))
    weights.sin().sum().backward()
    optimiser.step()
    torch.testing.assert_close(restored, weights)
