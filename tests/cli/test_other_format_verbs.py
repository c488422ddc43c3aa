"""From a GeoTIFF, a HEALPix map, a cortex or a GeoPackage to a run, and out as it came in."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio
import shapely
import xarray as xr
from astropy.io import fits
from astropy_healpix import HEALPix
from rasterio import warp

import sphere_dk as sdk

QUICK = ("model=spline", "model.mesh=1")
UTM = rasterio.Affine(50_000, 0, 300_000, 0, -50_000, 5_600_000)


def field(lon, lat):
    return 10 * np.sin(np.radians(lat)) + 5 * np.cos(np.radians(lat)) * np.sin(np.radians(lon))


def truth(file):
    """The field at the centre of each cell of an open raster."""
    x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
    return field(*warp.transform(file.crs, "EPSG:4326", x, y)).reshape(file.shape)


def raster(*dates):
    """With a cell missing; each later band is higher by 1."""
    with rasterio.open(
        "a.tif", "w", "GTiff", 8, 6, len(dates) or 1, "EPSG:32633", UTM, "float32", -9999
    ) as file:
        bands = truth(file) + np.arange(file.count)[:, None, None]
        bands[:, 2, 3] = -9999
        file.write(bands)
        file.descriptions = dates or ["temp"]
    return bands


def sky(path, system):
    pixels = HEALPix(4, "nested")
    values = field(*(part.deg for part in pixels.healpix_to_lonlat(np.arange(192))))
    seen = np.where(np.arange(192) < 5, -1.6375e30, values)
    table = fits.BinTableHDU.from_columns([fits.Column("T", "E", array=seen)])
    table.header.update(ORDERING="NESTED", NSIDE=4, COORDSYS=system)
    table.writeto(path)
    return values


@pytest.fixture
def succeed(command):
    def run(*words):
        status, out, err = command(*words)
        assert status == 0, err
        return out

    return run


def test_geotiff(succeed, command):
    raster()
    assert "prediction.tif" in succeed("fit", "a.tif", *QUICK, "samples=2")
    with rasterio.open("run/prediction.tif") as file:
        assert (file.crs.to_epsg(), file.transform) == (32633, UTM)
        assert file.descriptions == ("mean", "std", "sample_1", "sample_2")
        expected = truth(file)
        assert np.argwhere(np.isnan(file.read(1))).tolist() == [[2, 3]]
        assert np.nanmax(np.abs(file.read(1) - expected)) < 0.005
    succeed("predict", "run", "a.tif", "out=filled.tif")
    with rasterio.open("filled.tif") as file:
        np.testing.assert_allclose(file.read(1), expected, atol=0.005)
    succeed("predict", "run", "resolution=0.5", "out=map.tif")
    with rasterio.open("map.tif") as file:
        assert (file.crs.to_epsg(), file.res, tuple(file.bounds)) == (4326, (0.5, 0.5), (12, 47.5, 18, 50.5))
        np.testing.assert_allclose(file.read(1), truth(file), atol=0.02)
    succeed("predict", "run", "resolution=2", "bounds=[170,-4,-170,2]", "out=far.nc")
    with xr.open_dataset("far.nc") as far:
        assert (far.lon.values.tolist(), far.lat.values.tolist()) == (list(range(171, 190, 2)), [1, -1, -3])
    for words, message in (
        ((), "resolution="),
        (("a.tif", "resolution=1"), "drop one"),
        (("a.tif", "bounds=[0,0,1,1]"), "no effect"),
        (("resolution=1", "crs=EPSG:3035"), "no effect"),
        (("resolution=0",), "in degrees"),
        (("resolution=1", "bounds=[0,50,10,40]"), "west,south,east,north"),
        (("resolution=0.00001",), "more than 100,000,000"),
        (("far.nc",), "give resolution="),
    ):
        status, _, err = command("predict", "run", *words, "out=no.tif")
        assert status and message in err[-1] and not Path("no.tif").exists()


def test_dated_bands(succeed, command):
    bands = raster("2020-01-01", "2020-01-02", "2020-01-03")
    succeed("fit", "a.tif", "time=time", "model=kriging")
    with rasterio.open("run/prediction.tif") as file:
        assert file.descriptions[2:4] == ("mean 2020-01-02", "std 2020-01-02")
        np.testing.assert_allclose(file.read()[::2], np.where(bands < -999, np.nan, bands), atol=0.05)
    assert "times=" in command("predict", "run", "resolution=1", "out=b.tif")[2][-1]
    succeed(
        "predict", "run", "resolution=1", "bounds=[13,48,17,50]", "times=[2020-01-01,2020-01-03]", "out=b.tif"
    )
    with rasterio.open("b.tif") as file:
        np.testing.assert_allclose(file.read([1, 3]), [truth(file), truth(file) + 2], atol=0.05)


def test_healpix(succeed, command):
    values = sky("a.fits", "G")
    succeed("fit", "a.fits", *QUICK, "fill=true")
    table, header = fits.getdata("run/prediction.fits", header=True)
    assert (header["ORDERING"], header["COORDSYS"]) == ("NESTED", "G")
    np.testing.assert_allclose(table["mean"], values, atol=0.02)
    metadata = sdk.load("run/model.ckpt").metadata
    assert (metadata["earth"], metadata["coastlines"]) == (False, False)
    sky("b.fits", "C")
    assert (
        "galactic and the sites' are equatorial" in command("predict", "run", "b.fits", "out=c.fits")[2][-1]
    )
    succeed("predict", "run", "resolution=30", "out=sky.tif")
    data = sdk.data.read_observations("sky.tif", value="mean")
    assert not data.earth and data.grid.shape == (6, 12)
    np.testing.assert_allclose(data.values, field(data.lon, data.lat), atol=0.02)


def test_gifti(succeed):
    points = np.column_stack(HEALPix(4).healpix_to_xyz(np.arange(192)))
    values = 10 * points[:, 2] + 5 * points[:, 1]
    for name, array, intent in (("a.gii", values, "shape"), ("s.gii", 100 * points, "pointset")):
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32(array), intent)]).to_filename(name)
    succeed("fit", "a.gii", "grid=s.gii", *QUICK, "where=value < 9")
    mean = nib.load("run/prediction.func.gii").darrays[0].data
    np.testing.assert_allclose(mean, np.where(values < 9, values, np.nan), atol=0.02)
    succeed("predict", "run", "s.gii", "out=all.func.gii")
    np.testing.assert_allclose(nib.load("all.func.gii").darrays[0].data, values, atol=0.05)


def test_a_geopackage_gives_the_points_the_domain_and_the_regions(succeed):
    x, y = np.random.default_rng(0).uniform(0, 2e6, (2, 200))
    values = field(*warp.transform("EPSG:3857", "EPSG:4326", x, y))
    for name, shapes, column in (
        ("temp", shapely.points(x, y), values),
        ("name", [shapely.box(0, 0, 2e6, 2e6)], np.array(["=square"], dtype=object)),
    ):
        options = {"layer": name, "crs": "EPSG:3857", "geometry_type": shapes[0].geom_type}
        pyogrio.raw.write("a.gpkg", shapely.to_wkb(shapes), [column], [name], **options)
    succeed("fit", "a.gpkg", "domain=a.gpkg", "model=spline", "model.mesh=2")
    (east,), (north,) = warp.transform("EPSG:3857", "EPSG:4326", [2e6], [2e6])
    inside, outside = sdk.load("run/model.ckpt").predict(
        sdk.to_xyz(lon=[10, 10], lat=[north - 0.1, north + 0.1])
    )
    assert inside == pytest.approx(field(10, north - 0.1), abs=0.02) and outside.isnan()
    Path("a.json").write_text(json.dumps(shapely.box(0, 0, east, north).__geo_interface__))
    for name in ("gpkg", "json"):
        succeed("average", "run", f"a.{name}", "std=false", f"out={name}.csv")
    ours, plain = (pd.read_csv(f"{name}.csv") for name in ("gpkg", "json"))
    assert ours["name"].tolist() == ["'=square"]
    np.testing.assert_allclose(ours[["mean", "area_km2"]], plain[["mean", "area_km2"]], rtol=1e-4)
