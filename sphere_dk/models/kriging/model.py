"""Universal kriging with several scales, from neighbours on every side."""

import math
from functools import partial
from typing import Any

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk.inference.axes import warn_of_unused
from sphere_dk.inference.calibration import error_quantiles
from sphere_dk.inference.draws import Simulator
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.robust import check_loss
from sphere_dk.models.kriging.draws import KrigingErrors
from sphere_dk.models.kriging.fitting import fit_kriging
from sphere_dk.models.kriging.linked import fit_linked
from sphere_dk.models.kriging.posterior import KrigingPosterior
from sphere_dk.models.kriging.released import PointwisePosterior
from sphere_dk.models.kriging.spacetime import description
from sphere_dk.models.kriging.spacetime.fitting import fit_spacetime
from sphere_dk.models.kriging.spacetime.frame import distinct_rows
from sphere_dk.models.kriging.spacetime.posterior import SpaceTimePosterior
from sphere_dk.models.kriging.variogram import described
from sphere_dk.models.smoother import Smoother, effects_report
from sphere_dk.models.survey import Survey
from sphere_dk.nn.covariance import check_smoothness

# Each prediction factorises a matrix of this side: about a second.
MAX_NEIGHBOURS = 3000
# Rows within float32's rounding of each other are one site.
_SAME_SITE = 2e-7


class Kriging(Smoother):
    """A Gaussian process whose covariance has several scales and, where they help, directions.

    Time and memory are linear in n. The map is continuous, and its standard error follows the local
    roughness where the data shows that this varies. It knows no coasts.

    ``summary()`` gives the ``components`` with their ranges in kilometres, any ``directions``, and the
    ``variogram``. Its ``smoothness``, ``scale``, ``nugget`` and ``variance`` are the likeliest single Matérn's.
    With ``time`` or ``height`` it gives the components' ranges along those in their place, with any ``cycles``
    and ``drift``; axes on which the values do not depend are ``ignored``.

    Args:
        neighbours: How many near sites a prediction rests on. Near points share a set of 2.4 times as
            many, with more in a gap. With all of them it is the exact process.
        smoothness: The Matérn ν of every component: 0.5, 1.5, 2.5 or infinity. Fitted unless given.
        scale: The range ρ in the correlation's argument √(2ν) · chord / ρ, on the unit sphere. If it is
            given, the covariance is that one Matérn, without directions.
        nugget: The noise variance at weight 1 over the signal's. Fitted unless given.
        loss: ``"squared"``, or ``"huber"`` to discount values that their neighbours contradict.
        seed: Of the order in which the likelihood takes the sites.
        family: The values' law: see :doc:`/families`. The covariance is then that of the field on the link's scale.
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
    ) -> None:
        super().__init__(family=family)
        given = {"smoothness": smoothness, "scale": scale, "nugget": nugget}
        self._remember(neighbours=neighbours, **given, loss=loss, seed=seed, family=family)
        if not isinstance(self.hparams["neighbours"], int) or neighbours < 1:
            raise ValueError(f"neighbours must be a whole number from 1, not {neighbours!r}.")
        check_loss(loss)
        if isinstance(self._family, Linked) and (loss != "squared" or nugget is not None):
            raise ValueError(
                f"family={family} brings its own noise; drop loss= and nugget=, or use family=gaussian."
            )
        if smoothness is not None:
            check_smoothness(smoothness)
        for name, value in (("scale", scale), ("nugget", nugget)):
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number, or None to fit it, not {value!r}.")
        self._given = {name: float(value) for name, value in given.items() if value is not None}
        self._posterior: KrigingPosterior | PointwisePosterior | None = None

    def _has_large_kernels(self, survey: Survey) -> bool:
        return False

    def _fit(self, survey: Survey) -> dict[str, Any]:
        neighbours = self.hparams["neighbours"]
        robust = self.hparams["loss"] == "huber"
        if min(neighbours, survey.count) > MAX_NEIGHBOURS:
            raise ValueError(
                f"{neighbours:,} neighbours is past the limit of {MAX_NEIGHBOURS:,}; 30 to 100 suffice."
            )
        data = survey.sample
        seed = self.hparams["seed"]
        if isinstance(self._family, Linked):
            fit, self._family = fit_linked(data, self._family, neighbours, self._given, seed, survey.progress)
        else:
            options = neighbours, self._given, robust, seed, survey.progress
            fit = fit_spacetime(data, *options) or fit_kriging(
                data.without_axes(), *options, not survey.means_only
            )
        self._posterior = posterior = fit.posterior
        self._quantiles = error_quantiles(fit.errors)
        report = (description.described if isinstance(posterior, SpaceTimePosterior) else described)(fit)
        used = posterior.frame.names if isinstance(posterior, SpaceTimePosterior) else []
        if ignored := [name for name in data.axes.names if name not in used]:
            report["ignored"] = ignored
            warn_of_unused(ignored)
        report = {"neighbours": posterior.neighbours} | report | self._given
        effects = effects_report(
            posterior.slopes, posterior.slope_covariance, posterior.variances[0], posterior.scale
        )
        if count := data.covariates.shape[1]:  # the terms for height and cycles follow
            report |= {name: values[:count] for name, values in effects.items()}
        return report | ({"outliers": int((posterior.excess > 0).sum())} if robust else {})

    def _knowing_only(self, x: Tensor) -> "Kriging":
        """A copy with this fit's covariances, conditioned on those of its sites that are among ``x``."""
        assert isinstance(self._posterior, KrigingPosterior)
        chords = cKDTree(self._posterior.standard(x).cpu().numpy()).query(
            self._posterior.x.cpu().numpy(), distance_upper_bound=_SAME_SITE
        )[0]
        other = Kriging(**self.hparams).to(self.device)
        other._report = self._report
        other._posterior = self._posterior.restricted(torch.from_numpy(chords < math.inf).to(x.device))
        return other

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        assert self._posterior is not None
        return self._posterior(x, covariates, errors)

    def _simulator(self, x: Tensor, covariates: Tensor) -> Simulator:
        posterior = self._posterior
        assert posterior is not None
        return partial(
            KrigingErrors, posterior.in_patches() if isinstance(posterior, PointwisePosterior) else posterior
        )

    def _anchors(self) -> Tensor:
        return distinct_rows(self.get_buffer("_posterior.x")[:, :3])

    def _state(self) -> dict[str, Any]:
        assert self._posterior is not None
        return self._posterior.state()

    def _restore(self, state: dict[str, Any]) -> None:
        spatial = KrigingPosterior if "covariances" in state else PointwisePosterior
        self._posterior = (SpaceTimePosterior if "frame" in state else spatial)(**state)
