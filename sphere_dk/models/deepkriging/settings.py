"""Before any network trains: its settings, the validation split, the features and a first plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.robust import THRESHOLD
from sphere_dk.inference.validation import site_keys
from sphere_dk.models.deepkriging.features import Basis, Features, Points, robust_spread
from sphere_dk.models.deepkriging.likelihood import Likelihood
from sphere_dk.models.deepkriging.network import Plan
from sphere_dk.models.deepkriging.series import AxisFeatures
from sphere_dk.nn import MRTS, SplineBasis

LOSSES = ("huber", "squared", "quantile")
# Features are kept while they take at most this many bytes, and otherwise computed for each batch.
_CACHE_BYTES = 2.5e9
# Huber's δ is at least this share of the values' spread, or on clean data the loss would be all kink.
_LEAST_THRESHOLD = 0.02
# Huber's δ is this many times larger unless outliers are found: it then costs real peaks less.
LENIENCE = 2.5
# Rows compared with their nearest neighbour to set δ.
_PAIRS = 2000
# The decay that is tried first at 2,000 rows, and the most default basis functions: cost grows with their square.
_DECAY = 0.04
_FUNCTIONS = 1000
_PUBLISHED_HIDDEN = (1024, 512, 256, 128, 64)


@dataclass(frozen=True)
class Settings:
    """The arguments of :class:`~sphere_dk.DeepKriging`, checked."""

    num_basis: int | Sequence[int] | None
    loss: str
    quantile: float
    num_knots: int | None
    hidden: Sequence[int] | None
    weight_decay: float | Sequence[float] | None
    learning_rate: float | None
    epochs: int | None
    batch_size: int | None
    validation: float
    published: bool
    seed: int
    family: str = "gaussian"
    kriging: bool | None = None
    warm_start: bool | str = False
    published_sizes: ClassVar[Sequence[int]] = (10, 50, 100, 150, 200, 1000)

    def __post_init__(self) -> None:
        if self.loss not in LOSSES:
            raise ValueError(f"loss must be 'huber', 'squared' or 'quantile', not {self.loss!r}.")
        if self.family != "gaussian" and (self.loss != "huber" or self.published):
            given = "published=True" if self.published else f"loss={self.loss!r}"
            raise ValueError(f"family={self.family} has its own loss; drop {given}, or use family=gaussian.")
        if not isinstance(self.kriging, bool | None):
            raise ValueError(f"kriging must be True, False or None, not {self.kriging!r}.")
        if not isinstance(self.warm_start, bool | str):
            raise ValueError(
                f"warm_start must be True, False or a checkpoint's path, not {self.warm_start!r}."
            )
        for name in ("quantile", "validation"):
            if not isinstance(value := getattr(self, name), Real) or not 0 < float(value) < 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
        if self.quantile != 0.5 and self.loss != "quantile":
            raise ValueError(f"quantile={self.quantile} needs loss='quantile', not {self.loss!r}.")
        for name in ("num_basis", "hidden", "num_knots", "epochs", "batch_size"):
            value = getattr(self, name)
            values = listed(value) if name in ("num_basis", "hidden") or value is None else [value]
            if not all(isinstance(item, Integral) and int(item) >= 1 for item in values):
                raise ValueError(f"{name} takes whole numbers from 1, not {value!r}.")
        if not all(isinstance(item, Real) and 0 <= float(item) < 100 for item in listed(self.weight_decay)):
            raise ValueError(f"weight_decay takes numbers from 0 to 100, not {self.weight_decay!r}.")
        if (rate := self.learning_rate) is not None and not (isinstance(rate, Real) and 0 < rate <= 1):
            raise ValueError(f"learning_rate must lie between 0 and 1, not {rate!r}.")


class Rows:
    """Observations as a ``network.Table``, with features kept if they fit in memory."""

    def __init__(
        self, features: Features, data: Batch, mean_weight: float, likelihood: Likelihood | None
    ) -> None:
        self.features = features
        self.data = data
        self.y = likelihood.targets(data) if likelihood else features.standardised(data.y)
        self.weights = (data.weights / mean_weight).float()
        fits = 4 * len(data) * features.width <= _CACHE_BYTES
        self._kept = features(data.x, data.covariates, torch.float32) if fits else None

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._kept is None:
            features = self.features(self.data.x[rows], self.data.covariates[rows], torch.float32)
        else:
            features = self._kept.index_select(0, rows)
        return features, self.y[rows], self.weights[rows]

    def shorten(self, count: int) -> None:
        """Free all but the first ``count`` rows' features."""
        self._kept = None if self._kept is None else self._kept[:count].clone()

    def move(self, device: torch.device) -> None:
        """Put everything on a device."""
        self.features = self.features.to(device)
        self.data = self.data.to(device)
        self.y = self.y.to(device)
        self.weights = self.weights.to(device)
        self._kept = None if self._kept is None else self._kept.to(device)


