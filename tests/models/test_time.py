import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

NOISE = 0.3


def waves(rng, x, frequency):
    return (
        np.cos(x @ (rng.normal(size=(20, x.shape[1])) * frequency).T + rng.uniform(0, 7, 20)).sum(1) / 10**0.5
    )


def stations(rng, count, dates):
    points = sdk.to_xyz(lon=rng.uniform(0, 20, count), lat=rng.uniform(-10, 10, count)).numpy()
    return np.repeat(points, dates, 0), np.tile(np.arange(float(dates)), count)


@pytest.fixture(scope="module")
def series():
    """Weather that drifts east by 190 km a day, over stations with levels of their own; and three jobs."""
    rng = np.random.default_rng(0)
    x, day = stations(rng, 70, 30)
    weather = waves(rng, np.c_[np.arctan2(x[:, 1], x[:, 0]) - 0.03 * day, x[:, 2], day], [12, 12, 0.15])
    y = 2 * weather + np.repeat(rng.normal(0, 0.7, 70), 30) + rng.normal(0, NOISE, len(x))
    jobs = {"site": np.arange(len(x)) >= 55 * 30, "ahead": day >= 28, "date": day % 8 == 4}
    train = ~np.any(list(jobs.values()), 0)
    jobs = {name: rows & (sum(jobs.values()) == 1) for name, rows in jobs.items()}
    dates = np.datetime64("2005-03-01") + day.astype(int)
    return sdk.AutoSmoother().fit(x[train], y[train], time=dates[train]), x, dates, y, jobs


@pytest.mark.parametrize(("job", "limit"), [("date", 0.5), ("site", 1.1), ("ahead", 1.0)])
def test_the_three_jobs(series, job, limit):
    """The values' deviation is 2.1; the noise's is 0.3, and with a new station's level 0.76."""
    model, x, dates, y, jobs = series
    rows = jobs[job]
    lower, upper = (end.numpy() for end in model.interval(x[rows], kind="observation", time=dates[rows]))
    assert np.sqrt(np.mean(((lower + upper) / 2 - y[rows]) ** 2)) < limit
    assert np.mean((lower < y[rows]) & (y[rows] < upper)) > 0.9


def test_intervals_widen_past_the_last_date_and_the_drift_is_found(series):
    model, x, *_ = series
    ahead = np.datetime64("2005-03-28") + np.arange(5)
    std = model.predict(np.repeat(x[:1], 5, 0), time=ahead, return_std=True)[1]
    assert (std.diff() > 0).all()
    drift = model.summary()["members"]["kriging"]["drift"]
    assert drift["east_km"] == pytest.approx(190, abs=70)
    assert abs(drift["north_km"]) < 40


def test_a_prediction_is_continuous_and_its_own(series, tmp_path):
    model = series[0]
    path = sdk.to_xyz(lon=np.linspace(5, 15, 800), lat=np.linspace(-3, 3, 800))
    when = np.datetime64("2005-03-10T00") + np.arange(800) * np.timedelta64(3, "m")
    mean, std = model.predict(path, time=when, return_std=True)
    assert max(mean.diff().abs().max(), std.diff().abs().max()) < 0.06
    model.save(tmp_path / "model.ckpt")
    again = sdk.load(tmp_path / "model.ckpt").predict(path[::100], time=when[::100].astype(str))
    torch.testing.assert_close(again, mean[::100])


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "fitted with time; pass time="),
        ({"time": 3.0}, "times are dates, and it is given plain numbers"),
        ({"time": "2005-03-02", "height": 0}, "fitted without height"),
        ({"time": ["2005-03-02"] * 3}, "one value for each point, or one for all"),
        ({"time": np.array(["2005-03-02", "NaT"], "datetime64[D]")}, "1 points have a missing time"),
    ],
)
def test_a_prediction_needs_the_axes_of_the_fit(series, axes, message):
    with pytest.raises(ValueError, match=message):
        series[0].predict(series[1][:2], **axes)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sdk.SplineSmoother(), "cannot use time; use Kriging"),
        (sdk.BayesSmoother(), "cannot use time; use Kriging"),
        (sdk.AutoSmoother(domain="data"), "both a domain and time"),
        (sdk.AutoSmoother([sdk.SplineSmoother()]), "add Kriging"),
    ],
)
def test_models_that_cannot_use_time_refuse(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(random_points(40), np.arange(40.0), time=np.arange(40))


@pytest.fixture(scope="module")
def few():
    rng, x = np.random.default_rng(2), random_points(80).numpy()
    time, height = rng.uniform(0, 9, 80), rng.uniform(0, 2000, 80)
    return x, x[:, 0] + 2 * np.sin(time / 2) - height / 500 + rng.normal(0, 0.1, 80), time, height


def test_units_do_not_matter_and_a_trainer_fits_the_same(few, trainer):
    x, y, time, height = few
    model = sdk.Kriging().fit(x, y, time=time, height=height)
    other = sdk.Kriging()
    rows = [
        {"x": x[i], "y": y[i], "time": 1e9 + 86400 * time[i], "height": height[i] / 1000} for i in range(80)
    ]
    trainer().fit(other, DataLoader(rows, batch_size=32))
    found = torch.cat(trainer().predict(other, DataLoader(rows, batch_size=32)))
    torch.testing.assert_close(found, model.predict(x, time=time, height=height), atol=1e-4, rtol=0)


def test_a_cycle_in_plain_numbers_is_found_and_carried_on():
    rng = np.random.default_rng(4)
    x, month = np.repeat(random_points(12).numpy(), 60, 0), np.tile(np.arange(60.0), 12)
    field = 3 * x[:, 2] * np.cos(month * np.pi / 6)  # the hemispheres cancel
    past = month < 54
    model = sdk.Kriging().fit(x[past], field[past] + rng.normal(0, NOISE, past.sum()), time=month[past])
    assert model.summary()["cycles"] == pytest.approx([12], rel=0.01)
    assert (model.predict(x[~past], time=month[~past]).numpy() - field[~past]).std() < NOISE


@pytest.mark.parametrize("repeated", [False, True])
def test_a_time_without_information_costs_under_a_hundredth_of_the_error(repeated):
    rng = np.random.default_rng(6)
    x = np.tile(random_points(100).numpy(), (6, 1)) if repeated else random_points(600).numpy()
    field = waves(rng, x, 2)
    y, time = field + rng.normal(0, NOISE, 600), rng.uniform(0, 100, 600)
    with pytest.warns(UserWarning, match="no change with time"):
        timed = sdk.Kriging().fit(x[:500], y[:500], time=time[:500]).predict(x[500:], time=time[500:])
    plain = sdk.Kriging().fit(x[:500], y[:500]).predict(x[500:])
    assert (timed.numpy() - field[500:]).std() < 1.01 * (plain.numpy() - field[500:]).std()


@pytest.mark.slow
def test_the_default_screens_outliers_in_a_series():
    rng = np.random.default_rng(7)
    x, day = stations(rng, 40, 20)
    field = waves(rng, np.c_[x, day], [8, 8, 8, 0.3])
    y = field + rng.normal(0, 0.1, 800) + 30 * (rng.random(800) < 0.03)
    model = sdk.AutoSmoother().fit(x, y, time=day)
    assert (model.predict(x, time=day).numpy() - field).std() < 0.2
