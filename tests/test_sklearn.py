import copy

import numpy as np
import pandas as pd
import pytest

import sphere_dk as sdk
from sphere_dk.data.simulate import demo_field

pytest.importorskip("sklearn")
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from sphere_dk.sklearn import SphereRegressor


@pytest.fixture
def shared_fits(monkeypatch):
    """Fit ``Kriging()`` once to each data set. That a second fit gives the same is in ``test_awkward_inputs``."""
    fits, fit = {}, sdk.Kriging.fit

    def fit_once(model, *data):
        key = tuple((part.shape, part.dtype, part.tobytes()) for part in map(np.asarray, data))
        if key not in fits:
            fits[key] = fit(model, *data)
        return copy.deepcopy(fits[key])

    monkeypatch.setattr(sdk.Kriging, "fit", fit_once)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks(shared_fits):
    check_estimator(SphereRegressor())


def test_cross_validation_of_a_pipeline_on_a_table():
    lon, lat, values = demo_field(400)
    table = pd.DataFrame({"latitude": lat, "sensor": np.resize(["a", "b"], 400), "longitude": lon})
    encode = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["sensor"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(
        encode, SphereRegressor(sdk.SplineSmoother(mesh=80), lon="longitude", lat="latitude")
    )
    scores = cross_val_score(
        pipeline.set_output(transform="pandas"), table, values + 9 * (table.sensor == "a"), cv=3
    )
    assert scores.min() > 0.95


def test_swapped_columns_get_a_warning():
    lon, lat, values = demo_field(50)
    with pytest.warns(UserWarning, match="swapped"):
        SphereRegressor(sdk.Kriging(smoothness=1.5, scale=1.0, nugget=0.1)).fit(np.c_[lat, lon], values)


@pytest.fixture(scope="module")
def series():
    lon, lat, _ = demo_field(20)
    table = pd.DataFrame({"lon": lon, "lat": lat, "metres": 10.0 * np.arange(20)})
    table = table.merge(pd.DataFrame({"date": pd.date_range("2005-03-01", periods=6)}), how="cross")
    return table, table.date.dt.day % 2 + table.metres / 200


def regressor(**columns):
    return SphereRegressor(sdk.DeepKriging(num_basis=4, weight_decay=0.1, hidden=[16], epochs=40), **columns)


def test_time_and_height_are_columns_by_name_or_position(series):
    table, y = series
    fitted = regressor(time="date", height="metres").fit(table, y)
    assert fitted.score(table, y) > 0.9
    assert fitted.model_.summary()["calendar"] == "standard" and not fitted.covariates_
    text = table.assign(date=table.date.dt.strftime("%Y-%m-%d"))
    np.testing.assert_array_equal(fitted.predict(text), fitted.predict(table))
    assert text.date[0] == "2005-03-01"
    for X in (text.to_numpy(), table.assign(date=table.date.dt.day).to_numpy(float)):
        by_position = regressor(time=3, height=2).fit(X, y)
        np.testing.assert_allclose(by_position.predict(X), fitted.predict(table), atol=1e-4)
    with pytest.raises(ValueError, match="pass dates"):
        fitted.predict(table.assign(date=1.0))


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"time": "day"}, "set time="), ({"time": "date", "height": "lat"}, "another coordinate")],
)
def test_a_wrong_time_or_height_column_is_named(series, columns, message):
    with pytest.raises(ValueError, match=message):
        regressor(**columns).fit(*series)
