"""Layers that fit values at some points and answer at others, inside ``forward``."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.geometry.sites import nearest
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.linalg.solve import sparse_solve
from sphere_dk.nn.covariance import Covariance, check_smoothness, log_parameter
from sphere_dk.nn.kriging import ABSENT, Neighbourhoods
from sphere_dk.nn.layer import SpectralBasis, layer_points, result_dtype
from sphere_dk.nn.spline import SplineBasis

# Relative to the diagonal: just enough for an answer where there is no data and no penalty.
_RIDGE = 1e-12
# Entries of neighbours' covariance matrices built at a time.
_KRIGING_ENTRIES = 1_000_000
# Longer than any chord of the unit sphere.
_AWAY = 3.0
# Programs and state dicts of the first release find these on the kriging head itself.
_COVARIANCE_NAMES = ("log_scale", "log_nugget")


class _Head(nn.Module):
    """The call that both heads share. They work in float64, which autocast leaves alone."""

    def forward(self, x: Tensor, y: Tensor, x_new: Tensor, weights: Tensor | None = None) -> Tensor:
        """Fit ``y`` at ``x`` and evaluate at ``x_new``. Leading dimensions broadcast.

        Args:
            x: ``(..., n, 3)`` unit vectors.
            y: ``(n,)`` or ``(..., n, channels)``.
            x_new: ``(..., m, 3)``.
            weights: ``(..., n)``, not negative. Give padding and missing values the weight 0: such a row
                changes nothing, and its point may be zeros or NaN.

        Returns:
            ``(..., m)`` or ``(..., m, channels)``, in the precision of ``y``.
        """
        values = (y[:, None] if y.ndim == 1 else y).double()
        if min(x.ndim, values.ndim, x_new.ndim) < 2 or x.shape[-2] != values.shape[-2]:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, y {tuple(y.shape)} and x_new {tuple(x_new.shape)}; "
                "they must be (..., n, 3), (n,) or (..., n, channels), and (..., m, 3)."
            )
        if weights is not None and weights.shape[-1:] != x.shape[-2:-1]:
            raise ValueError(f"x has shape {tuple(x.shape)}, but weights {tuple(weights.shape)}.")
        w = values.new_ones(x.shape[-2], 1) if weights is None else weights.double()[..., None]
        if weights is not None:
            values = torch.where((w == 0) & ~values.isfinite(), 0, values)
            x = _with_valid_padding(x, w)
        mean = (w * values).sum(-2, keepdim=True) / w.sum(-2, keepdim=True).clamp(min=1e-100)
        fitted = (mean + self._fit(x.double(), values - mean, x_new.double(), w)).to(result_dtype(y))
        return fitted[..., 0] if y.ndim == 1 else fitted

    def _fit(self, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor) -> Tensor:
        raise NotImplementedError


class SmoothingHead(_Head):
    """Minimises Σ w (y - ȳ - f(x))² + strength · cᵀ P c over a basis, differentiably in everything.

    A :class:`SplineBasis` is solved sparsely, and gives NaN outside its mesh.

    Args:
        basis: Any module with ``num_basis`` and ``penalty`` that maps ``(..., n, 3)`` to ``(..., n, num_basis)``.
        strength: Where the learnable strength starts.

    Examples:
        >>> from sphere_dk.nn import Harmonics
        >>> x = torch.nn.functional.normalize(torch.randn(200, 3), dim=-1)
        >>> SmoothingHead(Harmonics(4))(x, x[:, 2], torch.eye(3)).round().abs().tolist()
        [0.0, 0.0, 1.0]
    """

    def __init__(self, basis: nn.Module, strength: float = 1e-3) -> None:
        super().__init__()
        self.basis = basis
        self.log_strength = log_parameter("strength", strength)
        self._start = math.log(strength)

    def reset_parameters(self) -> None:
        """Put the strength back where it started."""
        nn.init.constant_(self.log_strength, self._start)

    @property
    def strength(self) -> Tensor:
        """The weight of the penalty."""
        return self.log_strength.double().exp()

    def extra_repr(self) -> str:
        return f"strength={self.strength.item():.3g}"

    def _fit(self, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor) -> Tensor:
        basis = self.basis
        if isinstance(basis, SplineBasis):
            return self._fit_spline(basis, x, y, x_new, w)
        if isinstance(basis, SpectralBasis):
            penalty = basis.roughness.diag()
        else:  # a user's own basis expects its own precision
            penalty = torch.as_tensor(basis.penalty).to_dense()
            x = x.to(penalty.dtype)
            x_new = x_new.to(penalty.dtype)
        design = basis(x).double()
        weighted = (design * w).mT
        matrix = weighted @ design + self.strength * penalty.double()
        matrix = matrix + torch.diag_embed(_RIDGE * matrix.diagonal(dim1=-2, dim2=-1) + 1e-100)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        factor = factor.masked_fill((failed > 0)[..., None, None], torch.nan)
        return basis(x_new).double() @ torch.cholesky_solve(weighted @ y, factor)

    def _fit_spline(self, basis: SplineBasis, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor) -> Tensor:
        if x.ndim > 2 or w.ndim > 2 or (y.ndim > 2 and x_new.ndim > 2):  # the items are separate problems
            shape = torch.broadcast_shapes(*(part.shape[:-2] for part in (x, y, x_new, w)))
            parts = (part.expand(*shape, -1, -1).flatten(0, -3) for part in (x, y, x_new, w))
            fits = [self._fit_spline(basis, *item) for item in zip(*parts, strict=True)]
            return (torch.stack(fits) if fits else y.new_zeros(0)).view(*shape, x_new.shape[-2], y.shape[-1])

        space = basis.space
        polynomials = basis.space.pieces.polynomials
        cell, b = basis.locate(x)
        w = w * (cell >= 0)[:, None]
        cell = cell.clamp(min=0)
        count = len(space.transform)
        maps = y.movedim(-2, 0).flatten(1)  # all batch items share the one factorisation
        gram = polynomials.gram(segment_sum(w * polynomials.product_monomials(b), cell, count))
        right = space.gather(segment_sum((w * polynomials(b))[..., None] * maps[:, None], cell, count))
        blocks = space.restrict(gram) + self.strength * basis.penalty_blocks()
        blocks = blocks + torch.diag_embed(_RIDGE * blocks.diagonal(dim1=1, dim2=2))
        solution = sparse_solve(space.plan, space.unknowns, blocks, right)

        cell, b = basis.locate(x_new)
        fitted = space.pieces.evaluate(space.coefficients(solution), cell, b).masked_fill(
            (cell < 0)[:, None], torch.nan
        )
        fitted = fitted.view(*x_new.shape[:-1], *y.shape[:-2], y.shape[-1])
        return fitted.movedim(0, -2) if y.ndim > 2 else fitted


class KrigingHead(_Head):
    """Ordinary kriging from each new point's nearest neighbours, with a learnable Matérn covariance.

    The choice of neighbours has no gradient, and the result jumps slightly where it changes.

    Args:
        neighbours: How many of the given points each prediction uses.
        smoothness: The Matérn ν: 0.5, 1.5, 2.5 or infinity.
        scale: Where the learnable range starts, as a chord of the unit sphere.
        nugget: Where the learnable ratio of noise to signal variance starts.
    """

    def __init__(
        self, neighbours: int = 30, smoothness: float = 1.5, scale: float = 0.5, nugget: float = 0.01
    ) -> None:
        super().__init__()
        if not isinstance(neighbours, int) or neighbours < 1:
            raise ValueError(f"neighbours must be a whole number from 1, not {neighbours!r}.")
        self.neighbours = neighbours
        check_smoothness(smoothness)
        self.smoothness = smoothness
        self.covariance = Covariance(
            [smoothness], log_parameter("scale", scale), log_parameter("nugget", nugget)
        )
        self._start = {"log_scale": math.log(scale), "log_nugget": math.log(nugget)}

    def reset_parameters(self) -> None:
        """Put the range and the nugget back where they started."""
        for name, value in self._start.items():
            nn.init.constant_(getattr(self.covariance, name), value)

    def __getattr__(self, name: str) -> Any:
        if name in _COVARIANCE_NAMES:
            return getattr(self.covariance, name)
        return super().__getattr__(name)

    def extra_repr(self) -> str:
        scale = math.exp(self.log_scale.item())
        nugget = math.exp(self.log_nugget.item())
        return f"neighbours={self.neighbours}, smoothness={self.smoothness}, {scale=:.3g}, {nugget=:.3g}"

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in _COVARIANCE_NAMES:
            if prefix + name in state:
                state[f"{prefix}covariance.{name}"] = state.pop(prefix + name)
        super()._load_from_state_dict(state, prefix, *rest)

    def _fit(self, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor) -> Tensor:
        x = layer_points(x)
        x_new = layer_points(x_new)
        count = min(self.neighbours, x.shape[-2])
        if not count:
            return x_new.new_zeros(*x_new.shape[:-1], y.shape[-1])
        index = _nearest_present(x, x_new, w, count)
        noise = self.covariance.nugget / w.clamp(min=1 / ABSENT)
        step = max(_KRIGING_ENTRIES // max(count**2 * index.shape[:-2].numel(), 1), 1)
        fits = []
        for near, target in zip(index.split(step, -2), x_new.split(step, -2), strict=True):
            sites, values, variances = (_rows(table, near) for table in (x, y, noise))
            values = nn.functional.pad(values, (1, 0), value=1.0)
            around = Neighbourhoods(self.covariance, sites, values, variances[..., 0])
            simple = around.predict(target[..., None, :], errors=False)[0][..., 0, :]
            totals = around.coefficients.sum(-2)
            level = totals[..., 1:] / (totals[..., :1] + ABSENT**-0.5)  # the neighbours' own mean
            fits.append(simple[..., 1:] + (1 - simple[..., :1]) * level)
        return torch.cat(fits, -2)


def _with_valid_padding(x: Tensor, w: Tensor) -> Tensor:
    """The points, with a real one in place of any NaN or zero vector that no batch item gives weight."""
    shape = torch.broadcast_shapes(x.shape[:-1], w.shape[:-1])
    unused = (w[..., 0] != 0).expand(shape).sum_to_size(x.shape[:-1]) == 0
    void = ~x.isfinite().all(-1) | ((x == 0).all(-1) & (x.shape[-1] > 2))
    return torch.where((unused & void)[..., None], x.shape[-1] ** -0.5, x)


def _nearest_present(x: Tensor, x_new: Tensor, w: Tensor, count: int) -> Tensor:
    """As :func:`nearest`, but rows of weight 0 come last: a fourth coordinate puts them far away."""
    x, away = torch.broadcast_tensors(x, (w == 0).to(x) * _AWAY)
    return nearest(torch.cat([x, away[..., :1]], -1), nn.functional.pad(x_new, (0, 1)), count)


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """Rows ``index (..., m, k)`` of ``table (..., n, c)``, broadcasting the leading dimensions."""
    shape = torch.broadcast_shapes(table.shape[:-2], index.shape[:-2])
    flat = index.flatten(-2)[..., None].expand(*shape, -1, table.shape[-1])
    return table.expand(*shape, -1, -1).gather(-2, flat).unflatten(-2, index.shape[-2:])
