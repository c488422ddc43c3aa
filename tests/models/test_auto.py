import numpy as np
import pytest
import shapely
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.inference.batch import Batch
from sphere_dk.models.auto import candidates, validation
from sphere_dk.models.auto.blending import blend_weights, has_heavy_tails

X, NEW = random_points(600), random_points(400, seed=1)
Y = torch.sin(3 * X[:, 0]) + torch.from_numpy(np.random.default_rng(3).normal(0, 0.1, 600))


def test_it_picks_the_better_model_and_refits_it_on_all_the_data(tmp_path):
    good, bad = sdk.SplineSmoother(strength="gcv"), sdk.SplineSmoother(strength=1e4)
    sdk.AutoSmoother([bad, good]).fit(X, Y).save(tmp_path / "model.ckpt")
    model = sdk.load(tmp_path / "model.ckpt")
    summary = model.summary()
    assert summary["chosen"] == {"SplineSmoother 2": 1.0}
    assert summary["scores"]["SplineSmoother 1"] > 3 * summary["scores"]["SplineSmoother 2"]
    torch.testing.assert_close(
        model.interval(NEW, kind="observation"), good.fit(X, Y).interval(NEW, kind="observation")
    )


@pytest.mark.slow
def test_outliers_bring_in_the_robust_models():
    model = sdk.AutoSmoother().fit(X, Y + 20.0 * (torch.arange(600) % 40 == 0))
    assert all(name.startswith("robust") for name in model.summary()["chosen"])
    assert (model.predict(NEW) - torch.sin(3 * NEW[:, 0])).square().mean().sqrt() < 0.05


@pytest.mark.slow
def test_a_front_brings_in_the_network(monkeypatch, tmp_path):
    monkeypatch.setattr(candidates, "_NETWORK_ROWS", (500, 1000))
    y = (X[:, 2] > 0.3).double()
    model = sdk.AutoSmoother().fit(X, y)
    assert model.summary()["chosen"]["network"] > 0.5
    errors = [
        (m.predict(NEW) - (NEW[:, 2] > 0.3).double()).abs().mean() for m in (model, sdk.Kriging().fit(X, y))
    ]
    assert errors[0] < 0.8 * errors[1]
    model.save(tmp_path / "model.ckpt")
    torch.testing.assert_close(sdk.load(tmp_path / "model.ckpt").interval(NEW), model.interval(NEW))


def test_the_network_holds_out_the_very_sites_that_it_is_scored_on():
    scored = validation.Validation(Batch.checked(X, Y), None, seed=3, patches=False).held.x
    held = sdk.DeepKriging(num_basis=9, weight_decay=0.1, epochs=1, seed=3).fit(X, Y)._fitted.errors.held
    assert len(scored) > len(held) / 2 and torch.cdist(scored, held.double()).amin(1).max() < 1e-7


def test_a_favoured_model_leads_only_if_it_is_close():
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=500))
    assert blend_weights(torch.stack([noise, 1.1 * noise]), 0).tolist() == [1, 0]
    assert blend_weights(torch.stack([noise, 1.1 * noise]), 0, favoured=1).tolist() == [0.5, 0.5]
    assert blend_weights(torch.stack([noise, 1.5 * noise]), 0, favoured=1).tolist() == [1, 0]


def test_only_heavy_tails_count_as_such():
    rng = np.random.default_rng(0)
    assert not has_heavy_tails(torch.from_numpy(rng.normal(size=400)))
    assert has_heavy_tails(torch.from_numpy(rng.standard_t(3, size=400)))


@pytest.mark.filterwarnings("ignore:.*outside the domain")
def test_with_a_domain_only_models_that_honour_it_take_part():
    east = shapely.box(0, -80, 170, 80)
    for models in (None, [sdk.Kriging(), sdk.SplineSmoother()]):
        model = sdk.AutoSmoother(models, domain=east).fit(X, Y)
        assert [name.lower().replace("smoother", "") for name in model.summary()["chosen"]] == ["spline"]
        assert model.predict([[0, 1, 0], [0, -1, 0]]).isnan().tolist() == [False, True]
    with pytest.raises(ValueError, match="SplineSmoother"):
        sdk.AutoSmoother([sdk.Kriging()], domain=east)


def test_independent_errors_are_blended_by_their_precision_whatever_the_outliers():
    errors = torch.from_numpy(np.random.default_rng(0).normal(size=(3, 4000))) * torch.tensor(
        [[1], [1.5], [9]]
    )
    errors[:, ::50] += 1000
    np.testing.assert_allclose(blend_weights(errors, seed=0), [0.69, 0.31, 0], atol=0.05)


def test_weights_follow_the_distance_from_the_data(tmp_path):
    """A range of two spacings is right beside the data of this field, and forgets its swell in a hole."""
    x = random_points(6000)
    y = 3 * x[:, 2] + 0.3 * torch.sin(25 * x[:, 0]) * torch.sin(25 * x[:, 1])
    kept = x[:, 2] < 0.95
    fine, broad = sdk.Kriging(10, float("inf"), 0.08, 1e-4), sdk.Kriging(10, 0.5, 5.0, 0.01)
    sdk.AutoSmoother([fine, broad]).fit(x[kept], y[kept]).save(tmp_path / "model.ckpt")
    model = sdk.load(tmp_path / "model.ckpt")
    weights = model.summary()["in_gaps"]["Kriging 2"]
    assert weights[0] < 0.5 < weights[-1]
    assert model.predict([0, 0, 1]).item() == pytest.approx(3, abs=0.6)
    transect = model.predict(sdk.to_xyz(lon=0, lat=np.linspace(60, 90, 5000)))
    assert transect.diff().abs().max() < 0.01


@pytest.mark.slow
def test_on_large_data_the_patches_pick_the_better_model(monkeypatch):
    for module, name, value in ((validation, "_LARGE", 5000), (validation, "_PATCH_ROWS", 700)):
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(candidates, "LARGEST_MESH", 1500)
    x = random_points(20_000)
    y = torch.tanh(20 * x[:, 0]) + torch.from_numpy(np.random.default_rng(0).normal(0, 0.2, len(x)))
    model, new = sdk.AutoSmoother().fit(x, y), random_points(2000, seed=1)
    errors = [(fit.predict(new) - torch.tanh(20 * new[:, 0])).std() for fit in (model, *model._members)]
    assert model.summary()["chosen"].get("spline", 0) > 0.5 and errors[0] < 1.1 * min(errors)
