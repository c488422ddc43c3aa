"""When a dataset's maps hold: by bounds, a forecast's lead, an attribute or a name; and several files together."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk.data import observations_from_xarray, read_observations, read_series, write_netcdf
from sphere_dk.data.roles import Roles
from sphere_dk.data.stacks import read_joined
from sphere_dk.data.streaming.parts import Part
from sphere_dk.data.streaming.stream import open_stream
from sphere_dk.data.write import write_layers

PLACES = {"lat": [10.0, 20.0], "lon": [30.0, 40.0]}
START = {"standard_name": "forecast_reference_time", "units": "days since 2022-05-01"}
LEAD = {"standard_name": "forecast_period", "units": "hours"}


def maps(times, dim="time", **attrs):
    """Each holds its position."""
    values = np.arange(len(times))[:, None, None] * np.ones((2, 2))
    return xr.Dataset({"v": ((dim, *PLACES), values)}, {dim: (dim, times, attrs), **PLACES})


@pytest.fixture
def saved(tmp_path):
    def save(dataset, name="a.nc"):
        dataset.to_netcdf(tmp_path / name)
        return tmp_path / name

    return save


def steps(data):
    return data.layers.times.labels()


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize("calendar", ["noleap", "standard"])
def test_means_that_are_stamped_at_their_end(saved, calendar, decoded):
    dataset = maps([31, 59, 90], units="days since 2001-01-01", calendar=calendar, bounds="edges")
    dataset["edges"] = (("time", "side"), [[0, 31], [31, 59], [59, 90]])
    given = xr.decode_cf(dataset) if decoded else dataset
    assert observations_from_xarray(given, select={"time": "2001-02"}).values[0] == 1
    assert set(observations_from_xarray(given, time="time", where="time == '2001-02'").values) == {1}
    assert [date[:7] for date in read_series(saved(dataset)).dates] == ["2001-01", "2001-02", "2001-03"]


def test_dates_as_cdo_writes_them(saved):
    path = saved(maps([20200131.75, 20200201.0], units="day as %Y%m%d.%f"))
    assert steps(read_observations(path, time="time")) == ["2020-01-31T18:00", "2020-02-01T00:00"]


def test_a_date_in_parts():
    dataset = maps([0, 1], "n").assign(year=2020, month=("n", [1, 2]), day=("n", [31, 1]))
    found = observations_from_xarray(dataset, time=["year", "month", "day"])
    assert steps(found) == ["2020-01-31", "2020-02-01"]


@pytest.mark.parametrize("stored", [True, False])
def test_a_forecast_is_dated_by_when_it_holds(saved, stored):
    dataset = maps([0, 1], **START).assign_coords(step=((), 36, LEAD))
    if stored:
        dataset.coords["valid_time"] = ("time", [0, 1], {"units": "days since 2022-05-02 12:00"})
    with pytest.warns(UserWarning, match="dated by 'valid_time'"):
        assert steps(read_observations(saved(dataset), time="time")) == [
            "2022-05-02T12:00",
            "2022-05-03T12:00",
        ]
        assert read_series(saved(dataset)).dates[0] == "2022-05-02T12:00:00"


def test_a_file_for_each_step_of_a_forecast(saved):
    one = maps([0], **START).isel(time=0)
    paths = [saved(one.assign_coords(step=((), lead, LEAD)), f"{lead}.nc") for lead in (0, 24)]
    with pytest.warns(UserWarning, match="forecast began"):
        assert steps(read_joined(paths, time="time")) == ["2022-05-01", "2022-05-02"]


def test_files_without_a_time_coordinate(saved):
    bare = maps([0]).drop_vars("time")
    stated = saved(bare.isel(time=0).assign_attrs(time_coverage_start="20200216T000000Z"))
    with pytest.warns(UserWarning, match="dated by its name"):
        found = read_joined([stated, saved(bare, "sst.2020.02.17.nc")], time="time")
    assert steps(found) == ["2020-02-16", "2020-02-17"] and found.grid.shape == (2, 2)
    with pytest.raises(ValueError, match="would fall on each other"):
        read_joined([saved(bare, "b.nc"), saved(bare, "c.nc")], time="time")
    with pytest.raises(ValueError, match="there is no 'tmie'"):
        read_observations(stated, time="tmie")


def test_levels_of_several_files_are_in_one_unit(saved):
    paths = [
        saved(maps([level], "p", units=unit), f"{unit}.nc")
        for level, unit in ((850, "hPa"), (5e4, "Pa"), (3, "K"))
    ]
    found = read_joined(paths[:2], height="p")
    sample, stream = open_stream([Part(path) for path in paths[:2]], Roles(height="p"))
    assert sample.height.tolist() == found.height.tolist()
    assert np.r_[stream.take(0)["height"], stream.take(1)["height"]].tolist() == found.height.tolist()
    assert found.layers.heights.tolist() == [850, 500] and set(found.height) == {850, 500}
    with pytest.raises(ValueError, match="convert them to one unit"):
        read_joined(paths, height="p")


def test_final_and_preliminary_values_are_merged(saved):
    whole = maps([0, 1, 2], units="days since 2021-08-30")
    final, preliminary = whole.where(whole.time < 2), whole.where(whole.time > 0) + 10
    path = saved(xr.concat([final, preliminary], pd.Index([1, 5], name="expver")).transpose("time", ...))
    assert read_observations(path, time="time").values[::4].tolist() == [0, 1, 12]
    assert read_observations(path, select={"time": "2021-09-01"}).values[0] == 12
    assert read_series(path).maps[:][:, 0].tolist() == [0, 1, 12]
    assert read_observations(path, time="time", select={"expver": 5}).values[::4].tolist() == [11, 12]


def test_an_outputs_times_equal_the_inputs(tmp_path):
    times = pd.date_range("2020-01-01", periods=50, freq="10min")
    data = observations_from_xarray(maps(times), time="time")
    write_layers(tmp_path / "a.nc", data.grid, data.layers, ({"mean": np.ones((1, 4))} for _ in times))
    write_netcdf(tmp_path / "b.nc", data, {"mean": data.values})
    for name in ("a.nc", "b.nc"):
        np.testing.assert_array_equal(np.unique(xr.load_dataset(tmp_path / name).time), times)


@pytest.mark.parametrize("origin", ["since 15-JAN-2000", "since 15-01-2000 00:00:00", "Since 2000-01-15"])
def test_an_origin_as_people_write_it(origin):
    data = observations_from_xarray(maps([0, 1], units=f"days {origin}"), time="time")
    assert steps(data) == ["2000-01-15", "2000-01-16"]


@pytest.mark.parametrize("origin", ["01-02-2000", "launch"])
def test_an_origin_that_is_no_sure_date_is_announced(origin):
    with pytest.warns(UserWarning, match="plain numbers.*date_format"):
        data = observations_from_xarray(maps([0, 1], units=f"days since {origin}"), time="time")
    assert data.time.calendar is None


def test_a_lead_without_units_is_not_taken_for_days():
    dataset = maps([0, 1], **START).assign_coords(step=((), 6, {"standard_name": "forecast_period"}))
    with pytest.raises(ValueError, match="no units of time"):
        observations_from_xarray(dataset, time="time")
