import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.times import Times
from sphere_dk.models.deepkriging.series import AxisFeatures, Split

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

RANDOM = np.random.default_rng(0)
SITES, DAYS = 160, 16
SITE, DAY = np.divmod(np.arange(SITES * DAYS), DAYS)
X = random_points(SITES)[SITE]
HEIGHT = RANDOM.uniform(0, 1000, SITES)[SITE]
DATES = np.datetime64("2005-03-01") + DAY
LASTING = X[:, 2].numpy() + RANDOM.normal(0, 0.1, len(X))
Y = LASTING + RANDOM.normal(0, 0.5, DAYS).cumsum()[DAY] - HEIGHT / 1000 + RANDOM.normal(0, 0.2, SITES)[SITE]
NEW = SITE >= 100
SEEN = ~NEW & (RANDOM.random(len(X)) < 0.7)
MISSING = ~NEW & ~SEEN


def small(**changes):
    return sdk.DeepKriging(**{"num_basis": 80, "weight_decay": 0.1, "hidden": [32], "epochs": 35} | changes)


def axes(rows):
    return {"time": DATES[rows], "height": HEIGHT[rows]}


def error(model, rows):
    return float(np.sqrt(np.mean((model.predict(X[rows], **axes(rows)).numpy() - Y[rows]) ** 2)))


@pytest.fixture(scope="module")
def fitted():
    return small().fit(X[SEEN], Y[SEEN], **axes(SEEN))


@pytest.mark.parametrize(("rows", "most"), [(MISSING, 0.2), (NEW, 0.4)])
def test_missing_dates_and_new_sites_are_predicted_and_covered(fitted, rows, most):
    lower, upper = (bound.numpy() for bound in fitted.interval(X[rows], kind="observation", **axes(rows)))
    assert error(fitted, rows) < most
    assert 0.88 < ((lower < Y[rows]) & (Y[rows] < upper)).mean() < 0.995


def test_past_the_last_date_the_mean_holds_and_errors_grow(fitted):
    ahead = DATES[-1] + np.array([0, 1, 4, 4000])
    mean, std = fitted.predict(X[:4], time=ahead, height=HEIGHT[0], return_std=True)
    torch.testing.assert_close(mean, mean[0].expand(4))
    assert 2 * std[0] < std[1] < std[2] <= std[3] < 3 * Y.std()


def test_the_units_and_origins_do_not_matter(fitted):
    time, height = 1.1e9 + 86_400 * DAY, 5 + 1e-6 * HEIGHT
    model = small().fit(X[SEEN], Y[SEEN], time=time[SEEN], height=height[SEEN])
    found = model.predict(X, time=time + 43_200, height=height, return_std=True)
    expected = fitted.predict(X, time=DATES + np.timedelta64(12, "h"), height=HEIGHT, return_std=True)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_a_cycle_goes_on_past_the_last_date():
    days = np.random.default_rng(1).integers(0, 3 * 360, 600).astype(float)
    model = small(num_basis=4, epochs=25)
    model.fit(X[::4][:600], np.sin(2 * np.pi * days / 360), time=Times(days, "360_day"))
    mean = model.predict(X[:2], time=Times(np.array([3.25, 3.75]) * 360, "360_day"))
    assert mean[0] > 0.6 and mean[1] < -0.6


@pytest.mark.parametrize(
    ("step", "calendar", "periods"),
    [(0.05, "noleap", [1, 0.5]), (1, "noleap", []), (30, "noleap", [365, 182.5]), (30, None, [])],
)
def test_cycles_are_those_that_the_dates_span_and_resolve(step, calendar, periods):
    batch = Batch.checked(X[:40], Y[:40], time=Times(step * np.arange(40.0), calendar))
    assert AxisFeatures.of(batch).periods == periods


def test_whole_sites_and_single_rows_are_held_out():
    batch = Batch.checked(X, Y, time=1e12 + DAY)
    held = Split.of(batch.x, AxisFeatures.of(batch), 0.2, 0).held(batch.x).view(SITES, DAYS)
    assert held.all(1).sum() == 16
    assert held[~held.all(1)].sum() == 230


def test_a_time_without_information_costs_little():
    errors = []
    for given, asked in (({}, {}), ({"time": DATES[SEEN]}, {"time": DATES[~SEEN]})):
        model = small(num_basis=4, weight_decay=None, epochs=25).fit(X[SEEN], LASTING[SEEN], **given)
        errors.append(np.std(model.predict(X[~SEEN], **asked).numpy() - LASTING[~SEEN]))
    assert model.summary()["axis_features"] < DAYS
    assert errors[1] < 1.02 * errors[0]


@pytest.mark.parametrize(
    ("given", "published"),
    [({"time": "2005-03-01"}, False), ({"height": HEIGHT[:96]}, False), ({"time": DAY[:96] % 2}, True)],
)
def test_few_sites_and_few_dates(given, published):
    model = small(epochs=2, published=published).fit(X[:96], Y[:96], covariates=LASTING[:96], **given)
    assert torch.stack(model.interval(X[-96:], covariates=LASTING[:96], **given)).isfinite().all()


@pytest.mark.parametrize("validate", [False, True])
def test_a_trainer_fits_resumes_and_predicts(validate, tmp_path, trainer):
    def loader(rows):
        parts = np.array_split(np.random.default_rng(0).permutation(np.flatnonzero(rows)), 6)
        batches = [{"x": X[at], "y": Y[at], "time": DAY[at], "height": HEIGHT[at]} for at in parts]
        return DataLoader(batches, None)

    loaders = [loader(SEEN), *[loader(MISSING)] * validate]
    whole, resumed = small(num_basis=9), small(num_basis=9)
    trainer(ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1), max_epochs=3).fit(whole, *loaders)
    trainer(max_epochs=3).fit(resumed, *loaders, ckpt_path=tmp_path / "epoch=1.ckpt")
    expected = whole.interval(X, time=DAY + 3, height=HEIGHT)
    for model in (resumed, sdk.load(tmp_path / "epoch=2.ckpt")):
        torch.testing.assert_close(model.interval(X, time=DAY + 3, height=HEIGHT), expected)
    y = torch.cat([batch["y"] for batch in loader(NEW)])
    assert (torch.cat(trainer().predict(whole, loader(NEW))) - y).std() < 0.8 * y.std()
