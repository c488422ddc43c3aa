"""Choosing a network's basis, size and regularisation on validation data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.robust import GROSS, THRESHOLD
from sphere_dk.models.features import Basis, Features, robust_spread
from sphere_dk.models.network import Plan, descend, evaluate
from sphere_dk.nn import MRTS, SplineBasis

LOSSES = ("huber", "squared", "quantile")
# Features are kept while they take at most this many bytes, and otherwise computed for each batch.
_CACHE_BYTES = 2.5e9
# More validation rows than this decide nothing better.
_MOST_HELD = 10_000
# Huber's δ is at least this share of the values' spread, or on clean data the loss would be all kink.
_LEAST_THRESHOLD = 0.02
# No residual within this many spreads of the values is an outlier, however clean the data.
_LEAST_GROSS = 1.5
# Rows compared with their nearest neighbour to set δ.
_PAIRS = 2000
# The decay and the penalty that are tried first, and the factor by which the search moves them.
_DECAY, _PENALTY, _FACTOR = 0.15, 3.0, 3.0
# A trial takes at most this many steps and rows: 3 s of one core on small data, and twice that on large.
_TRIAL_STEPS, _TRIAL_ROWS = 2000, 260_000
_PUBLISHED_SIZES, _PUBLISHED_HIDDEN = (10, 50, 100, 150, 200, 1000), (1024, 512, 256, 128, 64)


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

    def __post_init__(self) -> None:
        if self.loss not in LOSSES:
            raise ValueError(f"loss must be 'huber', 'squared' or 'quantile', not {self.loss!r}.")
        for name in ("quantile", "validation"):
            if not isinstance(value := getattr(self, name), Real) or not 0 < float(value) < 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
        if self.quantile != 0.5 and self.loss != "quantile":
            raise ValueError(f"quantile={self.quantile} needs loss='quantile', not {self.loss!r}.")
        for name in ("num_basis", "hidden", "num_knots", "epochs", "batch_size"):
            value = getattr(self, name)
            values = _listed(value) if name in ("num_basis", "hidden") or value is None else [value]
            if not all(isinstance(item, Integral) and int(item) >= 1 for item in values):
                raise ValueError(f"{name} takes whole numbers from 1, not {value!r}.")
        if not all(isinstance(item, Real) and 0 <= float(item) < 100 for item in _listed(self.weight_decay)):
            raise ValueError(f"weight_decay takes numbers from 0 to 100, not {self.weight_decay!r}.")
        if (rate := self.learning_rate) is not None and not (isinstance(rate, Real) and 0 < rate <= 1):
            raise ValueError(f"learning_rate must lie between 0 and 1, not {rate!r}.")


class Rows:
    """Observations as a :data:`~sphere_dk.models.network.Table`, with features kept if they fit in memory."""

    def __init__(self, features: Features, data: Batch, mean_weight: float) -> None:
        self.features, self.data = features, data
        self._y, self._weights = features.standardised(data.y), (data.weights / mean_weight).float()
        fits = 4 * len(data) * len(features.gain) <= _CACHE_BYTES
        self._kept = features(data.x, data.covariates, torch.float32) if fits else None

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._kept is None:
            features = self.features(self.data.x[rows], self.data.covariates[rows], torch.float32)
        else:
            features = self._kept.index_select(0, rows)
        return features, self._y[rows], self._weights[rows]

    def shorten(self, count: int) -> None:
        """Free all but the first ``count`` rows' features."""
        self._kept = None if self._kept is None else self._kept[:count].clone()

    def move(self, device: torch.device) -> None:
        """Put everything on a device."""
        self.features, self.data = self.features.to(device), self.data.to(device)
        self._y, self._weights = self._y.to(device), self._weights.to(device)
        self._kept = None if self._kept is None else self._kept.to(device)


@dataclass
class Choice:
    """The outcome of :func:`choose`.

    Attributes:
        plan: For the final network.
        network: The winning trial, if one was run.
        finished: Whether that trial had all the plan's steps.
        trials: The size, decay and validation loss of each.
    """

    plan: Plan
    network: nn.Module | None
    finished: bool
    trials: list[dict[str, float]]


def site_keys(x: Tensor, seed: int) -> Tensor:
    """``(n,)`` random integers that depend on the site alone, so its repeats are held out together."""
    return shuffle_keys(torch.cat([x, (x * 1e4).frac()], 1), seed)  # float32 alone would merge near sites


def validation_cut(x: Tensor, settings: Settings) -> int:
    """Sites whose key is below this are held out."""
    keys = site_keys(x, settings.seed).unique()
    return int(keys[max(min(round(settings.validation * len(keys)), _MOST_HELD, len(keys) - 2), 1)])


def make_features(basis: Basis | None, data: Batch, settings: Settings) -> Features:
    """The given basis, or MRTS on the data's own sites, scaled to the data."""
    sizes = _listed(settings.num_basis)
    if basis is None and settings.published:
        sites = data.x[site_keys(data.x, settings.seed + 1).argsort()]
        basis = MRTS(sites[: settings.num_knots or 1400])
        basis = basis.first(min(max(sizes or _PUBLISHED_SIZES), basis.num_basis))
    elif basis is None:
        wanted = max(sizes, default=_default_size(len(data)))
        basis = MRTS.from_data(data.x, None, settings.num_knots or math.ceil(1.25 * wanted))
        basis = basis.first(min(wanted, basis.num_basis))
    elif sizes and (isinstance(basis, SplineBasis) or max(sizes) > basis.num_basis):
        raise ValueError("num_basis cannot cut a spline basis, nor exceed a given basis; leave it out.")
    return Features.raw(basis, data) if settings.published else Features.of(basis, data)


