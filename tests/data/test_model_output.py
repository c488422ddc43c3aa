"""Files as models and satellites write them: groups, a second file of coordinates, WRF, tiles, odd dates."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk import data
from sphere_dk.data.arrays.comparison import Comparison
from sphere_dk.data.streaming import parts

LON, LAT = np.meshgrid([10.0, 20, 30], [40.0, 50])


def field(lon, lat):
    return lon + lat / 100


def assert_placed(read, size=6, plus=0):
    assert read.values.size == size
    np.testing.assert_allclose(read.values, field(read.lon, read.lat) + plus)


def test_values_and_coordinates_in_different_groups(tmp_path):
    path = tmp_path / "swath.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("line", 2)
        file.createDimension("pixel", 3)
        for name, values in {"nav/longitude": LON, "nav/latitude": LAT, "geo/temp": field(LON, LAT)}.items():
            file.createVariable(name, "f8", ("line", "pixel"))[:] = values
    for value in (None, "temp", "/geo/temp"):
        assert_placed(data.read_observations(path, value=value))


def test_groups_that_share_names_keep_their_own_coordinates(tmp_path):
    path = tmp_path / "two.nc"
    for mode, group, shift in (("w", "day", 0), ("a", "night/low", 5)):
        coords = {"lon": LON[0] + shift, "lat": LAT[:, 0]}
        dataset = xr.Dataset({"temp": (("lat", "lon"), field(LON + shift, LAT))}, coords)
        dataset.to_netcdf(path, mode=mode, group=group)
    night = data.read_observations(path, value="night/low/temp")
    assert_placed(night)
    assert night.lon.min() == 15
    data.write_netcdf(tmp_path / "out.nc", night, {"mean": night.values})
    assert_placed(data.read_observations(tmp_path / "out.nc"))
    with pytest.raises(ValueError, match=r"any of day\.temp, night\.low\.temp"):
        data.read_observations(path, value="temp")
    xr.Dataset({"top": (("lat", "lon"), field(LON + 5, LAT))}, coords).to_netcdf(path, mode="a")
    assert data.read_observations(path).name == "top"


@pytest.fixture
def mesh(tmp_path):
    places = {"lonCell": LON, "latCell": LAT, "lonEdge": LON[0], "latEdge": LAT[0]}
    xr.Dataset({key: (f"n{key[3:]}s", np.radians(part).ravel()) for key, part in places.items()}).to_netcdf(
        tmp_path / "mesh.nc"
    )
    return tmp_path / "mesh.nc"


@pytest.mark.parametrize("dim", ["nCells", "ncol"])
def test_coordinates_in_radians_in_a_second_file(tmp_path, mesh, dim, monkeypatch):
    path = tmp_path / "values.nc"
    values = field(LON, LAT).ravel()
    xr.Dataset({"temp": (("time", dim), [values, values + 1])}).to_netcdf(path)
    options = {"grid": mesh, "radians": True, "select": {"time": 1}}
    assert_placed(data.read_observations(path, **options), plus=1)
    np.testing.assert_allclose(data.read_sites(path, **options).lat, LAT.ravel())
    series = data.read_series(path, grid=mesh, radians=True)
    np.testing.assert_allclose(series.maps[0], field(series.lon, series.lat))
    monkeypatch.setattr(parts, "PART_CELLS", 4)
    assert_placed(parts.parts_of(path, **options)[1].read(**options), size=2, plus=1)
    with pytest.raises(ValueError, match="grid="):
        data.read_observations(path)


def test_a_wrong_grid_and_wrong_radians_are_refused(tmp_path, mesh):
    xr.Dataset({"temp": ("nCells", np.arange(7.0))}).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match=r"nCells \(7\).*nCells \(6\)"):
        data.read_observations(tmp_path / "other.nc", grid=mesh)
    with pytest.raises(ValueError, match=r"grid=absent\.nc: there is no such file"):
        data.read_observations(tmp_path / "other.nc", grid="absent.nc")
    with pytest.raises(ValueError, match="reaches 30, so it is not in radians"):
        data.observations_from_frame(pd.DataFrame({"lon": [30], "lat": [1], "v": [1]}), radians=True)


def test_a_table_meets_its_stations_by_id(tmp_path):
    (tmp_path / "values.csv").write_text("station,v\n007,20.5\n3,10.4\n9,1\n007,20.5\n")
    (tmp_path / "stations.csv").write_text("station,lon,lat\n3,10,40\n7,20,50\n")
    read = data.read_observations(tmp_path / "values.csv", value="v", grid=tmp_path / "stations.csv")
    assert_placed(read, size=3)
    assert read.unplaced == 1


def test_each_tile_takes_its_own_grid(tmp_path):
    for tile in (1, 2):
        lon = LON + 90 * tile
        indices = {"grid_xt": ("grid_xt", [1, 2, 3], {"units": "degrees_E"})}
        dims = ("grid_yt", "grid_xt")
        xr.Dataset({"t": (dims, field(lon, LAT))}, indices).to_netcdf(tmp_path / f"atmos.tile{tile}.nc")
        places = {
            "grid_lont": (dims, lon, {"units": "degrees_E"}),
            "grid_latt": (dims, LAT, {"units": "degrees_N"}),
        }
        xr.Dataset(places, indices).to_netcdf(tmp_path / f"grid.tile{tile}.nc")
    assert_placed(data.read_observations(tmp_path / "atmos.tile2.nc", grid=tmp_path / "grid.tile*.nc"))
    with pytest.raises(ValueError, match="it is tile2, and the grid is tile1"):
        data.read_observations(tmp_path / "atmos.tile2.nc", grid=tmp_path / "grid.tile1.nc")


def test_six_tiles_in_one_file():
    lon = LON + 50 * np.arange(6)[:, None, None]
    lat = LAT - np.arange(6)[:, None, None]
    dims = ("nf", "Ydim", "Xdim")
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    cube = xr.Dataset(
        {"T": (dims, field(lon, lat)), "lons": (dims, lon, east), "lats": (dims, lat, north)},
        {"Xdim": ("Xdim", [1, 2, 3], east), "Ydim": ("Ydim", [1, 2], north)},
    )
    assert_placed(data.observations_from_xarray(cube), size=36)
    assert_placed(data.observations_from_xarray(cube, select={"nf": 2}))


def wrf(shift=0):
    dataset = xr.Dataset({"Times": ("Time", np.array([b"2005-08-28_00:00:00", b"2005-08-28_03:00:00"]))})
    for name, mark, dim, lon in (("T2", "", "west_east", LON), ("U", "_U", "west_east_stag", LON - 5)):
        dims = ("Time", "south_north", dim)
        lon = np.stack([lon, lon + shift])
        dataset[f"XLONG{mark}"] = (dims, lon, {"units": "degree_east"})
        dataset[f"XLAT{mark}"] = (dims, [LAT, LAT], {"units": "degree_north"})
        dataset[name] = (dims, field(lon, LAT), {"coordinates": f"XLONG{mark} XLAT{mark}"})
    return dataset


def test_wrf_as_it_is_written(tmp_path):
    path = tmp_path / "wrfout_d01"
    wrf().to_netcdf(path, format="NETCDF3_64BIT")
    assert_placed(data.read_observations(path, value="U", select={"Time": "2005-08-28T03"}))
    assert_placed(data.read_observations(path, value="T2", select={"Time": 1}))
    stack = data.read_observations(path, value="T2", time="Time")
    assert_placed(stack, size=12)
    assert stack.grid.shape == (2, 3) and stack.layers.times.labels()[1].startswith("2005-08-28T03")
    assert data.read_series(path, value="T2").dates[1] == "2005-08-28T03:00:00"
    assert_placed(data.read_observations(path, value="T2", time="Times"), size=12)
    np.testing.assert_array_equal(data.read_sites(path).lon, LON.ravel())


def test_a_moving_nest_is_read_a_step_at_a_time():
    assert_placed(data.observations_from_xarray(wrf(shift=1), value="T2", select={"Time": 1}))
    with pytest.raises(ValueError, match="'XLONG' also varies along Time"):
        data.observations_from_xarray(wrf(shift=1), value="T2")


def steps(labels, attrs=None):
    values = field(LON, LAT) + np.arange(3)[:, None, None]
    coords = {"lon": LON[0], "lat": LAT[:, 0], "date": ("date", labels, attrs)}
    return xr.Dataset({"v": (("date", "lat", "lon"), values)}, coords)


@pytest.mark.parametrize(
    "labels", [[20200101, 20200201, 20200301], [202001, 202002, 202003], [2020010112, 2020020112, 2020030112]]
)
def test_dates_stored_as_integers(labels):
    for wanted in ("2020-02", labels[1]):
        assert_placed(data.observations_from_xarray(steps(labels), select={"date": wanted}), plus=1)
    assert (
        data.observations_from_xarray(steps(labels), time="date")
        .layers.times.labels()[2]
        .startswith("2020-03-01")
    )


def test_a_step_by_position():
    dated = steps([10, 20, 30], {"units": "days since 2000-01-01"})
    levels = steps([2, 500, 850])
    for dataset, wanted, step in ((dated, 1, 1), (dated, -1, 2), (levels, "@2", 2), (levels, 2, 0)):
        assert_placed(data.observations_from_xarray(dataset, select={"date": wanted}), plus=step)
    with pytest.warns(UserWarning, match="stored number of step 1; for the position, write date:@2"):
        data.observations_from_xarray(steps([0, 2, 4], dated.date.attrs), select={"date": 2})
    for dataset, wanted in ((levels, 1), (levels, "@3"), (dated, 3)):
        with pytest.raises(ValueError, match="a position from @0 to @2"):
            data.observations_from_xarray(dataset, select={"date": wanted})


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_grid_that_is_cut_short(tmp_path, mesh, kind):
    whole = xr.load_dataset(mesh)
    whole.to_netcdf(mesh, format=kind)
    mesh.write_bytes(mesh.read_bytes()[:-40])
    xr.Dataset({"temp": ("nCells", np.arange(6.0))}).to_netcdf(tmp_path / "values.nc")
    with pytest.raises(ValueError, match=r"mesh\.nc: it is .*cut short"):
        data.read_observations(tmp_path / "values.nc", grid=mesh)


def test_wrf_terrain(data_dir):
    read = data.read_observations(data_dir / "geo_em_d01_polarstereo.nc")
    with netCDF4.Dataset(data_dir / "geo_em_d01_polarstereo.nc") as file:
        for name, found in (("XLONG_M", read.lon), ("XLAT_M", read.lat), ("HGT_M", read.values)):
            np.testing.assert_array_equal(found, file[name][:].ravel())


def test_a_series_is_compared_with_a_map_on_the_same_second_file(tmp_path, mesh):
    values = field(LON, LAT).ravel()
    xr.Dataset({"temp": (("time", "nCells"), [values + 1] * 3)}).to_netcdf(tmp_path / "maps.nc")
    xr.Dataset({"temp": ("nCells", values)}).to_netcdf(tmp_path / "normal.nc")
    read = Comparison.read(tmp_path / "maps.nc", against=tmp_path / "normal.nc", grid=mesh, radians=True)
    np.testing.assert_allclose(read.series.maps[:], 1)
