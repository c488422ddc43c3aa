"""A program written against a release keeps working.

Each JSON file here is what ``surface.py`` printed at a release. Add one for a new release; never edit one.
The checkpoints of each release are opened in ``tests/test_stored_files.py``.
"""

import json
import runpy
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.cli.verbs import CONFIGS
from sphere_dk.data.simulate import random_points
from sphere_dk.inference.batch import Batch
from sphere_dk.models.smoother import Smoother
from sphere_dk.models.survey import Survey
from sphere_dk.nn.layer import Layer, SpectralBasis, layer_points

HERE = Path(__file__).parent
SURFACE = runpy.run_path(str(HERE / "surface.py"))
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
X = random_points(120)


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_still_binds(release):
    for place, then in RELEASES[release]["names"].items():
        module, name = place.split(":")
        now = SURFACE["parameters"](attrgetter(name)(import_module(module)))
        if then is None:
            continue
        by_name = {each.strip("*="): each for each in now}
        positional = [each.strip("=") for each in then if each[0] != "*"]
        assert [each.strip("=") for each in now[: len(positional)]] == positional, place
        for each in then:
            assert by_name.pop(each.strip("*=")).endswith("=") or not each.endswith("="), place
        assert all(each.endswith("=") for each in by_name.values()), place


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_config_key_is_still_there(release):
    for command, then in RELEASES[release]["configs"].items():
        verb, *overrides = command.split()
        assert set(then) <= set(SURFACE["config_keys"](CONFIGS, verb, overrides)), command


class Linear(SpectralBasis):
    def __init__(self):
        super().__init__()
        self._keep(roughness=torch.full((3,), 2.0, dtype=torch.float64))

    def forward(self, x):
        return layer_points(x).to(x.dtype)


class LinearWithPenalty(Layer):
    num_basis = 3
    penalty = torch.eye(3, dtype=torch.float64)

    def forward(self, x):
        return layer_points(x).to(x.dtype)


@pytest.mark.parametrize("basis", [Linear, LinearWithPenalty])
def test_a_basis_added_as_the_manual_says(basis):
    x = torch.cat([X, -X])
    fitted = sdk.nn.SmoothingHead(basis(), 1e-9)(x, 2 * x[:, 0], X[:5])
    torch.testing.assert_close(fitted, 2 * X[:5, 0])


class Level(Smoother):
    def __init__(self, shrink=1.0):
        super().__init__()
        self._remember(shrink=shrink)

    def _fit(self, survey: Survey):
        sample: Batch = survey.sample
        survey.progress("averaging")
        self._level = (
            self.hparams["shrink"] * sum(batch.y.sum(0) for batch in survey.batches()) / survey.count
        )
        self._noise = sample.y.var(0)
        self._quantiles = None
        return {"level": self._level.item()}

    def _predict(self, x, covariates, errors):
        parts = (self._level, self._noise / 100, self._noise)
        return tuple(part.expand(len(x), -1) for part in parts[: 3 if errors else 1])

    def _state(self):
        return {"level": self._level, "noise": self._noise}

    def _restore(self, state):
        self._level, self._noise = state["level"], state["noise"]


@pytest.mark.filterwarnings("ignore")
def test_a_model_added_as_the_manual_says(monkeypatch, tmp_path):
    monkeypatch.setattr(sdk, "Level", Level, raising=False)
    monkeypatch.setattr(sdk, "__all__", [*sdk.__all__, "Level"])
    y = 4 + X[:, 0]
    trained = Level(0.5)
    lightning.Trainer(logger=False, enable_checkpointing=False).fit(
        trained, DataLoader(TensorDataset(X, y), 50)
    )
    Level(0.5).fit(X, y).save(tmp_path / "model.ckpt")
    for model in (trained, sdk.load(tmp_path / "model.ckpt")):
        assert model.summary()["observations"] == len(X)
        lower, upper = model.interval(X[:2], kind="observation")
        torch.testing.assert_close((lower + upper) / 2, y.mean().expand(2) / 2)
        torch.testing.assert_close(upper - lower, 2 * 1.959964 * (1.01 * y.var()).sqrt().expand(2))


def test_a_released_kriging_head_keeps_its_attributes_and_its_state_dict():
    head = sdk.nn.KrigingHead(8)
    head.load_state_dict({"log_scale": torch.tensor(0.0), "log_nugget": torch.tensor(-2.0)})
    assert (head.smoothness, head.log_scale.item(), head.log_nugget.item()) == (1.5, 0, -2)
    wanted = sdk.nn.KrigingHead(8, scale=1, nugget=torch.e**-2)(X, X[:, 0], -X)
    torch.testing.assert_close(head(X, X[:, 0], -X), wanted)