def make_features(
    basis: Basis | Points | None, data: Batch, settings: Settings, axes: AxisFeatures | None
) -> Features:
    """The given basis, or MRTS on the data's own sites, scaled to the data."""
    sizes = listed(settings.num_basis)
    sites = data.points.unique(dim=0) if axes and basis is None else data.x
    if isinstance(basis, Points):
        return Features.of(basis, data, axes)
    if basis is None and settings.published:
        sites = sites[site_keys(sites, settings.seed + 1).argsort()]
        basis = MRTS(sites[: settings.num_knots or 1400])
        basis = basis.first(min(max(sizes or settings.published_sizes), basis.num_basis))
    elif basis is None:
        wanted = max(sizes, default=_FUNCTIONS)
        basis = MRTS.from_data(sites, None, settings.num_knots or math.ceil(1.25 * wanted))
        basis = basis.first(min(wanted, basis.num_basis))
    elif sizes and (isinstance(basis, SplineBasis) or max(sizes) > basis.num_basis):
        raise ValueError("num_basis cannot cut a spline basis, nor exceed a given basis; leave it out.")
    return Features.raw(basis, data, axes) if settings.published else Features.of(basis, data, axes)


def first_plan(features: Features, data: Batch, settings: Settings, likelihood: Likelihood | None) -> Plan:
    """The settings that are not searched for, sized to the training rows."""
    n = len(data)
    published = settings.published
    hidden: Sequence[int]
    if published:
        batch_size = 256
        hidden = _PUBLISHED_HIDDEN
        steps = 0
    else:
        # Steps and batches grow with the data, and level off at a minute or two of one core.
        batch_size = int(min(max(n / 60, 256), 512))
        hidden = (64 if n < 20_000 else 128,) * 4
        steps = int(min(max(19 * n**0.5, 200), 4000))
    batch_size = max(settings.batch_size or batch_size, 2)
    if epochs := settings.epochs or (500 if published else None):
        steps = epochs * max(n // batch_size, 1)
    return Plan(
        inputs=features.width,
        hidden=tuple(map(int, hidden if settings.hidden is None else listed(settings.hidden))),
        weight_decay=0.0 if published else _DECAY * min(2000 / n, 1) ** 0.5,
        learning_rate=settings.learning_rate or (5e-3 if published else 1e-2),
        steps=steps,
        batch_size=batch_size,
        loss=settings.loss if settings.family == "gaussian" else "squared",
        threshold=THRESHOLD if published else LENIENCE * _threshold(features, data, likelihood),
        quantile=settings.quantile,
        published=published,
        likelihood=likelihood,
    )


def _threshold(features: Features, data: Batch, likelihood: Likelihood | None) -> float:
    """Huber's δ, from the differences between neighbours: about the size of a fair prediction's error."""
    if likelihood:
        return THRESHOLD * math.sqrt(likelihood.noise)
    y = features.standardised(data.y)
    own = slice(None, None, math.ceil(len(data) / _PAIRS))
    centred = data.points - data.points[0]
    if features.axes:  # a site's own values, next in time or height, are the nearest
        centred = torch.cat(
            [centred, 0.1 * centred.std() * features.axes.located(data.x[:, 3:])[0] / len(data)], 1
        )
    others = nearest(centred, centred[own], 2)[:, 1]
    return max(THRESHOLD * float(robust_spread(y[own] - y[others])) / 2**0.5, _LEAST_THRESHOLD)


def listed(value: Any) -> list[Any]:
    """A setting that may be None, one value or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
