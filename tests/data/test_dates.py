"""Maps are put in order, and matched to covariates, by their dates however those are held."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk.data import read_observations, read_series
from sphere_dk.data.tables.covariates import read_covariates

MONTHS = pd.date_range("1990-01-15", periods=24, freq=pd.DateOffset(months=1))
INDEX = np.arange(24) / 4 - 2.5
NAMES = MONTHS[:12].strftime("%b").str.upper().tolist()


def saved(tmp_path, times, **attrs):
    """Maps whose values count up in order of time, stored in another order."""
    values = np.arange(len(times))[:, None, None] * np.ones((2, 2))
    coords = {"time": ("time", times, attrs), "lat": [0.0, 10], "lon": [20.0, 30]}
    order = np.random.default_rng(0).permutation(len(times))
    xr.Dataset({"v": (tuple(coords), values)}, coords).isel(time=order).to_netcdf(tmp_path / "a.nc")
    return tmp_path / "a.nc"


@pytest.mark.parametrize("kind", ["U", "S"])
@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y", "%b %Y", "%Y-%m", "%Y%m%d", "%Y-%m-%d_%H:%M:%S"])
def test_dates_held_as_text_are_put_in_order_of_time(tmp_path, form, kind):
    path = saved(tmp_path, MONTHS.strftime(form).to_numpy().astype(kind))
    series = read_series(path)
    assert series.maps[:][:, 0].tolist() == list(range(24))
    assert series.during("1990-11:1991-02").maps[:][:, 0].tolist() == [10, 11, 12, 13]
    assert read_observations(path, select={"time": "1991-03"}).values[0] == 14


@pytest.mark.parametrize(
    ("start", "period"), [("9997-01-01", "9999-01:10000-12"), ("-0012-01-01", "-0010:-0009")]
)
def test_years_of_any_sign_and_length(tmp_path, start, period):
    series = read_series(saved(tmp_path, 360 * np.arange(6), units=f"days since {start}", calendar="360_day"))
    assert series.maps[:][:, 0].tolist() == list(range(6))
    assert series.during(period).maps[:][:, 0].tolist() == [2, 3]


def test_times_that_do_not_decode_are_still_in_order(tmp_path):
    series = read_series(saved(tmp_path, np.arange(6), units="months since 1960-01-01"))
    assert series.maps[:][:, 0].tolist() == list(range(6))


def long(header, form):
    return header + "".join(f"{day:{form}} {value}\n" for day, value in zip(MONTHS, INDEX, strict=True))


def wide(header, end=""):
    rows = (f"{1990 + at} {' '.join(map(str, row))}{end}\n" for at, row in enumerate(INDEX.reshape(2, 12)))
    return header + "".join(rows)


def decimal(offset):
    return "time z\n" + "".join(f"{1990 + (at + offset) / 12:.2f} {z}\n" for at, z in enumerate(INDEX))


SEASONS = "DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ".split()  # noqa: SIM905
LAYOUTS = {
    "YR MON": long("YR MON z\n", "%Y %m"),
    "names of months": long("Yr Mo z\n", "%Y %B"),
    "with days": long("dd mm yyyy z\n", "%d %m %Y"),
    "no header": long("", "%Y %m"),
    "yyyymm": long("YYYYMM z\n", "%Y%m"),
    "seasons": "SEAS YR z\n"
    + "".join(f"{SEASONS[n % 12]} {1990 + n // 12} {z}\n" for n, z in enumerate(INDEX)),
    "decimal years at the start": decimal(0),
    "decimal years in the middle": decimal(0.5),
    "twelve months": wide(f"YEAR {' '.join(NAMES)}\n"),
    "twelve months and a mean": wide(f"An index\nYear {' '.join(NAMES)} ANNUAL\n", " 0.1"),
    "twelve months, no heading for the year": wide(f"{' '.join(NAMES)}\n"),
    "twelve numbers": wide("year 1 2 3 4 5 6 7 8 9 10 11 12\n"),
    "twelve months, no header": wide(""),
    "twelve months between a span and notes": wide("1990 1993\n")
    + "".join(f"{year}{' 0.5' * 12}\n" for year in (1992, 1993))
    + "-99.99\nIndex 3.4\n",
}


@pytest.mark.parametrize("delimiter", " ,")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_index_is_matched_by_date(tmp_path, layout, delimiter):
    (tmp_path / "z.txt").write_text(LAYOUTS[layout].replace(" ", delimiter))
    dates = MONTHS[5:20].strftime("%Y-%m-%dT%H:%M:%S").to_numpy(dtype=str)
    assert read_covariates(tmp_path / "z.txt").matched(dates, 15).tolist() == INDEX[5:20, None].tolist()


def test_a_dated_index_meets_maps_without_dates_in_order_of_time(tmp_path):
    (tmp_path / "z.csv").write_text("date,z\nMar 1990,3\nFeb 1990,2\nJan 1990,1\n")
    assert read_covariates(tmp_path / "z.csv").matched(None, 3).tolist() == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("YR,MON,z\n1990,12,1\n1990,13,2\n", "row 3 is dated 1990, 13"),
        ("date,z\n13/01/1990,1\n02/13/1990,2\n", "day first and month first"),
        ("time,z\n1990.01,1\n1990.02,2\n", "year.month"),
    ],
)
def test_doubtful_dates_are_refused(tmp_path, text, message):
    (tmp_path / "z.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_covariates(tmp_path / "z.csv")
