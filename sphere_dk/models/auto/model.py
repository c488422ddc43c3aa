"""The default model: try several on held-out values, and blend the best."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.points import EARTH_RADIUS_KM
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import GAP_START, by_depth
from sphere_dk.inference.draws import Chance, Errors, Simulator
from sphere_dk.inference.families.linked import Linked
from sphere_dk.models.auto.blending import blend_weights, robust_scores, weights_by_depth
from sphere_dk.models.auto.candidates import default_candidates, fits_along_axes, linked_candidates
from sphere_dk.models.auto.likeliest import by_holding_out, by_leaving_out
from sphere_dk.models.auto.validation import Depth, Recipe, Validation, in_patches
from sphere_dk.models.checkpoint import model_class, model_name
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.spline.region import Region
from sphere_dk.models.survey import Survey

# With fewer errors in holes, the weights beside the data hold everywhere.
_LEAST_GAP_ERRORS = 200


class AutoSmoother(Smoother):
    """Scores models on a validation split, then refits the best, or a blend of them, on all the data.

    ``summary()`` gives the ``chosen`` models with their weights, and every candidate's ``scores``: its
    held-out root mean square error, with outlying errors counted as Huber does. A lone
    candidate is not scored. Models are also scored in holes cut from the data; where that calls for other
    weights, ``in_gaps`` gives them by the distance from the nearest site.

    With ``time`` or ``height``, only the models that can use them take part, unless the values do not depend on them.

    Args:
        models: Unfitted models to choose among, which are copied. By default kriging and the
            adaptive spline, each with Huber's loss if the data turns out to hold outliers; and,
            for 1,000 to 4,000 values with fronts, peaks or outliers, :class:`DeepKriging`. From 8,000, that
            takes kriging's place if a brief trial shows that it corrects it well.
        domain: As for :class:`SplineSmoother`. Only models that honour a domain then take part.
        seed: Of the split and the default models.
        family: The values' law, for all the models: see :doc:`/families`. With a link, one model is chosen, and the
            ``scores`` are mean negative log probabilities.
    """

    _takes_axes = True

    def __init__(
        self,
        models: Sequence[Any] | None = None,
        domain: Any = None,
        *,
        seed: int = 0,
        family: str = "gaussian",
    ) -> None:
        super().__init__(family=family)
        self._region = Region(None, domain, None)
        self._domain = self._region.arguments["domain"]
        recipes = None if models is None else [_recipe(model) for model in models]
        self._remember(models=recipes, domain=self._domain, seed=seed, family=family)
        for recipe in recipes or ():
            if recipe["arguments"].get("family", family) not in ("gaussian", family):
                raise ValueError(
                    f"The models must share a family; give family={recipe['arguments']['family']!r} to AutoSmoother."
                )
        if recipes is not None and isinstance(self._family, Linked):
            recipes = [
                r for r in recipes if "family" in inspect.signature(model_class(r["model"])).parameters
            ]
        if recipes is not None and domain is not None:
            recipes = [
                r for r in recipes if "domain" in inspect.signature(model_class(r["model"])).parameters
            ]
        if recipes == []:
            raise ValueError(
                "No model is left to choose from; give some, and with a domain or a family a SplineSmoother."
            )
        self._recipes = recipes
        self._seed = seed
        self._members: Any = nn.ModuleList()
        self._weights = [1.0]
        # Where the weights depend on the distance from the data: their table, and the sites.
        self._gaps: dict[str, Tensor] = {}
        self._depth: Depth | None = None

    def _admit(self, batch: Batch) -> Batch:
        if batch.axes.names and self._domain is not None:
            raise ValueError(
                f"No model takes both a domain and {' or '.join(batch.axes.names)}; drop the domain, "
                "or fit one date at a time."
            )
        return self._region.admit(batch)

    def _has_large_kernels(self, survey: Survey) -> bool:
        return False

    def _fit(self, survey: Survey) -> dict[str, Any]:
        data = survey.sample
        fit = partial(self._fitted, survey)
        if isinstance(self._family, Linked):
            return self._fit_linked(data, fit)
        finished, ignored = fits_along_axes(data, fit, self._seed) if self._recipes is None else ({}, [])
        if len(ignored) == len(data.axes.names):  # then the models that cannot use them may do better
            data = data.without_axes()
        validation = Validation(data, fit, self._seed, patches=self._recipes is None)
        validation.finished |= finished
        candidates = self._candidates(validation, survey.progress)
        table = data.x.new_ones(2, 1)
        scores: dict[str, Any] = {}
        if validation.possible and len(candidates) > 1:
            table, scores = self._judged(validation, list(candidates))
        used = table[1:].any(1)
        if self._recipes is None and not used[:-1].any() and "network" in candidates:
            used[0] = True  # kriging stays, without weight, to say how the network's errors go together
        names = [name for name, wanted in zip(candidates, used, strict=True) if wanted]
        table = torch.cat([table[:1], table[1:][used]])
        members = [validation.finished.get(name) or fit(candidates[name], data, name) for name in names]
        self._members = nn.ModuleList(members)
        self._weights = table[1:, 0].tolist()
        self._gaps = {"table": table, "sites": data.points} if table[1:].diff().any() else {}
        self._depth = None
        weights = dict(zip(names, self._weights, strict=True))
        self._quantiles = _blended(self._weights, [member._quantiles for member in members])
        report = _described(weights, members, scores) | ({"ignored": ignored} if ignored else {})
        if self._gaps:
            distances = {"km": (EARTH_RADIUS_KM * table[0].exp()).tolist()}
            report["in_gaps"] = distances | dict(zip(names, table[1:].tolist(), strict=True))
        return report

    def _fit_linked(self, data: Batch, fit: Callable[[Recipe, Batch, str], Any]) -> dict[str, Any]:
        own = self._recipes is None
        recipes = linked_candidates(data, self._seed, self._domain is not None) if own else self._given(data)
        name = next(iter(recipes))
        scores: dict[str, float] = {}
        finished = {}
        if len(recipes) > 1 and own:
            part = in_patches(data)
            models = {name: fit(recipe, part, name) for name, recipe in recipes.items()}
            name, scores = by_leaving_out(models, part)
            finished = models if part is data else {}
        elif len(recipes) > 1 and (validation := Validation(data, fit, self._seed, patches=False)).possible:
            name, scores = by_holding_out(validation, recipes)
        member = finished.get(name) or fit(recipes[name], data, name)
        self._members = nn.ModuleList([member])
        self._family = member._family
        report = _described({name: 1.0}, [member], scores)
        return report | {key: value for key, value in member.summary().items() if key == "ignored"}

    def _judged(self, validation: Validation, names: list[str]) -> tuple[Tensor, dict[str, Any]]:
        """The table of weights, and the scores beside the data."""
        errors = validation.comparable(names)
        near = blend_weights(
            errors, self._seed, names.index(validation.favoured) if validation.favoured else None
        )
        scores = dict(zip(names, robust_scores(errors).tolist(), strict=True))
        table = self._by_depth(validation, names, near)
        return torch.cat([near[:1], near])[:, None] if table is None else table, scores

    def _by_depth(self, validation: Validation, names: list[str], near: Tensor) -> Tensor | None:
        """The table from the errors in holes; None if the weights ``near`` the data hold everywhere."""
        paid = {
            name
            for name, share in zip(names, near.tolist(), strict=True)
            if share or name in validation.finished
        }
        # Patches hold only small holes, which cannot earn a model the time of a fit to all the data.
        tried = [
            name
            for name in names
            if name in validation.gap_errors and (validation.share == 1 or name in paid)
        ]
        if len(tried) == 1 and near[names.index(tried[0])] == 1:
            return None
        usual, depths = validation.depths()
        usual = usual.quantile(GAP_START)
        errors = torch.stack([validation.gap_errors[name]() for name in tried])
        deep = (depths > usual) & errors.isfinite().all(0)
        if deep.sum() < _LEAST_GAP_ERRORS:
            return None
        # Nor is a default model fitted for the gaps alone, unless it is the best in them.
        paid.add(tried[int(robust_scores(errors[:, deep]).argmin())])
        judged = [name for name in tried if name in paid or self._recipes is not None]
        errors = errors[[tried.index(name) for name in judged]]
        shares = dict(zip(judged, blend_weights(errors[:, deep], self._seed).tolist(), strict=True))
        in_holes = near.new_tensor([shares.get(name, 0) for name in names])
        safest = (
            near.new_tensor([name == validation.safest for name in names]) if validation.safest else in_holes
        )
        return weights_by_depth(near, in_holes, safest, usual, depths[deep])

    def _candidates(self, validation: Validation, progress: Callable[[str], None]) -> dict[str, Recipe]:
        """The models to choose among, entered in the validation if there is a choice."""
        if self._recipes is None:
            return default_candidates(validation, self._seed, self._domain is not None, progress)
        candidates = self._given(validation.data)
        if validation.possible and len(candidates) > 1:
            for name, recipe in candidates.items():
                validation.enter(name, recipe)
        return candidates

    def _given(self, data: Batch) -> dict[str, Recipe]:
        """The user's models that can take the data, by name."""
        axes = data.axes.names
        recipes = [r for r in self._recipes or () if not axes or model_class(r["model"])._takes_axes]
        if not recipes:
            raise ValueError(
                f"None of these models can use {' or '.join(axes)}; add Kriging() or DeepKriging()."
            )
        names = [recipe["model"] for recipe in recipes]
        labels = (f"{name} {at + 1}" if names.count(name) > 1 else name for at, name in enumerate(names))
        return dict(zip(labels, recipes, strict=True))

    def _fitted(
        self, survey: Survey, recipe: Recipe, data: Batch, label: str = "", means_only: bool = False
    ) -> Any:
        arguments = recipe["arguments"]
        if self._domain is not None and "domain" in arguments:
            arguments = arguments | {"domain": self._domain}
        if "family" in arguments or isinstance(self._family, Linked):  # angles arrive as two Gaussian maps
            arguments = arguments | {
                "family": self._family.name if isinstance(self._family, Linked) else "gaussian"
            }
        model = model_class(recipe["model"])(**arguments)
        progress = (lambda stage: survey.progress(f"{label}: {stage}")) if label else None
        return model._fit_batch(data, progress, means_only)

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        x = self._used(x)
        weights: Any = self._weights
        if not self._gaps:
            results = [member._predict(x, covariates, errors) for member in self._members]
        else:
            weights = self._shares(x)
            pairs = zip(self._members, weights[..., 0] > 0, strict=True)
            results = [_where_wanted(member, wanted, x, covariates, errors) for member, wanted in pairs]
        means, *variances = zip(*results, strict=True)
        # The members saw the same data, so their errors go together: deviations add, not variances.
        return _blended(weights, means), *(
            _blended(weights, [v.sqrt() for v in kind]) ** 2 for kind in variances
        )

    def _used(self, x: Tensor) -> Tensor:
        """Sites as the members take them."""
        return (
            x[:, :3]
            if self._recipes is None and self._report.get("ignored") == self._report.get("axes")
            else x
        )

    def _shares(self, x: Tensor) -> Tensor:
        """``(members, n, 1)``: their weights at some sites."""
        if not self._gaps:
            return x.new_tensor(self._weights)[:, None, None].expand(-1, len(x), 1)
        self._depth = self._depth or Depth(self._gaps["sites"])
        return by_depth(self._gaps["table"].to(x.device), self._depth(x[:, :3]))[..., None]

    def _check_draws(self) -> None:
        self._check_fitted()
        for member in [member for member in self._members if not member._no_draws] or self._members:
            member._check_draws()

    def _simulator(self, x: Tensor, covariates: Tensor) -> Simulator:
        """The members' errors are mixed by their weights. A network's are taken to be like the others'."""
        able = [at for at, member in enumerate(self._members) if not member._no_draws]
        simulators = [self._members[at]._simulator(self._used(x), covariates) for at in able]

        def simulate(chance: Chance) -> Errors:
            own = [each(chance.branch(at)) for at, each in enumerate(simulators)]

            def errors(points: Tensor, given: Tensor) -> Tensor:
                points = self._used(points)
                shares = self._shares(points)[able]
                shares = shares + (shares.sum(0) == 0)
                total = points.new_zeros(len(points), chance.count)
                for draw, share in zip(own, (shares / shares.sum(0)).sqrt(), strict=True):
                    if len(rows := share[:, 0].nonzero()[:, 0]):
                        total.index_add_(0, rows, draw(points[rows], given[rows]).mul_(share[rows]))
                return total

            return errors

        return simulate

    def _anchors(self) -> Tensor | None:
        found = [anchors for member in self._members if (anchors := member._anchors()) is not None]
        return max(found, key=len, default=None)

    def _own_mesh(self) -> Mesh | None:
        return next((mesh for member in self._members if (mesh := member._own_mesh()) is not None), None)

    def _check_surface(self, question: str) -> None:
        for member in self._members:
            member._check_surface(question)

    def _state(self) -> dict[str, Any]:
        return {
            "members": [_recipe(member) for member in self._members],
            "weights": self._weights,
            "gaps": self._gaps,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        # Torch loads the members' own states next.
        self._members = nn.ModuleList(model_class(r["model"])(**r["arguments"]) for r in state["members"])
        self._weights = state["weights"]
        self._gaps = state.get("gaps", {})
        self._depth = None


def _described(weights: dict[str, float], members: Sequence[Any], scores: dict[str, float]) -> dict[str, Any]:
    summaries = {name: member.summary() for name, member in zip(weights, members, strict=True)}
    leader = summaries[max(weights, key=lambda name: weights[name])]
    effects = {key: leader[key] for key in ("effects", "effects_std") if key in leader}
    chosen = {name: share for name, share in weights.items() if share}
    return {"chosen": chosen, "scores": scores, "members": summaries} | effects


def _where_wanted(member: Any, wanted: Tensor, x: Tensor, covariates: Tensor, errors: bool) -> list[Tensor]:
    """A member's results, with 1 in place of those that have no weight."""
    parts = member._predict(x[wanted], covariates[wanted], errors)
    return [part.new_ones(len(x), part.shape[1]).index_put((wanted,), part) for part in parts]


def _blended(weights: Any, parts: Sequence[Tensor]) -> Tensor:
    """Σ w · part, written so that equal parts come back exactly."""
    return sum((w * (part - parts[0]) for w, part in zip(weights, parts, strict=True)), parts[0])


def _recipe(model: Any) -> Recipe:
    if isinstance(model, Smoother):
        return {"model": model_name(model), "arguments": dict(model.hparams)}
    if isinstance(model, dict) and set(model) == {"model", "arguments"}:
        return model
    raise ValueError(f"models must hold models such as Kriging() or SplineSmoother(), not {model!r}.")
