"""A user's own callbacks and modules, named in a config."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import lightning
import pandas as pd
import pytest
import torch

import sphere_dk as sdk
from sphere_dk.cli.settings import build
from sphere_dk.cli.verbs import fit

SPLINE = ["model=spline", "model.mesh=20", "model.strength=0.001"]
KEEP = "+trainer.callbacks.keep._target_=lightning.pytorch.callbacks.ModelCheckpoint"
STOP = "+trainer.callbacks.stop._target_=lightning.pytorch.callbacks.EarlyStopping"


class Plane(lightning.LightningModule):
    def __init__(self, width=1, std=None):
        super().__init__()
        self.save_hyperparameters()
        self.linear = torch.nn.Linear(3, width)

    def forward(self, x):
        mean = self.linear(x)
        return (mean, torch.full_like(mean, self.hparams.std)) if self.hparams.std else mean

    def training_step(self, batch):
        return (self.linear(batch["x"])[:, 0] - batch["y"]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.7)


class Bare(lightning.LightningModule):
    pass


@pytest.fixture
def run(command, table, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(Plane=Plane, Bare=Bare))
    return lambda *words: command("fit", table, "value=temp", *words)


def metrics():
    return json.loads(Path("run/metrics.json").read_text())


@pytest.mark.parametrize(("std", "coverage"), [("null", (0.88, 1)), (0.005, (0, 0.4))])
def test_a_module_is_trained_scored_and_stored(run, command, table, std, coverage):
    assert (
        run("model._target_=mine.Plane", f"+model.std={std}", "trainer.max_epochs=6", "holdout=0.2")[0] == 0
    )
    assert metrics()["rmse"] < 0.07 and coverage[0] < metrics()["coverage95"] <= coverage[1]
    weight = Plane.load_from_checkpoint("run/model.ckpt").linear.weight
    torch.testing.assert_close(weight, torch.tensor([[0.0, 0, 1]]), atol=0.03, rtol=0)
    assert "load_from_checkpoint" in command("predict", "run", table)[2][0]


def test_a_checkpoint_callback_sees_the_validation_and_a_sweeper_gets_its_score(run, monkeypatch, unmapped):
    returned, verb = [], fit.run
    monkeypatch.setattr(fit, "run", lambda config: returned.append(verb(config)))
    assert run(*SPLINE, KEEP, "+trainer.callbacks.keep.monitor=val_rmse", "trainer.validation=0.2")[0] == 0
    (path,) = Path("run/checkpoints").iterdir()
    assert sdk.load(path).summary()["observations"] == metrics()["n_train"] == 400
    assert returned == [metrics()["val_rmse"]] and 0.03 < returned[0] < 0.09


def test_a_callback_stops_a_network(run, unmapped):
    network = ["model=deepkriging", "model.num_basis=10", "model.weight_decay=0.01", "model.hidden=[4]"]
    stop = [
        STOP,
        *(f"+trainer.callbacks.stop.{word}" for word in ("monitor=val_mae", "min_delta=9", "patience=2")),
    ]
    assert run(*network, *stop, KEEP, "trainer.max_epochs=9", "trainer.validation=0.2", "logger=csv")[0] == 0
    assert pd.read_csv("run/logs/metrics.csv")["val_mae"].count() == 3 + 1  # the last row is the run's record


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["model._target_=mine.Bare"], "without forward and training_step and configure_optimizers"),
        (["model._target_=mine.Absent"], "PYTHONPATH"),
        (["model._target_=torch.nn.ReLU"], "or a LightningModule"),
        (["model._target_=mine.Plane", "+model.width=2"], "gave (5, 2) for 5 points"),
        (["model._target_=mine.Plane", "covariates=[depth]"], "forward(x, covariates)"),
        (["model._target_=mine.Plane", "height=depth"], "cannot use height="),
        (["model._target_=mine.Plane", "trainer.validation=0.1"], "without validation_step"),
        (["trainer.callbacks=stop"], "each with a _target_"),
        (["trainer.callbacks=[{_target_:torch.nn.ReLU}]"], "not a Lightning Callback"),
        ([KEEP, "+trainer.callbacks.keep.monitor=val_rmse"], "add trainer.validation"),
        ([*SPLINE, KEEP, "+trainer.callbacks.keep.monitor=rmse", "trainer.validation=0.1"], "val_rmse"),
    ],
)
def test_what_breaks_the_contract_is_refused_in_one_line(run, words, said):
    status, _, errors = run(*words)
    assert status == 1 and len(errors) == 1 and said in errors[0]
    assert not list(Path().iterdir())


def test_nested_targets_are_built_first():
    linear = {"_target_": "torch.nn.Linear", "in_features": 3, "out_features": 2}
    network = build({"_target_": "torch.nn.Sequential", "_args_": [linear, {"_target_": "torch.nn.ReLU"}]})
    optimiser = build({"_target_": "torch.optim.SGD", "_partial_": True, "lr": 0.5})(network.parameters())
    assert network(torch.eye(3)).shape == (3, 2) and optimiser.defaults["lr"] == 0.5
