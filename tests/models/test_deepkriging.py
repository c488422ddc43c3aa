import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.models.deepkriging import settings as deep_settings

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

X, NEW = random_points(600), random_points(2000, seed=1)


def field(x):
    return torch.sin(3 * x[:, 2]) + x[:, 0] * x[:, 1]


def noise(n, seed=0):
    return 0.1 * torch.randn(n, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


Y = field(X) + noise(600)


def small(**changes):
    return sdk.DeepKriging(**{"num_basis": 30, "weight_decay": 0.1, "hidden": [32], "epochs": 50} | changes)


def error(model, x=NEW):
    return float((model.predict(x) - field(x)).square().mean().sqrt())


def coverage(model):
    lower, upper = model.interval(NEW, kind="observation")
    y = field(NEW) + noise(len(NEW), 1)
    return float(((lower <= y) & (y <= upper)).double().mean())


@pytest.fixture(scope="module")
def fitted():
    return small().fit(X, Y)


def test_default_withstands_outliers_and_says_what_it_tried():
    y = Y.clone()
    y[::40] += 30
    model = sdk.DeepKriging(epochs=80).fit(X, y)
    assert error(model) < 0.1  # the noise; the outliers alone would shift the mean by 0.75
    members, trials = model.summary()["members"], model.summary()["trials"]
    assert len(members) > 1 and all(member["rejects_outliers"] for member in members)
    best = min((trial for trial in trials if trial["rejects_outliers"]), key=lambda trial: trial["loss"])
    assert members[0] | {"loss": best["loss"]} == best


def test_a_committee_trains_under_a_users_trainer_and_round_trips(tmp_path, trainer):
    model = sdk.DeepKriging(num_basis=[9, 30], hidden=[32, 32])
    trainer(max_epochs=25).fit(model, DataLoader(TensorDataset(X, Y), 100))
    assert len(model.summary()["members"]) > 1 and error(model) < 0.1
    model.save(tmp_path / "model.ckpt")
    torch.testing.assert_close(sdk.load(tmp_path / "model.ckpt").interval(NEW), model.interval(NEW))


def test_observation_intervals_cover():
    x = random_points(6000, seed=2)
    assert 0.93 <= coverage(small(epochs=8).fit(x, field(x) + noise(6000, 2))) <= 0.97


def test_same_seed_same_fit_and_the_global_generator_is_untouched(fitted):
    before = torch.get_rng_state()
    assert small().fit(X, Y).predict(NEW).equal(fitted.predict(NEW))
    assert torch.get_rng_state().equal(before)
    assert not small(seed=1).fit(X, Y).predict(NEW).equal(fitted.predict(NEW))


def test_a_prediction_ignores_the_other_points(fitted):
    together, alone = fitted.predict(NEW, return_std=True), fitted.predict(NEW[7:8], return_std=True)
    for whole, one in zip(together, alone, strict=True):
        torch.testing.assert_close(whole[7:8], one, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e6), (1e-9, 0)])
def test_units_do_not_matter(fitted, scale, shift):
    mean, std = small().fit(X, Y * scale + shift).predict(NEW, return_std=True)
    expected = fitted.predict(NEW, return_std=True)
    torch.testing.assert_close(((mean - shift) / scale, std / scale), expected, atol=1e-4, rtol=0)


def test_a_constant_is_returned():
    assert (small(epochs=2).fit(X, torch.full((600,), 7.0)).predict(NEW) == 7).all()


def test_a_city_is_fitted_as_a_continent_is():
    errors = []
    for width in (0.3, 8e-4):
        x = sdk.to_xyz(lon=20 + 57.3 * width * NEW[:, 0], lat=45 + 40 * width * NEW[:, 2])
        y = torch.sin(3 * NEW[:, 0]) * NEW[:, 2]
        errors.append((small().fit(x[:600], y[:600]).predict(x[600:]) - y[600:]).square().mean().sqrt())
    assert max(errors) < 0.05


