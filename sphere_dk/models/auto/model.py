"""The default model: try several on held-out values, and blend the best."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.inference.batch import Batch
from sphere_dk.models.auto.blending import blend_weights, robust_scores
from sphere_dk.models.auto.validation import Recipe, Validation, default_candidates
from sphere_dk.models.checkpoint import model_class, model_name
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.spline.region import Region
from sphere_dk.models.survey import Survey


class AutoSmoother(Smoother):
    """Scores models on a validation split, then refits the best, or a blend of them, on all the data.

    ``summary()`` gives the ``chosen`` models with their weights, and every candidate's ``scores``: its
    held-out root mean square error, with outlying errors counted as Huber does. A lone
    candidate is not scored.

    Args:
        models: Unfitted models to choose among, which are copied. By default kriging and the
            adaptive spline, each with Huber's loss if the data turns out to hold outliers; and,
            for 1,000 to 4,000 values with fronts, peaks or outliers, :class:`DeepKriging`.
        domain: As for :class:`SplineSmoother`. Only models that honour a domain then take part.
        seed: Of the split and the default models.
    """

    def __init__(self, models: Sequence[Any] | None = None, domain: Any = None, *, seed: int = 0) -> None:
        super().__init__()
        self._region = Region(None, domain, None)
        self._domain = self._region.arguments["domain"]
        recipes = None if models is None else [_recipe(model) for model in models]
        self._remember(models=recipes, domain=self._domain, seed=seed)
        if recipes is not None and domain is not None:
            recipes = [
                r for r in recipes if "domain" in inspect.signature(model_class(r["model"])).parameters
            ]
        if recipes == []:
            raise ValueError(
                "No model is left to choose from; give some, and with a domain a SplineSmoother."
            )
        self._recipes = recipes
        self._seed = seed
        self._members = nn.ModuleList()
        self._weights = [1.0]

    def _admit(self, batch: Batch) -> Batch:
        return self._region.admit(batch)

    def _fit(self, survey: Survey) -> dict[str, Any]:
        data = survey.sample
        fit = partial(self._fitted, survey)
        validation = Validation(data, fit, self._seed, patches=self._recipes is None)
        candidates = self._candidates(validation)
        weights = {next(iter(candidates)): 1.0}
        scores = {}
        if validation.possible and len(candidates) > 1:
            errors = torch.stack([validation.errors[name] for name in candidates])
            errors = errors[:, errors.isfinite().all(0)]
            favoured = list(candidates).index(validation.favoured) if validation.favoured else None
            shares = blend_weights(errors, self._seed, favoured)
            scores = dict(zip(candidates, robust_scores(errors).tolist(), strict=True))
            weights = {name: share for name, share in zip(candidates, shares.tolist(), strict=True) if share}
        members = [validation.finished.get(name) or fit(candidates[name], data, name) for name in weights]
        self._members = nn.ModuleList(members)
        self._weights = list(weights.values())
        self._quantiles = self._blended([member._quantiles for member in members])
        summaries = {name: member.summary() for name, member in zip(weights, members, strict=True)}
        leader = summaries[max(weights, key=lambda name: weights[name])]
        effects = {key: leader[key] for key in ("effects", "effects_std") if key in leader}
        return {"chosen": weights, "scores": scores, "members": summaries} | effects

    def _candidates(self, validation: Validation) -> dict[str, Recipe]:
        """The models to choose among, entered in the validation if there is a choice."""
        if self._recipes is None:
            return default_candidates(validation, self._seed, coasts=self._domain is not None)
        names = [recipe["model"] for recipe in self._recipes]
        labels = (f"{name} {at + 1}" if names.count(name) > 1 else name for at, name in enumerate(names))
        candidates = dict(zip(labels, self._recipes, strict=True))
        if validation.possible and len(candidates) > 1:
            for name, recipe in candidates.items():
                validation.enter(name, recipe)
        return candidates

    def _fitted(self, survey: Survey, recipe: Recipe, data: Batch, label: str) -> Any:
        arguments = recipe["arguments"]
        if self._domain is not None and "domain" in arguments:
            arguments = arguments | {"domain": self._domain}
        model = model_class(recipe["model"])(**arguments)
        return model.fit(*data.parts(), progress=lambda stage: survey.progress(f"{label}: {stage}"))

    def _blended(self, parts: Sequence[Tensor]) -> Tensor:
        """Σ w · part, written so that equal parts come back exactly."""
        return sum((w * (part - parts[0]) for w, part in zip(self._weights, parts, strict=True)), parts[0])

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        members: Any = self._members
        means, *variances = zip(*(member._predict(x, covariates, errors) for member in members), strict=True)
        # The members saw the same data, so their errors go together: deviations add, not variances.
        return self._blended(means), *(self._blended([v.sqrt() for v in kind]) ** 2 for kind in variances)

    def _state(self) -> dict[str, Any]:
        return {"members": [_recipe(member) for member in self._members], "weights": self._weights}

    def _restore(self, state: dict[str, Any]) -> None:
        # Torch loads the members' own states next.
        self._members = nn.ModuleList(model_class(r["model"])(**r["arguments"]) for r in state["members"])
        self._weights = state["weights"]


def _recipe(model: Any) -> Recipe:
    if isinstance(model, Smoother):
        return {"model": model_name(model), "arguments": dict(model.hparams)}
    if isinstance(model, dict) and set(model) == {"model", "arguments"}:
        return model
    raise ValueError(f"models must hold models such as Kriging() or SplineSmoother(), not {model!r}.")
