"""The layers under ``torch.export``: traced on one number of points, and run on another."""

import pytest
import torch
from torch.export import Dim, export
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk import nn

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
# Each with the width of its points.
BASES = {
    "Harmonics": (lambda: nn.Harmonics(1), 3),
    "MRTS": (lambda: nn.MRTS(20), 3),
    "SplineBasis": (lambda: nn.SplineBasis(sdk.Mesh.octahedron(0)), 3),
    "SplineField": (lambda: nn.SplineField(sdk.Mesh.octahedron(0), 2), 3),
    "SplinePyramid": (lambda: nn.SplinePyramid(2, 1, 4), 3),
    "SphereHarmonics": (lambda: nn.SphereHarmonics(4, 1), 4),
    "RotationHarmonics": (lambda: nn.RotationHarmonics(1), 4),
    "ProductBasis": (lambda: nn.ProductBasis(nn.Harmonics(1), nn.SphereHarmonics(2, 1)), 5),
}
HEADS = {
    "dense": lambda: nn.SmoothingHead(nn.Harmonics(1)),
    "spline": lambda: nn.SmoothingHead(nn.SplineBasis(sdk.Mesh.octahedron(0)), 0.1),
    "kriging": lambda: nn.KrigingHead(6),
}


def points(*shape):
    return normalize(torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape))), dim=-1)


@pytest.mark.parametrize("name", BASES)
def test_a_basis_takes_any_number_of_points(name):
    make, width = BASES[name]
    layer = make()
    program = export(layer, (points(9, width),), dynamic_shapes=[{0: Dim("n")}])
    x = points(5000, width)
    torch.testing.assert_close(program.module()(x), layer(x), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", HEADS)
def test_a_head_takes_any_numbers_of_points(name):
    def arguments(n, m):
        y = points(n, 2)
        y[-1] = torch.nan
        return points(n, 3), y, points(m, 3)

    head, n = HEADS[name](), Dim("n")
    shapes = [{0: n}, {0: n}, {0: Dim("m")}, None]
    program = export(head, arguments(11, 7), {"return_std": True}, dynamic_shapes=shapes).module()
    for given in (arguments(90, 40), arguments(4, 2)):
        torch.testing.assert_close(program(*given, return_std=True), head(*given, return_std=True))


def test_long_memory_takes_any_number_of_series():
    layer, design = nn.LongMemoryGLS([0.4]), points(6, 2)
    program = export(layer, (design, points(1, 6, 3)), dynamic_shapes=[None, {2: Dim("m")}])
    torch.testing.assert_close(program.module()(design, points(1, 6, 50)), layer(design, points(1, 6, 50)))