@pytest.mark.parametrize(
    "sites", [X[X[:, 2] > 0], torch.nn.functional.normalize(X * torch.tensor([1, 1, 0]))]
)
def test_errors_grow_away_from_the_data(sites):
    model = small().fit(sites, field(sites) + noise(len(sites)))
    assert model.predict([0, 0, -1], return_std=True)[1] > 3 * model.predict(sites, return_std=True)[1].mean()


def test_a_few_dozen_points():
    model = sdk.DeepKriging().fit(X[:36], X[:36, 2])
    assert (model.predict(NEW) - NEW[:, 2]).square().mean().sqrt() < 0.15


def test_covariates_and_weights():
    z, bad = 1e3 * noise(600, 3)[:, None], torch.arange(600) % 2 == 0
    y, weights = Y + z[:, 0] / 100 + 3 * bad, torch.where(bad, 1e-6, 1.0)
    model = small(loss="squared").fit(X, y, weights, z)
    assert (model.predict(NEW, torch.full((2000, 1), 50.0)) - field(NEW) - 0.5).abs().mean() < 0.15


def test_quantile_loss_finds_its_level():
    model = small(loss="quantile", quantile=0.9).fit(X, field(X) + 5 * noise(600))
    assert 0.83 < (field(NEW) + 5 * noise(2000, 1) < model.predict(NEW)).double().mean() < 0.95


def test_streamed_features_give_the_same_fit(fitted, monkeypatch):
    monkeypatch.setattr(deep_settings, "_CACHE_BYTES", 0)
    torch.testing.assert_close(small().fit(X, Y).predict(NEW), fitted.predict(NEW), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"published": True, "hidden": [32, 16], "num_knots": 60, "weight_decay": None, "epochs": 100},
        {"basis": sdk.nn.MRTS(50)},
        {"basis": sdk.nn.Harmonics(6)},
        {"basis": sdk.nn.SplineBasis(sdk.Mesh.octahedron(1)), "num_basis": None},
    ],
)
def test_every_basis_fits_and_round_trips(settings, tmp_path):
    model, path = small(**settings).fit(X, Y), tmp_path / "model.ckpt"
    assert error(model) < 0.15
    model.save(path)
    for loaded in (sdk.load(path), sdk.DeepKriging.load_from_checkpoint(path, weights_only=True).float()):
        torch.testing.assert_close(loaded.interval(NEW), model.interval(NEW), atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("shuffle", "validate", "precision"),
    [(False, False, "32"), (True, True, "32"), (True, False, "bf16-mixed")],
)
def test_a_users_trainer_fits_and_calibrates(shuffle, validate, precision, trainer):
    loaders = [DataLoader(TensorDataset(X, Y), 100, shuffle)]
    loaders += [DataLoader(TensorDataset(NEW[:200], field(NEW[:200]) + noise(200, 4)), 100)] * validate
    model, run = small(), trainer(max_epochs=25, precision=precision)
    run.fit(model, *loaders)
    assert run.global_step == 150
    assert error(model) < 0.1
    assert 0.88 < coverage(model) < 0.995
    assert model.summary()["validation_rows"] == (200 if validate else 90)


def test_resuming_ends_where_an_unbroken_run_does(tmp_path, trainer):
    loader, whole, resumed = DataLoader(TensorDataset(X, Y), 100), small(), small()
    keep = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(keep, max_epochs=6).fit(whole, loader)
    trainer(max_epochs=6).fit(resumed, loader, ckpt_path=tmp_path / "epoch=2.ckpt")
    torch.testing.assert_close(resumed.predict(NEW), whole.predict(NEW))
    torch.testing.assert_close(sdk.load(tmp_path / "epoch=5.ckpt").predict(NEW), whole.predict(NEW))


@pytest.mark.parametrize(
    "settings", [{"loss": "l1"}, {"num_basis": 0}, {"validation": 1}, {"quantile": 0.9}, {"basis": "mrts"}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        sdk.DeepKriging(**settings)
