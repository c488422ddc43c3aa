import lightning
import numpy as np
import pytest
import shapely
import torch
from scipy import stats
from scipy.signal import lfilter
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.geometry.sites import fibonacci
from sphere_dk.models.corridor.maxima import Error, Maxima, scaled
from sphere_dk.models.corridor.spectra import Spectra, transforms

X, MESH = fibonacci(300), sdk.Mesh.octahedron(0)
MEAN, MODES = X[:, 2].numpy(), sdk.nn.Harmonics(2)(X).numpy()


def series(length, seed=0, memory=0.0):
    rng = np.random.default_rng(seed)
    scores = lfilter([1], [1, -memory], rng.standard_normal((length + 50, 9)), axis=0)[50:]
    return MEAN + scores @ MODES.T + 0.1 * rng.standard_normal((length, 300))


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_the_studentised_maximum_covers(memory):
    covered = []
    for seed in range(120):
        errors = torch.from_numpy(series(200, seed, memory) - MEAN)[:, ::6]
        fields = errors.T @ transforms(torch.arange(200.0).double()) / 200**0.5
        variance, freedom, white = Spectra.of(X[::6], fields, 200)[0](X[::6], fields)
        width = Error(scaled(white, variance), freedom).half_width(Maxima.of(white, "cosine", seed).tail(0.9))
        covered.append((errors.mean(0).abs() < width).all())
    assert 0.84 < np.mean(covered) < 0.98


def test_the_papers_variance_is_that_of_batch_means():
    maps = series(200, memory=0.5) * 1.0
    model, design = sdk.MeanCorridor(MESH, method="paper").fit(X, maps), sdk.nn.SplineBasis(MESH)(X).numpy()
    fits = maps @ np.linalg.pinv(design).T @ design.T
    covariance = 4 * np.cov(fits.reshape(50, 4, 300).mean(1).T, bias=True)  # B = [200^0.2 log log 200] = 4
    mean, std = model.predict(X, return_std=True)
    np.testing.assert_allclose(mean, fits.mean(0), atol=2e-3)
    np.testing.assert_allclose(std, np.sqrt(covariance.diagonal() / 200), rtol=2e-3)
    values, functions = model.components(X)
    np.testing.assert_allclose(values[:5], np.linalg.eigvalsh(covariance / 300)[:-6:-1], rtol=5e-3)
    np.testing.assert_allclose(functions * values @ functions.T, covariance, atol=0.01)


def test_the_error_is_that_of_a_mean():
    models = [sdk.MeanCorridor().fit(X, series(length)) for length in (200, 800)]
    for model, length in zip(models, (200, 800), strict=True):
        exact = np.sqrt((MODES**2).sum(1) / length)
        assert np.mean(model.predict(X, return_std=True)[1].numpy() / exact) == pytest.approx(1, abs=0.2)
    long = float(-torch.sub(*models[1].interval(X)).mean())
    assert -torch.sub(*models[1].interval(X, kind="pointwise")).mean() < 0.7 * long


@pytest.mark.parametrize("method", ["cosine", "paper"])
def test_a_planted_difference_is_found_where_it_is(method, tmp_path):
    bump = 0.8 * np.exp(4 * (X[:, 0].numpy() - 1))
    first, second, third = (
        sdk.MeanCorridor(30, method=method).fit(X, series(300, seed) + bump * (seed == 1))
        for seed in (1, 2, 3)
    )
    first.save(tmp_path / "model.ckpt")
    for against in (second, MEAN):
        result = sdk.load(tmp_path / "model.ckpt").test(X, against)
        assert (
            result.p_value < 0.002
            and result.significant[bump > 0.6].all()
            and not result.significant[bump < 0.02].any()
        )
    assert second.test(X, third).p_value > 0.05


def test_gaps_missing_maps_and_seasons():
    maps, rng = series(240), np.random.default_rng(0)
    whole = sdk.MeanCorridor(MESH).fit(X, maps).predict(X, return_std=True)
    gappy = maps + 5 * np.sin(np.arange(240) * np.pi / 6)[:, None]
    gappy[rng.random(maps.shape) < 0.1], gappy[[3, 50]], gappy[:, 7] = np.nan, np.nan, np.nan
    gappy[:200:12, :100] = np.nan  # most Januaries
    model = sdk.MeanCorridor(MESH, period=12).fit(X, gappy)
    mean, std = model.predict(X, return_std=True)
    assert (model.summary()["maps"], model.summary()["points"]) == (238, 299)
    assert ((mean - whole[0]).abs() < 2 * std).all() and 0.9 < (std / whole[1]).median() < 1.3


def test_a_straight_trend_is_not_noise():
    maps = series(60)
    flat, rising = (sdk.MeanCorridor(MESH).fit(X, maps + np.linspace(-k, k, 60)[:, None]) for k in (0, 20))
    torch.testing.assert_close(rising.interval(X), flat.interval(X), atol=1e-4, rtol=0)


