"""Projected and rotated coordinates, against pyproj's own transformations."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

from sphere_dk import data
from sphere_dk.data.stacks import read_joined
from sphere_dk.data.streaming import parts

X = 4.0e6 + 1e5 * np.arange(5)
Y = 3.2e6 - 1e5 * np.arange(4)
VALUES = np.arange(20.0).reshape(4, 5)


def inverse(crs, x, y):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)


def cells(x=X, y=Y):
    return [part.ravel() for part in np.meshgrid(x, y)]


def projected(mapping, x=X, y=Y, **attrs):
    dataset = xr.Dataset({"v": (("y", "x"), VALUES)}, {"x": ("x", x, attrs), "y": ("y", y, attrs)})
    if mapping:
        dataset["crs"] = ((), 0, mapping)
        dataset["v"].attrs["grid_mapping"] = "crs"
    return dataset


def assert_at(read, places):
    np.testing.assert_allclose([read.lon, read.lat], places, atol=1e-7)


def test_a_grid_mapping_places_cells_and_is_kept(tmp_path):
    projected(pyproj.CRS(3035).to_cf(), units="m").transpose("x", "y").to_netcdf(tmp_path / "in.nc")
    read = data.read_observations(tmp_path / "in.nc")
    assert_at(read, inverse(3035, *cells()))
    assert_at(data.read_sites(tmp_path / "in.nc"), inverse(3035, *cells()))
    data.write_netcdf(tmp_path / "out.nc", read, {"mean": read.values})
    with xr.open_dataset(tmp_path / "out.nc") as out:
        assert pyproj.CRS.from_cf(out[out["mean"].grid_mapping].attrs).to_epsg() == 3035
        assert (out.x.values == X).all() and out.x.units == "m"
        assert (out["mean"].values == VALUES.T).all() and out.lon.shape == (4, 5)


def test_offsets_are_in_the_units_of_x():
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 52.0,
        "false_easting": 4321.0,
        "false_northing": 3210.0,
    }
    read = data.observations_from_xarray(projected(mapping, X / 1000, Y / 1000, units="km"))
    assert_at(read, inverse(3035, *cells()))


def test_a_rotated_pole():
    mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_longitude": -162.0,
        "grid_north_pole_latitude": 39.25,
    }
    read = data.observations_from_xarray(projected(mapping, np.arange(5.0), np.arange(4.0), units="degrees"))
    # The rotated prime meridian runs through the true pole, opposite the rotated one.
    np.testing.assert_allclose([read.lon[::5], read.lat[::5]], [[18] * 4, 50.75 + np.arange(4)])
    assert (np.diff(read.lon[:5]) > 1).all()


def test_scan_angles_and_cells_off_the_globe():
    crs = pyproj.CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +datum=WGS84")
    x, y = np.linspace(0, 0.2, 5), np.linspace(0, 0.03, 4)
    read = data.observations_from_xarray(projected(crs.to_cf(), x, y, units="rad"))
    lon, _ = inverse(crs, *cells(x * 35786023, y * 35786023))
    seen = np.isfinite(lon)
    assert 0 < read.unplaced == (~seen).sum() and (np.isnan(read.values) == ~seen).all()
    np.testing.assert_allclose(read.lon[seen], lon[seen])


def test_cells_beyond_a_sinusoidal_outline_have_no_place():
    crs = "+proj=sinu +R=6371007.181"
    x, y = cells(np.linspace(0, 2e7, 5), Y + 4e6)
    read = data.observations_from_xarray(projected(None, x[:5], y[::5]), crs=crs)
    assert (np.isnan(read.values) == (x > np.pi * 6371007 * np.cos(y / 6371007))).all()


def test_a_plain_mapping_stays_rectilinear_and_true_coordinates_win():
    plain = projected(pyproj.CRS(4326).to_cf(), np.arange(5.0), np.arange(4.0))
    assert data.observations_from_xarray(plain).grid.lon.shape == (5,)
    both = projected(pyproj.CRS(3035).to_cf()).assign_coords(
        lon=(("y", "x"), VALUES), lat=(("y", "x"), -VALUES)
    )
    assert_at(data.observations_from_xarray(both), [VALUES.ravel(), -VALUES.ravel()])


def test_crs_reaches_every_reader_of_arrays(tmp_path, monkeypatch):
    path = tmp_path / "bare.nc"
    source = projected(None).expand_dims(time=[0, 1])
    source.to_netcdf(path)
    places = inverse(3035, *cells())
    options = {"crs": "EPSG:3035", "select": {"time": 0}}
    assert_at(data.read_sites(path, **options), places)
    assert_at(data.read_series(path, crs=3035), places)
    assert_at(read_joined([path], crs=3035, time="time"), np.tile(places, 2))
    monkeypatch.setattr(parts, "PART_CELLS", 10)
    first, _ = parts.parts_of(path, **options)
    assert_at(first.read(**options), np.array(places)[:, :10])
    assert data.observations_from_xarray(source, **options).grid.grid_mapping == "crs"
    assert not source.x.attrs and not source.v.attrs
    with pytest.raises(ValueError, match="crs=EPSG"):
        data.read_observations(path, select={"time": 0})


@pytest.mark.parametrize(
    ("header", "scale"),
    [("northing,easting", 1), ("Y,X", 1), ("y_km,x_km", 1e3), ("Y (km),X (km)", 1e3), ("lat,lon", 1)],
)
def test_a_table_in_metres(tmp_path, header, scale):
    rows = "".join(f"{y / scale},{x / scale},1\n" for x, y in zip(*cells(), strict=True))
    (tmp_path / "t.csv").write_text(f"Survey of 2020, by area, all sites\n\n{header},v\n{rows}")
    assert_at(data.read_observations(tmp_path / "t.csv", crs="EPSG:3035"), inverse(3035, *cells()))
    assert_at(data.read_sites(tmp_path / "t.csv", crs="EPSG:3035"), inverse(3035, *cells()))
    with pytest.raises(ValueError, match="crs="), pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        data.read_observations(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("crs", "x", "message"),
    [
        ("EPSG:99999", 4e6, "no known projection"),
        ("EPSG:4978", 4e6, "does not place x and y"),
        ("EPSG:3035", 10, "look like degrees"),
        ("EPSG:3035", 4e9, "no x and y lie on the globe"),
    ],
)
def test_a_wrong_crs_is_refused(crs, x, message):
    with pytest.raises(ValueError, match=message):
        data.observations_from_frame(pd.DataFrame({"x": [x], "y": [x], "v": [1]}), crs=crs)


def test_a_code_for_missing_values_may_be_a_place():
    table = pd.DataFrame({"x": [-5e4, 0, 5e4, -9999999], "y": [1e5] * 4, "v": [1, 2, 0, 3]})
    read = data.observations_from_frame(table, crs=3413, missing=[0, -9999999])
    assert_at(read, inverse(3413, [-5e4, 0, 5e4], [1e5] * 3))
    assert not data.observations_from_xarray(projected(None, X - X[0]), crs=3413, missing=0).unplaced


def test_a_broken_mapping_is_refused_and_crs_replaces_it():
    broken = projected({"grid_mapping_name": "homemade"})
    with pytest.raises(ValueError, match=r"'crs' cannot be read.*crs="):
        data.observations_from_xarray(broken)
    with pytest.warns(UserWarning, match="replaces"):
        assert_at(data.observations_from_xarray(broken, crs=3035), inverse(3035, *cells()))


def test_daymet(data_dir):
    read = data.read_observations(data_dir / "lcc_km.nc")
    with xr.open_dataset(data_dir / "lcc_km.nc") as file:
        x, y = cells(file.x.values * 1e3, file.y.values * 1e3)
        np.testing.assert_array_equal(read.values, file.prcp.values.ravel())
    assert_at(read, inverse("+proj=lcc +lat_0=42.5 +lon_0=-100 +lat_1=25 +lat_2=60 +ellps=WGS84", x, y))


def test_the_unified_models_rotated_pole(data_dir):
    read = data.read_observations(data_dir / "rotated_pole.nc")
    with xr.open_dataset(data_dir / "rotated_pole.nc") as file:
        axes = cells(file.grid_longitude.values.astype(float), file.grid_latitude.values.astype(float))
    assert_at(read, inverse("+proj=ob_tran +o_proj=longlat +o_lat_p=37.5 +lon_0=357.5 +R=6371229", *axes))


@pytest.mark.parametrize(
    ("name", "attrs", "proj"),
    [
        (
            "lambert_conformal_conic",
            {
                "standard_parallel": 25,
                "latitude_of_projection_origin": 40,
                "longitude_of_central_meridian": 20,
            },
            "lcc +lat_1=25 +lat_0=40",
        ),
        (
            "albers_conical_equal_area",
            {
                "standard_parallel": 40,
                "latitude_of_projection_origin": 30,
                "longitude_of_central_meridian": 20,
            },
            "aea +lat_1=40 +lat_2=40 +lat_0=30",
        ),
        (
            "polar_stereographic",
            {
                "standard_parallel": 71,
                "latitude_of_projection_origin": -90,
                "straight_vertical_longitude_from_pole": 20,
            },
            "stere +lat_0=-90 +lat_ts=-71",
        ),
        (
            "polar_stereographic",
            {
                "standard_parallel": 70,
                "latitude_of_projection_origin": 90,
                "longitude_of_projection_origin": 20,
            },
            "stere +lat_0=90 +lat_ts=70",
        ),
        ("sinusoidal", {"longitude_of_central_meridian": 20}, "sinu"),
    ],
)
def test_mappings_of_which_pyproj_would_drop_a_parameter(name, attrs, proj):
    mapping = ((), 0, {"grid_mapping_name": name, "earth_radius": 6371000.0} | attrs)
    coords = {axis: (axis, [5e5, 9e5], {"units": "m"}) for axis in "xy"}
    dataset = xr.Dataset(
        {"v": (("y", "x"), np.ones((2, 2)), {"grid_mapping": "crs"}), "crs": mapping}, coords
    )
    found = data.observations_from_xarray(dataset)
    expected = pyproj.Proj(f"+proj={proj} +lon_0=20 +R=6371000")(5e5, 5e5, inverse=True)
    np.testing.assert_allclose([found.lon[0], found.lat[0]], expected)


def test_gdal_places_an_output_in_kilometres(tmp_path):
    coords = {"y": ("y", [3010.0, 3000], {"units": "km"}), "x": ("x", [4000.0, 4010], {"units": "km"})}
    found = data.observations_from_xarray(xr.Dataset({"v": (("y", "x"), np.ones((2, 2)))}, coords), crs=3035)
    data.write_netcdf(tmp_path / "a.nc", found, {"mean": found.values})
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:mean") as file:
        place = pyproj.Transformer.from_crs(file.crs, 4326, always_xy=True).transform(*file.xy(0, 0))
    np.testing.assert_allclose(place, [found.lon[0], found.lat[0]])
    assert xr.load_dataset(tmp_path / "a.nc").crs.false_easting == 4321
    np.testing.assert_allclose(data.read_observations(tmp_path / "a.nc", lon="x", lat="y").lat, found.lat)
