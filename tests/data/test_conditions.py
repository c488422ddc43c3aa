"""``where=`` and the warning about quality flags."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk import data

TABLE = pd.DataFrame(
    {
        "lon": [10.0, 20, 30, 40],
        "lat": [10.0, 20, 30, 40],
        "v": [0.0, 1, 2, 3],
        "qc": [1, 2, 4, np.nan],
        "depth (m)": np.float32([0.1, 50, -3, 8]),
        "kind": ["buoy", "ship", "buoy", None],
        "date": ["2020-01-31", "2020-02-01", "2020-02-29", "2020-03-01"],
    }
)
FLAGS = {"flag_values": np.int8([1, 3, 4]), "flag_meanings": "good_data probably_bad_data bad_data"}


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("qc <= 2 and depth < 10", [0]),
        ("QC == 4 or qc == 1 and depth > 1", [2]),
        ("(qc == 4 or qc == 1) and depth > 0", [0]),
        ("not qc > 1", [0]),
        ("qc != 4", [0, 1]),
        ("qc == 1 or depth == 8", [0, 3]),
        ("-3 < `depth (m)` <= 0.1", [0]),
        ("depth > qc", [1]),
        ("kind != 'ship'", [0, 2]),
        ("date == '2020-02'", [1, 2]),
        ("'2020-02' < date", [3]),
    ],
)
def test_tables_and_lists_of_points_keep_the_same_rows(where, kept):
    assert data.observations_from_frame(TABLE, value="v", where=where).values.tolist() == kept
    assert data.sites_from_frame(TABLE, where=where).lon.tolist() == TABLE.lon[kept].tolist()
    points = xr.Dataset({name: ("row", column.to_numpy()) for name, column in TABLE.items()})
    assert data.observations_from_xarray(points, value="v", where=where).values.tolist() == kept


@pytest.mark.parametrize(
    "where",
    [
        "qc",
        "",
        "1 < 2",
        "qc = 1",
        "qc + 1 < 3",
        "qc in [1, 2]",
        "qc.real < 3",
        "qc[0] < 3",
        "qc < 3 & v > 1",
        "qc < 3; v",
        "qc < None",
        "open('ran', 'w') == qc",
        "not " * 400 + "qc < 3",
        "(" * 300 + "qc < 3" + ")" * 300,
        3,
    ],
    ids=lambda where: str(where)[:20],
)
def test_anything_but_comparisons_is_refused(where, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="where= cannot take"):
        data.observations_from_frame(TABLE, value="v", where=where)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("flag < 3", "no 'flag'; for where= choose from lon"),
        ("qc > 9", "no row meets"),
        ("qc == 'good'", "holds numbers"),
        ("kind < 'c'", "orders only"),
        ("kind == 1", "kind"),
    ],
)
def test_mistakes_are_named(where, message):
    with pytest.raises(ValueError, match=message):
        data.observations_from_frame(TABLE, value="v", where=where)


@pytest.fixture
def flagged(tmp_path):
    values = np.arange(12.0).reshape(2, 2, 3)
    flags = np.ones((2, 3, 2), np.int8)
    values[1, 0, 2], flags[1, 2, 0] = 48, 4
    variables = {
        "v": (("time", "lat", "lon"), values, {"ancillary_variables": "q"}),
        "q": (("time", "lon", "lat"), flags, FLAGS),
    }
    xr.Dataset(variables, {"lon": [10, 20, 30], "lat": [40, 50]}).to_netcdf(tmp_path / "f.nc")
    return tmp_path / "f.nc"


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_grid_keeps_its_shape_in_every_reader(flagged):
    expected = [6, 7, np.nan, 9, 10, 11]
    options = {"where": "q < 3"}
    np.testing.assert_array_equal(
        data.read_observations(flagged, select={"time": 1}, **options).values, expected
    )
    np.testing.assert_array_equal(data.read_series(flagged, **options).maps[1], expected)
    assert data.read_observations(flagged, time="time", **options).values.tolist() == [*range(8), 9, 10, 11]
    sites = data.read_sites(flagged, where="q < 3", select={"time": 1})
    np.testing.assert_array_equal(np.isnan(sites.lon), np.isnan(expected))
    with pytest.raises(ValueError, match="'q' in where= also varies along time"):
        data.read_sites(flagged, where="q < 3")


def test_a_guess_at_the_value_is_announced():
    with pytest.warns(UserWarning, match="Reading 'v'"):
        data.observations_from_frame(TABLE[["lon", "lat", "v", "qc"]], where="qc < 3")


def test_values_flagged_bad_are_counted(flagged):
    message = "1 values of 'v'.* flagged bad by 'q'.*where=\"q != 3 and q != 4\""
    with pytest.warns(UserWarning, match=message):
        data.read_observations(flagged, value="v", time="time")
    with pytest.warns(UserWarning, match=message):
        data.read_observations(flagged, value="v", select={"time": 1}, where="lon > 10")
    with pytest.warns(UserWarning, match=message):
        data.read_series(flagged, value="v").maps[:]


@pytest.mark.parametrize(
    ("flags", "attrs", "where"),
    [
        (np.array([b"1", b"4", b"3", b"2"]), {"conventions": "Argo reference table 2"}, "V_QC <= 2"),
        (
            np.int8([0, 2, 3, 1]),
            {"flag_masks": np.int8([1, 2]), "flag_meanings": "day sensor_failure"},
            "V_QC < 2",
        ),
    ],
)
def test_flags_as_characters_and_as_bits(flags, attrs, where):
    points = xr.Dataset({name: ("row", TABLE[name].to_numpy()) for name in ("lon", "lat", "v")})
    points["V_QC"] = ("row", flags, attrs)
    with pytest.warns(UserWarning, match="2 values of 'v' are flagged bad"):
        data.observations_from_xarray(points, value="v")
    assert data.observations_from_xarray(points, value="v", where=where).values.tolist() == [0, 3]
