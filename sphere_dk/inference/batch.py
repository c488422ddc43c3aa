"""Observations as every model takes them: checked once, at the door."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.points import as_float64, as_points, shuffle_keys
from sphere_dk.inference.axes import Axes, one_for_each, with_axes

# Two sites fix a slope and leave nothing to estimate the noise from.
MIN_SITES = 3


@dataclass(frozen=True)
class Batch:
    """Float64 observations without missing values.

    Attributes:
        x: ``(n, 3)`` unit vectors, or ``(n, 2)`` planar points; then a column for each of ``axes``.
        y: ``(n, m)``: the values of m maps.
        weights: ``(n,)``: positive, inversely proportional to the noise variance.
        covariates: ``(n, p)``, with p = 0 if there are none.
        tally: Counts of rows that were dropped or changed on the way, such as ``missing``.
        axes: The sites' time and height, if they have any.
        exposure: ``(n, 1)``: the trials or the effort behind each value, if they are given.
    """

    x: Tensor
    y: Tensor
    weights: Tensor
    covariates: Tensor
    tally: dict[str, int] = field(default_factory=dict)
    axes: Axes = field(default_factory=Axes)
    exposure: Tensor | None = None

    @classmethod
    def checked(
        cls,
        x: Any,
        y: Any,
        weights: Any = None,
        covariates: Any = None,
        *,
        points: Callable[[Any], Tensor] = as_points,
        time: Any = None,
        height: Any = None,
        exposure: Any = None,
        check: Callable[[Tensor, Tensor | None], None] | None = None,
    ) -> "Batch":
        """From points ``(..., 3)``, values ``(...)`` or ``(..., m)``, and optional weights and covariates.

        ``check`` sees the values and any exposure before a row is dropped, so that it can name one.
        """
        x, axes = with_axes(points(x), time, height)
        x = x.detach()
        y = per_point(y, x, "y")
        weights = torch.ones_like(y[:, :1]) if weights is None else per_point(weights, x, "weights")
        covariates = y[:, :0] if covariates is None else per_point(covariates, x, "covariates")
        if not y.shape[1] or weights.shape[1] != 1:
            raise ValueError("y needs at least one number for each point, and weights exactly one.")
        if (weights < 0).any():
            raise ValueError("Some weights are negative; give inverse variances, or 0 to leave a point out.")
        exposure = None if exposure is None else one_for_each(exposure, x, "exposure").detach().reshape(-1, 1)
        if check:
            check(y, exposure)
        batch = cls(x.reshape(-1, x.shape[-1]), y, weights[:, 0], covariates, axes=axes, exposure=exposure)
        parts = (batch.x, y, weights, covariates, batch.effort)
        missing = torch.stack([part.isnan().any(1) for part in parts]).any(0) | (batch.effort[:, 0] == 0)
        kept = ~missing & (batch.weights > 0)
        return replace(batch if kept.all() else batch[kept], tally={"missing": int(missing.sum())})

    @classmethod
    def from_loader(
        cls, batch: Any, *, points: Callable[[Any], Tensor] = as_points, **options: Any
    ) -> "Batch":
        """From ``(x, y[, weights[, covariates]])``, or a mapping of the arguments of :meth:`checked`.

        The ``options`` are its ``check``.
        """
        if isinstance(batch, Batch):
            return batch
        if isinstance(batch, Mapping) and {"x", "y"} <= set(batch):
            keys = ("x", "y", "weights", "covariates", "time", "height", "exposure")
            return cls.checked(**{key: batch.get(key) for key in keys}, points=points, **options)
        if isinstance(batch, Sequence) and 2 <= len(batch) <= 4:
            return cls.checked(*batch, points=points, **options)
        raise ValueError(
            "A batch must be (x, y), (x, y, weights), (x, y, weights, covariates) or such a dict."
        )

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """All the rows of the batches, in order."""
        if len(batches) == 1:
            return batches[0]
        if len({batch.axes for batch in batches}) > 1:
            raise ValueError("The batches differ in their time, height or calendar; give them all the same.")
        x, y, weights, covariates = map(torch.cat, zip(*(batch.parts() for batch in batches), strict=True))
        exposed = any(batch.exposure is not None for batch in batches)
        exposure = torch.cat([batch.effort for batch in batches]) if exposed else None
        return cls(x, y, weights, covariates, axes=batches[0].axes, exposure=exposure)

    @property
    def effort(self) -> Tensor:
        """``(n, 1)``: the exposure, which is 1 unless it is given."""
        return self.y.new_ones(1, 1).expand(len(self.y), 1) if self.exposure is None else self.exposure

    @property
    def points(self) -> Tensor:
        """``x`` without any time and height."""
        return self.x[:, : self.x.shape[1] - len(self.axes.names)]

    @property
    def linear(self) -> Tensor:
        """``(n, 1 + p)``: the intercept and the covariates."""
        return torch.nn.functional.pad(self.covariates, (1, 0), value=1.0)

    def parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The four tensors."""
        return self.x, self.y, self.weights, self.covariates

    def to(self, device: torch.device) -> "Batch":
        """The same rows on a device."""
        x, y, weights, covariates = (part.to(device) for part in self.parts())
        exposure = None if self.exposure is None else self.exposure.to(device)
        return replace(self, x=x, y=y, weights=weights, covariates=covariates, exposure=exposure)

    def split(self, size: int) -> Iterator["Batch"]:
        """Runs of at most ``size`` rows."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def sample(self, size: int, seed: int = 0) -> "Batch":
        """At most ``size`` random rows, the same in whatever order or batches the rows came."""
        if len(self) <= size:
            return self
        keys = shuffle_keys(torch.cat([self.x, self.y[:, :1]], 1), seed)
        return self[keys.topk(size, largest=False).indices]

    def check_enough(self, dropped: int = 0) -> None:
        """Refuse fewer than ``MIN_SITES`` distinct sites."""
        unseen = torch.ones_like(self.weights, dtype=torch.bool)
        sites = 0
        while unseen.any() and sites < MIN_SITES:
            unseen &= (self.points != self.points[unseen.byte().argmax()]).any(1)
            sites = sites + 1
        if sites < MIN_SITES:
            lost = f" after {dropped:,} were dropped as missing or outside the domain" if dropped else ""
            raise ValueError(
                f"A fit needs values at {MIN_SITES} or more distinct sites, but has {sites}{lost}."
            )

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> "Batch":
        exposure = None if self.exposure is None else self.exposure[rows]
        return Batch(
            self.x[rows], self.y[rows], self.weights[rows], self.covariates[rows], {}, self.axes, exposure
        )


def per_point(values: Any, x: Tensor, name: str) -> Tensor:
    """``(n, k)`` float64 columns from values shaped like the points ``x``, with or without a last axis."""
    values = as_float64(values, name, x.device).detach()
    shape = x.shape[:-1]
    if values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1:
        raise ValueError(
            f"x has shape {tuple(x.shape)} and {name} has shape {tuple(values.shape)}; "
            f"{name} needs one value, or one row, for each point."
        )
    if values.isinf().any():
        raise ValueError(
            f"{name} holds {int(values.isinf().sum())} infinite values; set them to NaN to drop them."
        )
    return values.reshape(shape.numel(), values.shape[len(shape) :].numel())


def centre_and_scale(columns: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and the spread of each column of ``(n, k)``. A constant has a spread that dwarfs any rounding in it."""
    weights = columns.new_ones(len(columns)) if weights is None else weights
    share = weights / weights.sum()
    centre = columns[0] + share @ (columns - columns[0])
    scale = (share @ (columns - centre) ** 2).sqrt()
    return centre, torch.where((scale > 0) & varies(columns), scale, (1e9 * scale).clamp(min=1))


