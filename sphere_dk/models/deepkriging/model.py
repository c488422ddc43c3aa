"""DeepKriging on the sphere (Huang, Wang, Chiang and Wu, arXiv:2604.01689)."""

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import error_quantiles
from sphere_dk.inference.draws import Chance, Errors, Simulator
from sphere_dk.inference.families import family_named
from sphere_dk.inference.validation import VALIDATION
from sphere_dk.models.checkpoint import plain
from sphere_dk.models.deepkriging.corrected import FEWEST, LARGE, Corrected
from sphere_dk.models.deepkriging.descent import descend
from sphere_dk.models.deepkriging.features import Basis, basis_state
from sphere_dk.models.deepkriging.network import seeded
from sphere_dk.models.deepkriging.parts import Parts
from sphere_dk.models.deepkriging.settings import Settings, listed
from sphere_dk.models.deepkriging.study import FittedNetwork, Study
from sphere_dk.models.deepkriging.training import NetworkTraining
from sphere_dk.models.survey import Survey

# The arguments that shape or train the network on basis functions, with their defaults.
_PLAIN = dict.fromkeys(
    (
        "basis",
        "num_basis",
        "num_knots",
        "hidden",
        "weight_decay",
        "learning_rate",
        "epochs",
        "batch_size",
        "encoder",
        "network",
    )
) | {"loss": "huber", "validation": VALIDATION, "published": False, "family": "gaussian"}
# An argument, and those that it leaves without a use.
_REPLACES = {
    "encoder": ("basis", "num_basis", "num_knots", "published"),
    "network": ("hidden", "published"),
    "kriging": _PLAIN,
}


