import gzip

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from sphere_dk.data import observations_from_xarray, read_observations, read_sites, write_netcdf

LON, LAT = np.array([10.0, 20, 30, 40]), np.array([60.0, 0, -45])


def field(lon, lat):
    return lon + lat / 8


def regular():
    return xr.Dataset(
        {"t": (("lat", "lon"), field(LON, LAT[:, None]), {"units": "K"})}, {"lon": LON, "lat": LAT}
    )


def renamed():
    data = regular().rename(lon="A1", lat="B1")
    data.A1.attrs["units"], data.B1.attrs["standard_name"] = "degree_E", "latitude"
    return data


def curvilinear():
    lon, lat = LON + LAT[:, None] / 4, LAT[:, None] + LON / 4
    rotated = {"rlat": ("rlat", LAT, {"standard_name": "grid_latitude", "units": "degrees"})}
    places = {"nav_lon": (("rlon", "rlat"), lon.T), "nav_lat": (("rlat", "rlon"), lat)}
    return xr.Dataset({"t": (("rlat", "rlon"), field(lon, lat))}, rotated | places)


def unstructured():
    lon, lat = np.tile(LON, 3), np.repeat(LAT, 4)
    places = {
        "clon": ("cell", np.deg2rad(lon), {"standard_name": "longitude", "units": "radian"}),
        "clat": ("cell", np.deg2rad(lat), {"standard_name": "latitude", "units": "radian"}),
    }
    return xr.Dataset({"t": ("cell", field(lon, lat)), **places})


def bounded():
    data = regular().assign(edges=(("lat", "nv"), np.c_[LAT - 1, LAT + 1], {"units": "degrees_north"}), crs=0)
    data.lat.attrs["bounds"] = "edges"
    return data


def series(**attrs):
    data = xr.concat([regular() + 100 * step for step in range(3)], "time")
    return data.assign_coords(time=("time", [0, 59, 60], attrs))


LAYOUTS = {
    "regular": regular,
    "transposed": lambda: regular().transpose("lon", "lat"),
    "single steps": lambda: regular().expand_dims(time=[5], depth=[0]),
    "by attributes": renamed,
    "bounds": bounded,
    "curvilinear": curvilinear,
    "moving grid of one step": lambda: curvilinear().reset_coords().expand_dims("Time"),
    "unstructured": unstructured,
}


@pytest.fixture
def saved(tmp_path):
    def save(data, **options):
        path = tmp_path / "é ${a}, $b.bin"
        data.to_netcdf(path, engine="netcdf4", **options)
        return path

    return save


def assert_field(read, shift=0):
    assert read.values.shape == (12,)
    np.testing.assert_allclose(read.values, field(read.lon, read.lat) + shift)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_values_stay_at_their_places_there_and_back(saved, tmp_path, layout, kind):
    data = LAYOUTS[layout]()
    path = saved(data, format=kind)
    read = read_observations(path)
    assert_field(read)
    assert_field(observations_from_xarray(data))
    np.testing.assert_array_equal(read_sites(path).lon, read.lon)
    write_netcdf(tmp_path / "out.nc", read, {"mean": read.values})
    assert_field(read_observations(tmp_path / "out.nc"))
    if read.grid is not None:
        np.testing.assert_array_equal(read.grid.points(), (read.lon, read.lat))
        levels = [dim for dim in data.t.dims if dim == "depth"]
        assert xr.load_dataset(tmp_path / "out.nc")["mean"].variable.equals(data.t.squeeze(levels).variable)


def test_flat_order_is_latitude_first_whatever_the_file_has():
    read = observations_from_xarray(regular().t.T)
    assert (read.grid.shape, read.grid.stored_dims, read.units) == ((3, 4), ("lon", "lat"), "K")
    np.testing.assert_array_equal(read.values.reshape(read.grid.shape), regular().t)


def test_zarr_and_gzip(saved, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(saved(regular()).read_bytes()))
    assert_field(read_observations(tmp_path / "a.gz"))
    pytest.importorskip("zarr")
    regular().to_zarr(tmp_path / "store", consolidated=False)
    assert_field(read_observations(tmp_path / "store"))


def test_packed_filled_and_invalid_values(saved):
    data = regular()
    data.t[0, 0], data.t[0, 1] = np.nan, 900
    data.t.attrs["valid_range"] = np.int16([-800, 800])
    packing = {"dtype": "int16", "scale_factor": 0.125, "add_offset": 50, "_FillValue": -1}
    with pytest.warns(UserWarning, match="1 values of 't' lie outside"):
        read = read_observations(saved(data, encoding={"t": packing}))
    assert np.isnan(read.values[:2]).all()
    np.testing.assert_array_equal(read.values[2:], regular().t.values.ravel()[2:])


def test_undeclared_fills(saved):
    data = regular().astype("float32")
    data.t[0, 0], data.t[0, 1] = netCDF4.default_fillvals["f4"], -999.9
    with pytest.raises(ValueError, match=r"missing=-999\.9,"):
        read_observations(saved(data))
    assert np.isnan(read_observations(saved(data), missing=-999.9).values).sum() == 2


