"""A location encoder of C¹ splines on cubed spheres, coarse to fine.

A level is a biquadratic B-spline on each face of a cube, with a coefficient for each cell. Three things make
it C¹ on the whole sphere. A face's spline reaches one cell into its neighbours. The chart's grid lines cross
the cube's edges at right angles. And the three cells at a corner share one coefficient, so the spline is flat
at the one point where the chart has no derivative.
"""

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from sphere_dk._rules import require
from sphere_dk.nn.layer import Layer, layer_points, result_dtype

_COARSEST = 3
_FINEST = 1024
_MOST_LEVELS = 32
# A level's features are scaled by _GAIN / size ** _DECAY. Under Adam coarse levels then learn first, as a rough
# field's spectrum asks, and the rate that suits a small network suits the pyramid too.
_GAIN = 40.0
_DECAY = 0.75


class SplinePyramid(Layer):
    """Learnable C¹ fields at many scales: ``(..., 3) -> (..., num_features)``, the coarsest level first.

    A point touches nine coefficients of each field. Every level's cube is turned another way.

    Args:
        levels: How many grids, from 3 cells along the cube's edge up to ``resolution`` in equal ratios.
        channels: How many fields on each.
        resolution: Cells along the edge of the finest cube. One is about 90° / ``resolution`` wide.

    Examples:
        >>> SplinePyramid(levels=3, channels=2, resolution=12)(torch.eye(3)).shape
        torch.Size([3, 6])
    """

    rotations: Tensor
    gains: Tensor
    sizes: Tensor
    starts: Tensor
    stencil: Tensor
    columns: Tensor

    def __init__(self, levels: int = 12, channels: int = 1, resolution: int = 320) -> None:
        super().__init__()
        require(
            locals(),
            levels=(
                _whole(levels) and 1 <= levels <= _MOST_LEVELS,
                f"a whole number from 1 to {_MOST_LEVELS}",
            ),
            channels=(_whole(channels) and channels >= 1, "a whole number from 1"),
            resolution=(
                _whole(resolution) and _COARSEST <= resolution <= _FINEST,
                f"a whole number from {_COARSEST} to {_FINEST}",
            ),
        )
        self.levels, self.channels, self.resolution = int(levels), int(channels), int(resolution)
        sizes = np.geomspace(resolution, _COARSEST, levels)[::-1].round().astype(np.int64)
        self._sizes: list[int] = sizes.tolist()
        tables, count = [], 0
        for size in self._sizes:
            tables.append(count + _coefficient_table(size).ravel())
            count = int(tables[-1].max()) + 1
        turns = np.arange(1, levels + 1)[:, None] * np.sqrt([2, 3, 5])
        rotations = Rotation.from_euler("zyz", 2 * np.pi * turns).as_matrix()
        self._keep(
            rotations=torch.from_numpy(rotations.transpose(1, 0, 2).copy()),
            gains=torch.from_numpy(_GAIN / sizes[:, None, None] ** _DECAY),
        )
        row, column = np.divmod(np.arange(9), 3)
        self._keep_indices(
            sizes=torch.from_numpy(sizes[:, None]),
            starts=torch.from_numpy(np.cumsum([0, *map(len, tables[:-1])])[:, None]),
            stencil=torch.from_numpy((row * (sizes[:, None] + 2) + column)[..., None]),
            columns=torch.from_numpy(np.concatenate(tables)),
        )
        self.weight = nn.Parameter(torch.empty(self.channels, count))
        self.reset_parameters()

    @property
    def num_features(self) -> int:
        """``levels * channels``."""
        return self.levels * self.channels

    def reset_parameters(self) -> None:
        """Start near zero: what the data never visits then stays flat."""
        nn.init.normal_(self.weight, std=1e-3)

    def forward(self, x: Tensor) -> Tensor:
        # Points run along the last axis throughout, where torch's kernels vectorise.
        face, position = _chart(self.rotations @ layer_points(x).reshape(-1, 3).T)
        sizes = self.sizes
        position = (position + 1) * (sizes.double() / 2)
        cell = position.detach().long().clamp(min=0).minimum(sizes - 1)
        first = self.starts + (face * (sizes + 2) + cell[0]) * (sizes + 2) + cell[1]
        columns = self.columns.index_select(0, (first[:, None] + self.stencil).flatten())
        dtype = torch.promote_types(self.weight.dtype, result_dtype(x))
        work = torch.promote_types(dtype, torch.float32)
        u, v = _quadratics((position - cell).to(work))
        values = ((u * self.gains.to(work))[:, :, None] * v[:, None]).flatten(1, 2)
        coefficients = self.weight.gather(1, columns.expand(self.channels, -1))
        features = (coefficients.view(self.channels, *values.shape) * values).sum(2)
        # Unlike a permutation, this hands the backward pass a gradient whose points are still contiguous.
        features = torch.stack([channel.T for channel in features.unbind()], -1)
        return features.reshape(*x.shape[:-1], self.num_features).to(dtype)

    def energy(self) -> Tensor:
        """About ∫ ‖gradient‖² summed over the features: a scalar to add to the loss. It visits every cell.

        It is the sum of squared differences between neighbouring cells (Eilers and Marx, 1996).
        """
        weight = self.weight.to(torch.promote_types(self.weight.dtype, torch.float32))
        padded = weight.gather(1, self.columns.expand(self.channels, -1))
        levels = padded.split([6 * (size + 2) ** 2 for size in self._sizes], 1)
        energies = []
        for level, size in zip(levels, self._sizes, strict=True):
            faces = level.reshape(-1, size + 2, size + 2)
            steps = faces[:, :, 1:-1].diff(dim=1).square().sum((0, 2))
            steps = steps + faces[:, 1:-1].diff(dim=2).square().sum((0, 1))
            energies.append(steps.sum() - (steps[0] + steps[-1]) / 2)  # two faces see a step across an edge
        return (torch.stack(energies) * self.gains.flatten().square().to(weight.dtype)).sum()

    def extra_repr(self) -> str:
        return f"levels={self.levels}, channels={self.channels}, resolution={self.resolution}"


