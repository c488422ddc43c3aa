"""What reads well but is likely a mistake gets one warning, and sound data gets none."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from sphere_dk.data import observations_from_frame, observations_from_xarray, read_observations

pytestmark = pytest.mark.filterwarnings("error")
STEPS = np.linspace(0, 1, 60)
TABLE = pd.DataFrame({"lon": 22 + 3 * STEPS, "lat": 55 + np.sin(9 * STEPS), "v": 20 + 3 * STEPS})


@pytest.fixture(params=["table", "dataset"])
def read(request):
    if request.param == "table":
        return observations_from_frame
    return lambda table, **options: observations_from_xarray(xr.Dataset(table), **options)


def warned(read, table, message, **options):
    with pytest.warns(UserWarning, match=message) as said:
        read(table, **options)
    assert len(said) == 1


@pytest.mark.parametrize("crs", ["EPSG:3346", "EPSG:32634", "EPSG:3035"])
def test_places_outside_a_projections_area(read, crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(TABLE.lon, TABLE.lat)
    table = pd.DataFrame({"x": x, "y": y, "v": TABLE.v})
    np.testing.assert_allclose(read(table, crs=crs).lat, TABLE.lat)
    small = table.assign(x=x / 1000, y=y / 1000)
    warned(read, small, "kilometres", crs=crs)
    np.testing.assert_allclose(read(small, crs=crs, lon="x (km)", lat="y (km)").lat, TABLE.lat)
    if crs != "EPSG:3035":  # whose area holds both
        warned(read, table.assign(x=y, y=x), "exchanged", crs=crs)


def test_a_heap_at_zero_zero(read):
    table = TABLE.copy()
    table.loc[:3, ["lon", "lat"]] = 0
    warned(read, table, "4 of the places are 0, 0.*missing=0")
    data = read(table, missing=0)
    assert (data.unplaced, data.values.size) == (4, 56)
    lon, lat = np.mgrid[-20:30:10, 0:40:10].reshape(2, -1)
    assert read(pd.DataFrame({"lon": lon, "lat": lat, "v": 1.0}), missing=0).unplaced == 0


@pytest.mark.parametrize(
    ("values", "code"), [(TABLE.v, -7777), (TABLE.v, 88), (5200 * STEPS**4 - 30, -999.9)]
)
def test_a_value_that_recurs_far_from_the_rest(read, values, code):
    coded = np.where(np.arange(60) % 15, values, code)
    warned(read, TABLE.assign(v=coded), f"missing={code}")
    warned(read, TABLE.assign(z=coded), f"'height'.*missing={code}", height="z")
    assert np.isnan(read(TABLE.assign(v=coded), missing=code).values).sum() == 4
    assert code in read(TABLE.assign(v=coded), missing=[]).values


def test_dry_days_and_a_lone_summit_are_no_codes(read):
    read(TABLE.assign(v=np.where(STEPS < 0.3, 0, TABLE.v)))
    read(pd.concat([TABLE.assign(z=np.r_[3000, 100 * STEPS[1:]])] * 2, ignore_index=True), height="z")


def test_a_lone_date(read):
    dates = pd.date_range("1990-01-01", periods=60, freq="6MS").to_numpy().copy()
    read(TABLE.assign(date=dates), time="date")
    dates[7] = np.datetime64("2120-03-01")
    warned(
        read, TABLE.assign(date=dates), "2120-03-01.* far from the others, 1990-01-01 to 2019", time="date"
    )


@pytest.fixture
def cells(tmp_path):
    def read(*cells, **options):
        (tmp_path / "a.csv").write_text("lon,lat,v,n\n" + "".join(f'1.5,2.5,"{cell}",1\n' for cell in cells))
        return read_observations(tmp_path / "a.csv", **{"value": "v"} | options)

    return read


def test_a_value_and_its_flag(cells):
    with pytest.raises(ValueError, match="value and its flag; split"):
        cells("+0123,1", "-0004,5")
    with pytest.warns(UserWarning, match="value and its flag"):
        cells("10132,1", "10140,5")


def test_amounts_below_a_limit_are_not_dropped(cells):
    with pytest.warns(UserWarning, match="half"):
        assert cells("2", "<0.5", "< 1").values.tolist() == [2, 0.25, 0.5]
    with pytest.raises(ValueError, match=r"row 3.*'T'.*would bias the map"):
        cells("2", "T")


def test_names_and_ids_keep_their_spelling(cells):
    assert cells("NA", "EP", "WP", value="n", where="v == 'NA' or v == 'EP'").values.size == 2
    assert cells("NA", "NA", value="n", where="v == 'NA'").values.size == 2
    assert cells("1.1", "1.10", value="n", groups="v").groups.tolist() == ["1.1", "1.10"]


def test_a_covariate_of_text_is_not_called_missing(cells):
    with pytest.raises(ValueError, match=r"no row is a number; code it as numbers, or leave it out\.$"):
        cells("brick", "wood", value="n", columns=["v"])
