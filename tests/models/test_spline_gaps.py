import numpy as np
import pytest
import torch

import sphere_dk as sdk


def seamounts(places):
    centres = np.random.default_rng(0).uniform(0, 20, (25, 2))
    peaks = np.exp(-((places[:, None] - centres) ** 2).sum(2) / 0.8).sum(1)
    return 100 + 10 * np.sin(places[:, 0] / 3) + 350 * peaks


@pytest.fixture(scope="module")
def survey():
    """Ten densely sampled tracks, and points between them."""
    random = np.random.default_rng(3)
    along = np.linspace(0, 1, 200)[:, None]
    tracks = np.concatenate([a + (b - a) * along for a, b in random.uniform(0, 20, (10, 2, 2))])
    return [
        (sdk.to_xyz(lon=at[:, 0], lat=at[:, 1]), torch.tensor(seamounts(at) + random.normal(0, 2, len(at))))
        for at in (tracks, random.uniform(0, 20, (2000, 2)))
    ]


@pytest.fixture(scope="module")
def fitted(survey):
    return sdk.SplineSmoother().fit(*survey[0])


def test_the_map_between_tracks_stays_near_the_range_of_the_data(survey, fitted):
    (_, y), (between, _) = survey
    mean = fitted.predict(between)
    margin = 0.3 * (y.max() - y.min())
    assert y.min() - margin < mean.min() and mean.max() < y.max() + margin


def test_intervals_between_tracks_cover_without_being_vast(survey, fitted):
    (_, y), (between, wanted) = survey
    lower, upper = fitted.interval(between, kind="observation")
    assert 0.88 < ((lower < wanted) & (wanted < upper)).double().mean() < 0.99
    assert (upper - lower).mean() < y.max() - y.min()


def test_the_errors_in_gaps_survive_a_checkpoint_and_a_shuffle(survey, fitted, tmp_path):
    (x, y), (between, _) = survey
    fitted.save(tmp_path / "model.ckpt")
    wanted = fitted.predict(between, return_std=True)
    for model in (sdk.load(tmp_path / "model.ckpt"), sdk.SplineSmoother().fit(x.flip(0), y.flip(0))):
        torch.testing.assert_close(model.predict(between, return_std=True), wanted, atol=0.01, rtol=0)