def first_plan(features: Features, data: Batch, settings: Settings) -> Plan:
    """The settings that are not searched for, sized to the training rows."""
    n, published = len(data), settings.published
    hidden: Sequence[int]
    if published:
        batch_size, hidden, steps = 256, _PUBLISHED_HIDDEN, 0
    else:
        # Steps and batches grow with the data, and level off at a minute or two of one core.
        batch_size = int(min(max(n / 60, 128), 512))
        hidden, steps = (64,) * 3 if n < 20_000 else (128,) * 3, int(min(max(44 * n**0.5, 300), 5000))
    batch_size = max(settings.batch_size or batch_size, 2)
    if epochs := settings.epochs or (500 if published else None):
        steps = epochs * max(n // batch_size, 1)
    return Plan(
        inputs=len(features.gain),
        hidden=tuple(map(int, hidden if settings.hidden is None else _listed(settings.hidden))),
        weight_decay=0.0 if published else _DECAY * min(2000 / n, 1) ** 0.5,
        learning_rate=settings.learning_rate or (5e-3 if published else 1e-2),
        steps=steps,
        batch_size=batch_size,
        loss=settings.loss,
        threshold=THRESHOLD if published else _threshold(features, data),
        quantile=settings.quantile,
        published=published,
    )


def choose(
    table: Rows, rows: Tensor, held: Tensor, plan: Plan, settings: Settings, progress: Callable[[str], None]
) -> Choice:
    """Train trial networks on ``rows``, and keep the size and decay with the least loss on ``held``."""
    basis, p = table.features.basis, table.data.covariates.shape[1]
    sizes = sorted({min(int(size), basis.num_basis) for size in _listed(settings.num_basis)}, reverse=True)
    if not sizes and settings.published and isinstance(basis, MRTS):
        sizes = sorted({min(size, basis.num_basis) for size in _PUBLISHED_SIZES}, reverse=True)
    elif not sizes:
        fewer = not isinstance(basis, SplineBasis) and basis.num_basis > 1
        sizes = [basis.num_basis, basis.num_basis // 2][: 1 + fewer]
    decays = [float(decay) for decay in _listed(settings.weight_decay)] or [0.0] * settings.published
    if len(sizes) == len(decays) == 1:
        return Choice(replace(plan, inputs=p + sizes[0], weight_decay=decays[0]), None, False, [])

    steps = (
        plan.steps
        if settings.published
        else min(plan.steps, _TRIAL_STEPS, max(_TRIAL_ROWS // plan.batch_size, 100))
    )
    tried: dict[Plan, tuple[float, nn.Module]] = {}
    start = torch.get_rng_state()

    def loss(candidate: Plan) -> float:
        if candidate not in tried:
            progress(f"training trial network {len(tried) + 1}")
            torch.set_rng_state(start)  # the same luck for all, so that they differ by their settings
            network = candidate.network().to(rows.device)
            tried[candidate] = (
                descend(network, replace(candidate, steps=steps), table, rows, held)[0],
                network,
            )
        return tried[candidate][0]

    best = replace(plan, inputs=p + sizes[0])
    if decays:
        best = min((replace(plan, inputs=p + k, weight_decay=d) for k in sizes for d in decays), key=loss)
    else:  # whether to reject outliers, the kind of regularisation, its amount, and the size
        if settings.loss == "huber":
            loss(best)
            gross = max(GROSS * plan.threshold / THRESHOLD, _LEAST_GROSS)
            y = table.features.standardised(table.data.y[held])
            if ((evaluate(tried[best][1], best, table, held)[0] - y).abs() > 2 * gross).any():
                best = min(best, replace(best, gross=gross), key=loss)
        penalised = replace(best, weight_decay=0.0, penalty=_PENALTY * plan.threshold / len(rows))
        best = min(best, penalised, key=loss)
        stronger = replace(best, penalty=best.penalty * _FACTOR, weight_decay=best.weight_decay * _FACTOR)
        weaker = replace(best, penalty=best.penalty / _FACTOR, weight_decay=best.weight_decay / _FACTOR)
        first, second = (stronger, weaker) if best.penalty else (weaker, stronger)
        best = first if loss(first) < loss(best) else min(best, second, key=loss)
        best = min((replace(best, inputs=p + size) for size in sizes), key=loss)
    trials = [described(candidate, p) | {"loss": value} for candidate, (value, _) in tried.items()]
    return Choice(best, tried[best][1], steps == plan.steps, trials)


def described(plan: Plan, covariates: int) -> dict[str, float]:
    """The settings that are searched for."""
    regularisation = {"weight_decay": plan.weight_decay, "penalty": plan.penalty}
    return {"num_basis": plan.inputs - covariates, **regularisation, "rejects_outliers": plan.gross > 0}


def _default_size(n: int) -> int:
    """Cost grows with the square of this; the cap keeps 600,000 rows of features in memory."""
    return int(min(max(4 * n**0.5, 500), 1000))


def _threshold(features: Features, data: Batch) -> float:
    """Huber's δ, from the differences between neighbours: about the size of a fair prediction's error."""
    y, own = features.standardised(data.y), slice(None, None, math.ceil(len(data) / _PAIRS))
    centred = data.x - data.x[0]
    others = nearest(centred, centred[own], 2)[:, 1]
    return max(THRESHOLD * float(robust_spread(y[own] - y[others])) / 2**0.5, _LEAST_THRESHOLD)


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