def test_one_persistent_region_hardly_widens_the_rest():
    noise = np.random.default_rng(0).standard_normal((300, 300))
    north, south = MEAN > 0.8, MEAN < 0
    slow = np.where(north, lfilter([1], [1, -0.9], noise, axis=0), noise)
    plain, mixed = (
        -torch.sub(*sdk.MeanCorridor(30).fit(X, maps[100:]).interval(X)) for maps in (noise, slow)
    )
    assert (mixed / plain)[south].median() < 1.4 and (mixed / plain)[MEAN > 0.9].median() > 5


def test_false_discoveries_are_controlled_as_by_benjamini_and_hochberg():
    model = sdk.MeanCorridor(MESH, method="paper").fit(X, series(100) - 0.5 * MEAN)
    found, strict = model.test(X, control="fdr"), model.test(X)
    adjusted = stats.false_discovery_control(2 * stats.norm.sf((found.difference / found.std).abs()))
    np.testing.assert_array_equal(found.significant, adjusted <= 0.05)
    assert found.p_value == pytest.approx(adjusted.min())
    assert 300 > found.significant.sum() > strict.significant.sum() > 0
    with pytest.raises(ValueError, match="'simultaneous' or 'fdr'"):
        model.test(X, control="bonferroni")


def test_two_short_series_of_independent_maps_are_compared_as_by_welch():
    maps = series(30, 1), 3 * (series(60, 2) - MEAN) + MEAN
    first, second = (sdk.MeanCorridor(30).fit(X, part) for part in maps)
    welch = np.sqrt(sum(part.var(0, ddof=1) / len(part) for part in maps))
    assert 0.9 < np.median(first.test(X, second).std.numpy() / welch) < 1.3


def test_curved_trends_and_long_memory_are_warned_of():
    with pytest.warns(UserWarning, match="curved trend"):
        sdk.MeanCorridor(MESH).fit(X, series(200) + 6 * np.linspace(-1, 1, 200)[:, None] ** 2)
    taps = np.cumprod(np.r_[1, (np.arange(3000) + 0.4) / np.arange(1, 3001)])
    scores = lfilter(taps, [1], np.random.default_rng(0).standard_normal((3400, 9)), axis=0)[3000:]
    with pytest.warns(UserWarning, match="long memory|trend"):
        sdk.MeanCorridor(MESH).fit(X, scores @ MODES.T)
    assert sdk.MeanCorridor(MESH).fit(X, series(200, memory=0.8)).summary()["warning"] is None


def test_a_planar_domain_with_a_hole():
    ring, x = (
        shapely.box(0, 0, 1, 1) - shapely.box(0.4, 0.4, 0.6, 0.6),
        np.random.default_rng(0).random((900, 2)),
    )
    maps = np.sin(3 * x[:, 0]) + np.random.default_rng(1).normal(0, 0.1, (40, 900))
    mean = sdk.MeanCorridor(domain=ring, planar=True).fit(x, maps).predict([[0.2, 0.5], [0.5, 0.5]])
    np.testing.assert_allclose(mean, [np.sin(0.6), np.nan], atol=0.02)


def test_steadying_does_not_bias_a_steep_corner():
    x = np.random.default_rng(0).random((3000, 2))
    mean = 6 * np.sin(x.sum(1)) * np.exp(-2 * x.sum(1))
    noise = np.random.default_rng(1).normal(0, 0.02, (40, 3000))
    model = sdk.MeanCorridor(60, shapely.box(0, 0, 1, 1), planar=True).fit(x, mean + noise - noise.mean(0))
    fitted, std = (part.numpy() for part in model.predict(x, return_std=True))
    assert (np.abs(fitted - mean) < 0.5 * std).all()


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_fits_it(tmp_path):
    maps, model = torch.from_numpy(series(50)), sdk.MeanCorridor(MESH)
    trainer = lightning.Trainer(default_root_dir=tmp_path, enable_progress_bar=False)
    trainer.fit(model, DataLoader(TensorDataset(X.expand(50, -1, -1), maps), batch_size=16))
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    again = sdk.MeanCorridor.load_from_checkpoint(tmp_path / "model.ckpt")
    torch.testing.assert_close(again.interval(X), sdk.MeanCorridor(MESH).fit(X, maps).interval(X))


def test_constant_maps_and_mistakes():
    lower, upper = sdk.MeanCorridor().fit(X, np.full((20, 300), 7.3)).interval(X)
    assert (lower == 7.3).all() and (upper == 7.3).all()
    with pytest.raises(ValueError, match="at least 10 maps"):
        sdk.MeanCorridor().fit(X, series(4))
    with pytest.raises(ValueError, match=r"\(300, 3\).*\(300, 20\)"):
        sdk.MeanCorridor().fit(X, series(20).T)
