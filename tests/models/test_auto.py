import numpy as np
import pytest
import shapely
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.models.auto.blending import blend_weights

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
