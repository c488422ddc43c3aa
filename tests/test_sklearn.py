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


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks():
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
        SphereRegressor().fit(np.c_[lat, lon], values)
