"""From surveyed data to a trained network with error bars: the split, the trials and the calibration."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families import family_named
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.validation import VALIDATION
from sphere_dk.models.deepkriging.descent import descend
from sphere_dk.models.deepkriging.ensemble import Ensemble
from sphere_dk.models.deepkriging.features import ENTRIES, Features, Points, basis_from_state
from sphere_dk.models.deepkriging.held_out import HeldOutErrors
from sphere_dk.models.deepkriging.likelihood import Likelihood
from sphere_dk.models.deepkriging.maps import Maps
from sphere_dk.models.deepkriging.network import evaluate
from sphere_dk.models.deepkriging.parts import Parts
from sphere_dk.models.deepkriging.series import AxisFeatures, Split
from sphere_dk.models.deepkriging.series_errors import SeriesErrors
from sphere_dk.models.deepkriging.settings import Rows, Settings, first_plan, make_features
from sphere_dk.models.deepkriging.trials import Choice, choose, described
from sphere_dk.models.survey import Survey

# Training rows whose residuals are measured, and training sites that a checkpoint keeps to measure gaps from.
_SEEN_ROWS = 5000
_SITES = 50_000
# The last steps, which take in the held-out rows too: their share of a run, and of its learning rate.
_LAST_STEPS = 0.5
_LAST_RATE = 0.7
# A longer run needs no more of them, since its held-out rows are a small part of the data.
_LAST_RUN = 2000
# The share of the learning rate at which an earlier fit continues.
_WARM_RATE = 0.3


@dataclass
class FittedNetwork:
    """What predicts: apart from the module's own parameters, so that it stays in float64 through any cast."""

    features: Features
    network: Ensemble
    errors: HeldOutErrors | SeriesErrors
    maps: Maps

    def __call__(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        """The mean ``(n, m)`` and, with ``errors``, its variance and the noise's."""
        mean = torch.stack([self.mean(x, given) for given in self.maps.marked(covariates)], 1)
        return self.maps.restored(mean, *(self.errors(x) if errors else ()))

    def mean(self, x: Tensor, covariates: Tensor) -> Tensor:
        features = self.features.to(x.device)
        network = self.network.to(x.device)
        step = max(ENTRIES // max(max([plan.inputs, *plan.hidden]) for plan in network.plans), 1)
        parts = [network(features(*part)) for part in zip(x.split(step), covariates.split(step), strict=True)]
        return features.units[0] + features.units[1] * torch.cat(parts)

    def state(self) -> dict[str, Any]:
        state = {"features": self.features.state(), "errors": self.errors.state(), "units": self.maps.units}
        return state | self.network.state()

    @classmethod
    def from_state(cls, state: dict[str, Any], parts: Parts, angles: bool) -> "FittedNetwork":
        network = Ensemble.from_state(state, parts).eval().requires_grad_(False)
        features = Features.from_state(state["features"])
        units = state.get("units")
        maps = Maps(1 + angles if units is None else units.shape[1], units)
        errors = state["errors"]
        if features.axes:
            return cls(features, network, SeriesErrors.from_state(errors, features.axes), maps)
        return cls(features, network, HeldOutErrors(**errors), maps)


@dataclass
class Study:
    """The data as a network sees it, and the settings that the trials chose.

    Attributes:
        rows: Those of ``table`` to train on, and ``held`` those to validate on.
        split: Tells the held-out rows in a trainer's batches.
    """

    table: Rows
    rows: Tensor
    held: Tensor
    split: Split
    choice: Choice
    maps: Maps

    @classmethod
    def of(
        cls,
        survey: Survey,
        settings: Settings,
        basis: dict[str, Any] | None,
        parts: Parts,
        earlier: FittedNetwork | None,
        given: Batch | None = None,
        most_steps: int | None = None,
    ) -> "Study":
        """Split the data, unless validation rows are ``given``; build the features; and run the trials.

        An ``earlier`` fit brings its features and networks, and needs no trials.
        """
        maps = earlier.maps if earlier else Maps.of(survey.sample, settings.family == "angle")
        data = maps.stacked(survey.sample)
        axes = AxisFeatures.of(data) if data.axes.names else None
        seed = settings.seed
        split = Split.of(data.x, axes, settings.validation, seed) if given is None else Split(axes, seed)
        out = split.held(data.x)
        # The held-out rows come first, and in the order of their keys any run of the rest is a random sample.
        data = data[(split.keys(data.x) - 2**62 * out).argsort(stable=True)]
        count = int(out.sum())
        survey.progress("computing features")
        chosen = basis_from_state(basis) if basis else None if parts.encoder is None else Points()
        features = (
            copy.deepcopy(earlier.features).to(data.x.device)
            if earlier
            else make_features(chosen, data, settings, axes)
        )
        likelihood = None
        if isinstance(family := family_named(settings.family), Linked):
            likelihood = Likelihood.of(family, data)
            if earlier:
                likelihood = replace(
                    likelihood, centre=float(features.units[0]), spread=float(features.units[1])
                )
            features.units = data.y.new_tensor([likelihood.centre, likelihood.spread])
        plan = first_plan(features, data[count:], settings, likelihood)
        end = features.leading + data.covariates.shape[1]
        marks = (end - maps.outputs, end) if maps.outputs > 1 else (0, 0)
        plan = replace(plan, steps=min(plan.steps, most_steps or plan.steps), marks=marks, parts=parts)
        if given is not None:
            given = maps.stacked(given)
            if not len(given) or given.covariates.shape[1] != data.covariates.shape[1]:
                raise ValueError(
                    "The validation loader needs values, and the covariates of the training one."
                )
            data = Batch.joined([given, data])
            count = len(given)
        table = Rows(features, data, survey.weight / survey.count, likelihood)
        held, rows = torch.arange(len(data), device=data.x.device).tensor_split([count])
        if not earlier:
            return cls(
                table, rows, held, split, choose(table, rows, held, plan, settings, survey.progress), maps
            )
        rate = settings.learning_rate or _WARM_RATE * plan.learning_rate
        run = {
            "steps": plan.steps,
            "batch_size": plan.batch_size,
            "learning_rate": rate,
            "likelihood": likelihood,
            "loss": plan.loss,
            "quantile": plan.quantile,
        }
        plans = [replace(own, **run) for own in earlier.network.plans]  # type: ignore[arg-type]
        ensemble = Ensemble(plans, list(copy.deepcopy(earlier.network.members))).float().requires_grad_(True)
        return cls(table, rows, held, split, Choice(ensemble.to(rows.device), plan, None, []), maps)

    def shorten(self) -> None:
        """Free the features that calibration does not need."""
        self.table.shorten(len(self.held) + _SEEN_ROWS)

    def move(self, device: torch.device) -> None:
        """Put everything on a device."""
        self.table.move(device)
        self.choice.ensemble.to(device)
        self.rows = self.rows.to(device)
        self.held = self.held.to(device)

    def loss(self, network: Ensemble) -> float:
        """On the held-out rows."""
        return evaluate(network, self.choice.judge, self.table, self.held)[1]

    def learn_held_rows(self, steps: list[int]) -> None:
        """Train the chosen networks, which took these steps, a little longer on all the rows."""
        ensemble = self.choice.ensemble
        every = torch.cat([self.held, self.rows])
        share = _LAST_RATE * min(len(self.held) / len(self.rows) / VALIDATION, 1)
        for member, plan, step in zip(ensemble.members, ensemble.plans, steps, strict=True):
            last = math.ceil(_LAST_STEPS * min(max(step, plan.steps / 4), _LAST_RUN))
            descend(
                member, replace(plan, steps=last, learning_rate=share * plan.learning_rate), self.table, every
            )

    def calibrated(self, network: Ensemble, loss: float) -> tuple[FittedNetwork, Tensor, dict[str, Any]]:
        """A copy of the network with error bars from the held-out rows, their quantiles, and a report."""
        table = self.table
        plan = self.choice.judge
        seen = self.rows[:_SEEN_ROWS]
        centre, spread = table.features.units
        means = [
            centre + spread * evaluate(network, plan, table, rows)[0].double() for rows in (seen, self.held)
        ]
        data = [table.data[seen], held := table.data[self.held]]
        most_noise = None
        if likelihood := plan.likelihood:
            data = list(map(likelihood.working, data, means))
            most_noise = likelihood.most_noise(data[1], means[1])
        maps = self.maps.measured(data[1], means[1])
        data = list(map(maps.evened, data, means))
        residuals = data[0], means[0], data[1], means[1]
        sites = table.data.points[self.rows[:_SITES]]
        network = copy.deepcopy(network).double().eval().requires_grad_(False)
        features = table.features.first(network.inputs)
        errors: HeldOutErrors | SeriesErrors
        if features.axes:
            errors, quantiles = SeriesErrors.measured(*residuals, sites, features, network, most_noise)
        else:
            errors, quantiles = HeldOutErrors.measured(*residuals, sites, None, most_noise)
        fitted = FittedNetwork(features, network, errors, maps)
        members = [described(plan, table) for plan in network.plans]
        report: dict[str, Any] = members[0] | {
            "members": members,
            "validation_rows": len(self.held),
            "validation_loss": loss,
            "trials": self.choice.trials,
        }
        if likelihood:
            report["parameters"] = likelihood.parameters(held, means[1], errors(held.x)[0])
        return fitted, quantiles, report
