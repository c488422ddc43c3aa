"""Layers that fit values at some points and answer at others, inside ``forward``."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from sphere_dk.kernels.terms import check_smoothness
from sphere_dk.nn.covariance import Covariance, log_parameter
from sphere_dk.nn.kriging import ABSENT, Neighbourhoods
from sphere_dk.nn.layer import layer_points, result_dtype
from sphere_dk.nn.penalised import dense_fit, spline_fit
from sphere_dk.nn.sets import nearest_present, present, rows, runs, without_void
from sphere_dk.nn.spline import SplineBasis

# Entries of neighbours' covariance matrices built at a time.
_KRIGING_ENTRIES = 1_000_000
# The variance of values that are all equal. Its root has a finite slope, and it is not 0 in float32.
_LEAST_VARIANCE = 1e-30
# Programs and state dicts of the first release find these on the kriging head itself.
_COVARIANCE_NAMES = ("log_scale", "log_nugget")


class _Head(nn.Module):
    """The call that both heads share. They work in float64, which autocast leaves alone."""

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        x_new: Tensor,
        weights: Tensor | None = None,
        *,
        return_std: bool = False,
        kind: str = "field",
    ) -> Any:
        """Fit ``y`` at ``x`` and evaluate at ``x_new``. Leading dimensions broadcast.

        Args:
            x: ``(..., n, 3)`` unit vectors.
            y: ``(n,)`` or ``(..., n, channels)``.
            x_new: ``(..., m, 3)``. A point of zeros or NaN is padding, and its results are NaN.
            weights: ``(..., n)``, not negative. A row is padding, and changes nothing, if its weight is 0,
                its point is zeros, or it holds a NaN anywhere.
            return_std: Also give the standard error. Its scale is estimated from each set's and channel's values.
            kind: Of that error: ``"field"``, or ``"observation"`` for a new value of weight 1, noise included.

        Returns:
            The mean, or the mean and the error: ``(..., m)`` or ``(..., m, channels)``, in the precision of ``y``.
        """
        if kind not in ("field", "observation"):
            raise ValueError(f"kind must be 'field' or 'observation', not {kind!r}.")
        if kind != "field" and not return_std:
            raise ValueError("kind changes only the standard error; add return_std=True, or drop it.")
        values = (y[:, None] if y.ndim == 1 else y).double()
        if min(x.ndim, values.ndim, x_new.ndim) < 2 or x.shape[-2] != values.shape[-2]:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, y {tuple(y.shape)} and x_new {tuple(x_new.shape)}; "
                "they must be (..., n, 3), (n,) or (..., n, channels), and (..., m, 3)."
            )
        if weights is not None and weights.shape[-1:] != x.shape[-2:-1]:
            raise ValueError(f"x has shape {tuple(x.shape)}, but weights {tuple(weights.shape)}.")
        w = values.new_ones(x.shape[-2], 1) if weights is None else weights.double()[..., None]
        x, values, w = present(x, values, w)
        x_new, void = without_void(x_new)
        mean = (w * values).sum(-2, keepdim=True) / w.sum(-2, keepdim=True).clamp(min=1e-100)
        fitted, *errors = self._fit(x.double(), values - mean, x_new.double(), w, return_std)
        results = [mean + fitted]
        if return_std:
            spread, noise, squares, count = errors
            # One value says nothing of the scale, which is then taken to be 1.
            scale = torch.where(count > 1, squares / (count - 1).clamp(min=1), 1)
            void = void | spread.isnan()  # outside a mesh, where a NaN would reach the scale's gradient
            spread = torch.where(void, 1, spread + noise if kind == "observation" else spread)
            results.append((scale * spread).clamp(min=_LEAST_VARIANCE).sqrt())
        results = [torch.where(void, torch.nan, part).to(result_dtype(y)) for part in results]
        results = [part[..., 0] if y.ndim == 1 else part for part in results]
        return tuple(results) if return_std else results[0]

    def _fit(self, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor, errors: bool) -> tuple[Tensor, ...]:
        """The fit ``(..., m, c)`` to centred values and, with ``errors``, four tensors that broadcast with it.

        They are the variances of the fit and of the noise, up to one scale; the values' generalised sum of
        squares, which estimates that scale; and the number of those values.
        """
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
        self.register_load_state_dict_post_hook(_plan_ahead)  # a state dict may bring another mesh
        _plan_ahead(self)

    def reset_parameters(self) -> None:
        """Put the strength back where it started."""
        nn.init.constant_(self.log_strength, self._start)

    @property
    def strength(self) -> Tensor:
        """The weight of the penalty."""
        return self.log_strength.double().exp()

    def extra_repr(self) -> str:
        return f"strength={self.strength.item():.3g}"

    def _fit(self, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor, errors: bool) -> tuple[Tensor, ...]:
        if isinstance(self.basis, SplineBasis):
            return spline_fit(self.basis, self.strength, x, y, x_new, w, errors)
        return dense_fit(self.basis, self.strength, x, y, x_new, w, errors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        _plan_ahead(self)
        return self


def _plan_ahead(head: SmoothingHead, *unused: Any) -> None:
    """Build a spline's elimination order and penalty now, which cannot be done while a call is traced."""
    if isinstance(head.basis, SplineBasis) and not head.basis.space.transform.is_meta:
        _ = head.basis.space.plan, head.basis.penalty_blocks()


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

    def _fit(self, x: Tensor, y: Tensor, x_new: Tensor, w: Tensor, errors: bool) -> tuple[Tensor, ...]:
        x = layer_points(x)
        x_new = layer_points(x_new)
        traced = torch.compiler.is_compiling()
        count = self.neighbours if traced else max(min(self.neighbours, x.shape[-2]), 1)
        if traced or not x.shape[-2]:  # rows of weight 0, so that any number of points is enough
            x, y, w = (nn.functional.pad(part, (0, 0, 0, count)) for part in (x, y, w))
        index = nearest_present(x, x_new, w, count)
        nugget = self.covariance.nugget
        fits = []
        for near, target in runs([index, x_new], _KRIGING_ENTRIES, count**2 * math.prod(index.shape[:-2])):
            sites, values, weights = (rows(table, near) for table in (x, y, w))
            values = nn.functional.pad(values, (1, 0), value=1.0)
            noise = nugget / weights[..., 0].clamp(min=1 / ABSENT)
            around = Neighbourhoods(self.covariance, sites, values, noise)
            simple, unexplained = around.predict(target[..., None, :], errors)
            totals = around.coefficients.sum(-2)
            precision = totals[..., :1] + ABSENT**-0.5
            level = totals[..., 1:] / precision  # the neighbours' own mean
            left = 1 - simple[..., 0, :1]
            fits.append([simple[..., 0, 1:] + left * level])
            if errors:
                used = (weights > 0).sum(-2)
                white = around.innovations[..., 1:] - around.innovations[..., :1] * level[..., None, :]
                fits[-1] += [unexplained + (used > 0) * left**2 / precision, white.square().sum(-2), used]
        fitted, *rest = (torch.cat(parts, -2) for parts in zip(*fits, strict=True))
        return (fitted, rest[0], nugget, *rest[1:]) if errors else (fitted,)
