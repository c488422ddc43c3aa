import pytest
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.linalg import dissection
from sphere_dk.linalg.cholesky import NotPositiveDefinite, SparseCholesky
from sphere_dk.splines.space import SplineSpace

MESHES = {
    "one front": lambda: sdk.Mesh.octahedron(0),
    "closed": lambda: sdk.Mesh.octahedron(2),
    "in pieces": lambda: sdk.Mesh.icosahedron(3).holding(random_points(70)),
}


@pytest.mark.parametrize("batch_entries", [3000, 400_000])
@pytest.mark.parametrize("name", MESHES)
def test_the_sparse_factor_equals_a_dense_one(name, batch_entries, monkeypatch, device):
    monkeypatch.setattr(dissection, "_BATCH_ENTRIES", batch_entries)
    torch.manual_seed(0)
    space = SplineSpace(MESHES[name]()).to(device)
    roots = torch.randn(2, len(space.mesh), 21, 30, dtype=torch.float64, device=device)
    first, second = roots @ roots.mT
    dense = space.assemble(first + 0.3 * second).to_dense()
    right = torch.randn(space.dimension, 3, dtype=torch.float64, device=device)

    factor = SparseCholesky(space.plan, first, second, 0.3).checked()
    torch.testing.assert_close(factor.solve(right), torch.linalg.solve(dense, right), atol=1e-11, rtol=0)
    torch.testing.assert_close(factor.logdet, dense.logdet())
    wanted = dense.inverse()[space.unknowns[:, :, None], space.unknowns[:, None]]
    torch.testing.assert_close(factor.selected_inverse(), wanted, atol=1e-11, rtol=0)


def test_an_indefinite_matrix_is_reported():
    space = SplineSpace(sdk.Mesh.octahedron(1))
    with pytest.raises(NotPositiveDefinite, match="larger strength"):
        SparseCholesky(space.plan, -torch.eye(21).double().expand(32, 21, 21)).checked()
