"""Both paths against a loop. torch-scatter's runs only where that is installed."""

import runpy
import sys

import pytest
import torch

from sphere_dk.linalg import segment
from sphere_dk.linalg.segment import segment_sum


@pytest.fixture(params=["index_add_", "torch_scatter"])
def path(request, monkeypatch):
    found = pytest.importorskip("torch_scatter").scatter_sum if request.param == "torch_scatter" else None
    monkeypatch.setattr(segment, "scatter_sum", found)


@pytest.mark.parametrize("kind", [torch.int64, torch.int32])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.int64])
@pytest.mark.parametrize("shape", [(40,), (40, 3), (40, 3, 2), (0, 3), (40, 0)])
def test_rows_are_added_by_index(path, shape, dtype, kind):
    values = torch.randint(-9, 9, shape).to(dtype)
    index = torch.randint(9, shape[:1], dtype=kind)
    wanted = torch.stack([values[index == at].sum(0) for at in range(12)])
    torch.testing.assert_close(segment_sum(values, index, 12), wanted)
    out = torch.ones_like(wanted)
    assert segment_sum(values, index, 12, out=out) is out
    torch.testing.assert_close(out, wanted + 1)


def test_the_sums_can_be_differentiated_twice(path):
    values = torch.randn(6, 2, dtype=torch.float64, requires_grad=True)
    index = torch.tensor([2, 0, 2, 2, 3, 0])
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda rows: segment_sum(rows, index, 5) ** 2, values)


@pytest.mark.parametrize("error", ["OSError", "RuntimeError"])
def test_a_torch_scatter_built_for_another_torch_or_cuda_is_passed_over(error, tmp_path, monkeypatch):
    (tmp_path / "torch_scatter.py").write_text(f"raise {error}('compiled with different versions')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torch_scatter", raising=False)
    assert runpy.run_path(segment.__file__)["scatter_sum"] is None
