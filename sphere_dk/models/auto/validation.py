"""Scoring models on values held out one by one and in holes."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._threads import budget
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import MIN_SITES, Batch, centre_and_scale
from sphere_dk.inference.families.family import Belief
from sphere_dk.inference.validation import VALIDATION, cut_holes, scored_in_holes, site_keys, validation_cut

# A model's public name and its arguments: ``{"model": ..., "arguments": ...}``.
Recipe = dict[str, Any]

# The most sites that are worth scoring on, one by one and in holes.
_VALIDATION_SITES = 5000
_HOLE_ROWS = 1000
# With fewer rows a validation set decides nothing.
_LEAST_ROWS = 30
# A value held out alone counts only if none of this many neighbours went into a hole.
_CLEAR = 5


class Validation:
    """A validation split.

    Args:
        data: The observations.
        fit: Fits a recipe to a batch, under any label for progress messages, and perhaps for its means only.
        seed: Of the split.

    Attributes:
        possible: Whether there are enough sites to hold any out.
        held: The values held out one by one, and ``hidden`` some of those in holes.
    """

    def __init__(self, data: Batch, fit: Callable[..., Any], seed: int) -> None:
        self.data = data
        self._fit = fit
        x = _balanced(data)
        keys = site_keys(x, seed)
        order = keys.argsort(stable=True)  # so that the order of the rows does not matter
        part = data[order]
        x = x[order]
        alone = keys.sort().values < validation_cut(keys, VALIDATION, _VALIDATION_SITES)
        hole = cut_holes(x, seed)
        self._train = part[~alone & (hole < 0)]
        offsets = x - x[0]
        clear = (hole[nearest(offsets, offsets[alone], min(_CLEAR, len(part)))] < 0).all(1)
        self.held = part[alone][clear]
        self.hidden = part[scored_in_holes(hole, _HOLE_ROWS)]
        enough = len(data) >= _LEAST_ROWS and len(self._train.points.unique(dim=0)) >= MIN_SITES
        self.possible = enough and len(self.held) > 0

    def depths(self) -> tuple[Tensor, Tensor]:
        """The chord to the nearest fitted site: for the values held out alone, and for each error in holes."""
        alone, hidden = map(Depth(self._train.points), (self.held.points, self.hidden.points))
        return alone, hidden.repeat_interleave(self.data.y.shape[1])

    def trial(self, name: str, recipe: Recipe, means_only: bool = True) -> Any:
        """A model fitted to the training rows."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the final fit gives any warning once
            return self._fit(recipe, self._train, f"trying {name}", means_only)

    def errors(self, model: Any, held: Batch) -> Tensor:
        """``(n,)``: of a :meth:`trial` at some held-out rows, weighted, and with all maps in the first one's units."""
        units = self.data.y.std(0).clamp(min=1e-300)
        weights = (held.weights / held.weights.mean()).sqrt()[:, None]
        mean = model._evaluate(held.x, held.covariates, False)[0].view_as(held.y)
        return ((mean - held.y) * weights * (units[0] / units)).flatten()

    def log_losses(self, model: Any) -> Tensor:
        """``(n,)``: of a :meth:`trial` with a linked family, at the values held out one by one."""
        mean, variance, noise = model._predict(self.held.x, self.held.covariates, True)
        belief = Belief(mean, variance, noise, self.held.effort)
        return -model._family.log_prob(belief, self.held.y)[:, 0]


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
