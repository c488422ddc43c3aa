"""What the models on a manifold share."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch, centre_and_scale, check_independent
from sphere_dk.inference.calibration import error_quantiles, leave_one_out_errors
from sphere_dk.inference.draws import Chance, Errors, Simulator, standardised
from sphere_dk.models.bayes.draws import Functions, Kernel, component_simulator
from sphere_dk.models.bayes.manifolds import Manifold, Sphere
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

    def _has_large_kernels(self, survey: Survey) -> bool:
        return True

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
        parts = [self._mixed(*self._fields(*rows, errors)) for rows in self._pieces(x, covariates)]
        tables = self._tables
        mean, variance = (torch.cat(part)[:, None] for part in zip(*parts, strict=True))
        spread = tables["spread"][-1] * tables["varies"]
        mean = tables["centre"][-1] + spread * mean
        return (
            (mean, spread**2 * variance, (spread**2 * tables["noise"]).expand_as(mean)) if errors else (mean,)
        )

    def _simulator(self, x: Tensor, covariates: Tensor) -> Simulator:
        asked = [torch.cat(part) for part in zip(*self._pieces(x, covariates), strict=True)]
        simulators = [
            component_simulator(part, *self._terms_of(part), *asked) for part in self._tables["parts"]
        ]

        def simulate(chance: Chance) -> Errors:
            chances = self._chances().cpu().numpy()
            picks = chance.generator().choice(len(chances), chance.count, p=chances / chances.sum())
            chosen = torch.from_numpy(picks).to(x.device)
            own = [each(chance.branch(at)) for at, each in enumerate(simulators)]

            def piece(points: Tensor, given: Tensor) -> Tensor:
                means, variances = self._fields(points, given, True)
                mean, variance = self._mixed(means, variances)
                each = torch.stack([errors(points, given) for errors in own]) + (means - mean)[..., None]
                return standardised(each.gather(0, chosen.expand(1, len(points), -1))[0], variance)

            return lambda points, given: torch.cat([piece(*rows) for rows in self._pieces(points, given)])

        return simulate

    def _check_surface(self, question: str) -> None:
        if self._manifold.factors != (Sphere(),):
            raise ValueError(f"Only a model on the sphere takes {question}; use predict or sample at points.")

    def _pieces(self, x: Tensor, covariates: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Standard points and covariates, a few at a time."""
        self._tables = tables = _moved(self._tables, x.device)
        rows = self._standard(Batch(x, x[:, :1], x[:, 0], covariates))
        step = max(_PREDICTED_ENTRIES // max(len(part["mean"]) for part in tables["parts"]), 1)
        return zip(rows.x.split(step), rows.covariates.split(step), strict=True)

    def _chances(self) -> Tensor:
        certain = self._tables["centre"].new_ones(())
        return torch.stack([part.get("probability", certain) for part in self._tables["parts"]])

    def _fields(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, Tensor]:
        """Each component's standardised mean and variance, ``(components, n)``."""
        means, variances = [], []
        for part in self._tables["parts"]:
            functions, kernel = self._terms_of(part)
            own = functions(x, covariates)
            means.append(own @ part["mean"])
            variance = (own @ part["covariance"] * own).sum(1) if errors else 0 * means[-1]
            variances.append(
                variance + part["tau"] * kernel(x, covariates) if errors and kernel else variance
            )
        return torch.stack(means), torch.stack(variances).clamp(min=0)

    def _mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        chances = self._chances()
        return chances @ means, chances @ (variances + (means - chances @ means) ** 2)

    def _solve(self, survey: Survey) -> dict[str, Any]:
        """Put ``parts`` and ``noise`` in the tables, and return what was chosen."""
        raise NotImplementedError

    def _terms_of(self, part: dict[str, Any]) -> tuple[Functions, Kernel | None]:
        """What a part's coefficients multiply, and any kernel that its ``tau`` does."""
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
