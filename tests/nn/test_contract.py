"""What every layer promises. A layer is called on points alone: a head fits a fixed function of them."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk import nn
from sphere_dk.data.simulate import random_points

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def mesh(seed):
    base = sdk.Mesh.octahedron(0)
    return (
        sdk.Mesh(base.vertices @ torch.linalg.qr(random_points(3, seed))[0], base.triangles) if seed else base
    )


BASES = {
    "MRTS": lambda seed: nn.MRTS(random_points(30, seed), num_basis=12),
    "Harmonics": lambda seed: nn.Harmonics(3),
    "SplineBasis": lambda seed: nn.SplineBasis(mesh(seed)),
    "SplineBasis, general": lambda seed: nn.SplineBasis(mesh(seed), degree=3, space="sum"),
    "SphereHarmonics": lambda seed: nn.SphereHarmonics(5, 2),
    "RotationHarmonics": lambda seed: nn.RotationHarmonics(1),
    "ProductBasis": lambda seed: nn.ProductBasis(nn.Harmonics(2), nn.SphereHarmonics(2, 2)),
    "SplineField": lambda seed: nn.SplineField(mesh(seed), channels=2),
    "SplinePyramid": lambda seed: nn.SplinePyramid(2, 2, resolution=5),
}
HEADS = {
    "SmoothingHead, dense": lambda seed: nn.SmoothingHead(BASES["MRTS"](seed), 0.1 + seed),
    "SmoothingHead, sparse": lambda seed: nn.SmoothingHead(BASES["SplineBasis"](seed), 0.1 + seed),
    "KrigingHead": lambda seed: nn.KrigingHead(4, scale=0.5 + seed),
}
LAYERS = BASES | HEADS
WIDER = {"SphereHarmonics": 2, "RotationHarmonics": 1}


@pytest.fixture(params=LAYERS)
def name(request):
    torch.manual_seed(0)
    return request.param


def points(name, count, seed=7):
    return widened(name, random_points(count, seed))


def widened(name, x):
    """Points of the layer's own manifold."""
    if name == "ProductBasis":
        return torch.cat([x, x[:, :1].sin(), x[:, :1].cos()], 1)
    return normalize(torch.cat([x, x[:, : WIDER[name]] * x[:, 2:]], 1)) if name in WIDER else x


def awkward(name):
    """Poles, vertices, edges, knots and their antipodes."""
    knots = random_points(30)[:3]
    return widened(name, torch.cat([torch.eye(3), -torch.eye(3), normalize(1 - torch.eye(3)), knots, -knots]))


def call(layer, x):
    if isinstance(layer, nn.SmoothingHead | nn.KrigingHead):
        return layer(x, 1 + x[..., :2] * x[..., 2:], x.roll(1, -1))
    return layer(x)


def test_first_and_second_gradients_are_right(name):
    layer, x = LAYERS[name](0).double(), points(name, 6).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: call(layer, x), x, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: call(layer, x), x, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_at_awkward_points(name, dtype):
    layer, x = LAYERS[name](0).to(dtype), awkward(name).to(dtype).requires_grad_()
    call(layer, x).square().sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (x, *layer.parameters()))


def test_batches_and_empty_input(name):
    layer, x = LAYERS[name](0).double(), points(name, 60).unflatten(0, (2, 3, 10))
    together = call(layer, x)
    torch.testing.assert_close(together[1, 2], call(layer, x[1, 2]))
    assert call(layer, x[0, 0, :0]).shape == (0, together.shape[-1])
    assert call(layer, x[0, :0]).shape == (0, 10, together.shape[-1])


def test_precision_follows_the_input_and_casts_lose_nothing(name, device):
    layer, x = LAYERS[name](0).to(device), points(name, 40).to(device)
    single = call(layer, x.float())
    assert single.dtype == torch.float32 and single.device == x.device
    exact = call(layer.double(), x)
    torch.testing.assert_close(single.double(), exact, atol=2e-5, rtol=2e-5)
    rounded = call(layer.half().double(), x)
    torch.testing.assert_close(rounded, exact, atol=2e-3 * bool(list(layer.parameters())), rtol=0)


def test_autocast_changes_nothing(name):
    layer, x = LAYERS[name](0), points(name, 40).float()
    with torch.autocast("cpu", torch.bfloat16):
        result = call(layer, x)
    assert result.equal(call(layer, x))


def test_nothing_is_made_on_the_default_device(name):
    layer, x = LAYERS[name](0), points(name, 20).float().requires_grad_()
    with torch.device("meta"):
        result = call(layer, x)
        result.sum().backward()
    assert result.equal(call(layer, x))


def test_state_dicts_copies_and_pickles(name):
    layer, other, x = LAYERS[name](0), LAYERS[name](1), points(name, 20).float()
    wanted = call(layer, x)
    call(other, x)  # fills any cache
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert call(twin, x).equal(wanted)
    assert all(isinstance(value, torch.Tensor) for value in layer.state_dict().values())
    assert repr(other) == repr(layer) and "=" in repr(layer)


def test_degrees_get_an_error_that_names_to_xyz(name):
    layer = LAYERS[name](0)
    for x in (torch.tensor([[10.0, 50], [120, -30]]), torch.tensor([[10.0, 50, 0], [120, -30, 0]])):
        with pytest.raises(ValueError, match="must be" if name in WIDER else "to_xyz"):
            layer(x, x[:, 0], x) if name in HEADS else layer(x)


@pytest.mark.parametrize("name", BASES)
def test_bases_under_vmap(name):
    layer, x = BASES[name](0).double(), points(name, 12).unflatten(0, (3, 4)).requires_grad_()
    wanted = layer(x)
    gradient = torch.autograd.grad(wanted.square().sum(), x)[0]
    torch.testing.assert_close(torch.vmap(layer)(x), wanted)
    torch.testing.assert_close(torch.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(x), gradient)
    torch.testing.assert_close(torch.func.jacfwd(layer)(x[0, 0]), torch.func.jacrev(layer)(x[0, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", BASES)
def test_bases_under_compile(name):
    layer, x = BASES[name](0).double(), points(name, 12).unflatten(0, (3, 4)).requires_grad_()
    wanted = layer(x)
    gradient = torch.autograd.grad(wanted.square().sum(), x)[0]
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)(x)
    torch.testing.assert_close(compiled, wanted)
    torch.testing.assert_close(torch.autograd.grad(compiled.square().sum(), x)[0], gradient)


@pytest.mark.parametrize("name", [name for name in BASES if name not in ("SplineField", "SplinePyramid")])
def test_bases_have_a_penalty(name):
    basis = BASES[name](0)
    assert basis.penalty.dtype == torch.float32
    penalty = basis.double().penalty.to_dense()
    assert penalty.shape == (basis.num_basis,) * 2 and torch.linalg.eigvalsh(penalty)[0] > -1e-9


@pytest.mark.slow
def test_importing_the_layers_loads_no_heavy_package():
    heavy = "lightning", "hydra", "wandb", "xarray", "matplotlib", "pandas", "shapely"
    code = f"import sys, sphere_dk.nn; assert not set({heavy}) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
