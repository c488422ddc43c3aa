import gzip
import itertools

import numpy as np
import pytest
import xarray as xr

from sphere_dk.data import read_series
from sphere_dk.data.arrays.times import cycle_length

VALUES = np.random.default_rng(0).normal(size=(36, 3, 4))
FLAT = VALUES.reshape(36, 12)


def monthly(units="days since 2000-01-01", time="time"):
    times = (time, 15 + 30 * np.arange(36), {"units": units, "calendar": "360_day"})
    coords = {time: times, "lat": [10.0, 0, -10], "lon": [0.0, 10, 20, 30]}
    return xr.Dataset({"v": ((time, "lat", "lon"), VALUES, {"units": "K"})}, coords)


@pytest.fixture
def read(tmp_path):
    names = itertools.count()

    def written(dataset, **options):
        path = tmp_path / f"{next(names)}.nc"
        dataset.to_netcdf(path)
        return read_series(path, **options)

    return written


@pytest.mark.parametrize("order", list(itertools.permutations(["when", "lat", "lon"])))
def test_any_order_of_axes(read, order):
    series = read(monthly(time="when").transpose(*order))
    assert series.maps.shape == (36, 12) and (series.name, series.units) == ("v", "K")
    assert np.array_equal(series.maps[5:9], FLAT[5:9]) and np.array_equal(series.maps[-1], FLAT[-1])
    assert (series.lon[5], series.lat[5], series.dates[13][:10]) == (10, 0, "2001-02-16")


@pytest.mark.parametrize(
    ("period", "rows"),
    [
        ("2001", slice(12, 24)),
        ("2000-03:2001", slice(2, 24)),
        (":2000-02", slice(2)),
        ("2002:", slice(24, 36)),
        ("3:7", slice(3, 8)),
    ],
)
def test_periods_include_both_ends(read, period, rows):
    series = read(monthly())
    assert np.array_equal(series.during(period).maps, FLAT[rows])
    assert np.array_equal(series.during(period).dates, series.dates[rows])


@pytest.mark.parametrize("period", ["1990:1995", "2002:2000", "7:3", "0:36", "a:b", "1:2:3", ":"])
def test_a_period_without_maps_is_refused(read, period):
    with pytest.raises(ValueError, match="2000-01-16:2002-12-16"):
        read(monthly()).during(period)


def test_times_that_do_not_decode_leave_positions(read):
    series = read(monthly(units="days"))
    assert series.dates is None and np.array_equal(series.during("30:").maps, FLAT[30:])
    with pytest.raises(ValueError, match="do not decode"):
        series.during("2000:2001")


def test_an_axis_of_years_gives_dates(read):
    series = read(monthly(time="year").assign_coords(year=np.arange(1950, 1986)))
    assert np.array_equal(series.during("1951:1953").maps, FLAT[1:4])


def test_maps_are_put_in_order_of_time(read):
    assert np.array_equal(read(monthly().isel(time=slice(None, None, -1))).maps, FLAT)
    with pytest.raises(ValueError, match="more than once"):
        read(monthly().isel(time=[0, 1, 1]))


def test_further_dimensions_need_a_selection(read):
    levels = xr.concat([monthly(), monthly() + 1], xr.Variable("level", [500, 850], {"units": "hPa"}))
    with pytest.raises(ValueError, match=r"select={level:500}"):
        read(levels)
    with pytest.raises(ValueError, match="not a series"):
        read(levels, select={"time": "2000-01"})
    assert np.array_equal(read(levels, select={"level": 850}).maps, FLAT + 1)


def test_codes_become_missing(read):
    coded = monthly().where(monthly().lon > 0, -999)
    assert read(coded, missing=-999).maps.observed().tolist() == [False, True, True, True] * 3
    with pytest.raises(ValueError, match="missing=-999"):
        read(coded).maps[:]


def test_a_compressed_file_and_differences(tmp_path):
    monthly().to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    series = read_series(tmp_path / "a.gz")
    late, early = series.during("2002").maps, series.during("2000").maps
    assert np.array_equal(late.minus(early).minus(2.0)[1:3], FLAT[25:27] - FLAT[1:3] - 2)


def test_the_seasonal_cycle_follows_the_dates():
    def dates(unit, stop="2010"):
        return np.datetime_as_string(np.arange("2000", stop, dtype=f"M8[{unit}]"), unit="s")

    months = dates("M")
    assert [cycle_length(d) for d in (months, months[::3], dates("D"))] == [12, 4, 365]
    assert cycle_length(months[np.arange(120) % 12 < 3], 3) == 3
    for bad, given in ((np.delete(months, 50), None), (np.delete(months, 50), 12), (dates("Y"), None)):
        with pytest.raises(ValueError, match=r"seasonal|gaps"):
            cycle_length(bad, given)


@pytest.mark.parametrize(
    ("file", "shape", "dated"),
    [
        ("Tstorm.cdf", (64, 1188), False),
        ("fice.nc", (120, 4900), False),
        ("pacific-sst-anomalies.nc", (399, 2520), True),
    ],
)
def test_real_series(data_dir, file, shape, dated):
    series = read_series(data_dir / file)
    assert series.maps.shape == shape and (series.dates is not None) == dated
    with xr.open_dataset(data_dir / file, decode_times=False) as dataset:
        np.testing.assert_array_equal(series.maps, dataset[series.name].values.reshape(shape))
