"""Trying models on a validation split, and which of the default ones are worth their time."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import MIN_SITES, Batch
from sphere_dk.inference.validation import VALIDATION, site_keys, validation_cut
from sphere_dk.models.auto.blending import (
    has_gross_errors,
    has_heavy_tails,
    missed_by_all,
    robust_scores,
    screening_pays,
)
from sphere_dk.models.spline.refinement import LARGEST_MESH

# A model's public name and its arguments: ``{"model": ..., "arguments": ...}``.
Recipe = dict[str, Any]

# The most sites that are worth scoring on.
_VALIDATION_SITES = 5000
# With fewer rows a validation set decides nothing.
_LEAST_ROWS = 30
# On large data the default models are tried on a few patches, which unlike a random sample keep its density.
_PATCHES = 16
_PATCH_ROWS = 1500
_LARGE = 40_000
# Where kriging's score is below this share of the spline's, the data is dense and clean, and these
# neighbours do nearly as well as 30 in half the time.
_CLEAN = 0.7
_CLEAN_NEIGHBOURS = 20
# Above this share noise rules both scores, and more neighbours average more of it away.
_NOISY = 0.9
_NOISY_NEIGHBOURS = 40
# Up to this many rows, kriging can afford this many neighbours.
_FEW_ROWS = 10_000
_MANY_NEIGHBOURS = 60
# With fewer rows a network has too little to learn from; with more it is slow, and resolves less than kriging.
_NETWORK_ROWS = (1000, 4000)


class Validation:
    """A validation split, and the errors on it of each model entered.

    Args:
        data: The observations.
        fit: Fits a recipe to a batch, under a label for progress messages.
        seed: Of the split.
        patches: Whether large data may be cut down to patches.

    Attributes:
        possible: Whether there are enough sites to hold any out.
        errors: By name, ``(n,)``: on the held-out values.
        finished: By name, the models that need no second fit.
        favoured: The name of a model that is to have the benefit of the doubt.
    """

    def __init__(
        self, data: Batch, fit: Callable[[Recipe, Batch, str], Any], seed: int, patches: bool
    ) -> None:
        self.data = data
        self._fit = fit
        part = _patches(data) if patches and len(data) > _LARGE else data
        self.share = len(part) / len(data)
        keys = site_keys(part.x, seed)
        held = keys < validation_cut(keys, VALIDATION, _VALIDATION_SITES)
        self._train = part[~held]
        self._held = part[held]
        enough = len(data) >= _LEAST_ROWS and len(self._train.x.unique(dim=0)) >= MIN_SITES
        self.possible = enough and len(self._held) > 0
        self.errors: dict[str, Tensor] = {}
        self.finished: dict[str, Any] = {}
        self.favoured: str | None = None
        self._seed = seed

    def enter(self, name: str, recipe: Recipe) -> dict[str, Any]:
        """Fit and score a model, and return its summary."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the final fit gives any warning once
            model = self._fit(recipe, self._train, f"trying {name}")
        self._score(name, model.predict(self._held.x, self._held.covariates))
        return model.summary()

    def enter_network(self, name: str) -> Recipe:
        """Fit the default network to all the data. It holds out the same sites, so that one fit serves."""
        recipe = _recipe("DeepKriging", seed=self._seed)
        self.finished[name] = model = self._fit(recipe, self.data, name)
        self._score(name, model._unseen(self._held.x, self._held.covariates))
        return recipe

    def forgive(self) -> None:
        """Drop the values that every model misses grossly: as outliers they would only add chance."""
        kept = ~missed_by_all(torch.stack(list(self.errors.values())))
        self.errors = {name: errors[kept] for name, errors in self.errors.items()}

    def _score(self, name: str, mean: Tensor) -> None:
        held = self._held
        units = self.data.y.std(0).clamp(min=1e-300)
        weights = (held.weights / held.weights.mean()).sqrt()[:, None]
        self.errors[name] = ((mean.view_as(held.y) - held.y) * weights * (units[0] / units)).flatten()


def default_candidates(validation: Validation, seed: int, coasts: bool) -> dict[str, Recipe]:
    """Enter the default models that suit the data, and return their recipes for all of it.

    With ``coasts`` only a spline may win, and kriging just tells whether there are outliers.
    """
    rows = len(validation.data)
    kriging = _recipe("Kriging", seed=seed, **{"neighbours": _MANY_NEIGHBOURS} if rows <= _FEW_ROWS else {})
    spline = _recipe("SplineSmoother", seed=seed, domain=None)
    if not validation.possible:
        return {"spline": spline} if coasts else {"kriging": kriging}
    recipes = _krigings(validation, kriging)
    robust = "robust kriging" in recipes
    name, spline = ("robust spline", _changed(spline, loss="huber")) if robust else ("spline", spline)
    if coasts:
        return {name: spline}

    # On the patches the spline gets the share of triangles that it would have there in the full fit.
    crowded = rows > 10 * LARGEST_MESH
    recipes[name] = spline
    validation.enter(
        name, _changed(spline, mesh=max(int(LARGEST_MESH * validation.share), 100) if crowded else None)
    )
    errors = validation.errors["kriging"]
    near, far = robust_scores(torch.stack([errors, validation.errors[name]]))
    if crowded and not _CLEAN * far < near < _NOISY * far:
        count = _CLEAN_NEIGHBOURS if near < _CLEAN * far else _NOISY_NEIGHBOURS
        recipes["kriging"] = _changed(kriging, neighbours=count)
    # Where kriging's errors are normal the field is as it assumes, and no network will beat it.
    affordable = _NETWORK_ROWS[0] <= rows <= _NETWORK_ROWS[1] and validation.data.y.shape[1] == 1
    if affordable and has_heavy_tails(errors):
        recipes["network"] = validation.enter_network("network")
        # The other robust models take real peaks and steps for outliers, in places too few to be held out.
        validation.favoured = "network" if robust else None
    if robust:
        validation.forgive()
    return recipes


def _krigings(validation: Validation, plain: Recipe) -> dict[str, Recipe]:
    """Kriging and, if the data holds outliers, its robust form."""
    found = validation.enter("kriging", plain)
    errors = validation.errors["kriging"]
    robust = _changed(plain, loss="huber")
    if has_gross_errors(errors):
        # On large data the trial only has to show outliers, and searching the covariance is most of its time.
        kept = ("smoothness", "scale") if validation.share < 1 else ()
        validation.enter("robust kriging", _changed(robust, **{name: found[name] for name in kept}))
        # Without outliers, screening would only cut real peaks, which the score forgives too easily.
        if screening_pays(errors, validation.errors["robust kriging"]):
            return {"kriging": plain, "robust kriging": robust}
    return {"kriging": plain}


def _recipe(model: str, **arguments: Any) -> Recipe:
    return {"model": model, "arguments": arguments}


def _changed(recipe: Recipe, **arguments: Any) -> Recipe:
    return _recipe(recipe["model"], **recipe["arguments"] | arguments)


def _patches(data: Batch) -> Batch:
    centres = data.x[shuffle_keys(data.x).topk(_PATCHES).indices]
    return data[nearest(data.x, centres, _PATCH_ROWS).unique()]
