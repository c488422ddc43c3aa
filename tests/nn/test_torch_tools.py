"""The layers under torch's own tools and settings: averages, the meta device, TF32 and other platforms."""

import numpy as np
import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn
from torch.overrides import TorchFunctionMode

import sphere_dk as sdk
from sphere_dk import nn
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.sites import nearest
from sphere_dk.splines.bernstein import Bernstein

X = random_points(40)
LAYERS = {
    "Harmonics": lambda: nn.Harmonics(3),
    "MRTS": lambda: nn.MRTS(20),
    "ProductBasis": lambda: nn.ProductBasis(nn.SphereHarmonics(2, 1), nn.RotationHarmonics(1), 2),
    "SplineBasis": lambda: nn.SplineBasis(sdk.Mesh.octahedron(0), degree=2),
    "SplineField": lambda: nn.SplineField(sdk.Mesh.octahedron(1), 2),
    "SplinePyramid": lambda: nn.SplinePyramid(2, 2, resolution=5),
    "SmoothingHead": lambda: nn.SmoothingHead(nn.SplineBasis(sdk.Mesh.octahedron(0)), 0.3),
    "KrigingHead": lambda: nn.KrigingHead(5, scale=0.7),
    "LongMemoryGLS": lambda: nn.LongMemoryGLS([0.4]),
}


def call(layer):
    if isinstance(layer, nn.SmoothingHead | nn.KrigingHead):
        return layer(X, X[:, 0], -X)
    if isinstance(layer, nn.LongMemoryGLS):
        return layer(X[:, :2], X[None, :, 2:])[0]
    return layer(torch.cat([X, X], 1) if isinstance(layer, nn.ProductBasis) else X)


@pytest.mark.parametrize("name", ["SplineField", "SplinePyramid", "SmoothingHead"])
@pytest.mark.parametrize(
    "options",
    [
        {"use_buffers": True, "multi_avg_fn": get_ema_multi_avg_fn(0.9)},
        {"use_buffers": True, "avg_fn": get_ema_avg_fn(0.999)},
        {"use_buffers": True},
        {},
    ],
)
def test_the_average_of_a_layer_that_does_not_change_is_that_layer(name, options):
    layer = LAYERS[name]()
    average = AveragedModel(layer, **options)
    wanted = call(layer)  # fills the caches of the one and not of the other
    for _ in range(5):
        average.update_parameters(layer)
    torch.testing.assert_close(call(average.module), wanted, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("way", ["loaded", "assigned", "reset", "moved"])
def test_a_layer_from_the_meta_device_equals_an_ordinary_one(name, way):
    torch.manual_seed(0)
    ordinary = LAYERS[name]()
    with torch.device("cpu" if way == "moved" else "meta"):
        layer = LAYERS[name]()
    if way == "moved":
        layer.to("meta")
    if way != "assigned":
        layer.to_empty(device="cpu")
    if way == "reset":
        torch.manual_seed(0)
        getattr(layer, "reset_parameters", lambda: None)()
    else:
        layer.load_state_dict(ordinary.state_dict(), assign=way == "assigned")
    torch.testing.assert_close(call(layer), call(ordinary))


class TensorFloat32(TorchFunctionMode):
    """Float32 products as a GPU makes them under that setting: from 10 stored bits of each factor."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if function in (torch.addmm, torch.Tensor.matmul) and arguments[-1].dtype == torch.float32:
            factors = ((part.view(torch.int32) + 4096 & -8192).view(torch.float32) for part in arguments[-2:])
            arguments = (*arguments[:-2], *factors)
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_mrts_keeps_its_fine_functions_under_tf32(precision):
    layer = nn.MRTS(200)
    torch.set_float32_matmul_precision(precision)
    try:
        with TensorFloat32():
            result = layer(X.float())
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(result, layer(X).float(), atol=1e-4, rtol=0)


class OnGpu(TorchFunctionMode):
    """Every tensor says that it is on a GPU, and the exhaustive search is refused."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        assert function is not torch.cdist
        if function == torch.Tensor.device.__get__:
            return torch.device("cuda")
        return arguments[0] if function is torch.Tensor.to else function(*arguments, **keywords or {})


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_large_search_is_not_exhaustive_on_any_device_or_in_batches(batch):
    x = random_points(17_000 * (1 + len(batch))).view(*batch, -1, 3)
    with OnGpu():
        rows = nearest(x, x.flip(-2), 1)
    assert (rows[..., 0] == torch.arange(17_000).flip(0)).all()


def test_index_tables_are_int64_where_numpy_counts_in_int32(monkeypatch):
    blocks = torch.ones(1, 6, 6, dtype=torch.float64)
    wanted = Bernstein((2,)).quadratic_form(blocks)
    array = np.array
    monkeypatch.setattr(np, "array", lambda values, dtype=np.int32: array(values, dtype))
    polynomials = Bernstein((2,))
    monkeypatch.undo()
    assert polynomials.quadratic_form(blocks).equal(wanted)


@pytest.mark.parametrize("name", ["KrigingHead", "SmoothingHead"])
@pytest.mark.parametrize("filler", [X[:9], 0 * X[:9], torch.nan * X[:9]], ids=["points", "zeros", "nan"])
def test_padding_changes_nothing(name, filler):
    head = LAYERS[name]()
    x = torch.cat([filler, X[9:]]).requires_grad_()
    y = torch.cat([torch.inf * X[:9, :1], X[9:, :1]])
    weights = (torch.arange(40) >= torch.tensor([[9], [37]])).double()
    result = head(x, y, X[:9], weights)
    for item, start in zip(result, (9, 37), strict=True):
        torch.testing.assert_close(item, head(X[start:], X[start:, :1], X[:9]))
    assert torch.autograd.grad(result.sum(), x)[0].isfinite().all()
