import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sphere_dk as sdk
from sphere_dk.data.simulate import demo_field


def test_a_table_gives_the_same_fit_as_its_columns():
    lon, lat, values = demo_field(300)
    depth, weights = np.sin(1e3 * lon), 1.5 + np.cos(1e3 * lat)
    table = pd.DataFrame(
        {"Latitude": lat, "Longitude": lon, "t": values + depth, "depth": depth, "w": weights}
    )
    named = sdk.SplineSmoother(mesh=80).fit(table, "t", weights="w", covariates=["depth"])
    plain = sdk.SplineSmoother(mesh=80).fit(sdk.to_xyz(lon=lon, lat=lat), table.t, table.w, table[["depth"]])
    grid = named.predict_grid(lon=[0, 90, 180], lat=[10, -10])
    wanted = plain.predict(sdk.to_xyz(lon=90, lat=-10), covariates=depth.mean())
    assert grid["mean"].sel(lon=90, lat=-10).item() == pytest.approx(wanted.item(), abs=1e-9)
    with pytest.raises(ValueError, match="value="):
        named.fit(table)


def test_a_labelled_array_comes_back_on_its_own_grid():
    coords = {"longitude": np.arange(0.0, 360, 20), "latitude": np.arange(80.0, -81, -20)}
    truth = xr.DataArray(
        np.tile(np.sin(np.radians(coords["latitude"])), (18, 1)), coords, name="sst", attrs={"units": "K"}
    )
    result = sdk.Kriging().fit(truth.where(truth.longitude != 40)).predict_grid(truth)
    xr.testing.assert_allclose(result["mean"], truth, atol=0.01)
    assert result["std"].attrs["units"] == "K"


def scattered(**columns):
    lon, lat, values = demo_field(60)
    return pd.DataFrame({"lon": lon, "lat": lat, "t": values, **columns})


def test_a_date_in_parts_fits_and_predicts():
    dates = pd.Timestamp("2020-01-30") + pd.to_timedelta(np.arange(60) % 4, "D")
    table = scattered(year=dates.year, month=dates.month, day=dates.day)
    table["t"] += 9 * (np.arange(60) % 4)
    model = sdk.Kriging().fit(table, "t", time=["year", "month", "day"])
    wanted = model.predict(sdk.to_xyz(lon=table.lon, lat=table.lat), time=dates).numpy()
    assert model.predict(table).numpy() == pytest.approx(wanted)
    renamed = table.rename(columns={"year": "yr"})
    assert model.predict(renamed, time=["yr", "month", "day"]).numpy() == pytest.approx(wanted)
    assert model.predict(table, time=list(dates.astype(str))).numpy() == pytest.approx(wanted)


def test_a_model_without_a_calendar_is_asked_in_numbers():
    table = scattered(time=200_001 + 7 * (np.arange(60) % 4))
    x = sdk.to_xyz(lon=table.lon, lat=table.lat)
    model = sdk.Kriging().fit(x, table.t + table.time - 200_000, time=table.time)
    wanted = model.predict(x[:2], time=table.time[:2]).numpy()
    assert model.predict(table[:2]).numpy() == pytest.approx(wanted)


def test_covariates_in_a_table_go_by_their_names():
    table = scattered(a=np.sin(np.arange(60.0)), b=np.cos(np.arange(60.0) ** 2))
    model = sdk.SplineSmoother(mesh=20).fit(table.assign(t=table.t + 9 * table.a), "t", covariates=["a", "b"])
    x = sdk.to_xyz(lon=table.lon, lat=table.lat)
    wanted = model.predict(x, table[["a", "b"]].to_numpy()).numpy()
    renamed = table[["a", "b"]].set_axis(["p", "q"], axis=1)
    for sites, given in ((x, table[["b", "a"]]), (x, table), (x, renamed), (table, ["b", "a"])):
        assert model.predict(sites, given).numpy() == pytest.approx(wanted)
    with pytest.raises(ValueError, match="in the order a, b"):
        model.predict(x, table[["b", "t"]])
    maps = (
        model.predict_grid(lon=[0, 9], lat=[5], covariates=each)
        for each in ([1, 2], pd.Series({"b": 2, "a": 1}))
    )
    xr.testing.assert_allclose(*maps)


def test_new_counts_have_the_exposure_of_their_table():
    hooks = 10.0 + np.arange(60)
    table = scattered(hooks=hooks, c=np.random.default_rng(0).poisson(2 * hooks))
    model = sdk.SplineSmoother(mesh=20, family="poisson").fit(table, "c", exposure="hooks")
    assert model.log_prob(table, "c").equal(model.log_prob(table, "c", exposure="hooks"))
    upper = model.interval(table, kind="observation")[1]
    assert upper.equal(model.interval(table, kind="observation", exposure="hooks")[1])
    assert model.interval(table)[1].max() < 5
    table.loc[3, "hooks"] = np.nan
    for answer in (model.log_prob(table, "c"), *model.interval(table, kind="observation")):
        assert answer.isnan().nonzero().tolist() == [[3]]


def test_a_grid_needs_its_covariates_and_has_a_limit():
    table = scattered()
    x = sdk.to_xyz(lon=table.lon, lat=table.lat)
    model = sdk.SplineSmoother(mesh=20).fit(x, table.t, covariates=np.sin(np.arange(60.0)))
    axes = {"lon": [0.0, 10, 20], "lat": [0.0, 10]}
    with pytest.raises(ValueError, match="give covariates="):
        model.predict_grid(**axes)
    field = xr.DataArray(np.arange(6.0).reshape(3, 2), axes)
    wanted = model.predict_grid(**axes, covariates=field.T.values)
    for given in (field, field.T.values.ravel()):
        xr.testing.assert_allclose(model.predict_grid(**axes, covariates=given), wanted)
    with pytest.raises(ValueError, match="100,000,000"):
        model.predict_grid(lon=np.linspace(0, 9, 10**6), lat=np.linspace(0, 9, 10**6), covariates=0)
