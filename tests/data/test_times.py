import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk.data import Observations, observations_from_frame, observations_from_xarray, read_observations
from sphere_dk.data.steps import asked_steps, steps_of, usual_step
from sphere_dk.inference.holdout import grouped_split
from sphere_dk.inference.times import Times, as_times


def read(dates, **options):
    return observations_from_frame(
        pd.DataFrame({"lon": 1.5, "lat": 2, "v": 3, "when": dates}), time="when", **options
    )


@pytest.mark.parametrize(
    "dates",
    [
        ["2005-03-01", "2005-03-31", None],
        ["01.03.2005", "31.03.2005", "NA"],
        ["3/1/2005", "3/31/2005", ""],
        ["1 Mar 2005", "31-Mar-05", "-"],
        [20050301, 20050331, np.nan],
        pd.to_datetime(["2005-03-01", "2005-03-31", None]),
    ],
)
def test_spellings_of_a_column(dates):
    assert read(dates).time.labels() == ["2005-03-01", "2005-03-31", ""]


def test_numbers_are_plain():
    for numbers in ([1993, 1994], [736339.335, 736349.5]):
        assert read(numbers).time.calendar is None
        assert read(numbers).time.values.tolist() == numbers


@pytest.mark.parametrize("cell", ["2005-02-30", "2005-13-01", "soon", "12:30", "7"])
def test_a_cell_that_is_no_date_names_its_row(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"lon,lat,date,v\n1,2,2005-03-01,3\n1,2,2005-03-01,3\n1,2,{cell},4\n")
    with pytest.raises(ValueError, match=f"row 4 of 'date' holds '{cell}'"):
        read_observations(tmp_path / "a.csv", time="date")


def test_station_series_keep_only_their_values():
    places = {name: ("station", [10.0, 20.0]) for name in ("lon", "lat", "alt")} | {
        "id": ("station", [b"a", b"b"])
    }
    data = xr.Dataset(
        {"v": (("station", "time"), [[1, np.nan, 3], [4, 5, 6]]), **places},
        {"time": pd.date_range("2005-03-01", periods=3)},
    )
    found = observations_from_xarray(data, time="time", height="alt", groups="id")
    known = ~np.isnan(found.values)
    assert found.values[known].tolist() == [1, 4, 5, 3, 6]
    assert "".join(found.groups[known]) == "abbab"
    assert [label[-1] for label in found.time[known].labels()] == list("11233")
    np.testing.assert_array_equal(found.height, found.lon)
    assert observations_from_xarray(data, value="v", time="time").omitted == 1
    with pytest.raises(ValueError, match="fit them all with time=time"):
        observations_from_xarray(data, value="v")


@pytest.mark.parametrize(
    ("entry", "labels"),
    [
        ("2005-02-29:2005-03-01", ["2005-02-29", "2005-02-30", "2005-03-01"]),
        ("2005-03-01T06:00:2005-03-01T18:00:12h", ["2005-03-01T06:00", "2005-03-01T18:00"]),
        ("2005-01-15:2005-03-14:1mo", ["2005-01-15", "2005-02-15"]),
    ],
)
def test_ranges(entry, labels):
    assert asked_steps([entry], "360_day", "1").labels() == labels


def test_steps():
    assert usual_step(as_times(["2005-01-16", "2005-02-15", "2005-03-16"])) == "1mo"
    values = np.linspace(0.3, 91.7, 500)
    steps = steps_of(Observations(values, values, values, time=Times(values)))
    assert steps.values.tolist() == list(range(2, 92, 2))
    with pytest.raises(ValueError, match="no range"):
        asked_steps(["5:1"], None, "1")


def test_groups_are_held_out_whole():
    groups = np.repeat(["", "a", "b", "c", "d"], 4)
    values = np.r_[np.nan, np.ones(19)]
    train, held = grouped_split(values, groups, 0.4, seed=0)
    assert (train.size, held.size) == (11, 8)
    assert not set(groups[held]) & {*groups[train], ""}
