"""Choosing among models of a linked family, by the probability that they give to values they have not seen."""

from typing import Any

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families.family import Belief
from sphere_dk.inference.families.newton import left_out_log_prob
from sphere_dk.models.auto.validation import Validation

# Rows that the default models are scored on.
_ROWS = 5000
# The first default model stays unless another is better by this many standard errors. A spline's left-out score is
# flattered by the many strengths that it fits.
_CLEAR = 2.0


def by_leaving_out(models: dict[str, Any], data: Batch) -> tuple[str, dict[str, float]]:
    """The choice among closed-form models that were fitted to ``data``, and each one's mean loss."""
    rows = data.sample(_ROWS)
    losses = {
        name: -left_out_log_prob(model._family, rows, _belief(model, rows)) for name, model in models.items()
    }
    return _chosen(losses, _CLEAR)


def by_holding_out(validation: Validation, recipes: dict[str, Any]) -> tuple[str, dict[str, float]]:
    """The same among any recipes, each of which is fitted to the training rows."""
    rows = validation.held
    models = {name: validation.trial(name, recipe, means_only=False) for name, recipe in recipes.items()}
    return _chosen(
        {name: -model._family.log_prob(_belief(model, rows), rows.y) for name, model in models.items()}, 0
    )


def _belief(model: Any, rows: Batch) -> Belief:
    mean, variance, noise = model._predict(rows.x, rows.covariates, True)
    return Belief(mean, variance, noise, rows.effort)


def _chosen(named: dict[str, Tensor], margin: float) -> tuple[str, dict[str, float]]:
    losses = torch.cat(list(named.values()), 1)
    losses = losses[losses.isfinite().all(1)]
    gains = losses[:, :1] - losses
    clear = gains.mean(0) - margin * gains.std(0, correction=0) / max(len(gains), 1) ** 0.5
    return list(named)[int(clear.nan_to_num().argmax())], dict(
        zip(named, losses.mean(0).tolist(), strict=True)
    )
