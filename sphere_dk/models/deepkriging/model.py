"""DeepKriging on the sphere (Huang, Wang, Chiang and Wu, arXiv:2604.01689)."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families import family_named
from sphere_dk.inference.validation import VALIDATION
from sphere_dk.models.checkpoint import plain
from sphere_dk.models.deepkriging.descent import descend
from sphere_dk.models.deepkriging.features import Basis, basis_state
from sphere_dk.models.deepkriging.likelihood import marked
from sphere_dk.models.deepkriging.network import seeded
from sphere_dk.models.deepkriging.settings import Settings
from sphere_dk.models.deepkriging.study import FittedNetwork, Study
from sphere_dk.models.deepkriging.training import NetworkTraining
from sphere_dk.models.survey import Survey


class DeepKriging(NetworkTraining):
    """A neural network on basis functions of the sphere.

    With no arguments it builds an MRTS basis on the data's sites, tries networks on few and on many of its
    functions, and averages the best on a validation split. That split also stops the training and
    calibrates the intervals. Sites may have a ``time`` and a ``height``.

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

    Attributes:
        network: The layers that are trained, on standardised features and values.

    Examples:
        >>> from sphere_dk.data.simulate import random_points
        >>> x = random_points(300)
        >>> model = DeepKriging(num_basis=10, weight_decay=0.01).fit(x, 3 * x[:, 2])
        >>> round(model.predict([0.6, 0, 0.8]).item(), 1)
        2.4
    """

    _takes_axes = True
    _no_draws = (
        "DeepKriging does not know how its errors go together, so has no draws and no error for an average; "
        "use AutoSmoother or Kriging."
    )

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
    ) -> None:
        sizes = (num_knots, hidden, weight_decay, learning_rate, epochs, batch_size)
        super().__init__(
            Settings(*plain((num_basis, loss, quantile, *sizes, validation, published, seed, family)))
        )
        stored = basis if basis is None or isinstance(basis, dict) else basis_state(basis)
        self._remember(basis=stored, **asdict(self._settings))
        # After fit(): the held-out sites' mean, from before the last steps took them in.
        self._unseen: Callable[[Tensor, Tensor], Tensor] | None = None

    def _admit(self, batch: Batch) -> Batch:
        if batch.y.shape[1] != 1 and self._family.name != "angle":
            raise ValueError(f"DeepKriging fits one map at a time, not {batch.y.shape[1]}; pass one column.")
        return batch

    def _fit(self, survey: Survey) -> dict[str, Any]:
        """Finish the chosen networks, calibrate them, and then let them learn from the held-out rows too."""
        self._study = None  # an interrupted trainer leaves its own
        with seeded(self._settings.seed, self.device):
            study = Study.of(survey, self._settings, self.hparams["basis"])
            survey.progress("training the network")
            self.network = network = study.choice.ensemble
            steps = study.choice.steps or [
                descend(network.members[0], network.plans[0], study.table, study.rows, study.held)[1]
            ]
            if not math.isfinite(loss := study.loss(network)):
                raise ValueError("The network's training diverged; lower learning_rate, or use loss='huber'.")
            self._fitted, self._quantiles, report = study.calibrated(network, loss)
            self._unseen = replace(self._fitted, network=copy.deepcopy(self._fitted.network)).mean
            if not self._settings.published:
                study.learn_held_rows(steps)
                self._fitted.network.load_state_dict(network.state_dict())
        self._family = family_named(self._family.name, report.get("parameters"))
        return report

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        assert self._fitted is not None
        maps = marked(covariates) if self._family.name == "angle" else [covariates]
        mean = torch.stack([self._fitted.mean(x, given) for given in maps], 1)
        return mean, *(part[:, None].expand_as(mean) for part in (self._fitted.errors(x) if errors else ()))

    def _state(self) -> dict[str, Any]:
        assert self._fitted is not None
        return self._fitted.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self._fitted = FittedNetwork.from_state(state)
        if self._study is None:  # on resuming, an optimiser may already hold the parameters
            self.network = copy.deepcopy(self._fitted.network).float().requires_grad_(True)
