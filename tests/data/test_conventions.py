"""Outputs keep their input's description of the grid, and pass a CF checker."""

from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
import xarray as xr

from sphere_dk.cli import run_folder
from sphere_dk.data import Grid, Sites, observations_from_xarray, read_observations, read_sites, write_netcdf

LON = np.array([10.0, 20, 30, 40])
LAT = np.array([5.0, 25, 45])


def edges(centres, half):
    return np.stack([centres - half, centres + half], -1)


def regular(day=15.0):
    time = {"units": "days since 2000-01-01", "calendar": "standard", "bounds": "time_bnds"}
    variables = {
        "t": (("time", "lat", "lon"), [LON + LAT[:, None]], {"units": "K", "grid_mapping": "crs"}),
        "crs": ((), 0, {"grid_mapping_name": "latitude_longitude", "earth_radius": 6371229.0}),
        "time_bnds": (("time", "nv"), edges(np.array([day]), 15)),
        "lat_bnds": (("lat", "nv"), edges(LAT, 10)),
        "lon_bnds": (("lon", "nv"), np.deg2rad(edges(LON, 5))),
    }
    coords = {
        "time": ("time", [day], time),
        "lat": ("lat", LAT, {"bounds": "lat_bnds"}),
        "lon": ("lon", np.deg2rad(LON), {"units": "radians", "bounds": "lon_bnds"}),
    }
    return xr.Dataset(variables, coords)


def projected(mapping="crs"):
    lon, lat = np.meshgrid(LON, LAT)
    crs = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 52.0,
        "false_easting": 0.0,
        "false_northing": 0.0,
    }
    variables = {
        "lat_corners": (("y", "x", "nv"), lat[..., None] + [-1, -1, 1, 1]),
        "lon_corners": (("y", "x", "nv"), lon[..., None] + [-1, 1, 1, -1]),
        "t": (("y", "x"), lon + lat, {"units": "m", "grid_mapping": mapping}),
        "crs": ((), 0, crs),
    }
    coords = {
        "x": ("x", 1e5 * LON, {"standard_name": "projection_x_coordinate", "units": "m", "axis": "X"}),
        "y": ("y", 1e5 * LAT, {"standard_name": "projection_y_coordinate", "units": "m", "axis": "Y"}),
        "lon": (("y", "x"), lon, {"bounds": "lon_corners"}),
        "lat": (("y", "x"), lat, {"bounds": "lat_corners"}),
    }
    return xr.Dataset(variables, coords)


def through_file(tmp_path, dataset, read=read_observations, **options):
    dataset.to_netcdf(tmp_path / "in.nc")
    return read(tmp_path / "in.nc", **options)


def written(path, where, units="K"):
    size = np.prod(where.shape) if isinstance(where, Grid) else where.lon.size
    names = ("mean", "std", "lower", "upper", "significant", "mean_u", "std_u", "significant_u")
    write_netcdf(path, where, dict.fromkeys(names, np.arange(size) % 2.0), units=units, long_name="heat")
    return path


def test_bounds_and_mapping_are_kept(tmp_path):
    with netCDF4.Dataset(written(tmp_path / "a.nc", through_file(tmp_path, regular()))) as file:
        assert file[file["std"].grid_mapping].earth_radius == 6371229
        np.testing.assert_allclose(file[file["lon"].bounds][:], edges(LON, 5))
        assert file[file["time"].bounds][:].tolist() == [[0, 30]]


@pytest.mark.parametrize("read", [read_observations, read_sites])
@pytest.mark.parametrize("mapping", ["crs", "crs: x y"])
def test_a_projection_is_kept(tmp_path, read, mapping):
    with xr.open_dataset(written(tmp_path / "a.nc", through_file(tmp_path, projected(mapping), read))) as out:
        assert out["mean"].grid_mapping == mapping and out.crs.attrs == projected().crs.attrs
        np.testing.assert_array_equal(out[out.lat.bounds], projected().lat_corners)


def test_nothing_refers_to_a_variable_that_the_input_lacks(tmp_path):
    read = through_file(tmp_path, regular().drop_vars(["crs", "lat_bnds"]))
    with xr.open_dataset(written(tmp_path / "a.nc", read)) as out:
        assert "grid_mapping" not in out["mean"].attrs and "bounds" not in out.lat.attrs


def test_outputs_join_along_a_time_axis_of_length_one(tmp_path):
    paths = [written(tmp_path / f"{day}.nc", through_file(tmp_path, regular(day))) for day in (15.0, 45.0)]
    joined = xr.combine_by_coords([xr.load_dataset(path)[["mean"]] for path in paths])
    assert joined["mean"].dims == ("time", "lat", "lon") and joined.time.dt.month.values.tolist() == [1, 2]
    with netCDF4.Dataset(paths[0]) as file:
        assert file.dimensions["time"].isunlimited()
    # The date of a file of sites is not that of the model which predicts there.
    assert "time" not in xr.load_dataset(written(tmp_path / "b.nc", read_sites(paths[0]))).variables


def test_an_unstructured_map_gives_its_date_to_the_grid_that_covers_it(tmp_path, monkeypatch):
    cells = regular().drop_vars(["lat_bnds", "lon_bnds"]).stack(cell=["lat", "lon"]).reset_index("cell")
    monkeypatch.setattr(run_folder, "_CELLS", (20, 20))
    monkeypatch.setattr(run_folder, "predict_fields", lambda model, lon, lat, **_: {"mean": lat})
    run_folder.write_prediction(
        tmp_path, SimpleNamespace(metadata={}), through_file(tmp_path, cells), fill=False
    )
    out = xr.load_dataset(tmp_path / "prediction.nc", decode_times=False)
    assert out["mean"].dims == ("time", "lat", "lon") and out[out.time.bounds].values.tolist() == [[0, 30]]


def selected(tmp_path):
    series = xr.concat([regular(), regular(45.0)], "time", data_vars="minimal")
    return through_file(tmp_path, series, select={"time": "2000-02"})


PLACES = {
    "regular": lambda tmp_path: through_file(tmp_path, regular()),
    "one of several times": selected,
    "decoded in memory": lambda _: observations_from_xarray(xr.decode_cf(regular(), decode_coords="all")),
    "projected": lambda tmp_path: through_file(tmp_path, projected()),
    "covering": lambda _: Grid.covering(LON[:3], LAT, cells=20),
    "points": lambda _: Sites(LON[:3], LAT),
}


UNSOUND_CHECKS = {
    # It takes any list of points for a ragged array, and crashes.
    "points": ["check_domain_variables"],
    # It wants two dimensions even for the bounds of a scalar, where CF 7.1 asks for one.
    "one of several times": ["check_cell_boundaries"],
}


@pytest.mark.parametrize("kind", PLACES)
def test_a_cf_checker_finds_nothing(tmp_path, kind):
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.checkers = {"cf": pytest.importorskip("compliance_checker.cf.cf_1_11").CF1_11Check}
    with netCDF4.Dataset(written(tmp_path / "a.nc", PLACES[kind](tmp_path))) as file:
        results, errors = suite.run_all(file, ["cf"], skip_checks=UNSOUND_CHECKS.get(kind))["cf"]
    assert not errors and len(results) > 5
    scores = [result.value if isinstance(result.value, tuple) else (result.value, 1) for result in results]
    assert [result.msgs for result, (got, most) in zip(results, scores, strict=True) if got != most] == []
