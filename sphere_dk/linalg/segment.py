"""Sums over groups of rows."""

from torch import Tensor

try:
    from torch_scatter import scatter_sum
except (ImportError, OSError, RuntimeError):  # the last two: built for another torch, or another CUDA
    scatter_sum = None


def segment_sum(values: Tensor, index: Tensor, segments: int, out: Tensor | None = None) -> Tensor:
    """Add row ``i`` of ``values`` ``(n, ...)`` to row ``index[i]`` of a ``(segments, ...)`` result.

    With ``out``, the sums are added to it in place. For wide rows, sorted indices are several times faster.
    Uses torch-scatter if it is installed, which on the CPU is no faster.
    """
    if scatter_sum is not None:
        return scatter_sum(values, index, dim=0, out=out, dim_size=segments)
    if out is None:
        return values.new_zeros(segments, *values.shape[1:]).index_add(0, index, values)
    return out.index_add_(0, index, values)
