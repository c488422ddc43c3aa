"""Universal kriging."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from sphere_dk.gp.chart import distinct
from sphere_dk.inference.axes import Axes
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import error_quantiles
from sphere_dk.inference.draws import Simulator
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.robust import check_loss
from sphere_dk.kernels.base import Kernel, positive
from sphere_dk.kernels.recipes import built, recipe_of
from sphere_dk.kernels.terms import check_smoothness
from sphere_dk.models.kriging.description import described
from sphere_dk.models.kriging.fit import Fit
from sphere_dk.models.kriging.fitting import Fitting, Settings
from sphere_dk.models.smoother import Smoother, effects_report
from sphere_dk.models.survey import Survey

# Each prediction factorises a matrix of this side: about a second.
MAX_NEIGHBOURS = 3000


class Kriging(Smoother):
    """A Gaussian process: linear terms, a field with a sum of Matérn covariances, and noise. See :doc:`/kriging`.

    Up to 1,000 rows it is exact; beyond, time and memory are linear in the rows. It knows no coasts.

    ``summary()`` gives the ``kernel``, its ``log_likelihood`` and whether that ``converged``; the ``components`` with
    their ranges in kilometres, any ``directions``, what is ``varying`` in space, and the ``variogram``. Its
    ``smoothness``, ``scale``, ``variance`` and ``nugget`` are those of the component with the most variance. With
    ``time`` or ``height`` there are ranges along those too, any ``cycles`` and the ``drift``; axes on which the values
    do not depend are ``ignored``.

    Args:
        neighbours: How many near rows a prediction rests on. Near points share a set of twice as many or more.
            With all of them it is the exact process at any size, and with fewer than 30 at none.
        smoothness: The Matérn ν of every component: 0.5, 1.5, 2.5 or infinity. Fitted unless given.
        scale: The range ρ in the correlation's argument √(2ν) · chord / ρ, on the unit sphere. If it is
            given, the covariance is that one stationary, isotropic Matérn.
        nugget: The noise variance at weight 1 over the field's. Fitted unless given.
        loss: ``"squared"``, or ``"huber"`` to discount values that their neighbours contradict.
        seed: Changes nothing, since the fit draws no random numbers.
        family: The values' law: see :doc:`/families`. The covariance is then that of the field on the link's scale.
        kernel: One of :mod:`sphere_dk.kernels`, in place of the one that it would build. It is copied.
    """

    _takes_axes = True

    def __init__(
        self,
        neighbours: int = 30,
        smoothness: float | None = None,
        scale: float | None = None,
        nugget: float | None = None,
        loss: str = "squared",
        *,
        seed: int = 0,
        family: str = "gaussian",
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__(family=family)
        if kernel is not None:
            kernel = copy.deepcopy(kernel) if isinstance(kernel, Kernel) else built(kernel)
        given = {"smoothness": smoothness, "scale": scale, "nugget": nugget}
        recipe = kernel and recipe_of(kernel)
        self._remember(neighbours=neighbours, **given, loss=loss, seed=seed, family=family, kernel=recipe)
        if not isinstance(self.hparams["neighbours"], int) or neighbours < 1:
            raise ValueError(f"neighbours must be a whole number from 1, not {neighbours!r}.")
        check_loss(loss)
        if isinstance(self._family, Linked) and (loss != "squared" or nugget is not None):
            raise ValueError(
                f"family={family} brings its own noise; drop loss= and nugget=, or use family=gaussian."
            )
        if kernel and (smoothness, scale) != (None, None):
            raise ValueError("kernel= replaces smoothness= and scale=; give those to its Matern terms.")
        if smoothness is not None:
            check_smoothness(smoothness)
        self._given: dict[str, Any] = {
            name: float(value) if name == "smoothness" else positive(name, value)
            for name, value in given.items()
            if value is not None
        }
        self._settings = Settings(
            self.hparams["neighbours"], robust=loss == "huber", kernel=kernel, **self._given
        )
        self._fitted: Any = None

    def condition(
        self, x: Any, y: Any = None, weights: Any = None, covariates: Any = None, **others: Any
    ) -> Self:
        """A new model with this one's covariance and family, given other data. It takes what :meth:`fit` takes.

        The intercept and the effects are those of the new data. A table needs the columns that the fit had.
        """
        self._check_fitted()
        if not isinstance(self._fitted, Fit):
            raise ValueError(
                "This model was saved by an earlier version, and cannot take other data; fit it again."
            )
        other = copy.deepcopy(self, {id(self._fitted): None})
        other._settings = replace(self._settings, earlier=self._fitted)
        other.fit(x, y, weights, covariates, **others)._settings = self._settings
        return other

    def _fit_either_loss(self, data: Batch, progress: Callable[[str], None]) -> Self:
        """Fit with Huber's loss if the data turns out to hold outliers."""
        self._settings = replace(self._settings, robust=None)
        robust = "outliers" in self._fit_batch(data, progress)._report
        self._settings = replace(self._settings, robust=robust)
        self._remember(loss="huber" if robust else "squared")
        return self

    def _has_large_kernels(self, survey: Survey) -> bool:
        return False

    def _fit(self, survey: Survey) -> dict[str, Any]:
        neighbours, data = self._settings.neighbours, survey.sample
        if min(neighbours, survey.count) > MAX_NEIGHBOURS:
            raise ValueError(
                f"{neighbours:,} neighbours is past the limit of {MAX_NEIGHBOURS:,}; 30 to 100 suffice."
            )
        shape = data.axes, data.y.shape[1], data.covariates.shape[1]
        if (earlier := self._settings.earlier) and shape != (
            Axes.of(self._report),
            len(earlier.posterior.scales),
            self._report["covariates"],
        ):
            raise ValueError(
                "condition needs the time, height, covariates and number of maps that the fit had."
            )
        family = self._family if isinstance(self._family, Linked) else None
        fitting = Fitting(data, self._settings, family, survey.names, survey.progress)
        fit, self._family = fitting.linked() if family else (fitting.gaussian(), self._family)
        self._fitted = fit
        self._quantiles = error_quantiles(data.y[:0])  # the law is normal
        report = {"neighbours": min(neighbours, len(data))} | described(fit, fitting.rows, fitting.neighbours)
        posterior, p = fit.posterior, data.covariates.shape[1]
        trends = [
            name for at, (name, *_) in enumerate(fit.design.trends, 1 + p) if posterior.covariance[at, at]
        ]
        if ignored := [name for name in data.axes.names if name not in (*fitting.axes, *trends)]:
            report["ignored"] = ignored
            cause = "The kernel has" if self._settings.kernel else "The values show"
            warnings.warn(
                f"{cause} no change with {' or '.join(ignored)}, so neither will the map.", stacklevel=5
            )
        scale = fit.design.scale[[*range(1 + p), *range(-data.y.shape[1], 0)]]
        report |= effects_report(
            posterior.slopes[: 1 + p], posterior.covariance[: 1 + p, : 1 + p], posterior.scales, scale
        )
        if "scale" in self._given:
            report |= self._given
        return report | ({"outliers": int((fitting.rows.excess > 0).sum())} if fitting.robust else {})

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        return self._fitted.to(x.device)(x, covariates, errors)

    def _simulator(self, x: Tensor, covariates: Tensor) -> Simulator:
        return self._fitted.to(x.device).errors

    def _anchors(self) -> Tensor:
        places = self._fitted.places
        return places.new_tensor(distinct(places.cpu().numpy()))

    def _state(self) -> dict[str, Any]:
        return self._fitted.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self._fitted = Fit.restored(state, self._settings.kernel)
