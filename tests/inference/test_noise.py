import torch

import sphere_dk as sdk
from sphere_dk.models.spline.noise import local_noise


def test_a_piece_with_a_residual_and_no_freedom_takes_the_overall_noise():
    mesh = sdk.Mesh.octahedron(0).holding(torch.tensor([[1.0, 1, 1], [-1, -1, -1]]) / 3**0.5)
    squares, freedom = torch.tensor([[200.0], [1e-9]]).double(), torch.tensor([100.0, -1e-12]).double()
    noise = local_noise(mesh, squares, freedom, torch.tensor([2.0]).double())
    torch.testing.assert_close(noise, torch.full((6, 1), 2.0).double())
