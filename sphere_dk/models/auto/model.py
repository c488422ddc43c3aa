"""The default model, and the choice among a user's models on held-out values."""

import copy
import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.points import EARTH_RADIUS_KM
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import GAP_START, by_depth
from sphere_dk.inference.draws import Chance, Errors, Simulator
from sphere_dk.inference.families.linked import Linked
from sphere_dk.models.auto.blending import blend_weights, robust_scores
from sphere_dk.models.auto.validation import Depth, Recipe, Validation
from sphere_dk.models.checkpoint import model_class, model_name
from sphere_dk.models.kriging.fitting import Fitting, Settings
from sphere_dk.models.kriging.model import Kriging
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.spline.region import Region
from sphere_dk.models.survey import Survey

# With fewer errors in holes, the weights beside the data hold everywhere.
_LEAST_GAP_ERRORS = 200


class AutoSmoother(Smoother):
    """The default: :class:`Kriging` or, with a ``domain``, the spline; with Huber's loss if the data holds outliers.

    Given ``models``, it scores them on a validation split, then refits the best, or a blend of them, on all the data.
    ``summary()`` gives the ``chosen`` models with their weights, their own summaries as ``members``, and every
    candidate's ``scores``: its held-out root mean square error, with outlying errors counted as Huber does. A lone
    candidate is not scored. Models are also scored in holes cut from the data; where that calls for other
    weights, ``in_gaps`` gives them by the distance from the nearest site.

    Args:
        models: Unfitted models to choose among, which are copied. With ``time`` or ``height``, only those that can
            use them take part.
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

    def condition(
        self, x: Any, y: Any = None, weights: Any = None, covariates: Any = None, **others: Any
    ) -> Self:
        """As :meth:`Kriging.condition`, if kriging alone was chosen."""
        self._check_fitted()
        if len(self._members) > 1 or not isinstance(self._members[0], Kriging) or self._family.cyclic:
            raise ValueError(
                "Only kriging can take other data without a new fit; fit a Kriging, and condition that."
            )
        member = self._members[0].condition(x, y, weights, covariates, **others)
        other = copy.deepcopy(self, {id(self._members): nn.ModuleList([member])})
        shared = {key: value for key, value in member.summary().items() if key in self._report}
        other._report = self._report | shared | _described(self._report["chosen"], [member], {})
        return other

    def _fit(self, survey: Survey) -> dict[str, Any]:
        data = survey.sample
        table = data.x.new_ones(2, 1)
        scores: dict[str, Any] = {}
        if self._recipes is None:
            members = self._default(survey)
        else:
            fit = partial(self._fitted, survey)
            candidates = self._given(data)
            if len(candidates) > 1 and (validation := Validation(data, fit, self._seed)).possible:
                table, scores = self._judged(validation, candidates)
            used = table[1:].any(1)
            members = {
                name: fit(recipe, data, name)
                for (name, recipe), wanted in zip(candidates.items(), used, strict=False)
                if wanted
            }
            table = torch.cat([table[:1], table[1:][used]])
        self._members = nn.ModuleList(members.values())
        self._weights = table[1:, 0].tolist()
        self._gaps = {"table": table, "sites": data.points} if table[1:].diff().any() else {}
        self._depth = None
        if isinstance(self._family, Linked):
            self._family = self._members[0]._family
        else:
            self._quantiles = _blended(self._weights, [member._quantiles for member in self._members])
        report = _described(dict(zip(members, self._weights, strict=True)), self._members, scores)
        if self._gaps:
            distances = {"km": (EARTH_RADIUS_KM * table[0].exp()).tolist()}
            report["in_gaps"] = distances | dict(zip(members, table[1:].tolist(), strict=True))
        return report

    def _default(self, survey: Survey) -> dict[str, Any]:
        """The fitted model, by its name."""
        data, linked = survey.sample, isinstance(self._family, Linked)
        if self._domain is not None:
            robust = not linked and Fitting(data, Settings(), None, (), survey.progress).holds_outliers()
            arguments = {"seed": self._seed, "domain": None, "loss": "huber" if robust else "squared"}
            model = self._fitted(survey, {"model": "SplineSmoother", "arguments": arguments}, data, "spline")
        elif linked:
            model = Kriging(seed=self._seed, family=self._family.name)._fit_batch(data, survey.progress)
        else:
            model = Kriging(seed=self._seed)._fit_either_loss(data, survey.progress)
        name = "kriging" if self._domain is None else "spline"
        return {f"robust {name}" if model.hparams["loss"] == "huber" else name: model}

    def _judged(self, validation: Validation, candidates: dict[str, Recipe]) -> tuple[Tensor, dict[str, Any]]:
        """The table of weights by the distance from the data, and the scores beside the data."""
        linked = isinstance(self._family, Linked)
        trials = [validation.trial(name, recipe, not linked) for name, recipe in candidates.items()]
        errors = torch.stack(
            [
                validation.log_losses(each) if linked else validation.errors(each, validation.held)
                for each in trials
            ]
        )
        errors = errors[:, errors.isfinite().all(0)]
        scores = errors.mean(1) if linked else robust_scores(errors)
        near = (
            torch.zeros_like(scores).index_fill(0, scores.argmin(), 1)
            if linked
            else blend_weights(errors, self._seed)
        )
        table = torch.cat([near[:1], near])[:, None]
        usual, depths = validation.depths()
        usual = usual.quantile(GAP_START).clamp(min=1e-12)
        if not linked and (depths > usual).sum() >= _LEAST_GAP_ERRORS:
            errors = torch.stack([validation.errors(each, validation.hidden) for each in trials])
            if (deep := (depths > usual) & errors.isfinite().all(0)).sum() >= _LEAST_GAP_ERRORS:
                knots = torch.stack([usual, depths[deep].median()]).log()
                table = torch.cat(
                    [knots[None], torch.stack([near, blend_weights(errors[:, deep], self._seed)], 1)]
                )
        return table, dict(zip(candidates, scores.tolist(), strict=True))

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
        return model._fit_batch(data, progress, means_only, survey.names)

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        weights: Any = self._weights
        if not self._gaps:
            results = [member._predict(_own(member, x), covariates, errors) for member in self._members]
        else:
            weights = self._shares(x)
            pairs = zip(self._members, weights[..., 0] > 0, strict=True)
            results = [_where_wanted(member, wanted, x, covariates, errors) for member, wanted in pairs]
        means, *variances = zip(*results, strict=True)
        # The members saw the same data, so their errors go together: deviations add, not variances.
        return _blended(weights, means), *(
            _blended(weights, [v.sqrt() for v in kind]) ** 2 for kind in variances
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
        simulators = [self._members[at]._simulator(_own(self._members[at], x), covariates) for at in able]

        def simulate(chance: Chance) -> Errors:
            own = [each(chance.branch(at)) for at, each in enumerate(simulators)]

            def errors(points: Tensor, given: Tensor) -> Tensor:
                shares = self._shares(points)[able]
                shares = shares + (shares.sum(0) == 0)
                total = points.new_zeros(len(points), chance.count)
                for at, draw, share in zip(able, own, (shares / shares.sum(0)).sqrt(), strict=True):
                    if len(rows := share[:, 0].nonzero()[:, 0]):
                        total.index_add_(
                            0,
                            rows,
                            draw(_own(self._members[at], points[rows]), given[rows]).mul_(share[rows]),
                        )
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
    effects = {key: leader[key] for key in ("effects", "effects_std", "ignored") if key in leader}
    chosen = {name: share for name, share in weights.items() if share}
    return {"chosen": chosen, "scores": scores, "members": summaries} | effects


def _own(member: Any, x: Tensor) -> Tensor:
    """Sites as a member takes them: one that was stored may have been fitted without an idle time or height."""
    return x if "axes" in member._report else x[:, :3]


def _where_wanted(member: Any, wanted: Tensor, x: Tensor, covariates: Tensor, errors: bool) -> list[Tensor]:
    """A member's results, with 1 in place of those that have no weight."""
    parts = member._predict(_own(member, x[wanted]), covariates[wanted], errors)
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
