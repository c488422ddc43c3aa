"""DeepKriging on the sphere (Huang, Wang, Chiang and Wu, arXiv:2604.01689)."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk._float64 import full_precision
from sphere_dk.inference.batch import Batch
from sphere_dk.models.checkpoint import StoredModel, plain, solving_device
from sphere_dk.models.deepkriging import network as net
from sphere_dk.models.deepkriging.ensemble import Ensemble
from sphere_dk.models.deepkriging.features import ENTRIES, Basis, Features, basis_from_state, basis_state
from sphere_dk.models.deepkriging.held_out import HeldOutErrors
from sphere_dk.models.deepkriging.optimiser import Optimiser
from sphere_dk.models.deepkriging.settings import (
    VALIDATION,
    Rows,
    Settings,
    first_plan,
    make_features,
    site_keys,
    validation_cut,
)
from sphere_dk.models.deepkriging.trials import Choice, choose, described
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.survey import Survey

# Training rows whose residuals are measured, and training sites that a checkpoint keeps to measure gaps from.
_SEEN_ROWS = 5000
_SITES = 50_000
# The last steps, which take in the held-out rows too: their share of a run, and of its learning rate.
_LAST_STEPS = 0.5
_LAST_RATE = 0.7
# A longer run needs no more of them, since its held-out rows are a small part of the data.
_LAST_RUN = 2000
# A trainer's loader is read into memory up to this many rows, to choose the settings from.
_SURVEYED_ROWS = 500_000


@dataclass
class _Study:
    """What choosing the settings leaves for the training of the final network."""

    table: Rows
    rows: Tensor
    held: Tensor
    cut: int
    choice: Choice
    report: dict[str, Any]


class DeepKriging(Smoother):
    """A neural network on basis functions of the sphere.

    With no arguments it builds an MRTS basis on the data's sites, tries networks on few and on many of its
    functions, and averages the best on a validation split. That split also stops the training and
    calibrates the intervals.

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
        published: The paper's configuration: random knots, raw features and values, wide layers with batch
            normalisation, and no training on the held-out rows. The arguments above still override it.
        seed: Of the split, the initial weights and the batches.

    Attributes:
        network: The layers that are trained, on standardised features and values.

    Examples:
        >>> from sphere_dk.data.simulate import random_points
        >>> x = random_points(300)
        >>> model = DeepKriging(num_basis=10, weight_decay=0.01).fit(x, 3 * x[:, 2])
        >>> round(model.predict([0.6, 0, 0.8]).item(), 1)
        2.4
    """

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
    ) -> None:
        super().__init__()
        sizes = (num_knots, hidden, weight_decay, learning_rate, epochs, batch_size)
        self._settings = Settings(*plain((num_basis, loss, quantile, *sizes, validation, published, seed)))
        stored = basis if basis is None or isinstance(basis, dict) else basis_state(basis)
        self._remember(basis=stored, **asdict(self._settings))
        self.network: Ensemble | None = None
        self._study: _Study | None = None
        self._fitted: _Fitted | None = None
        self._flat = 0
        self._steps = 1
        # After fit(): the held-out sites' mean, from before the last steps took them in.
        self._unseen: Callable[[Tensor, Tensor], Tensor] | None = None

    def setup(self, stage: str) -> None:
        """Read a trainer's data once and choose the settings, since the network's shape depends on them."""
        StoredModel.setup(self, stage)
        if stage != "fit":
            return
        trainer = self.trainer
        device = solving_device(self.trainer.strategy.root_device)
        # The loaders as the user gave them, before a distributed sampler cuts and pads them.
        sources = trainer.fit_loop._data_source, trainer.fit_loop.epoch_loop.val_loop._data_source
        survey, batches = self._surveyed(sources[0].dataloader(), device)
        survey.sample.check_enough(survey.tally["missing"])
        given = self._surveyed(sources[1].dataloader(), device)[0].sample if sources[1].is_defined() else None
        epochs = trainer.max_epochs or -1
        steps = trainer.max_steps
        most = steps if steps > 0 else epochs * batches if epochs > 0 else None
        with full_precision(survey.sample.x), net.seeded(self._settings.seed, device):
            study = self._choose(survey, given, most) if trainer.is_global_zero else None
            if study:  # from here on the batches bring their own features
                study.table.shorten(len(study.held) + _SEEN_ROWS)
            self._study = study = trainer.strategy.broadcast(study)
            assert study is not None
            study.table.move(device)
            study.rows = study.rows.to(device)
            study.held = study.held.to(device)
            torch.default_generator.manual_seed(self._settings.seed)
            chosen = study.choice.ensemble
            self.network = Ensemble(chosen.plans).to(device)
            self._flat = 0
            self._report = study.report | self._calibrate(study, math.inf)

    def configure_optimizers(self) -> Any:
        assert self._study is not None and self.network is not None
        plan = self._study.choice.judge
        steps = self.trainer.estimated_stepping_batches
        optimiser = Optimiser(self.network.groups())
        self._steps = int(steps) if 0 < steps < math.inf else plan.steps
        if plan.published or not 0 < steps < math.inf:
            return optimiser
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: net.annealed(step, int(steps)))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        """Unlike a closed-form fit, this needs no survey of each epoch."""

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        assert self._study is not None and self.network is not None
        # Held-out rows are masked, since dropping them would read their count back from the device.
        trained = site_keys(batch.x, self._settings.seed) >= self._study.cut
        losses = self.network.losses(*self._rows(batch), self.global_step / self._steps)
        loss = (losses * trained).sum() / trained.sum().clamp(min=1)
        self.log("train_loss", loss.detach(), batch_size=len(batch))
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        assert self.network is not None
        if len(batch):
            features, y, weights = self._rows(batch)
            losses = self.network.plans[0].losses(self.network(features), y, weights)
            self.log("val_loss", losses.mean(), batch_size=len(batch), sync_dist=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._settings.published:
            nn.utils.clip_grad_norm_(self.parameters(), net.PUBLISHED_CLIP)

    def on_train_epoch_end(self) -> None:
        """Keep and calibrate the best network so far, so that every checkpoint is a fitted model."""
        study = self._study
        trainer = self.trainer
        assert study is not None and self.network is not None
        with full_precision(study.held):
            loss = net.evaluate(self.network, study.choice.judge, study.table, study.held)[1]
            self._flat = 0 if loss < self._report["validation_loss"] else self._flat + 1
            if not self._flat:
                self._report |= self._calibrate(study, loss)
        self.log("held_out_loss", loss, sync_dist=True)
        patience = max(net.PATIENCE * (trainer.max_epochs or 0), net.PUBLISHED_PATIENCE)
        if self._settings.published:
            patience = net.PUBLISHED_PATIENCE
            for group in trainer.optimizers[0].param_groups:
                group["lr"] /= 2 if self._flat and self._flat % net.PLATEAU == 0 else 1
        trainer.should_stop |= trainer.strategy.reduce_boolean_decision(self._flat >= patience, all=False)

    def on_train_end(self) -> None:
        assert self.network is not None and self._fitted is not None
        self.network.load_state_dict(self._fitted.network.state_dict())
        self._study = None

    def _admit(self, batch: Batch) -> Batch:
        if batch.y.shape[1] != 1:
            raise ValueError(f"DeepKriging fits one map at a time, not {batch.y.shape[1]}; pass one column.")
        return batch

    def _surveyed(self, loader: Any, device: torch.device) -> tuple[Survey, int]:
        survey = Survey(_SURVEYED_ROWS, list)
        count = 0
        limit = self.trainer.limit_train_batches
        with net.seeded(self._settings.seed, device):
            for batch in islice(loader, limit if isinstance(limit, int) else None):
                survey.add(self._admit(Batch.from_loader(batch).to(device)))
                count += 1
        return survey, count

    def _rows(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The features, targets and weights that the network sees."""
        assert self._fitted is not None
        features = self._fitted.features.to(batch.x.device)
        weights = (batch.weights / self._report["mean_weight"]).float()
        inputs = features(batch.x, batch.covariates, next(self.parameters()).dtype)
        return inputs, features.standardised(batch.y), weights

    def _fit(self, survey: Survey) -> dict[str, Any]:
        with net.seeded(self._settings.seed, self.device):
            return self._train(self._choose(survey), survey.progress)

    def _choose(self, survey: Survey, given: Batch | None = None, most_steps: int | None = None) -> _Study:
        """Split the data, build the features, and choose the settings by trials."""
        settings = self._settings
        data = survey.sample
        keys = site_keys(data.x, settings.seed)
        cut = validation_cut(keys, settings.validation) if given is None else 0
        # In the order of their keys the held-out rows come first, and any run of rows is a random sample.
        data = data[keys.argsort(stable=True)]
        count = int((keys < cut).sum())
        survey.progress("computing features")
        stored = self.hparams["basis"]
        features = make_features(stored and basis_from_state(stored), data, settings)
        plan = first_plan(features, data[count:], settings)
        plan = replace(plan, steps=min(plan.steps, most_steps or plan.steps))
        if given is not None:
            if not len(given) or given.covariates.shape[1] != data.covariates.shape[1]:
                raise ValueError(
                    "The validation loader needs values, and the covariates of the training one."
                )
            data = Batch.joined([given, data])
            count = len(given)
        table = Rows(features, data, survey.weight / survey.count)
        held, rows = torch.arange(len(data), device=data.x.device).tensor_split([count])
        report: dict[str, Any] = {"observations": survey.count, **survey.tally, "maps": 1}
        report |= {"covariates": data.covariates.shape[1], "mean_weight": survey.weight / survey.count}
        choice = choose(table, rows, held, plan, settings, survey.progress)
        return _Study(table, rows, held, cut, choice, report)

    def _train(self, study: _Study, progress: Callable[[str], None]) -> dict[str, Any]:
        """Finish the chosen networks, calibrate them, and then let them learn from the held-out rows too."""
        progress("training the network")
        table = study.table
        choice = study.choice
        self.network = ensemble = choice.ensemble
        steps = choice.steps or [
            net.descend(ensemble.members[0], ensemble.plans[0], table, study.rows, study.held)[1]
        ]
        loss = net.evaluate(ensemble, choice.judge, table, study.held)[1]
        if not math.isfinite(loss):
            raise ValueError("The network's training diverged; lower learning_rate, or use loss='huber'.")
        report = self._calibrate(study, loss)
        assert self._fitted is not None
        self._unseen = replace(self._fitted, network=copy.deepcopy(self._fitted.network)).mean
        if not self._settings.published:
            every = torch.cat([study.held, study.rows])
            share = _LAST_RATE * min(len(study.held) / len(study.rows) / VALIDATION, 1)
            for member, plan, step in zip(ensemble.members, ensemble.plans, steps, strict=True):
                last = math.ceil(_LAST_STEPS * min(max(step, plan.steps / 4), _LAST_RUN))
                rate = share * plan.learning_rate
                net.descend(member, replace(plan, steps=last, learning_rate=rate), table, every)
            self._fitted.network.load_state_dict(ensemble.state_dict())
        return report

    def _calibrate(self, study: _Study, loss: float) -> dict[str, Any]:
        """Make the present network the fitted one, with error bars from the held-out rows."""
        assert self.network is not None
        table = study.table
        plan = study.choice.judge
        seen = study.rows[:_SEEN_ROWS]
        centre, spread = table.features.units
        means = [net.evaluate(self.network, plan, table, rows)[0].double() for rows in (seen, study.held)]
        errors, self._quantiles = HeldOutErrors.measured(
            table.data[seen],
            centre + spread * means[0],
            table.data[study.held],
            centre + spread * means[1],
            table.data.x[study.rows[:_SITES]],
        )
        network = copy.deepcopy(self.network).double().eval().requires_grad_(False)
        self._fitted = _Fitted(table.features.first(network.inputs), network, errors)
        members = [described(plan, table.data.covariates.shape[1]) for plan in network.plans]
        return members[0] | {
            "members": members,
            "validation_rows": len(study.held),
            "validation_loss": loss,
            "trials": study.choice.trials,
        }

    def _predict(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        assert self._fitted is not None
        parts = self._fitted.mean(x, covariates), *(self._fitted.errors(x) if errors else ())
        return tuple(part[:, None] for part in parts)

    def _state(self) -> dict[str, Any]:
        assert self._fitted is not None
        return self._fitted.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self._fitted = _Fitted.from_state(state)
        if self._study is None:  # on resuming, an optimiser may already hold the parameters
            self.network = copy.deepcopy(self._fitted.network).float().requires_grad_(True)


@dataclass
class _Fitted:
    """What predicts: apart from the module's own parameters, so that it stays in float64 through any cast."""

    features: Features
    network: Ensemble
    errors: HeldOutErrors

    def mean(self, x: Tensor, covariates: Tensor) -> Tensor:
        features = self.features.to(x.device)
        network = self.network.to(x.device)
        step = max(ENTRIES // max(max([plan.inputs, *plan.hidden]) for plan in network.plans), 1)
        parts = [network(features(*part)) for part in zip(x.split(step), covariates.split(step), strict=True)]
        return features.units[0] + features.units[1] * torch.cat(parts)

    def state(self) -> dict[str, Any]:
        return {"features": self.features.state(), "errors": self.errors.state()} | self.network.state()

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "_Fitted":
        network = Ensemble.from_state(state).eval().requires_grad_(False)
        return cls(Features.from_state(state["features"]), network, HeldOutErrors(**state["errors"]))
