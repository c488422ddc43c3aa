"""A known map, stored in the ways that CF allows, comes back with every value at its place."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from sphere_dk.data import observations_from_xarray, read_observations, read_sites
from sphere_dk.data.streaming import parts

LON = np.array([10.0, 20, 30, 40])
LAT = np.array([5.0, 25, 45])
INTEGERS = ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]


def field(lon, lat):
    return lon + lat / 5


def packed(path, kind, raw, rows=3, **attrs):
    """A map of which only the first ``rows`` are ever written."""
    with netCDF4.Dataset(path, "w") as file:
        for name, axis in (("lat", LAT), ("lon", LON)):
            file.createDimension(name, axis.size)
            file.createVariable(name, "f8", name)[:] = axis
        variable = file.createVariable("t", kind, ("lat", "lon"), fill_value=attrs.pop("fill", None))
        variable.set_auto_maskandscale(False)
        variable[:rows] = np.broadcast_to(raw, (3, 4))[:rows].astype(kind)
        variable.setncatts(attrs)
    return path


@pytest.mark.filterwarnings("ignore:4 values of 't' are NetCDF's default fill")
@pytest.mark.parametrize("kind", INTEGERS)
@pytest.mark.parametrize(
    "attrs",
    [
        {},
        {"scale_factor": 0.01},
        {"scale_factor": np.float32(0.01)},
        {"add_offset": 273.15},
        {"scale_factor": np.float32(-0.3), "add_offset": np.float32(7.1)},
    ],
)
def test_cells_never_written_are_missing(tmp_path, kind, attrs):
    read = read_observations(packed(tmp_path / "a.nc", kind, LON, rows=2, **attrs))
    values = LON * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    np.testing.assert_allclose(read.values, [*values, *values, *[np.nan] * 4], rtol=1e-6)


def test_the_default_fill_is_data_beside_a_declared_one_or_in_memory(tmp_path):
    path = packed(tmp_path / "a.nc", "i2", [-32767, 0, 1, 32767], fill=-32768, scale_factor=0.5)
    assert read_observations(path).values[0] == -16383.5
    image = xr.DataArray(np.full((3, 4), 255, "u1"), {"lat": LAT, "lon": LON})
    assert (observations_from_xarray(image).values == 255).all()
    with pytest.warns(UserWarning, match="default fill, 255"):
        read_observations(packed(tmp_path / "b.nc", "u1", [0, 1, 2, 255]))


@pytest.mark.parametrize(
    ("kind", "unsigned", "raw", "limits"),
    [
        ("i2", "false", [-50, 0, 70, 6000], [-4000, 5000]),
        ("u2", "false", [-50, 0, 70, 6000], [-4000, 5000]),
        ("i2", "true", [0, 32769, 50000, 65000], [0, 60000]),
        ("i1", "true", [0, 129, 200, 251], [0, 250]),
    ],
)
def test_a_valid_range_has_the_sign_of_its_values(tmp_path, kind, unsigned, raw, limits):
    attrs = {"_Unsigned": unsigned, "valid_range": np.array(limits).astype(kind), "scale_factor": 0.5}
    with pytest.warns(UserWarning, match="3 values of 't' lie outside"):
        read = read_observations(packed(tmp_path / "a.nc", kind, raw, **attrs))
    np.testing.assert_array_equal(2 * read.values[:4], [*raw[:3], np.nan])


@pytest.mark.parametrize("seed", range(40))
def test_a_known_map_in_random_layouts(tmp_path, seed):
    rng = np.random.default_rng(seed)
    lon = LON[:: rng.choice([1, -1])]
    lat = LAT[:: rng.choice([1, -1])]
    units = [
        ("degrees", "degrees", 1),
        ("Degrees", "Degrees", 1),
        ("degrees_east", "degrees_north", 1),
        ("degreesE", "degreesN", 1),
        ("degrees_west", "degreesS", -1),
        ("radians", "rad", np.pi / 180),
    ]
    *units, scale = units[seed % len(units)]
    names = rng.choice(["lon lat", "LONGITUDE LATITUDE", "nav_lon nav_lat", "p q"]).split()
    places = [xr.Variable("i", lon), xr.Variable("j", lat)]
    if rng.integers(2):
        places = [part.set_dims({"j": 3, "i": 4}) for part in places]
    dataset = xr.Dataset({"t": field(*places).transpose(*rng.permutation(["i", "j"]).tolist())})
    for name, part, unit, standard in zip(names, places, units, ("longitude", "latitude"), strict=True):
        declared = {"standard_name": standard} if name in "pq" else {}
        dataset[name] = (part.dims, part.values * (scale if scale > 0 else 1), {"units": unit, **declared})
    dataset = dataset.set_coords(names) if rng.integers(2) else dataset
    dataset["t"] = dataset.t.expand_dims(time=[3.0]) if rng.integers(2) else dataset.t
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 20, "_FillValue": -1}
    encoding = [{}, {"dtype": "f4"}, packing][rng.integers(3)]
    kind = rng.choice(["NETCDF3_CLASSIC", "NETCDF4"]).item()
    dataset.to_netcdf(tmp_path / "a.nc", format=kind, engine="netcdf4", encoding={"t": encoding})
    read = read_observations(tmp_path / "a.nc")
    assert read.values.size == 12
    np.testing.assert_allclose(read.values, np.sign(scale) * field(read.lon, read.lat))


OWNERS = np.array([0, 0, 0, 2, 3, 3])
DAYS = np.array([0, 1, 2, 1, 0, 1])


def ragged(layout):
    lat = np.array([5.0, 15, 25, 35])
    variables = {
        "lon": ("station", LON),
        "lat": ("station", lat),
        "alt": ("station", 2 * lat),
        "t": ("obs", field(LON, lat)[OWNERS] + 100 * DAYS),
    }
    dataset = xr.Dataset(variables, {"time": ("obs", DAYS, {"units": "days since 2020-01-01"})})
    if layout == "indexed":
        return dataset.assign(owner=("obs", OWNERS, {"instance_dimension": "station"})).isel(
            obs=[5, 0, 3, 1, 4, 2]
        )
    if layout == "profiles":
        return dataset.assign(
            row_size=("profile", [1, 2, 1, 2], {"sample_dimension": "obs"}),
            owner=("profile", [0, 0, 2, 3], {"instance_dimension": "station"}),
        )
    return dataset.assign(row_size=("station", [3, 0, 1, 2], {"sample_dimension": "obs"}))


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "profiles"])
def test_ragged_arrays(tmp_path, monkeypatch, layout):
    path = tmp_path / "a.nc"
    ragged(layout).to_netcdf(path)
    read = read_observations(path, columns=["alt", "time"])
    assert (read.name, sorted(read.lon)) == ("t", LON[OWNERS].tolist())
    np.testing.assert_array_equal(read.values, field(read.lon, read.lat) + 100 * read.columns["time"])
    np.testing.assert_array_equal(read.columns["alt"], 2 * read.lat)
    assert sorted(read_observations(path, value="t", select={"time": "2020-01-02"}).lon) == [10, 30, 40]
    assert read_observations(path, value="alt").values.size == read_sites(path).lon.size == 4
    monkeypatch.setattr(parts, "PART_CELLS", 2)
    streamed = [part.read() for part in parts.parts_of(path)]
    assert (
        len(streamed) == 3 and np.concatenate([part.lon for part in streamed]).tolist() == read.lon.tolist()
    )


@pytest.mark.parametrize(("layout", "key"), [("contiguous", "row_size"), ("indexed", "owner")])
def test_counts_or_indices_that_do_not_fit_are_refused(layout, key):
    dataset = ragged(layout)
    dataset[key].values = dataset[key].values + 1
    with pytest.raises(ValueError, match=key):
        observations_from_xarray(dataset)
