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