def varies(columns: Tensor) -> Tensor:
    """``(k,)``: whether each column is more than one number, rounded in float32 or float64."""
    single = columns.float()
    exact = single == columns
    spread = columns.masked_fill(exact, -torch.inf).amax(0) - columns.masked_fill(exact, torch.inf).amin(0)
    return (single != single[0]).any(0) | (spread > 1e-15 * columns[0].abs())


def independent_columns(columns: Tensor, most: int) -> list[int]:
    """The earliest columns, up to ``most``, that are neither constant nor combinations of those before."""
    kept: list[int] = []
    centred = columns - columns[:1]
    for at in range(columns.shape[1]):
        trial = centred[:, [*kept, at]]
        sizes = trial.norm(dim=0)
        if (
            len(kept) < most
            and varies(columns[:, at, None])
            and torch.linalg.svdvals(trial / sizes)[-1] > 1e-4
        ):
            kept.append(at)
    return kept


def check_independent(gram: Tensor, names: Sequence[str] | None = None) -> None:
    """Refuse collinear covariates, given the Gram matrix of the intercept and the centred covariates."""
    spread = gram.diagonal().clamp(min=1e-300).sqrt()
    spread = torch.maximum(spread, 1e-6 * spread[0])  # the covariates are standardised, unless constant
    spectrum, axes = torch.linalg.eigh(gram / spread / spread[:, None])
    if spectrum[0] < 1e-10:
        guilty = (axes[1:, spectrum < 1e-10].abs().amax(1) > 1e-3).nonzero()[:, 0].tolist()
        listed = ", ".join(repr(names[at]) if names else f"column {at}" for at in guilty)
        raise ValueError(
            f"Covariates are constant or collinear: {listed}. Drop one; an intercept is fitted anyway."
        )
