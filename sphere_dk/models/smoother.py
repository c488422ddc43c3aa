"""The contract of every model that maps values at points: fit, predict, interval."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from sphere_dk._float64 import full_precision
from sphere_dk._threads import serial
from sphere_dk.geometry.points import as_points
from sphere_dk.inference.axes import Axes, one_for_each
from sphere_dk.inference.batch import Batch, per_point, varies
from sphere_dk.inference.calibration import check_level
from sphere_dk.inference.families import family_named
from sphere_dk.inference.families.family import Belief, Family, Gaussian, check_kind
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.scores import summed_scores
from sphere_dk.models.expected import Expected
from sphere_dk.models.labelled import (
    gridded_prediction,
    holds_sites,
    in_fitted_order,
    is_labelled,
    own_exposure,
    site_arrays,
    training_arrays,
)
from sphere_dk.models.questions import Questions, near_chunks
from sphere_dk.models.scoring import Scoring
from sphere_dk.models.survey import Survey

# Points predicted at a time, so that memory does not grow with the grid.
_PREDICT_CHUNK = 131_072
# Points whose quadrature is held at a time.
_ASKED_CHUNK = 16_384
# Beyond so many rows, threads gain more on a fit's operations than they lose by waiting on a busy machine.
_MANY_ROWS = 20_000


class Smoother(Questions, Scoring):
    """A field fitted to values at points.

    Subclasses implement :meth:`_fit`, :meth:`_predict`, :meth:`_state` and :meth:`_restore`.
    """

    # Rows kept in memory to choose settings from; None keeps them all.
    _capacity: int | None = None
    _planar = False
    # Whether sites may have a time and a height.
    _takes_axes = False
    _expected: Expected | None = None

    def __init__(self, *, family: str = "gaussian") -> None:
        super().__init__()
        self._family: Family = family_named(family)
        self._report: dict[str, Any] = {}
        self._quantiles: Tensor | None = None

    def fit(
        self,
        x: Any,
        y: Any = None,
        weights: Any = None,
        covariates: Any = None,
        *,
        progress: Callable[[str], None] | None = None,
        time: Any = None,
        height: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Fit on the device of ``x``, replacing any earlier fit.

        Args:
            x: ``(..., 3)`` unit vectors; see :func:`~sphere_dk.to_xyz`. Or a pandas or xarray object with
                longitudes and latitudes; the other data arguments are then names in it.
            y: ``(...)`` values. A row with a NaN or masked value is dropped and counted.
            weights: ``(...)``: inversely proportional to each value's noise variance; with a ``family``, how
                many times the value counts.
            covariates: ``(..., p)``: further variables that the values depend on.
            progress: Called with a few words at each step.
            time: ``(...)``, or one for all: dates (NumPy, pandas, cftime or ISO text) or plain numbers.
            height: Likewise, numbers in any unit.
            exposure: Likewise, for a ``family`` of counts or amounts: the number of trials, or the effort.
        """
        labels: dict[str, Any] = {}
        given = {"x": x, "y": y, "weights": weights, "covariates": covariates, "time": time, "height": height}
        given["exposure"] = exposure
        if is_labelled(x) and isinstance(y, str | None):
            given, labels = training_arrays(given)
        if given["y"] is None:
            raise ValueError("fit needs values y, unless x is a table or a labelled array that holds them.")
        batch = Batch.checked(**given, points=self._points, check=self._family.check)
        self._fit_batch(batch, progress, names=labels.get("covariates", ()))
        self._relabel(labels)
        return self

    def predict(
        self,
        x: Any,
        covariates: Any = None,
        *,
        return_std: bool = False,
        time: Any = None,
        height: Any = None,
    ) -> Any:
        """The fitted field at points ``(..., 3)``: float64 of shape ``(...)``, NaN outside the domain.

        With ``return_std``, also the standard error of that estimate, which leaves the noise out.
        With a ``family`` both are on the data's scale, for unit exposure.
        A model fitted with ``time`` or ``height`` needs them here too, for each point or for all.
        The result is differentiable in ``x`` and ``covariates`` if they require a gradient.

        Here and in the other methods ``x`` may be a table or a labelled array, as in :meth:`fit`. Its covariates,
        time and height are found by the names that the fit had, or that are given. The result has a value for
        each row or cell, after any axes of time and height, and NaN where one of those is missing.
        """
        sites, covariates = self._located(x, time, height, covariates)
        return (
            tuple(self._asked(self._family.moments, sites, covariates))
            if return_std
            else self._mean(sites, covariates)
        )

    def predict_grid(
        self,
        like: Any = None,
        *,
        lon: Any = None,
        lat: Any = None,
        covariates: Any = None,
        time: Any = None,
        height: Any = None,
    ) -> Any:
        """An ``xarray.Dataset`` of ``mean`` and ``std`` on a grid.

        Args:
            like: A labelled array whose grid to use; or else give the axes.
            lon: Degrees east.
            lat: Degrees north.
            covariates: One value of each for the whole grid, or a row for each cell; by default their means.
            time: One, or several for a time axis.
            height: One for the whole grid, or one for each cell.
        """
        return gridded_prediction(self, like, lon, lat, covariates, time, height)

    def interval(
        self,
        x: Any,
        level: float = 0.95,
        kind: str = "field",
        *,
        covariates: Any = None,
        weights: Any = None,
        time: Any = None,
        height: Any = None,
        exposure: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds at each point.

        Args:
            x: ``(..., 3)`` unit vectors.
            level: The probability that the interval holds its target.
            kind: ``"field"`` for the field itself, ``"observation"`` for a new noisy value there.
            covariates: As in :meth:`fit`.
            weights: The new observations' weights; by default the mean of those fitted.
            time: As in :meth:`predict`, and so is ``height``.
            exposure: The new observations': by default a table's own, named as in the fit, or else 1. The field's
                bounds are multiplied by one that is given.
        """
        check_kind(kind)
        check_level(level)

        def bounds(belief: Belief) -> Sequence[Tensor]:
            if kind == "observation":
                return self._family.interval(belief, level)
            return [end * belief.exposure for end in self._family.field_interval(belief, level)]

        weights = weights if kind == "observation" else None
        exposure = own_exposure(self, x, exposure) if kind == "observation" else exposure
        lower, upper = self._asked(bounds, *self._located(x, time, height, covariates, weights, exposure))
        return lower, upper

    def log_prob(
        self,
        x: Any,
        y: Any,
        covariates: Any = None,
        *,
        weights: Any = None,
        time: Any = None,
        height: Any = None,
        exposure: Any = None,
    ) -> Tensor:
        """The log probability of each new value ``y (...)``, with the field integrated out; NaN where ``y`` is.

        It is a density's for continuous values, per degree for angles, and a mass's for counts and exact zeros or
        ones. Gaussian values have the normal law with their 95% interval. The other arguments are :meth:`interval`'s.
        """
        where = self._located(x, time, height, covariates, weights, own_exposure(self, x, exposure), y)
        return self._asked(lambda *given: [self._family.log_prob(*given)], *where)[0]

    def summary(self) -> dict[str, Any]:
        """What was fitted and chosen, as plain values: ``observations``, ``missing`` and the model's own."""
        self._check_fitted()
        return dict(self._report)

    def forward(self, x: Any, covariates: Any = None, **axes: Any) -> Tensor:
        """The same as :meth:`predict`."""
        return self.predict(x, covariates, **axes)

    def get_extra_state(self) -> dict[str, Any]:
        if not self._report:
            return {}
        return {"report": self._report, "quantiles": self._quantiles, "fit": self._state()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._report = state.get("report", {})
        self._quantiles = state.get("quantiles")
        self._family = family_named(self._family.name, self._report.get("parameters"))
        if state:
            self._restore(state["fit"])
            self.to(self.device)

    def _points(self, x: Any) -> Tensor:
        return as_points(x, planar=self._planar)

    def _sites(self, x: Any, time: Any, height: Any) -> Tensor:
        """Checked points to predict at, with the time and height that the fit had."""
        self._check_fitted()
        return Axes.of(self._report).sites(self._points(x), time, height)

    def _located(self, x: Any, time: Any, height: Any, covariates: Any, *columns: Any) -> list[Any]:
        """The :meth:`_sites`, the covariates and further ``columns``, any of which a table may hold by name."""
        self._check_fitted()
        covariates = in_fitted_order(self, covariates)
        if not holds_sites(x, self._points):
            return [self._sites(x, time, height), covariates, *columns]
        self._check_surface("a table of sites")
        return site_arrays(self, x, time, height, covariates, columns)

    def _checked(self, batch: Any) -> Batch:
        return Batch.from_loader(batch, points=self._points, check=self._family.check)

    def _received(self, batch: Any) -> Batch:
        return self._accepted(self._checked(batch)).to(self.device)

    def _summed_scores(self, batch: Batch) -> dict[str, float]:
        self._check_fitted()
        if batch.axes != Axes.of(self._report):
            raise ValueError(
                "The held-out batches differ from the fitted ones in their time, height or calendar; "
                "give them the same."
            )
        return summed_scores(self, batch)

    def _accepted(self, batch: Batch) -> Batch:
        if batch.axes.names and not self._takes_axes:
            raise ValueError(
                f"{type(self).__name__} cannot use {' or '.join(batch.axes.names)}; "
                "use Kriging (model=kriging), AutoSmoother or DeepKriging."
            )
        return self._admit(self._family.prepared(batch))

    def _fit_batch(
        self,
        batch: Batch,
        progress: Callable[[str], None] | None = None,
        means_only: bool = False,
        names: Sequence[str] = (),
    ) -> Self:
        batch = self._accepted(batch)
        self.to(batch.x.device)
        survey = self._new_survey(lambda: [batch])
        survey.progress = progress or survey.progress
        survey.means_only = means_only
        survey.names = names
        survey.add(batch)
        self._fit_survey(survey)
        return self

    def _admit(self, batch: Batch) -> Batch:
        """The rows that this model takes, such as those in its domain."""
        return batch

    def _new_survey(self, again: Callable[[], Iterable[Batch]]) -> Survey:
        return Survey(self._capacity, again)

    def _fit_survey(self, survey: Survey) -> None:
        sample = survey.sample
        sample.check_enough(survey.tally["missing"] + survey.tally["outside"])
        if (rounded := (sample.covariates != sample.covariates[0]).any(0) & ~varies(sample.covariates)).any():
            raise ValueError(
                f"Covariates are constant or collinear: column {int(rounded.byte().argmax())} is one number, "
                "rounded in two ways. Drop it; an intercept is fitted anyway."
            )
        if outside := survey.tally["outside"]:
            warnings.warn(f"{outside:,} observations lie outside the domain and are left out.", stacklevel=3)
        with torch.no_grad(), full_precision(sample.x), serial(unless=self._has_large_kernels(survey)):
            self._report = survey.report() | self._fit(survey)
        if not isinstance(self._family, Gaussian):
            self._report |= {"maps": 1, "family": self._family.name, "parameters": self._family.parameters}

    def _has_large_kernels(self, survey: Survey) -> bool:
        """Whether the fit's single operations are worth sharing among threads."""
        return survey.count > _MANY_ROWS

    def _fit(self, survey: Survey) -> dict[str, Any]:
        """Fit to the surveyed data, set ``_quantiles`` or a linked ``_family``, and return what was chosen."""
        raise NotImplementedError

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        """The mean ``(n, m)`` and, with ``errors``, its variance and that of noise of weight 1.

        ``x`` has the columns that the fitted batches had, any time and height among them. With a linked family
        the results are on the link's scale, and the noise's is not used.
        """
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        """The fit, in plain containers."""
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        """The inverse of :meth:`_state`."""
        raise NotImplementedError

    def _check_fitted(self) -> None:
        if not self._report:
            raise ValueError(f"This {type(self).__name__} has not been fitted; call fit(x, y) first.")

    def _evaluate(self, x: Tensor, covariates: Any, errors: bool) -> list[Tensor]:
        parts = self._in_chunks(lambda points, given: self._predict(points, given, errors), x, covariates)
        return [part.squeeze(-1) for part in parts]

    def _mean(self, x: Tensor, covariates: Any) -> Tensor:
        """On the data's scale."""
        if isinstance(self._family, Gaussian):
            return self._evaluate(x, covariates, False)[0]
        return self._asked(self._family.moments, x, covariates)[0]

    def _belief(self, x: Tensor, covariates: Any, weights: Any = None, exposure: Any = 1) -> Belief:
        """At :meth:`_sites`, in flat order."""
        effort = one_for_each(exposure, x, "exposure").reshape(-1, 1)
        weights = self._report["mean_weight"] if weights is None else per_point(weights, x, "weights")
        parts = self._in_chunks(self._expected or partial(self._predict, errors=True), x, covariates)
        mean, variance, noise = (part.reshape(-1, part.shape[-1]) for part in parts)
        return Belief(mean, variance, noise / weights, effort, self._quantiles)

    @contextmanager
    def _expecting(
        self, x: Any, covariates: Any = None, time: Any = None, height: Any = None
    ) -> Iterator[None]:
        """A context in which these sites are predicted once, whatever is asked about them."""
        sites = self._flat(self._sites(x, time, height), covariates)
        self._expected = Expected(
            partial(self._predict, errors=True), *(part.to(self.device) for part in sites)
        )
        try:
            yield
        finally:
            self._expected = None

    def _asked(
        self,
        question: Callable[..., Sequence[Tensor]],
        x: Tensor,
        covariates: Any,
        weights: Any = None,
        exposure: Any = None,
        y: Any = None,
        further: Sequence[Tensor] = (),
    ) -> list[Tensor]:
        """The answers to a ``question`` about the :meth:`_belief`, any values ``y`` and ``further`` rows."""
        if weights is not None and isinstance(self._family, Linked):
            raise ValueError(f"With family={self._family.name} a new value has no weight; drop weights=.")
        values = [] if y is None else [per_point(y, x, "y")]
        if values and values[0].shape[1] != self._report["maps"]:
            raise ValueError(f"y needs {self._report['maps']} values for each point, as in the fit.")
        effort = one_for_each(1 if exposure is None else exposure, x, "exposure").reshape(-1, 1)
        self._family.check(values[0] if values else effort * torch.nan, None if exposure is None else effort)
        belief = self._belief(x, covariates, weights, 1 if exposure is None else exposure)
        columns = (part.split(_ASKED_CHUNK) for part in (*belief[:4], *values, *further))
        with full_precision(x):
            answers = [
                question(Belief(*part[:4])._replace(quantiles=self._quantiles), *part[4:])
                for part in zip(*columns, strict=True)
            ]
        joined = (
            torch.cat(parts).masked_fill(effort.isnan(), torch.nan) for parts in zip(*answers, strict=True)
        )
        return [part.view(*x.shape[:-1], part.shape[1]).squeeze(-1) for part in joined]

    def _flat(self, x: Tensor, covariates: Any) -> tuple[Tensor, Tensor]:
        """:meth:`_sites` and their checked covariates, a row for each."""
        points = x.reshape(-1, x.shape[-1])
        given = points[:, :0] if covariates is None else per_point(covariates, x, "covariates")
        if given.shape[1] != self._report["covariates"]:
            raise ValueError(
                f"The model was fitted with {self._report['covariates']} covariates and is given "
                f"{given.shape[1]}; pass the same ones, in the same order."
            )
        if isinstance(covariates, Tensor) and covariates.requires_grad:  # they may be functions of x
            given = covariates.to(given).reshape(given.shape)
        return points, given

    def _in_chunks(
        self,
        compute: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
        x: Tensor,
        covariates: Any,
        size: int = _PREDICT_CHUNK,
    ) -> list[Tensor]:
        """What ``compute`` makes of :meth:`_sites` and covariates, shaped like the sites; NaN where one is missing."""
        points, given = self._flat(x, covariates)
        tracked = torch.is_grad_enabled() and (x.requires_grad or given.requires_grad)
        results: list[Tensor] = []
        with torch.set_grad_enabled(tracked), full_precision(points):
            for rows in near_chunks(points, ~points[:, 0].isnan(), size):
                parts = compute(points[rows].to(self.device), given[rows].to(self.device))
                results = results or [
                    points.new_full((len(points), part.shape[1]), torch.nan) for part in parts
                ]
                for result, part in zip(results, parts, strict=True):
                    result[rows] = part.to(result.device)
        return [result.view(*x.shape[:-1], result.shape[1]) for result in results]


def effects_report(slopes: Tensor, covariance: Tensor, variance: Tensor, scale: Tensor) -> dict[str, Any]:
    """The covariates' effects and standard errors for a summary, from a fit to standardised columns.

    ``slopes`` is ``(q, m)`` with the intercept first, and its covariance is ``covariance × variance[map]``.
    """
    if (q := len(slopes)) == 1:
        return {}
    units = scale[q:] / scale[1:q, None]
    errors = torch.outer(covariance.diagonal()[1:], variance).sqrt()
    return {
        "effects": (slopes[1:] * units).squeeze(1).tolist(),
        "effects_std": (errors * units).squeeze(1).tolist(),
    }
