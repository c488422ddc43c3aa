"""The default model: try several on held-out values, and blend the best."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.geometry.sites import nearest
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.blending import blend_weights, has_gross_errors, robust_scores, screening_pays
from sphere_dk.inference.noise import error_quantiles
from sphere_dk.inference.refinement import LARGEST_MESH
from sphere_dk.models.checkpoint import model_class, model_name
from sphere_dk.models.kriging import Kriging
from sphere_dk.models.region import Region
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.spline import SplineSmoother
from sphere_dk.models.survey import Survey

# The share of sites held out, and the most values that are worth scoring on.
_VALIDATION_SHARE, _VALIDATION_ROWS = 0.2, 5000
# With fewer rows a validation set decides nothing, and the first model is used.
_LEAST_ROWS = 30
# On large data the default models are tried on a few patches, which unlike a random sample keep its density.
_PATCHES, _PATCH_ROWS, _LARGE = 16, 1500, 40_000
# Where kriging's score is below this share of the spline's, the data is dense and clean, and these
# neighbours do nearly as well as 30 in half the time.
_CLEAN, _CLEAN_NEIGHBOURS = 0.7, 20
# Above this share noise rules both scores, and more neighbours average more of it away.
_NOISY, _NOISY_NEIGHBOURS = 0.9, 40
# Up to this many rows, kriging can afford this many neighbours.
_FEW_ROWS, _MANY_NEIGHBOURS = 10_000, 60


class AutoSmoother(Smoother):
    """Scores models on a validation split, then refits the best, or a blend of them, on all the data.

    ``summary()`` gives the ``chosen`` models with their weights, and every candidate's ``scores``: its
    held-out root mean square error, with outlying errors counted as Huber does.

    Args:
        models: Unfitted models to choose among, which are copied. By default kriging and the
            adaptive spline, each with Huber's loss if the data turns out to hold outliers.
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
        self._recipes, self._seed = recipes, seed
        self._members, self._weights = nn.ModuleList(), [1.0]

    def _admit(self, batch: Batch) -> Batch:
        return self._region.admit(batch)

    def _fit(self, survey: Survey) -> dict[str, Any]:
        data = survey.sample
        candidates = self._candidates(len(data))
        weights, scores, quantiles = {next(iter(candidates)): 1.0}, {}, None
        if (
            len(data) >= _LEAST_ROWS
            and len(candidates) > 1
            and (trials := self._trials(candidates, data, survey))
        ):
            table = torch.stack(list(trials.values()))
            errors, deviations = table[..., table[:, 0].isfinite().all(0)].unbind(1)
            shares = blend_weights(errors, self._seed)
            scores = dict(zip(trials, robust_scores(errors).tolist(), strict=True))
            weights = {name: share for name, share in zip(trials, shares.tolist(), strict=True) if share}
            quantiles = error_quantiles(shares @ errors / (shares @ deviations))
        members = [self._fitted(candidates[name], data, survey, name) for name in weights]
        self._members, self._weights = nn.ModuleList(members), list(weights.values())
        self._quantiles = quantiles if len(members) > 1 else members[0]._quantiles
        summaries = {name: member.summary() for name, member in zip(weights, members, strict=True)}
        leader = summaries[max(weights, key=lambda name: weights[name])]
        effects = {key: leader[key] for key in ("effects", "effects_std") if key in leader}
        return {"chosen": weights, "scores": scores, "members": summaries} | effects

    def _candidates(self, rows: int) -> dict[str, dict[str, Any]]:
        if self._recipes is not None:
            names = [recipe["model"] for recipe in self._recipes]
            labels = (f"{name} {at + 1}" if names.count(name) > 1 else name for at, name in enumerate(names))
            return dict(zip(labels, self._recipes, strict=True))
        more: dict[str, Any] = {"neighbours": _MANY_NEIGHBOURS} if rows <= _FEW_ROWS else {}
        models = {
            "kriging": Kriging(**more, seed=self._seed),
            "robust kriging": Kriging(**more, loss="huber", seed=self._seed),
            "spline": SplineSmoother(seed=self._seed),
            "robust spline": SplineSmoother(loss="huber", seed=self._seed),
        }
        if self._domain is not None:  # kriging then only tells whether there are outliers
            models = {name: models[name] for name in ("spline", "robust spline", "kriging", "robust kriging")}
        return {name: _recipe(model) for name, model in models.items()}

    def _trials(
        self, candidates: dict[str, dict[str, Any]], data: Batch, survey: Survey
    ) -> dict[str, Tensor]:
        """Each contender's errors on the validation rows and their predicted deviations, ``(2, n)``."""
        trial = _patches(data) if self._recipes is None and len(data) > _LARGE else data
        share = min(_VALIDATION_SHARE, _VALIDATION_ROWS / len(trial))
        keys = shuffle_keys(torch.cat([trial.x, trial.covariates], 1), self._seed + 1)
        train, held = trial[keys >= share * 2**62], trial[keys < share * 2**62]
        if not len(held) or len(train.x.unique(dim=0)) < 3:
            return {}
        units = data.y.std(0).clamp(min=1e-300)
        found: dict[str, dict[str, Any]] = {}

        def errors(name: str, **changes: Any) -> Tensor:
            recipe = candidates[name] | {"arguments": candidates[name]["arguments"] | changes}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the final fit gives any warning once
                model = self._fitted(recipe, train, survey, f"trying {name}")
            found[name] = model.summary()
            mean, variance, noise = (
                part.view_as(held.y) for part in model._evaluate(held.x, held.covariates, True)
            )
            both = (
                torch.stack([mean - held.y, (variance + noise / held.weights[:, None]).sqrt()])
                * units[0]
                / units
            )
            return (both * (held.weights / held.weights.mean()).sqrt()[:, None]).flatten(1)

        if self._recipes is not None:
            return {name: errors(name) for name in candidates}
        results = {"kriging": errors("kriging")}
        if has_gross_errors(plain := results["kriging"][0]):
            # On large data the trial only has to show outliers, and searching ν again is most of its time.
            known = {"smoothness": found["kriging"]["smoothness"]} if trial is not data else {}
            robust = errors("robust kriging", **known)
            # Without outliers, screening would only cut real peaks, which the score forgives too easily.
            results |= {"robust kriging": robust} if screening_pays(plain, robust[0]) else {}
        spline = "robust spline" if "robust kriging" in results else "spline"
        # On the patches the spline gets the share of triangles that it would have there in the full fit.
        crowded = len(data) > 10 * LARGEST_MESH
        budget = {"mesh": max(LARGEST_MESH * len(trial) // len(data), 100)} if crowded else {}
        if self._domain is not None:
            return {spline: errors(spline, **budget)}
        results[spline] = errors(spline, **budget)
        near, far = robust_scores(torch.stack([results[name][0] for name in ("kriging", spline)]))
        if crowded and not _CLEAN * far < near < _NOISY * far:
            candidates["kriging"]["arguments"]["neighbours"] = (
                _CLEAN_NEIGHBOURS if near < _CLEAN * far else _NOISY_NEIGHBOURS
            )
        return results

    def _fitted(self, recipe: dict[str, Any], data: Batch, survey: Survey, label: str) -> Any:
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


def _recipe(model: Any) -> dict[str, Any]:
    if isinstance(model, Smoother):
        return {"model": model_name(model), "arguments": dict(model.hparams)}
    if isinstance(model, dict) and set(model) == {"model", "arguments"}:
        return model
    raise ValueError(f"models must hold models such as Kriging() or SplineSmoother(), not {model!r}.")


def _patches(data: Batch) -> Batch:
    centres = data.x[shuffle_keys(data.x).topk(_PATCHES).indices]
    return data[nearest(data.x, centres, _PATCH_ROWS).unique()]
