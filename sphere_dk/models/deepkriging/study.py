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
from sphere_dk.models.deepkriging.features import ENTRIES, Features, basis_from_state
from sphere_dk.models.deepkriging.held_out import HeldOutErrors
from sphere_dk.models.deepkriging.likelihood import Likelihood, one_map
from sphere_dk.models.deepkriging.network import evaluate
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


@dataclass
class FittedNetwork:
    """What predicts: apart from the module's own parameters, so that it stays in float64 through any cast."""

    features: Features
    network: Ensemble
    errors: HeldOutErrors | SeriesErrors

    def mean(self, x: Tensor, covariates: Tensor) -> Tensor:
        features = self.features.to(x.device)
        network = self.network.to(x.device)
        step = max(ENTRIES // max(max([plan.inputs, *plan.hidden]) for plan in network.plans), 1)
        parts = [network(features(*part)) for part in zip(x.split(step), covariates.split(step), strict=True)]
        return features.units[0] + features.units[1] * torch.cat(parts)

    def state(self) -> dict[str, Any]:
        return {"features": self.features.state(), "errors": self.errors.state()} | self.network.state()

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "FittedNetwork":
        network = Ensemble.from_state(state).eval().requires_grad_(False)
        features = Features.from_state(state["features"])
        errors = state["errors"]
        if features.axes:
            return cls(features, network, SeriesErrors.from_state(errors, features.axes))
        return cls(features, network, HeldOutErrors(**errors))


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

    @classmethod
    def of(
        cls,
        survey: Survey,
        settings: Settings,
        basis: dict[str, Any] | None,
        given: Batch | None = None,
        most_steps: int | None = None,
    ) -> "Study":
        """Split the data, unless validation rows are ``given``; build the features; and run the trials."""
        data = one_map(survey.sample)
        axes = AxisFeatures.of(data) if data.axes.names else None
        seed = settings.seed
        split = Split.of(data.x, axes, settings.validation, seed) if given is None else Split(axes, seed)
        out = split.held(data.x)
        # The held-out rows come first, and in the order of their keys any run of the rest is a random sample.
        data = data[(split.keys(data.x) - 2**62 * out).argsort(stable=True)]
        count = int(out.sum())
        survey.progress("computing features")
        features = make_features(basis_from_state(basis) if basis else None, data, settings, axes)
        likelihood = None
        if isinstance(family := family_named(settings.family), Linked):
            likelihood = Likelihood.of(family, data)
            features.units = data.y.new_tensor([likelihood.centre, likelihood.spread])
        plan = first_plan(features, data[count:], settings, likelihood)
        plan = replace(plan, steps=min(plan.steps, most_steps or plan.steps))
        if given is not None:
            given = one_map(given)
            if not len(given) or given.covariates.shape[1] != data.covariates.shape[1]:
                raise ValueError(
                    "The validation loader needs values, and the covariates of the training one."
                )
            data = Batch.joined([given, data])
            count = len(given)
        table = Rows(features, data, survey.weight / survey.count, likelihood)
        held, rows = torch.arange(len(data), device=data.x.device).tensor_split([count])
        return cls(table, rows, held, split, choose(table, rows, held, plan, settings, survey.progress))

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
        residuals = data[0], means[0], data[1], means[1]
        sites = table.data.points[self.rows[:_SITES]]
        network = copy.deepcopy(network).double().eval().requires_grad_(False)
        features = table.features.first(network.inputs)
        errors: HeldOutErrors | SeriesErrors
        if features.axes:
            errors, quantiles = SeriesErrors.measured(*residuals, sites, features, network, most_noise)
        else:
            errors, quantiles = HeldOutErrors.measured(*residuals, sites, None, most_noise)
        fitted = FittedNetwork(features, network, errors)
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
