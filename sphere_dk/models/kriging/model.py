"""Nearest-neighbour universal kriging."""

import math
from typing import Any

from torch import Tensor

from sphere_dk.inference.calibration import error_quantiles
from sphere_dk.inference.robust import check_loss
from sphere_dk.models.kriging.posterior import KrigingPosterior, fit_kriging
from sphere_dk.models.smoother import Smoother, effects_report
from sphere_dk.models.survey import Survey
from sphere_dk.nn.covariance import check_smoothness

# Each prediction factorises a matrix of this side: about a second.
MAX_NEIGHBOURS = 3000


class Kriging(Smoother):
    """A Gaussian process with a Matérn covariance of the chord, from each point's nearest neighbours.

    Time and memory are linear in n. The standard error follows the local roughness where the data
    shows that this varies. The map jumps slightly where the neighbours change, and knows no coasts.

    Args:
        neighbours: How many sites each prediction uses. With all of them it is the exact process.
        smoothness: The Matérn ν: 0.5, 1.5, 2.5 or infinity. Like the next two, fitted unless given.
        scale: The range ρ in the correlation's argument √(2ν) · chord / ρ, on the unit sphere.
        nugget: The noise variance at weight 1 over the signal's.
        loss: ``"squared"``, or ``"huber"`` to discount values that their neighbours contradict.
        seed: Of the order in which the likelihood takes the sites.
    """

    def __init__(
        self,
        neighbours: int = 30,
        smoothness: float | None = None,
        scale: float | None = None,
        nugget: float | None = None,
        loss: str = "squared",
        *,
        seed: int = 0,
    ) -> None:
        super().__init__()
        given = {"smoothness": smoothness, "scale": scale, "nugget": nugget}
        self._remember(neighbours=neighbours, **given, loss=loss, seed=seed)
        if not isinstance(self.hparams["neighbours"], int) or neighbours < 1:
            raise ValueError(f"neighbours must be a whole number from 1, not {neighbours!r}.")
        check_loss(loss)
        if smoothness is not None:
            check_smoothness(smoothness)
        for name, value in (("scale", scale), ("nugget", nugget)):
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number, or None to fit it, not {value!r}.")
        self._given = {name: float(value) for name, value in given.items() if value is not None}
        self._posterior: KrigingPosterior | None = None

    def _fit(self, survey: Survey) -> dict[str, Any]:
        neighbours = self.hparams["neighbours"]
        robust = self.hparams["loss"] == "huber"
        if min(neighbours, survey.count) > MAX_NEIGHBOURS:
            raise ValueError(
                f"{neighbours:,} neighbours is past the limit of {MAX_NEIGHBOURS:,}; 30 to 100 suffice."
            )
        survey.progress("fitting the covariance")
        fit, errors, outliers = fit_kriging(
            survey.sample, neighbours, self._given, robust, self.hparams["seed"]
        )
        self._posterior = fit
        self._quantiles = error_quantiles(errors)
        variance = (fit.variance * fit.scale[len(fit.slopes) :] ** 2).squeeze().tolist()
        report = {"neighbours": fit.neighbours, **fit.given, "variance": variance}
        report |= effects_report(fit.slopes, fit.slope_covariance, fit.variance, fit.scale)
        return report | ({"outliers": outliers} if robust else {})

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        assert self._posterior is not None
        return self._posterior(x, covariates, errors)

    def _state(self) -> dict[str, Any]:
        assert self._posterior is not None
        return self._posterior.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self._posterior = KrigingPosterior(**state)
