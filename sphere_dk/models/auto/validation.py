"""Scoring models on values held out one by one and in holes."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._threads import ahead, budget
from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import MIN_SITES, Batch, centre_and_scale
from sphere_dk.inference.validation import VALIDATION, cut_holes, scored_in_holes, site_keys, validation_cut
from sphere_dk.models.auto.blending import blend_weights, missed_by_all

# A model's public name and its arguments: ``{"model": ..., "arguments": ...}``.
Recipe = dict[str, Any]

# The most sites that are worth scoring on, one by one and in holes.
_VALIDATION_SITES = 5000
_HOLE_ROWS = 1000
# With fewer rows a validation set decides nothing.
_LEAST_ROWS = 30
# On large data the default models are tried on a few patches, which unlike a random sample keep its density.
PATCHES = 8
_PATCH_ROWS = 3000
_LARGE = 40_000
# A value held out alone counts only if none of this many neighbours went into a hole.
_CLEAR = 5


class Validation:
    """A validation split, and the errors on it of each model entered.

    Args:
        data: The observations.
        fit: Fits a recipe to a batch, under any label for progress messages, and perhaps for its means only.
        seed: Of the split.
        patches: Whether large data may be cut down to patches.

    Attributes:
        possible: Whether there are enough sites to hold any out.
        share: Of the data that takes part.
        held: The values held out one by one.
        errors: By name, ``(n,)``: on the values held out one by one.
        gap_errors: Likewise in holes, for the models that did not see those; functions, since kriging is slow there.
        finished: By name, the models that need no second fit.
        favoured: The name of a model that is to have the benefit of the doubt.
        safest: The name of the model to trust in gaps larger than the holes, if one is known.
    """

    def __init__(self, data: Batch, fit: Callable[..., Any], seed: int, patches: bool) -> None:
        self.data = data
        self._fit = fit
        self._seed = seed
        part = in_patches(data) if patches else data
        self.share = len(part) / len(data)
        x = _balanced(part)
        keys = site_keys(x, seed)
        order = keys.argsort(stable=True)  # so that the order of the rows does not matter
        part = part[order]
        x = x[order]
        alone = keys.sort().values < validation_cut(keys, VALIDATION, _VALIDATION_SITES)
        hole = cut_holes(x, seed)
        self._train = part[~alone & (hole < 0)]
        offsets = x - x[0]
        clear = (hole[nearest(offsets, offsets[alone], min(_CLEAR, len(part)))] < 0).all(1)
        self.held = part[alone][clear]
        self._hidden = part[scored_in_holes(hole, _HOLE_ROWS)]
        enough = len(data) >= _LEAST_ROWS and len(self._train.points.unique(dim=0)) >= MIN_SITES
        self.possible = enough and len(self.held) > 0
        self.errors: dict[str, Tensor] = {}
        self.gap_errors: dict[str, Callable[[], Tensor]] = {}
        self.finished: dict[str, Any] = {}
        self.favoured: str | None = None
        self.safest: str | None = None

    def depths(self) -> tuple[Tensor, Tensor]:
        """The chord to the nearest fitted site: for the values held out alone, and for each of ``gap_errors``."""
        alone, hidden = map(Depth(self._train.points), (self.held.points, self._hidden.points))
        return alone, hidden.repeat_interleave(self.data.y.shape[1])

    def comparable(self, names: Iterable[str]) -> Tensor:
        """``(K, n)``: these models' ``errors``, at the values that all of them predict."""
        errors = torch.stack([self.errors[name] for name in names])
        return errors[:, errors.isfinite().all(0)]

    def enter(self, name: str, recipe: Recipe) -> None:
        """Fit a model to the training rows, and score it."""
        self._score(name, self.trial(name, recipe))

    def enter_likely(self, name: str, recipe: Recipe) -> None:
        """The same for a model that is often chosen, which a spare thread meanwhile fits to all the data."""
        with ahead(partial(self._fit, recipe, self.data), self.data.x) as final:
            self.enter(name, recipe)
            if blend_weights(self.comparable(self.errors), self._seed)[-1]:
                self.finished[name] = final()

    def noise_share(self, name: str) -> float:
        """What a finished kriging puts down to noise, of its variance at the values held out."""
        model = self.finished[name]._knowing_only(self._train.x)
        _, signal, noise = model._evaluate(self.held.x, self.held.covariates, True)
        return float((noise / (signal + noise)).mean())

    def trial(self, name: str, recipe: Recipe, means_only: bool = True) -> Any:
        """A model fitted to the training rows."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the final fit gives any warning once
            return self._fit(recipe, self._train, f"trying {name}", means_only)

    def enter_kriging(self, name: str, recipe: Recipe) -> dict[str, Any]:
        """Fit kriging to all the data, and return its summary. Its covariance is scored on the training rows."""
        self.finished[name] = model = self.finished.get(name) or self._fit(recipe, self.data, name)
        self.safest = name
        self._score(name, model._knowing_only(self._train.x))
        return model.summary()

    def enter_network(self, name: str, recipe: Recipe) -> None:
        """Fit a network to all the data. It holds out the same single sites, so that one fit serves."""
        self.finished[name] = model = self._fit(recipe, self.data, name)
        self.errors[name] = self._errors(self.held, model._unseen)

    def enter_correction(self, name: str, model: Any, kriging: str) -> None:
        """Score a finished network that corrects the finished ``kriging``, on the training rows."""
        self.finished[name] = model
        del self.errors[kriging], self.gap_errors[kriging]
        self.safest = name if self.safest == kriging else self.safest  # in a gap it is kriging
        self._score(name, model._knowing_only(self.finished[kriging]._knowing_only(self._train.x)))

    def forgive(self) -> None:
        """Drop the values that every model misses grossly: as outliers they would only add chance."""
        kept = ~missed_by_all(torch.stack(list(self.errors.values())))
        self.errors = {name: errors[kept] for name, errors in self.errors.items()}

    def _score(self, name: str, model: Any) -> None:
        def predict(x: Tensor, covariates: Tensor) -> Tensor:
            return model._evaluate(x, covariates, False)[0]

        self.errors[name] = self._errors(self.held, predict)
        self.gap_errors[name] = partial(self._errors, self._hidden, predict)

    def _errors(self, held: Batch, predict: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        units = self.data.y.std(0).clamp(min=1e-300)
        weights = (held.weights / held.weights.mean()).sqrt()[:, None]
        mean = predict(held.x, held.covariates).view_as(held.y)
        return ((mean - held.y) * weights * (units[0] / units)).flatten()


class Depth:
    """The chords ``(n,)`` from points to the nearest of some sites."""

    def __init__(self, sites: Tensor) -> None:
        self._tree = cKDTree(sites.cpu().numpy(), 64, compact_nodes=False, balanced_tree=False)

    def __call__(self, x: Tensor) -> Tensor:
        rows = self._tree.query(x.detach().cpu().numpy(), workers=budget())[1]
        offsets = x - x.new_tensor(self._tree.data[rows])
        return offsets.square().sum(1).clamp(min=1e-60).sqrt()  # the norm has no second derivative at a site


def _balanced(data: Batch) -> Tensor:
    """The sites, with any time and height spread as widely as the points."""
    if not data.axes.names:
        return data.x
    centre, scale = centre_and_scale(data.x[:, 3:])
    return torch.cat([data.points, (data.x[:, 3:] - centre) / scale * data.points.std(0).max()], 1)


def in_patches(data: Batch) -> Batch:
    """The data or, if it is large, a few patches of it."""
    if len(data) <= _LARGE:
        return data
    x = _balanced(data)
    centres = x[shuffle_keys(x).topk(PATCHES).indices]
    return data[nearest(x - x[0], centres - x[0], _PATCH_ROWS).unique()]