def _whole(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _chart(points: Tensor) -> tuple[Tensor, Tensor]:
    """The face ``(...)`` of each of ``(3, ...)`` points, and its position ``(2, ...)`` there, from -1 to 1.

    Faces 2k and 2k + 1 lie at the two ends of axis k, and their coordinates follow axes k + 1 and k + 2. The
    central projection would divide those by the height c. Dividing by √(c² - de / 2(d + e)), where d and e
    vanish on the edges, leaves the edges in place and takes the kink out of the lines that cross them.
    """
    x, y, z = points.detach().abs()
    axis = (x < y.maximum(z)) * (1 + (y < z))
    order = torch.stack([axis, axis + 1, axis + 2])
    height, across = torch.cat([points, points[:2]]).gather(0, order).split([1, 2])
    square = height[0] * height[0]
    d, e = square - across * across
    return 2 * axis + (height[0] < 0), across * (square - d * e / (2 * (d + e) + 1e-30)).rsqrt()


def _quadratics(t: Tensor) -> Tensor:
    """``(..., 3, n)``: the uniform quadratic B-splines that live on a cell, at fractions of its width."""
    last = t * t / 2
    first = last - t + 0.5
    return torch.stack([first, 1 - first - last, last], -2)


def _coefficient_table(size: int) -> np.ndarray:
    """``(6, size + 2, size + 2)``: the coefficient of each face's cells and of the ring of cells around them."""
    side = np.arange(-size - 1, size + 2, 2, dtype=np.int64)  # cell centres on a cube from -size to size
    u, v = np.meshgrid(side, side, indexing="ij")
    corner = np.minimum(abs(u), abs(v)) >= size - 1
    folded = np.stack([size - (abs(u) > size) - (abs(v) > size), u.clip(-size, size), v.clip(-size, size)])
    folded = np.where(corner, size * np.sign(folded), folded)
    x, y, z = np.stack(
        [np.roll(folded * [[[sign]], [[1]], [[1]]], axis, 0) for axis in range(3) for sign in (1, -1)], 1
    )
    keys = (x * (2 * size + 1) + y) * (2 * size + 1) + z
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
