import datetime as dt

import cftime
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from sphere_dk.inference.times import Times, as_times, from_elapsed

NOON = (dt.date(2005, 3, 1) - dt.date(1970, 1, 1)).days + 0.5
STAMPS = pd.to_datetime(["2005-03-01T12:00", None])
CALENDARS = [
    "standard",
    "gregorian",
    "proleptic_gregorian",
    "julian",
    "noleap",
    "365_day",
    "all_leap",
    "366_day",
    "360_day",
]


@pytest.mark.parametrize(
    "given",
    [
        STAMPS,
        STAMPS.to_numpy(),
        list(STAMPS),
        list(STAMPS.to_numpy()),
        pd.Series(STAMPS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        pd.Series(STAMPS.to_period("h")),
        xr.DataArray(STAMPS),
        xr.DataArray([12, np.nan], attrs={"units": "hours since 2005-03-01"}),
        [dt.datetime(2005, 3, 1, 13, tzinfo=dt.timezone(dt.timedelta(hours=1))), None],
        [cftime.DatetimeGregorian(2005, 3, 1, 12), None],
        ["2005-03-01 12:00", ""],
        np.array([b"2005-03-01T12:00:00Z", b"NaT"]),
        pd.Series(["2005-03-01T06:30-05:30", None], dtype="category"),
        pd.Series(["2005-03-01T12", None], dtype="string"),
    ],
)
def test_every_spelling_of_a_moment_is_one_number(given):
    times = as_times(given)
    assert times.calendar == "standard"
    np.testing.assert_array_equal(times.values, [NOON, np.nan])


@pytest.mark.parametrize(
    "given",
    ["2005-03-01", "2005-03", dt.date(2005, 3, 1), np.datetime64("2005-03"), pd.Period("2005-03")],
)
def test_one_date_has_no_axis(given):
    assert as_times(given).values.tolist() == NOON - 0.5
    assert as_times(given).labels() == ["2005-03-01"]


def test_numbers_stay_numbers():
    masked = np.ma.masked_equal([1, 9], 9)
    for given in ([1, None], masked, torch.tensor([1, np.nan]), pd.Series([1, None], dtype="Int64")):
        times = as_times(given, "noleap")
        assert times.calendar is None
        np.testing.assert_array_equal(times.values, [1, np.nan])


@pytest.mark.parametrize("calendar", CALENDARS)
def test_days_and_labels_agree_with_cftime(calendar):
    days = np.arange(-100_000, 100_000, 331.25)
    dates = cftime.num2date(days, "days since 1970-01-01", calendar)
    times = as_times(dates)
    np.testing.assert_array_equal(times.values, days)
    assert times.labels() == [date.isoformat()[:16] for date in dates]
    np.testing.assert_array_equal(as_times(times.labels(), calendar).values, days)
    units = "hours since 0001-01-01"
    np.testing.assert_array_equal(from_elapsed(cftime.date2num(dates, units), units, calendar).values, days)


def test_dates_enter_a_calendar_by_their_fields():
    assert as_times("2005-02-30", "360_day").values == 35 * 360 + 59
    assert as_times(np.datetime64("2005-03-01"), "360_day").values == 35 * 360 + 60
    with pytest.raises(ValueError, match="2005-03-31 is no date in the 360_day"):
        as_times(np.datetime64("2005-03-31"), "360_day")
    with pytest.raises(ValueError, match=r"'2005-02-30' \(row 1\)"):
        as_times(["2005-02-28", "2005-02-30"])


def test_a_month_later_stops_at_the_months_end():
    assert as_times("2004-01-31").months_later(np.arange(2)).labels() == ["2004-01-31", "2004-02-29"]
    assert Times(np.array([1993.5])).labels() == ["1993.5"]


@pytest.mark.parametrize(
    ("units", "numbers", "labels"),
    [
        ("hours since 2018-01-03 06", [0, 1], ["2018-01-03T06:00", "2018-01-03T07:00"]),
        ("hours since 2018-1-3T6Z", [0], ["2018-01-03T06:00"]),
        ("hours since 2018-01-03 6:0:0 +2", [0], ["2018-01-03T04:00"]),
        ("months since 2001-01-01", [-1, 1.5, np.nan], ["2000-12-01", "2001-02-15", ""]),
        ("years since 2000", [3], ["2003-01-01"]),
        ("nanoseconds since 1970-01-01", [1580511600 * 10**9], ["2020-01-31T23:00"]),
    ],
)
def test_units_that_cftime_misreads_or_lacks(units, numbers, labels):
    assert from_elapsed(np.array(numbers), units).labels() == labels


def test_a_duration_in_months_is_in_days():
    np.testing.assert_allclose(as_times(np.array([12, "NaT"], dtype="m8[M]")).values, [365.2425, np.nan])
