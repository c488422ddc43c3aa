"""What a network sees: basis functions and covariates, and the values without their units."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module, full_precision
from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.batch import Batch
from sphere_dk.models.deepkriging.series import AxisFeatures
from sphere_dk.nn import MRTS, Harmonics, SplineBasis
from sphere_dk.nn.layer import SpectralBasis

Basis = MRTS | Harmonics | SplineBasis

# Feature values computed at a time: 32 MB of float64.
ENTRIES = 4_000_000
# Rows that fix the centre, spread and range of each feature.
_SCALING_ROWS = 5000
# Function j enters at (roughness_1 / roughness_j) to this power, so a plain penalty on the
# first layer's weights is the thin-plate energy of each unit, and fine functions start quiet.
_QUIETING = 0.5
# The root mean square length of a row of basis features.
_LENGTH = 10.0
# Features stop at this multiple of their largest size on the data; far from a small patch they have no bound.
_REACH = 2.0
# Knots spread over more than this chord (600 km) do not notice float32's 0.4 m.
_WIDE = 0.1
# The normal law's standard deviation over its median absolute deviation.
_MAD = 1.4826


def robust_spread(deviations: Tensor) -> Tensor:
    """A standard deviation that outliers cannot inflate; the mean size stands in where most are zero."""
    sizes = deviations.abs()
    return torch.maximum(_MAD * sizes.median(), 0.25 * sizes.clamp(max=_largest_usual(sizes)).mean())


def _largest_usual(sizes: Tensor) -> Tensor:
    """The 95th centile, or the maximum if that is zero."""
    centile = sizes.kthvalue(max(int(0.95 * len(sizes)), 1)).values
    return torch.where(centile > 0, centile, sizes.max())


class Points(torch.nn.Identity):
    """In place of a basis, for a network that has an encoder."""

    num_basis = 3


class Features(Float64Module):
    """``(n, 3), (n, p) -> (n, p + num_basis)``: standardised covariates, then the basis from coarse to fine.

    Attributes:
        axes: Where points have a time or a height as further columns, their features, which come first.
        units: The centre and the spread of the values; the spread of a constant is 0.
    """

    centre: Tensor
    gain: Tensor
    limit: Tensor
    units: Tensor

    def __init__(
        self,
        basis: Basis | Points,
        centre: Tensor,
        gain: Tensor,
        limit: Tensor,
        units: Tensor,
        axes: AxisFeatures | None,
    ) -> None:
        super().__init__()
        self.axes = axes
        self.leading = axes.width if axes else 0
        self.basis = basis
        self._keep(centre=centre, gain=gain, limit=limit, units=units)
        self._wide = isinstance(basis, MRTS) and float(basis.knots.std(0, correction=0).max()) > _WIDE

    @classmethod
    def of(cls, basis: Basis | Points, data: Batch, axes: AxisFeatures | None) -> "Features":
        """Scaled to the data, whose rows are in random order."""
        rows = data[:_SCALING_ROWS]
        p = data.covariates.shape[1]
        values = basis.to(data.x.device)(rows.points)
        gain = torch.ones_like(values[0])
        if isinstance(basis, SpectralBasis) and basis.num_basis > 1:
            gain = (basis.roughness[1] / basis.roughness.clamp(min=basis.roughness[1])) ** _QUIETING
        length = (values.var(0, correction=0) * gain**2).sum().sqrt()
        spread = data.covariates.std(0, correction=0) if p else gain[:0]
        varies = spread > 1e-12 * data.covariates.abs().amax(0)
        gain = torch.cat([torch.where(varies, 1 / spread, 0), gain * _LENGTH / length.clamp(min=1e-12)])
        centre = torch.cat([data.covariates.mean(0), values.mean(0)])
        limit = torch.cat([spread + torch.inf, _REACH * ((values - centre[p:]) * gain[p:]).abs().amax(0)])
        if isinstance(basis, Points):
            centre[p:], gain[p:] = 0, 1
        if not isinstance(basis, MRTS):  # the others are bounded, and a local one may miss the sampled rows
            limit = limit + torch.inf
        median = data.y.median()
        units = torch.stack([median, robust_spread(data.y[:, 0] - median)])
        return cls(basis, centre, gain, limit, units, axes)

    @classmethod
    def raw(cls, basis: Basis, data: Batch, axes: AxisFeatures | None) -> "Features":
        """Nothing centred or scaled, as published."""
        ones = data.x.new_ones(data.covariates.shape[1] + basis.num_basis)
        return cls(basis.to(ones.device), 0 * ones, ones, torch.inf * ones, ones.new_tensor([0, 1]), axes)

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.leading + len(self.gain)

    def first(self, count: int) -> "Features":
        """The first ``count`` columns."""
        basis = self.basis
        count -= self.leading
        dropped = len(self.gain) - count
        if dropped and isinstance(basis, MRTS):
            basis = basis.first(basis.num_basis - dropped)
        return Features(
            basis, self.centre[:count], self.gain[:count], self.limit[:count], self.units, self.axes
        )

    def forward(self, x: Tensor, covariates: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        width = len(self.gain)
        result = x.new_empty(len(x), self.width, dtype=dtype)
        step = max(ENTRIES // (self.basis.num_basis + self.leading), 1)
        # Float32 points halve the cost of training features, but would blur a small patch.
        rounded = dtype != torch.float64 and self._wide
        with full_precision(x):
            for start in range(0, len(x), step):
                rows = slice(start, start + step)
                values = self.basis(x[rows, :3].float() if rounded else x[rows, :3])
                values = torch.cat([covariates[rows].to(torch.float64), values], 1)[:, :width]
                values.sub_(self.centre).mul_(self.gain).clamp_(-self.limit, self.limit)
                result[rows, self.leading :] = values
                if self.axes:
                    result[rows, : self.leading] = self.axes(x[rows, 3:])
        return result

    def standardised(self, y: Tensor) -> Tensor:
        """``(n,)`` float32 targets from values ``(n, 1)``."""
        return ((y[:, 0] - self.units[0]) / self.units[1].clamp(min=1e-300)).clamp(-1e15, 1e15).float()

    def state(self) -> dict[str, Any]:
        """Plain containers for :meth:`from_state`."""
        axes = {"axes": asdict(self.axes)} if self.axes else {}
        return {"basis": basis_state(self.basis)} | axes | dict(self.named_buffers(recurse=False))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Features":
        """The inverse of :meth:`state`."""
        centre, gain, limit, units = (state[name] for name in ("centre", "gain", "limit", "units"))
        axes = AxisFeatures(**state["axes"]) if "axes" in state else None
        return cls(basis_from_state(state["basis"]), centre, gain, limit, units, axes)


def basis_state(basis: Any) -> dict[str, Any]:
    """A basis of ``sphere_dk.nn`` in containers that ``weights_only`` loading accepts."""
    if isinstance(basis, MRTS):
        return {"kind": "mrts", "tables": {name: table.cpu() for name, table in basis.state_dict().items()}}
    if isinstance(basis, Points):
        return {"kind": "points"}
    if isinstance(basis, Harmonics):
        return {"kind": "harmonics", "degree": basis.degree}
    if isinstance(basis, SplineBasis):
        if basis.space.mesh.planar:
            raise ValueError("DeepKriging works on the sphere; give a basis on a spherical mesh.")
        space = {"degree": basis.degree, "smoothness": basis.smoothness, "space": basis.kind}
        return {"kind": "spline", "mesh": basis.space.mesh.state(), "space": space}
    raise ValueError(f"basis must be an MRTS, Harmonics or SplineBasis of sphere_dk.nn, not {basis!r}.")


def basis_from_state(state: dict[str, Any]) -> Any:
    """The inverse of :func:`basis_state`."""
    if state["kind"] == "points":
        return Points()
    if state["kind"] == "harmonics":
        return Harmonics(state["degree"])
    if state["kind"] == "spline":
        return SplineBasis(Mesh.from_state(state["mesh"]), **state["space"])
    basis = MRTS(1)
    for name, table in state["tables"].items():  # sized first, to spare the eigendecomposition
        setattr(basis, name, torch.empty_like(table))
    basis.load_state_dict(state["tables"])
    return basis
