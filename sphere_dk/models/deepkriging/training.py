"""Lightning's hooks for a network, which unlike a closed-form model trains for many epochs."""

import copy
import math
import warnings
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from sphere_dk._float64 import full_precision
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families import family_named
from sphere_dk.models.checkpoint import StoredModel, load, solving_device
from sphere_dk.models.deepkriging.corrected import Corrected
from sphere_dk.models.deepkriging.descent import PUBLISHED_PATIENCE, Descent
from sphere_dk.models.deepkriging.ensemble import Ensemble
from sphere_dk.models.deepkriging.network import seeded
from sphere_dk.models.deepkriging.optimiser import Optimiser
from sphere_dk.models.deepkriging.parts import Parts
from sphere_dk.models.deepkriging.settings import Settings
from sphere_dk.models.deepkriging.study import FittedNetwork, Study
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.survey import Survey

# A trainer's loader is read into memory up to this many rows, to choose the settings from.
_SURVEYED_ROWS = 500_000


class NetworkTraining(Smoother):
    """Trains the network that a study chose, and keeps its best epoch as the fit."""

    def __init__(self, settings: Settings, parts: Parts) -> None:
        super().__init__(family=settings.family)
        self._settings = settings
        self._parts = parts
        self._corrected: Corrected | None = None
        self.network: Ensemble | None = None
        self._study: Study | None = None
        self._fitted: FittedNetwork | None = None
        # Whether steps were taken since the network was last scored, and the fit that the last epoch left.
        self._stepped = False
        self._epoch_fit: tuple[Any, ...] | None = None

    def setup(self, stage: str) -> None:
        """Read a trainer's data once and choose the settings, since the network's shape depends on them."""
        StoredModel.setup(self, stage)
        if stage != "fit":
            return
        if self._settings.kriging:
            raise ValueError("kriging=True needs all the rows at once, and no Trainer; call fit, or drop it.")
        trainer = self.trainer
        device = solving_device(self.trainer.strategy.root_device)
        # The loaders as the user gave them, before a distributed sampler cuts and pads them. The public
        # ``train_dataloader`` is set too late and is already cut; a test fails if this private name goes.
        sources = trainer.fit_loop._data_source, trainer.fit_loop.epoch_loop.val_loop._data_source
        survey, batches = self._surveyed(sources[0].dataloader(), device)
        survey.sample.check_enough(survey.tally["missing"])
        given = self._surveyed(sources[1].dataloader(), device)[0].sample if sources[1].is_defined() else None
        earlier = self._earlier(survey.sample)
        if isinstance(earlier, Corrected):
            raise ValueError(
                "This fit corrects kriging, which a Trainer cannot continue; call fit with the new data."
            )
        epochs = trainer.max_epochs or -1
        steps = trainer.max_steps
        most = steps if steps > 0 else epochs * batches if epochs > 0 else None
        with full_precision(survey.sample.x), seeded(self._settings.seed, device):
            study = (
                Study.of(survey, self._settings, self.hparams["basis"], self._parts, earlier, given, most)
                if trainer.is_global_zero
                else None
            )
            if study:  # from here on the batches bring their own features
                study.shorten()
                study.move(torch.device("cpu"))  # or every process would unpack it on the first one's GPU
            self._study = study = trainer.strategy.broadcast(study)
            assert study is not None
            study.move(device)
            torch.default_generator.manual_seed(self._settings.seed)
            chosen = study.choice.ensemble
            self.network = (copy.deepcopy(chosen).train() if earlier else Ensemble(chosen.plans)).to(device)
            self._corrected = None
            self._fitted, self._quantiles, report = study.calibrated(self.network, math.inf)
            if self._family.name != "gaussian":
                report = {"maps": 1, "family": self._family.name, "parameters": {}} | report
            self._report = survey.report() | report
        self._stepped = False
        self._epoch_fit = None
        self._relabel({})

    def configure_optimizers(self) -> Any:
        assert self._study is not None and self.network is not None
        estimate = self.trainer.estimated_stepping_batches
        steps = int(estimate) if 0 < estimate < math.inf else None
        self._steps = steps or self._study.choice.judge.steps
        checks = max(self.trainer.max_epochs or 0, 2 * PUBLISHED_PATIENCE)  # an epoch may be a few steps
        self._descent = Descent(Optimiser(self.network.groups()), steps, checks, self._settings.published)
        self._descent.best = self._report["validation_loss"]  # finite if the run is resumed
        schedules = [{"scheduler": self._descent.schedule, "interval": "step"}]
        return [self._descent.optimiser], schedules if self._descent.schedule else []

    def on_train_epoch_start(self) -> None:
        """Unlike a closed-form fit, this needs no survey of each epoch."""

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        assert self._study is not None and self.network is not None
        batch = self._study.maps.stacked(batch)
        # Held-out rows are masked, since dropping them would read their count back from the device.
        trained = ~self._study.split.held(batch.x)
        losses = self.network.losses(*self._rows(batch), self.global_step / self._steps)
        loss = (losses * trained).sum() / trained.sum().clamp(min=1)
        self.log("train_loss", loss.detach(), batch_size=len(batch))
        return loss

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        """``val_loss`` is the network's own loss as it stands; the other scores are those of the best so far."""
        super().validation_step(batch, batch_idx, dataloader_idx)
        batch = self._accepted(batch)
        if len(batch) and self._logs_own_loss():
            assert self.network is not None and self._fitted is not None
            features, y, weights = self._rows(self._fitted.maps.stacked(batch))
            losses = self.network.plans[0].losses(self.network(features), y, weights)
            self.log("val_loss", losses.mean(), batch_size=len(batch), sync_dist=True)

    def _logs_own_loss(self) -> bool:
        """A family's training loss is not stored, so a loaded model has only its log probability."""
        if self.network is None:  # it corrects kriging
            return False
        return self._family.name in ("gaussian", "angle") or self.network.plans[0].likelihood is not None

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._descent.clip(self)

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        self._stepped = True

    def get_extra_state(self) -> dict[str, Any]:
        self._catch_up()
        return super().get_extra_state()

    def on_train_epoch_end(self) -> None:
        """Keep and calibrate the best network so far, so that every checkpoint is a fitted model."""
        study = self._study
        trainer = self.trainer
        assert study is not None and self.network is not None
        if self._epoch_fit is not None:  # the result must not depend on when checkpoints were saved
            self._fitted, self._quantiles, self._report = self._epoch_fit
        self._stepped = False
        self._epoch_fit = None
        with full_precision(study.held):
            loss = study.loss(self.network)
            if self._descent.improved(loss):
                self._fitted, self._quantiles, report = study.calibrated(self.network, loss)
                self._report |= report
        self.log("held_out_loss", loss, sync_dist=True)
        trainer.should_stop |= trainer.strategy.reduce_boolean_decision(self._descent.stalled, all=False)

    def on_train_end(self) -> None:
        assert self.network is not None and self._fitted is not None
        self.network.load_state_dict(self._fitted.network.state_dict())
        self._study = None
        del self._descent

    def _check_fitted(self) -> None:
        super()._check_fitted()
        self._catch_up()
        self._family = family_named(self._family.name, self._report.get("parameters"))
        if self._report.get("validation_loss") == math.inf:
            warnings.warn(
                "This network is untrained: it took no step or diverged. Train it, or load a later checkpoint.",
                stacklevel=2,
            )

    def _catch_up(self) -> None:
        """Within an epoch, make the network as it stands the fit, if it is the best so far."""
        study = self._study
        if study is None or not self._stepped:
            return
        assert self.network is not None
        self._stepped = False
        with torch.inference_mode(False), torch.no_grad(), full_precision(study.held):
            loss = study.loss(self.network)
            if loss < self._report["validation_loss"]:
                self._epoch_fit = self._epoch_fit or (self._fitted, self._quantiles, self._report)
                self._fitted, self._quantiles, report = study.calibrated(self.network, loss)
                self._report = self._report | report

    def _earlier(self, data: Batch) -> FittedNetwork | Corrected | None:
        """The fit that ``warm_start`` continues, if there is one."""
        start: Any = self._settings.warm_start
        source = self
        if isinstance(start, str):
            source = load(
                start, **{name: part for name, part in vars(self._parts).items() if part is not None}
            )
            if not isinstance(source, NetworkTraining):
                raise ValueError(
                    f"warm_start={start} holds a {type(source).__name__}; give a DeepKriging's checkpoint."
                )
            for name in ("num_basis", "num_knots", "hidden"):
                if self.hparams[name] not in (None, source.hparams[name]):
                    raise ValueError(f"warm_start keeps the shape of the networks in {start}; drop {name}=.")
            if bool(source._parts) != bool(self._parts):
                raise ValueError(f"{start} has its own encoder or network; give the same ones here.")
        if not start or not source._report:
            return None
        if data.axes.names or source._report.get("axes"):
            raise ValueError(
                "warm_start cannot continue in time or height, whose features span the first data; refit."
            )
        before = source._report["covariates"], source._family.name
        if before != (data.covariates.shape[1], self._family.name):
            raise ValueError(
                "warm_start continues a fit with {} covariates and family={}; give the same.".format(*before)
            )
        return source._corrected or source._fitted

    def _surveyed(self, loader: Any, device: torch.device) -> tuple[Survey, int]:
        survey = Survey(_SURVEYED_ROWS, list)
        count = 0
        limit = self.trainer.limit_train_batches
        with seeded(self._settings.seed, device):
            for batch in islice(loader, limit if isinstance(limit, int) else None):
                survey.add(self._accepted(Batch.from_loader(batch, check=self._family.check).to(device)))
                count += 1
        return survey, count

    def _rows(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The features, targets and weights that the network sees."""
        assert self._fitted is not None and self.network is not None
        features = self._fitted.features.to(batch.x.device)
        weights = (batch.weights / self._report["mean_weight"]).float()
        inputs = features(batch.x, batch.covariates, next(self.parameters()).dtype)
        likelihood = self.network.plans[0].likelihood
        return inputs, likelihood.targets(batch) if likelihood else features.standardised(batch.y), weights
