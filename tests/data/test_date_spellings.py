"""Dates as people, loggers and spreadsheets write them, in tables and in the names of files."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from sphere_dk.data import read_observations, read_sites
from sphere_dk.data.dates.whole_file import file_date
from sphere_dk.data.roles import Roles
from sphere_dk.data.stacks import read_joined
from sphere_dk.data.streaming import parts
from sphere_dk.data.streaming.stream import open_stream

pytestmark = pytest.mark.filterwarnings("error")
MOMENTS = pd.to_datetime(["2020-01-31 23:00", "2020-02-01 00:00", "2020-02-03 13:00"])


@pytest.fixture
def saved(tmp_path):
    def save(name="a.csv", **columns):
        table = pd.DataFrame(columns)
        table.assign(lon=1.5, lat=2.5, v=np.arange(len(table))).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture
def labels(saved):
    return lambda cells, **options: read_observations(saved(date=cells), time="date", **options).time.labels()


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d%H",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%dT%H%M%S+0000",
        "%Y-%m-%d %H:%M (UTC+0)",
        "%Y%m%d%H:%M",
        "%Y %m %d %H",
        "%Y.%m.%d %H:%M",
        "%Y-%j %H:%M",
        "%d.%m.%Y %H.%M",
        "%d/%m/%Y %H%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%b %d, %Y %I %p",
        "%d%b%Y %H:%M",
        "%a %b %d %H:%M:%S UTC %Y",
        "%A, %d %B %Y %Hh%M",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_a_moment_in_any_spelling(labels, form):
    assert labels(MOMENTS.strftime(form)) == MOMENTS.strftime("%Y-%m-%dT%H:%M").tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2021-06-14 09:00 UTC+2", "2021-06-14 02:00 GMT-0500"], ["2021-06-14T07:00"] * 2),
        (["14/06/2021 12:30 UTC+5:30", "Mon Jun 14 2021 09:00:00 GMT+0200 (CEST)"], ["2021-06-14T07:00"] * 2),
        ([2019365, 2020003], ["2019-12-31", "2020-01-03"]),
        ([20200131.5, 20200201], ["2020-01-31T12:00", "2020-02-01T00:00"]),
        (["31.01.2020 24:00", "01.02.2020 01:00"], ["2020-02-01T00:00", "2020-02-01T01:00"]),
        (["10/1998", "1/1999"], ["1998-10-01", "1999-01-01"]),
        (["10.1998", "01.1999"], ["1998-10-01", "1999-01-01"]),
        (["1998M10", "1999 Jan"], ["1998-10-01", "1999-01-01"]),
        (["2020-01-22", "20/02/2020"], ["2020-01-22", "2020-02-20"]),
    ],
)
def test_zones_days_of_the_year_and_months(labels, cells, expected):
    assert labels(cells) == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["05/23/55", "05/23/85"], ["1955-05-23", "1985-05-23"]),
        (["23.05.98", "23.05.03"], ["1998-05-23", "2003-05-23"]),
        (["23-May-20", "23-May-45"], ["1920-05-23", "1945-05-23"]),
        (["21-03-01", "21-03-31"], ["2021-03-01", "2021-03-31"]),
        (["01-03-21", "31-03-21"], ["2021-03-01", "2021-03-31"]),
        (["98-Oct", "99-Jan"], ["1998-10-01", "1999-01-01"]),
        (["Oct-98", "Jan-01"], ["1998-10-01", "2001-01-01"]),
    ],
)
def test_two_digit_years_lie_together_in_the_past(labels, cells, expected):
    with pytest.warns(UserWarning, match=f"two-digit years.*read as {expected[0][:7]}"):
        assert labels(cells) == expected


@pytest.mark.parametrize(
    ("cells", "form", "expected"),
    [
        (["01/02/2020", "02/02/2020"], "%d/%m/%Y", ["2020-02-01", "2020-02-02"]),
        (["01/02/2020", "02/02/2020"], "%m/%d/%Y", ["2020-01-02", "2020-02-02"]),
        (["1998.09", "1998.10"], "%Y.%m", ["1998-09-01", "1998-10-01"]),
        ([20200131, 0], "number", ["20200131", "0"]),
    ],
)
def test_what_cannot_be_settled_is_refused_with_the_option(labels, cells, form, expected):
    with pytest.raises(ValueError, match="date_format="):
        labels(cells)
    assert labels(cells, date_format=form) == expected


def test_a_short_year_that_may_come_first(labels):
    cells = ["21/03/01", "21/03/31"]
    with pytest.raises(ValueError, match="date_format=%y/%m/%d"):
        labels(cells)
    with pytest.warns(UserWarning, match="two-digit"):
        assert labels(cells, date_format="%y/%m/%d") == ["2021-03-01", "2021-03-31"]


def test_a_date_format_is_never_ignored(labels, saved):
    for form in ("dd/mm/yyyy", "eons since 1970-01-01"):
        with pytest.raises(ValueError, match=f"date_format={form}"):
            labels([1, 2], date_format=form)
    with pytest.raises(ValueError, match="no effect without time="):
        read_observations(saved(a=["x"]), date_format="%d/%m/%Y")


def test_numbers_that_are_dates(labels):
    with pytest.warns(UserWarning, match="spreadsheet's dates"):
        assert labels([43861.95833, 43862]) == ["2020-01-31T23:00", "2020-02-01T00:00"]
    assert labels(["01022020", "13022020"], date_format="%d%m%Y") == ["2020-02-01", "2020-02-13"]
    assert labels([42399], date_format="days since 1904-01-01") == ["2020-01-31"]
    with pytest.warns(UserWarning, match="plain numbers.*date_format=seconds since 1970-01-01"):
        assert labels([1580511600]) == ["1580511600"]


def test_one_undated_row_is_named_or_dropped(labels):
    cells = [20200131, 0, 20200201]
    with pytest.raises(ValueError, match="row 3 of 'date' holds '0'"):
        labels(cells)
    with pytest.raises(ValueError, match="row 3 of 'date' holds '2020013125'"):
        labels([2020013123, 2020013125])
    assert labels(cells, missing=0) == ["2020-01-31", "", "2020-02-01"]


def test_a_spreadsheet_that_converted_only_the_first_twelve_days(tmp_path):
    cells = [dt.datetime(2020, day, 3) if day <= 12 else f"{day}/03/2020" for day in range(1, 16)]
    pd.DataFrame({"lon": 1.5, "lat": 2.5, "date": cells, "v": 1}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(ValueError, match=r"swapped.*date_format=%d/%m/%Y"):
        read_observations(tmp_path / "a.xlsx", time="date")
    with pytest.warns(UserWarning, match="swapped back"):
        data = read_observations(tmp_path / "a.xlsx", time="date", date_format="%d/%m/%Y")
    assert data.time.labels() == [f"2020-03-{day:02}" for day in range(1, 16)]


@pytest.mark.parametrize(
    "forms",
    [
        {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
        {"HH": "%H", "DD": "%d", "MM": "%b", "YYYY": "%Y"},
        {"YYYY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
        {"a": "%Y", "b": "%m", "c": "%d", "d": "%H%M"},
        {"year": "%Y", "doy": "%j", "time": "%H:%M"},
        {"Date": "%d/%m/%Y", "Time": "%I:%M %p"},
        {"date": "%Y%m%d", "hour": "%H"},
    ],
)
def test_a_date_in_parts(saved, forms):
    path = saved(**{name: MOMENTS.strftime(form) for name, form in forms.items()})
    for time in (list(forms), f"[{','.join(forms)}]"):
        for read in (read_observations, read_sites):
            assert read(path, time=time).time.labels() == MOMENTS.strftime("%Y-%m-%dT%H:%M").tolist()


def test_one_part_alone_gets_a_hint(saved):
    path = saved(year=MOMENTS.year, month=MOMENTS.month, day=MOMENTS.day)
    with pytest.warns(UserWarning, match=r"time=\[year,month,day\]"):
        read_observations(path, value="v", time="day")
    assert read_observations(path, value="v").undated == "[year,month,day]"
    with pytest.raises(ValueError, match="row 2 is dated 2020, 2, 30"):
        read_observations(saved(year=[2020], month=[2], day=[30]), time=["year", "month", "day"])
    path = saved(Date=MOMENTS.date, Time=MOMENTS.time)
    with pytest.warns(UserWarning, match=r"time=\[Date,Time\]"):
        read_observations(path, time="Date")


def test_the_hint_names_the_date_and_not_an_id(saved):
    path = saved(STATION=["XXC00010400", "XXC00010477"], DATE=["2020-01-29", "2020-01-30"])
    assert read_observations(path).undated == "DATE"


def test_the_spelling_is_settled_before_rows_are_dropped(saved):
    path = saved(date=["01/02/2020", "13/02/2020"])
    assert read_observations(path, value="v", time="date", where="v == 0").time.labels() == ["2020-02-01"]


def test_the_spelling_is_settled_for_all_files_and_parts_together(saved, monkeypatch):
    paths = [saved(f"{day}.csv", date=[f"{day:02}/02/2020"] * 20) for day in (1, 13)]
    assert set(read_joined(paths, time="date").time.labels()) == {"2020-02-01", "2020-02-13"}
    with pytest.raises(ValueError, match="day first and month first"):
        read_joined([*paths, saved(date=["02/14/2020"])], time="date")
    monkeypatch.setattr(parts, "PART_BYTES", 200)
    cut = parts.parts_of(saved(date=["01/02/2020"] * 30 + ["13/02/2020"]))
    assert len(cut) > 2
    assert set(open_stream(cut, Roles(time="date"))[0].time.labels()) == {"2020-02-01", "2020-02-13"}


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("chirps-v2.0.2020.02.17.tif", "2020-02-17"),
        ("sst_20200217_20200218.nc", "20200217"),
        ("rain_2020-02-17_2020-02-18.nc", "2020-02-17"),
        ("MOD11A1.A2020048.h18v04.061.tif", "2020048"),
        ("wrf_2020-02-17T0600.nc", "2020-02-17T0600"),
        ("tile1_2020_02.nc", "2020-02"),
        ("run57_1890-1999.nc", None),
    ],
)
def test_the_date_in_a_name(recwarn, name, date):
    assert file_date("time", {}, name) == date


def test_tables_are_dated_by_their_names(saved):
    paths = [saved(f"rain_{day}-02-2020.csv", a=["x"]) for day in ("01", "13")]
    with pytest.warns(UserWarning, match="dated by its name"):
        assert read_joined(paths, time="date").time.labels() == ["2020-02-01", "2020-02-13"]


@pytest.mark.parametrize(
    "cells", [["1.25", "2.50", "3.75"], ["1.2345", "2.5012", "4.0001"], ["-1.25", "-2.50", "-3.75"]]
)
def test_plain_times_with_decimals_are_no_months_and_years(saved, cells):
    times = read_observations(saved(t=cells), time="t").time
    assert times.calendar is None
    assert times.values.tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize(
    ("cells", "form", "wanted"),
    [
        ([1022020, 15032020], "%d%m%Y", ["2020-02-01", "2020-03-15"]),
        ([1122020, 11122020], "%m%d%Y", ["2020-01-12", "2020-11-12"]),
        ([2020.09, 2020.10], "%Y.%m", ["2020-09-01", "2020-10-01"]),
        (["2020.1", "2020.11"], "%Y.%m", ["2020-01-01", "2020-11-01"]),
    ],
)
def test_dates_that_lost_a_zero_as_numbers(labels, cells, form, wanted):
    assert labels(cells, date_format=form) == wanted


def test_weeks_and_quarters_are_not_taken_for_months(saved, labels):
    for name in ("week", "quarter", "season"):
        with pytest.raises(ValueError, match="neither months nor days"):
            read_observations(saved(year=[2000, 2000], **{name: [1, 4]}), time=["year", name])
    with pytest.raises(ValueError, match="weekday"):
        labels(["2020-10"], date_format="%Y-%W")
    assert labels(["2020-10-1"], date_format="%Y-%W-%w") == ["2020-03-09"]


def test_a_clock_of_six_digits(saved):
    path = saved(date=["2020-01-01"] * 2, time=["000500", "001000"])
    times = read_observations(path, time=["date", "time"]).time
    assert times.labels() == ["2020-01-01T00:05", "2020-01-01T00:10"]


def test_where_reads_each_column_of_dates_in_its_own_way(saved):
    def kept(path, **options):
        return read_observations(path, value="v", where="b >= '2020-02'", **options).values.tolist()

    assert kept(saved(t=["13/01/2020", "14/01/2020"], b=["01/05/2020", "02/20/2020"]), time="t") == [1]
    assert kept(saved(t=[1, 2], b=["2020-01-01", "2020-02-01"]), time="t", date_format="number") == [1]
    with pytest.warns(UserWarning, match="two-digit years"):
        assert kept(saved(b=[200112, 200220]), date_format="%d%m%y") == [1]


def test_a_resolution_in_a_name_is_no_hour():
    with pytest.warns(UserWarning, match="by its name"):
        assert file_date("time", {}, "sst_20200101_12km.nc") == "20200101"


def test_a_wide_table_of_two_variables(saved):
    path = saved(temp_2000=[1], temp_2001=[2], rain_2000=[7])
    assert read_observations(path, value="rain", time="year").values.tolist() == [7]
    assert read_observations(path, value="temp", time="year").values.tolist() == [1, 2]


def test_years_of_three_digits(labels):
    assert labels(["850-01-01", "1001-02-03"]) == ["0850-01-01", "1001-02-03"]
