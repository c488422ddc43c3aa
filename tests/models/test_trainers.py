"""Every model under a user's own trainer, in one process and in two."""

import os
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk

pytestmark = pytest.mark.filterwarnings("ignore")
SCRIPT = Path(__file__).with_name("two_processes.py")
X, Y, SHARED = map(runpy.run_path(str(SCRIPT)).get, ("X", "Y", "MODELS"))
MODELS = SHARED | {
    "auto": lambda: sdk.AutoSmoother([sdk.Kriging(10, 1.5), sdk.SplineSmoother(strength="gcv")]),
    "general spline": lambda: sdk.SplineSmoother(20, degree=3, space="sum", domain="data"),
    "manifold spline": lambda: sdk.ManifoldSpline(order=2.5),
    "bayes kernel": lambda: sdk.BayesSmoother(2, remainder="keep"),
}
# So small a sample gives a sharply graded mesh, on which the order of the rows alone moves the fit by 1e-8.
ROUNDING = {"graded spline, uneven shards": 1e-6}


def error(model):
    return (model.predict(X) - torch.sin(3 * X[:, 0])).square().mean().sqrt()


@cache
def fitted(name):
    """The model after a plain ``fit``, which the tests share and must not change."""
    maps = torch.sin(3 * X[:, 0]) + 0.1 * torch.randn(40, len(X), generator=torch.Generator().manual_seed(0))
    model = (MODELS | {"corridor": sdk.MeanCorridor, "gls": sdk.FunctionalGLS})[name]()
    with torch.device("meta"):  # anything that does not follow its inputs lands here, and fails
        return model.fit(X, Y if name in MODELS else maps)


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    alone = {key: value for key, value in os.environ.items() if key not in ("MASTER_PORT", "LOCAL_RANK")}
    subprocess.run([sys.executable, SCRIPT, tmp_path], check=True, timeout=200, env=alone)
    for name in SHARED:
        model = sdk.load(tmp_path / f"{name}.ckpt")
        assert (model.summary()["observations"], model.summary()["missing"]) == (300, 1), name
        for rank in (0, 1):
            torch.testing.assert_close(
                torch.load(tmp_path / f"{name}-{rank}.pt"), model.predict(X), atol=1e-12, rtol=0
            )
        if name == "deepkriging":
            assert error(model) < 0.2
        else:
            wanted = fitted(name).predict(X, return_std=True)
            torch.testing.assert_close(
                model.predict(X, return_std=True),
                wanted,
                atol=ROUNDING.get(name, 1e-8),
                rtol=0,
                msg=lambda text, name=name: name + text,
            )
    score = (fitted("bayes").predict(X[:31]) - Y[:31]).square().nanmean().sqrt().float()
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"score-{rank}.pt"), score)
    assert "cannot be distributed" in (tmp_path / "refusal").read_text()


@pytest.mark.parametrize("name", MODELS)
def test_a_plain_trainer_fits_it_under_mixed_precision(name, tmp_path, device):
    model = MODELS[name]()
    trainer = lightning.Trainer(
        accelerator=device.type,
        devices=1,
        default_root_dir=tmp_path,
        max_epochs=30,
        precision="bf16-mixed",
        enable_progress_bar=False,
    )
    trainer.fit(model, DataLoader(TensorDataset(X, Y), batch_size=50))
    again = type(model).load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert error(again) < 0.2
    if name != "deepkriging":
        torch.testing.assert_close(again.predict(X), fitted(name).predict(X), atol=1e-7, rtol=0)
    torch.testing.assert_close(
        torch.cat(trainer.predict(model, DataLoader(X, batch_size=200))).cpu(), model.predict(X)
    )


def test_a_precision_that_would_round_the_data_is_refused(tmp_path):
    trainer = lightning.Trainer(default_root_dir=tmp_path, precision="bf16-true")
    with pytest.raises(ValueError, match="bf16-mixed"):
        trainer.fit(sdk.SplineSmoother(), DataLoader(TensorDataset(X, Y), batch_size=50))


def test_a_device_without_float64_does_not_get_the_solves():
    model = sdk.SplineSmoother(sdk.Mesh.octahedron(1)).fit(X, Y).to("mps").half()
    assert model.device.type == "cpu" and error(model) < 0.1


@pytest.mark.parametrize("name", [*MODELS, "corridor", "gls"])
def test_no_tensor_is_made_on_the_default_device(name):
    model = fitted(name)
    with torch.device("meta"):
        std = model.predict(X, return_std=True)[1]
    assert error(model) < 0.2 and (std > 0).all()