@pytest.mark.parametrize(
    ("attrs", "wanted", "step"),
    [
        ({"units": "days since 2000-01-01"}, "2000-02-29", 1),
        ({"units": "days since 2000-01-01"}, "Mar 2000", 2),
        ({"units": "days since 2000-01-01"}, 60, 2),
        ({"units": "days since 2000-01-01", "calendar": "360_day"}, "2000-02-30", 1),
        ({"units": "days since 0001-01-01", "calendar": "noleap"}, "0001-03-01", 1),
        ({"units": "months since 1960-01-01"}, 59, 1),
        ({"units": "days since the start"}, 0, 0),
    ],
)
def test_select_by_date_or_number(saved, attrs, wanted, step):
    assert_field(read_observations(saved(series(**attrs)), select={"time": wanted}), 100 * step)


def test_select_by_position_and_in_memory(saved):
    assert_field(read_observations(saved(series().drop_vars("time")), select={"time": 2}), 200)
    decoded = xr.decode_cf(series(units="days since 2000-01-01"))
    assert_field(observations_from_xarray(decoded.t, select={"time": "2000-03"}), 200)


def test_columns_are_spread_over_the_grid(saved):
    read = read_observations(saved(regular().assign(w=("lat", LAT * 2))), columns=["w"])
    np.testing.assert_array_equal(read.columns["w"], read.lat * 2)


def test_staggered_variables_find_their_own_axes():
    other = regular().rename(t="u", lon="lon_u").assign_coords(lon_u=LON + 5)
    assert observations_from_xarray(xr.merge([regular(), other]), value="u").lon[0] == 15


def test_cells_without_a_place_are_missing():
    data = curvilinear()
    data.nav_lat[0, 0] = np.nan
    read = observations_from_xarray(data)
    assert read.unplaced == 1 and np.isnan(read.values[0]) and np.isfinite(read.lat).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (series(), {}, r"time \(0, 59, 60\).*select={time:0}"),
        (series(), {"select": {"time": 1}}, "select= can take 0, 59, 60"),
        (series(), {"select": {"level": 1}}, "no 'level'; for select= choose from"),
        (series(units="days since 2000-01-01"), {"select": {"time": 2000}}, "matches 3 steps"),
        (regular().assign(u=regular().t), {}, "value= from t, u"),
        (regular(), {"value": "sst"}, "no 'sst'; for value= choose from t"),
        (regular().rename(lon="x", lat="y"), {}, "lon= and lat="),
        (regular().assign_coords(lat=LAT * 2), {}, "120°"),
        (regular() * np.nan, {}, "every value"),
    ],
)
def test_refusals(saved, data, options, message):
    with pytest.raises(ValueError, match=message):
        read_observations(saved(data), **options)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("lost", [8, 2000])
def test_a_truncated_file_is_not_read_as_zeros(saved, kind, lost):
    path = saved(regular().reindex(lon=np.arange(200.0), fill_value=1.0)[["lon", "lat", "t"]], format=kind)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(ValueError, match="cut short"):
        read_observations(path)


@pytest.mark.parametrize(
    ("file", "value", "select", "cells", "present"),
    [
        ("oisst-20211025.nc", "sst", None, 720 * 1440, 691_150),
        ("etopo20.cdf", None, None, 540 * 1081, 540 * 1081),
        ("eraint_uvz.nc", "u", {"month": 7, "level": 850}, 241 * 480, 241 * 480),
        ("camse_unstructured_grid.nc", None, None, 48_602, 48_602),
        ("air-temperature-1890-1999-run57.nc", None, {"time": 1950}, 8192, 8192),
        ("air-temperature-1890-1999-run59.nc", None, {"time": 1999}, 8192, 8192),
        ("fice.nc", None, {"time": 0}, 4900, 4900),
        ("Tstorm.cdf", None, {"timestep": 0}, 1188, 964),
        ("pacific-sst-anomalies.nc", None, {"time": "1970-01"}, 2520, 2261),
        ("argo2016.csv", "temp100", None, 32_436, 32_436),
        ("texas-wind.csv", "air_temperature_c", None, 186, 186),
        ("canada-stations-2014.csv", "Tm", None, 1341, 1256),
        ("usgs-earthquakes.csv", "mag", None, 11_413, 11_412),
    ],
)
def test_real_files(data_dir, file, value, select, cells, present):
    read = read_observations(data_dir / file, value=value, select=select)
    assert (read.values.size, np.isfinite(read.values).sum()) == (cells, present)
    np.testing.assert_allclose(read_sites(data_dir / file).lat, read.lat)


def test_zeros_in_a_zarr_2_store_are_values(tmp_path):
    store = zarr.open_group(tmp_path / "store", mode="w", zarr_format=2)
    for name, values in {"lon": [0.0, 10], "lat": [0.0, 20], "v": [[0.0, 1], [2, 3]]}.items():
        array = store.create_array(name, data=np.array(values), fill_value=0)
        array.attrs["_ARRAY_DIMENSIONS"] = ["lat", "lon"] if name == "v" else [name]
    with pytest.warns(UserWarning, match="missing=0"):
        found = read_observations(tmp_path / "store")
    assert (found.values.tolist(), found.unplaced) == ([0, 1, 2, 3], 0)
