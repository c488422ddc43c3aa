"""What the models on a manifold share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch, centre_and_scale, check_independent
from sphere_dk.inference.calibration import error_quantiles, leave_one_out_errors
from sphere_dk.models.bayes.manifolds import Manifold
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.survey import Survey

# Rows whose leave-one-out errors calibrate the observation interval, and function values held at a time.
_CALIBRATION_ROWS = 10_000
_PREDICTED_ENTRIES = 4_000_000


class ManifoldModel(Smoother):
    """One map on a manifold, standardised; the fit is a dict of tensors."""

    _capacity = 200_000

    def __init__(self, manifold: str | Sequence[str]) -> None:
        super().__init__()
        self._manifold = Manifold.named(manifold)
        self._tables: dict[str, Any] = {}

    def _points(self, x: Any) -> Tensor:
        return self._manifold.points(x)

    def _fit(self, survey: Survey) -> dict[str, Any]:
        sample = survey.sample
        if sample.y.shape[1] > 1:
            raise ValueError(f"{type(self).__name__} fits one map at a time; pass one column of y.")
        centre, spread = centre_and_scale(torch.cat([sample.covariates, sample.y], 1))
        self._tables = {"centre": centre, "spread": spread, "varies": float((sample.y != sample.y[0]).any())}
        linear = self._standard(sample).linear
        check_independent(linear.T @ linear)
        report = self._solve(survey)
        seen = sample.sample(_CALIBRATION_ROWS)
        fitted = self._predict(seen.x, seen.covariates, True)
        self._quantiles = error_quantiles(leave_one_out_errors(seen, *fitted))
        return report

    def _standard(self, batch: Batch) -> Batch:
        centre = self._tables["centre"]
        spread = self._tables["spread"]
        columns = (torch.cat([batch.covariates, batch.y], 1) - centre) / spread
        return Batch(self._turned(batch.x), columns[:, -1:], batch.weights, columns[:, :-1])

    def _turned(self, x: Tensor) -> Tensor:
        return x

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        self._tables = tables = _moved(self._tables, x.device)
        rows = self._standard(Batch(x, x[:, :1], x[:, 0], covariates))
        step = max(_PREDICTED_ENTRIES // max(len(part["mean"]) for part in tables["parts"]), 1)
        parts = [
            self._field(*part, errors)
            for part in zip(rows.x.split(step), rows.covariates.split(step), strict=True)
        ]
        mean, variance = (torch.cat(part)[:, None] for part in zip(*parts, strict=True))
        spread = tables["spread"][-1] * tables["varies"]
        mean = tables["centre"][-1] + spread * mean
        return (
            (mean, spread**2 * variance, (spread**2 * tables["noise"]).expand_as(mean)) if errors else (mean,)
        )

    def _solve(self, survey: Survey) -> dict[str, Any]:
        """Put ``parts`` and ``noise`` in the tables, and return what was chosen."""
        raise NotImplementedError

    def _field(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, Tensor]:
        """The standardised mean and variance ``(n,)``."""
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        return self._tables

    def _restore(self, state: dict[str, Any]) -> None:
        self._tables = state


def _moved(tables: Any, device: torch.device) -> Any:
    if isinstance(tables, dict):
        return {key: _moved(value, device) for key, value in tables.items()}
    if isinstance(tables, list):
        return [_moved(value, device) for value in tables]
    return tables.to(device) if isinstance(tables, Tensor) else tables