class DeepKriging(NetworkTraining):
    """A neural network on basis functions of the sphere.

    With no arguments it builds an MRTS basis on the data's sites, tries networks on few and on many of its
    functions, and averages the best on a validation split. That split also stops the training and
    calibrates the intervals. Sites may have a ``time`` and a ``height``.

    Beyond 4,000 sites those functions resolve less than kriging does. It then starts from kriging, and a network
    on each point's neighbours learns what that misses.

    Args:
        basis: An ``MRTS``, ``Harmonics`` or ``SplineBasis`` of ``sphere_dk.nn``; by default MRTS on the data.
        num_basis: How many of its leading functions to use, or a list to choose from.
        loss: ``"huber"``, ``"squared"`` or ``"quantile"``.
        quantile: The level that ``loss="quantile"`` estimates.
        num_knots: Of the default basis.
        hidden: The widths of the hidden layers.
        weight_decay: Of AdamW, or a list to choose from.
        learning_rate: At its peak.
        epochs: The most passes over the data in :meth:`fit`; a trainer has its own.
        batch_size: In :meth:`fit` and in the trials.
        validation: The share of the sites held out, up to 10,000, unless a trainer has a validation loader.
            With a time or a height, half of it is whole sites and half single rows.
        published: The paper's configuration: random knots, raw features and values, wide layers with batch
            normalisation, and no training on the held-out rows. The arguments above still override it.
        seed: Of the split, the initial weights and the batches.
        family: The law of the values, as for :class:`~sphere_dk.SplineSmoother`. Any but ``"gaussian"`` has
            its own loss.
        encoder: A module ``(n, 3) -> (n, k)``, such as a ``SplinePyramid``, that is trained in place of the basis.
        network: A module ``(n, p + k) -> (n, maps)`` on the p standardised covariates and the k features.
        kriging: Whether to start from kriging. By default it does on large data without time or height, unless
            one of the arguments above is given.
        warm_start: True to continue this model's networks on the data of the next fit, or a checkpoint's path.

    Attributes:
        network: The layers that are trained, on standardised features and values; None if it starts from kriging.

    Examples:
        >>> from sphere_dk.data.simulate import random_points
        >>> x = random_points(300)
        >>> model = DeepKriging(num_basis=10, weight_decay=0.01).fit(x, 3 * x[:, 2])
        >>> round(model.predict([0.6, 0, 0.8]).item(), 1)
        2.4
    """

    _takes_axes = True

    def __init__(
        self,
        basis: Basis | None = None,
        num_basis: int | Sequence[int] | None = None,
        loss: str = "huber",
        *,
        quantile: float = 0.5,
        num_knots: int | None = None,
        hidden: Sequence[int] | None = None,
        weight_decay: float | Sequence[float] | None = None,
        learning_rate: float | None = None,
        epochs: int | None = None,
        batch_size: int | None = None,
        validation: float = VALIDATION,
        published: bool = False,
        seed: int = 0,
        family: str = "gaussian",
        encoder: nn.Module | None = None,
        network: nn.Module | None = None,
        kriging: bool | None = None,
        warm_start: bool | str | os.PathLike[str] = False,
    ) -> None:
        sizes = (num_knots, hidden, weight_decay, learning_rate, epochs, batch_size)
        settings = (
            num_basis,
            loss,
            quantile,
            *sizes,
            validation,
            published,
            seed,
            family,
            kriging,
            warm_start,
        )
        super().__init__(Settings(*plain(settings)), Parts.of(encoder=encoder, network=network))
        stored = basis if basis is None or isinstance(basis, dict) else basis_state(basis)
        self._remember(basis=stored, **asdict(self._settings), **self._parts.described())
        for name, others in _REPLACES.items():
            if self.hparams[name] and (
                idle := [other for other in others if self.hparams[other] != _PLAIN[other]]
            ):
                raise ValueError(f"{name}= leaves {idle[0]}= without a use; drop one of the two.")
        if network is not None and len(listed(self._settings.num_basis)) > 1:
            raise ValueError("A given network has one width; give one num_basis.")

    @property
    def _no_draws(self) -> str | None:  # type: ignore[override]
        if self._corrected or self._settings.kriging:
            return None
        return (
            "DeepKriging does not know how its errors go together, so has no draws and no error for an average; "
            "use kriging=True, AutoSmoother or Kriging."
        )

    def _has_large_kernels(self, survey: Survey) -> bool:
        return self._settings.published or bool(self._parts)

    def _fit(self, survey: Survey) -> dict[str, Any]:
        self._study = None  # an interrupted trainer leaves its own
        earlier = self._earlier(survey.sample)
        with seeded(self._settings.seed, self.device):
            if not self._starts_from_kriging(survey.sample, earlier):
                assert not isinstance(earlier, Corrected)
                return self._fit_network(survey, earlier)
            assert not isinstance(earlier, FittedNetwork)
            return self._adopt(
                Corrected.fitted(survey.sample, survey.progress, earlier),
                error_quantiles(survey.sample.y[:0]),
            )

    def _starts_from_kriging(self, data: Batch, earlier: FittedNetwork | Corrected | None) -> bool:
        wanted = self._settings.kriging
        given = [name for name, default in _PLAIN.items() if self.hparams[name] != default]
        if earlier is not None:
            if isinstance(earlier, Corrected) and given:
                raise ValueError(f"warm_start continues a fit that corrects kriging; drop {given[0]}=.")
            if wanted == isinstance(earlier, FittedNetwork):
                raise ValueError(f"warm_start continues a fit of the other kind; drop kriging={wanted}.")
            wanted = isinstance(earlier, Corrected)
        if wanted is False or given or (wanted is None and data.axes.names):
            return False
        sites = len(data.x.unique(dim=0))
        if wanted and (data.axes.names or sites < FEWEST):
            raise ValueError(
                f"Starting from kriging needs {FEWEST} sites, and no time or height; use kriging=False."
            )
        return wanted or sites > LARGE

    def _adopt(self, fit: Corrected, quantiles: Tensor | None) -> dict[str, Any]:
        """Make a corrected kriging the fit, and describe it."""
        self._corrected, self._quantiles = fit, quantiles
        self._fitted = self.network = None
        shares = {"network_share": fit.share, "error_ratio": fit.ratio**0.5}
        return {"kriging": True, "nonlinear_covariates": bool(fit.effects)} | shares

    def _fit_network(self, survey: Survey, earlier: FittedNetwork | None) -> dict[str, Any]:
        """Finish the chosen networks, calibrate them, and then let them learn from the held-out rows too."""
        study = Study.of(survey, self._settings, self.hparams["basis"], self._parts, earlier)
        survey.progress("training the network")
        network = study.choice.ensemble
        steps = study.choice.steps or [
            descend(member, plan, study.table, study.rows, study.held)[1]
            for member, plan in zip(network.members, network.plans, strict=True)
        ]
        if not math.isfinite(loss := study.loss(network)):
            raise ValueError("The network's training diverged; lower learning_rate, or use loss='huber'.")
        self.network, self._corrected = network, None
        self._fitted, self._quantiles, report = study.calibrated(network, loss)
        if not self._settings.published:
            study.learn_held_rows(steps)
            self._fitted.network.load_state_dict(network.state_dict())
        self._family = family_named(self._family.name, report.get("parameters"))
        return report

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        fit = self._corrected or self._fitted
        assert fit is not None
        return fit(x, covariates, errors)

    def _simulator(self, x: Tensor, covariates: Tensor) -> Simulator:
        """The errors are taken to go together as kriging's do."""
        fit = self._corrected
        assert fit is not None

        def simulate(chance: Chance) -> Errors:
            errors = fit.posterior.to(x.device).errors(chance)
            return lambda points, given: errors(points, fit.covariates(points, given))

        return simulate

    def _anchors(self) -> Tensor | None:
        return self._corrected.posterior.places if self._corrected else None

    def _state(self) -> dict[str, Any]:
        fit = self._corrected or self._fitted
        assert fit is not None
        return fit.state()

    def _restore(self, state: dict[str, Any]) -> None:
        if "posterior" in state:
            self._adopt(Corrected.from_state(state), self._quantiles)
            return
        self._corrected = None
        self._fitted = FittedNetwork.from_state(state, self._parts, self._family.name == "angle")
        if self._study is None:  # on resuming, an optimiser may already hold the parameters
            self.network = copy.deepcopy(self._fitted.network).float().requires_grad_(True)
