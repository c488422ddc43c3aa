"""A trainer's validation and test loops, against the scores of ``predict`` and ``log_prob``."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

pytestmark = pytest.mark.filterwarnings("ignore")
X, NEW = random_points(150), random_points(53, seed=1)
Y, Y_NEW = (torch.sin(3 * x[:, 0]) + 0.1 * torch.sin(999 * x[:, 1]) for x in (X, NEW))
Y_NEW[-3:] += 2  # the short last batch has the large errors
Y_NEW[4] = torch.nan
NETWORK = {"num_basis": 10, "weight_decay": 0.01, "hidden": [8], "epochs": 2}
MODELS = {
    "spline": lambda **more: sdk.SplineSmoother(sdk.Mesh.octahedron(0), strength=0.01, **more),
    "kriging": lambda: sdk.Kriging(10, smoothness=1.5),
    "bayes": lambda: sdk.BayesSmoother(3),
    "deepkriging": lambda **more: sdk.DeepKriging(**NETWORK, **more),
}


def loader(*columns):
    return DataLoader(TensorDataset(*columns), batch_size=25)


def rmse(model, y=Y_NEW):
    return pytest.approx((model.predict(NEW) - y).square().nanmean().sqrt().item(), rel=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_checkpoint_is_chosen_by_the_score_that_it_has(name, tmp_path, trainer):
    keep = ModelCheckpoint(tmp_path, monitor="val_rmse")
    model = MODELS[name]()
    trainer(keep, max_epochs=2).fit(model, loader(X, Y), loader(NEW, Y_NEW))
    best = sdk.load(keep.best_model_path)
    assert keep.best_model_score.item() == rmse(best)
    (scores,) = trainer().test(best, loader(NEW, Y_NEW), verbose=False)
    assert scores["test_rmse"] == rmse(best)
    assert scores["test_mae"] == pytest.approx((best.predict(NEW) - Y_NEW).abs().nanmean().item(), rel=1e-5)
    assert scores["test_loss"] == pytest.approx(-best.log_prob(NEW, Y_NEW).nanmean().item(), rel=1e-5)


@pytest.mark.parametrize("name", ["spline", "deepkriging"])
@pytest.mark.parametrize("family", ["poisson", "angle"])
def test_a_family_is_scored_on_the_scale_of_its_data(name, family, trainer):
    y, new = ((5 * part.exp()).round() if family == "poisson" else 40 * part % 360 for part in (Y, Y_NEW))
    model, fitting = MODELS[name](family=family), trainer(max_epochs=2)
    fitting.fit(model, loader(X, y), loader(NEW, new))
    (scores,) = trainer().validate(model, loader(NEW, new), verbose=False)
    assert scores["val_log_prob"] == pytest.approx(model.log_prob(NEW, new).nanmean().item(), rel=1e-5)
    assert scores["val_loss"] == pytest.approx(fitting.callback_metrics["val_loss"].item(), rel=1e-4)
    error = (model.predict(NEW) - new + 180) % 360 - 180
    assert scores["val_mae"] == pytest.approx(error.abs().nanmean().item(), rel=1e-5)


def test_each_loader_has_its_own_scores(trainer):
    model = MODELS["spline"]().fit(X, Y)
    scores = trainer().validate(model, [loader(NEW, Y_NEW), loader(NEW, -Y_NEW)], verbose=False)[0]
    assert scores["val_rmse/dataloader_idx_0"] == rmse(model)
    assert scores["val_rmse/dataloader_idx_1"] == rmse(model, -Y_NEW)


@pytest.mark.parametrize("options", [{"val_check_interval": 1}, {"check_val_every_n_epoch": 2}])
def test_one_pass_is_validated_once_whatever_the_interval(options, trainer):
    model, fitting = MODELS["spline"](), trainer(max_epochs=2, **options)
    with pytest.warns(UserWarning, match="validated once"):
        fitting.fit(model, loader(X, Y), loader(NEW, Y_NEW))
    assert fitting.callback_metrics["val_rmse"].item() == rmse(MODELS["spline"]().fit(X, Y))
    assert all(repr(getattr(fitting, name)) == repr(value) for name, value in options.items())


def test_what_cannot_be_scored_is_refused(trainer):
    with pytest.raises(ValueError, match="has not been fitted"):
        trainer().validate(MODELS["deepkriging"](), loader(NEW, Y_NEW))
    model = MODELS["spline"]().fit(X, Y)
    with pytest.raises(ValueError, match="no value to score"):
        trainer().test(model, loader(NEW, torch.nan * Y_NEW))
    with pytest.raises(ValueError, match="time, height or calendar"):
        trainer().test(model, DataLoader([{"x": NEW, "y": Y_NEW, "time": 1.0}], batch_size=None))
