"""Each format is written by its own library, and what we read is checked against that library."""

import gzip
import sqlite3
import zipfile
from contextlib import closing

import eccodes
import nibabel as nib
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import rasterio.shutil
import shapely
from astropy.io import fits
from astropy_healpix import HEALPix
from rasterio import Affine, warp

from sphere_dk import _extras
from sphere_dk.data import read_observations, read_series, read_sites
from sphere_dk.data.adapters import origin
from sphere_dk.data.features import read_features
from sphere_dk.data.write import write_like
from sphere_dk.geometry.points import EARTH_RADIUS_KM
from sphere_dk.geometry.regions.polygons import read_region

UTM = Affine(10_000, 0, 300_000, 0, -10_000, 5_600_000)
CELLS = np.arange(48.0).reshape(6, 8)
UNSEEN = -1.6375e30


def field(lon, lat):
    return 15 + 10 * np.cos(np.radians(lat - 20)) + 3 * np.sin(np.radians(lon))


def assert_placed(data, lon, lat, atol=1e-7):
    np.testing.assert_allclose((data.lon - lon + 180) % 360 - 180, 0, atol=atol)
    np.testing.assert_allclose(data.lat, lat, atol=atol)


def geotiff(path, bands=CELLS[None], crs="EPSG:32633", transform=UTM, nodata=None, **described):
    count, height, width = bands.shape
    profile = {"crs": crs, "transform": transform, "nodata": nodata, "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        for key, entry in described.items():
            setattr(file, key, entry)
        file.write(bands)
    return path


def healpix(path, order="RING", listed=None, width=1, **cards):
    pixels = np.arange(192) if listed is None else listed
    lon, lat = (part.deg for part in HEALPix(4, order.lower()).healpix_to_lonlat(pixels))
    values = np.where(pixels % 10 == 3, UNSEEN, field(lon, lat)).reshape(-1, width)
    columns = [] if listed is None else [fits.Column("PIXEL", "J", array=listed)]
    table = fits.BinTableHDU.from_columns([*columns, fits.Column("T", f"{width}E", "K", array=values)])
    table.header.update({"PIXTYPE": "HEALPIX", "ORDERING": order, "NSIDE": 4} | cards)
    table.writeto(path)
    return path


def vertices():
    """Those of a sphere of radius 100, with their longitudes and latitudes."""
    grid = HEALPix(2)
    lon, lat = (part.deg for part in grid.healpix_to_lonlat(np.arange(48)))
    return 100 * np.column_stack(grid.healpix_to_xyz(np.arange(48))), lon, lat


def gifti(path, *arrays, intent="shape", names=(), **meta):
    parts = [nib.gifti.GiftiDataArray(np.float32(array), intent) for array in arrays or [np.arange(48)]]
    for part, name in zip(parts, names, strict=False):
        part.meta["Name"] = name
    path.write_bytes(nib.GiftiImage(meta=nib.gifti.GiftiMetaData(meta), darrays=parts).to_bytes())
    return path


def freesurfer(path):
    values = np.arange(48, dtype="f4")
    if path.suffix in (".mgh", ".mgz"):
        nib.MGHImage(values[:, None, None], np.eye(4)).to_filename(path)
    elif path.suffix == ".sphere":
        nib.freesurfer.write_geometry(path, vertices()[0], np.array([[0, 1, 2]]))
    else:
        nib.freesurfer.write_morph_data(path, values)
    return path


def layer(path, geometries=None, crs="EPSG:3035", name=None, **fields):
    if geometries is None:
        geometries = shapely.points(4e6 + 1e5 * np.arange(9), 3e6 - 1e4 * np.arange(9) ** 2)
        fields = {"temp": np.arange(9.0)} | fields
    options = {"geometry_type": geometries[0].geom_type, "crs": crs, "layer": name}
    columns = [np.array(column) for column in fields.values()]
    pyogrio.raw.write(path, shapely.to_wkb(geometries), columns, list(fields), **options)
    return path


def grib(path, *messages, sample="regular_ll_sfc_grib2"):
    """Each message holds the field, at the places that ecCodes gives, plus its own number."""
    with path.open("wb") as file:
        for number, keys in enumerate(messages or [{}]):
            message = eccodes.codes_grib_new_from_samples(sample)
            for key, entry in ({"bitsPerValue": 24} | keys).items():
                eccodes.codes_set(message, key, entry)
            values = field(*(eccodes.codes_get_array(message, key) for key in ("longitudes", "latitudes")))
            if keys.get("alternativeRowScanning"):  # ecCodes gives the places as if all rows ran east
                rows = values.reshape(-1, eccodes.codes_get(message, "Nx"))
                rows[1::2] = rows[1::2, ::-1].copy()
            values[:3] = 9999 if keys.get("bitmapPresent") else values[:3]
            eccodes.codes_set_values(message, values + number)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def written_back(path, data):
    fields = {"mean": data.values, "std": data.values / 10}
    write_like(
        path, data.origin, iter([fields]), units="°C", long_name="=<b>é</b>\x07", attrs={"source": "é"}
    )
    return path


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", UTM),
        ("EPSG:32633", Affine(9000, 4000, 300_000, 4000, -9000, 5_600_000)),
        ("EPSG:3035", Affine(1e5, 0, 4e6, 0, 1e5, 3e6)),  # northing comes first, and rows run north
        ("EPSG:3413", Affine(5e5, 0, -2e6, 0, -5e5, 1.5e6)),  # round the pole
        ("EPSG:2263", Affine(1e3, 0, 1e6, 0, -1e3, 2e5)),  # survey feet
        ("EPSG:4326", Affine(3, 0, 170, 0, -2, 10)),
        ("EPSG:4326", Affine(3, 1, 20, 1, -2, 10)),
        ("EPSG:4807", Affine(0.5, 0, 0, 0, -0.5, 53)),  # grads from Paris
    ],
)
def test_a_geotiff_is_placed_and_written_back(tmp_path, crs, transform):
    path = geotiff(
        tmp_path / "a.dat", CELLS[None].astype("i2"), crs, transform, 5, scales=[0.5], offsets=[-3]
    )
    data = read_observations(path)
    with rasterio.open(path) as file:
        assert_placed(
            data, *warp.transform(file.crs, "EPSG:4326", *file.xy(*np.indices((6, 8)).reshape(2, -1)))
        )
    expected = np.where(CELLS == 5, np.nan, CELLS / 2 - 3)
    np.testing.assert_array_equal(data.values, expected.ravel())
    assert data.earth
    with rasterio.open(written_back(tmp_path / "b.tif", data)) as file:
        assert (file.crs, file.transform) == (rasterio.CRS.from_string(crs), transform)
        assert (file.descriptions, file.units) == (("mean", "std"), ("°C", "°C"))
        np.testing.assert_array_equal(file.read(1, masked=True).mask, CELLS == 5)
        np.testing.assert_array_equal(file.read(), [expected, expected / 10])
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.dat", "b.tif"]


def test_bands_are_chosen_by_name_number_or_date(tmp_path):
    bands = np.stack([CELLS, CELLS + 100])
    plain = geotiff(tmp_path / "plain.tif", bands)
    named = geotiff(tmp_path / "named.tif", bands, descriptions=["red", "nir"], units=["1", "W"])
    dated = geotiff(tmp_path / "dated.tif", bands, descriptions=["2020-01-01", "2020-02-01"])
    for path, options in (
        (plain, {"select": {"band": 2}}),
        (named, {"value": "nir"}),
        (named, {"select": {"band": 2}}),
        (dated, {"select": {"time": "2020-02"}}),
    ):
        np.testing.assert_array_equal(read_observations(path, **options).values, bands[1].ravel())
    assert read_observations(named, value="nir").units == "W"
    assert read_series(dated).dates[1].startswith("2020-02-01")
    with pytest.raises(ValueError, match=r"select={band:1}"):
        read_observations(plain)
    with pytest.raises(ValueError, match="band has no '0'"):
        read_observations(plain, select={"band": 0})


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_geotiff_that_lacks_a_projection_or_a_place(tmp_path):
    bare = geotiff(tmp_path / "bare.tif", crs=None)
    with pytest.raises(ValueError, match="crs="):
        read_observations(bare)
    data = read_observations(bare, crs="EPSG:32633")
    own = read_observations(geotiff(tmp_path / "own.tif"))
    assert_placed(data, own.lon, own.lat)
    with rasterio.open(written_back(tmp_path / "b.tif", data)) as file:
        assert file.crs.to_epsg() == 32633
    with pytest.raises(ValueError, match="no georeferencing"):
        read_observations(geotiff(tmp_path / "photo.tif", crs=None, transform=None))


def test_mars_is_not_the_earth(tmp_path):
    data = read_observations(
        geotiff(
            tmp_path / "a.tif",
            crs="+proj=eqc +R=3396190",
            transform=Affine(10_000, 0, 300_000, 0, -10_000, 0),
        )
    )
    assert not data.earth
    assert data.lon[0] == pytest.approx(np.degrees(305_000 / 3_396_190))


def test_other_files_are_not_followed(tmp_path):
    path = geotiff(tmp_path / "a.tif")
    sidecar = '<PAMDataset><PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand></PAMDataset>'
    (tmp_path / "a.tif.aux.xml").write_text(sidecar)
    with pytest.warns(UserWarning, match="NoDataValue, which is not read"):
        assert read_observations(path).values[7] == 7
    rasterio.shutil.copy(path, tmp_path / "virtual.tif", driver="VRT")
    with pytest.raises(ValueError, match=r"virtual\.tif"):
        read_observations(tmp_path / "virtual.tif")
    text = gifti(tmp_path / "a.gii").read_text().replace("GZipBase64Binary", "ExternalFileBinary")
    (tmp_path / "a.gii").write_text(text.replace('ExternalFileName=""', 'ExternalFileName="a.tif"'))
    with pytest.raises(ValueError, match="another file"):
        read_observations(tmp_path / "a.gii")
    with closing(sqlite3.connect(layer(tmp_path / "a.gpkg"))) as database:
        database.execute("CREATE VIRTUAL TABLE notes USING fts4(body)")
    with pytest.raises(ValueError, match="notes is virtual"):
        read_observations(tmp_path / "a.gpkg")


def test_a_huge_raster_is_refused_by_its_header(tmp_path):
    options = {"crs": "EPSG:32633", "transform": UTM, "dtype": "uint8", "sparse_ok": True, "tiled": True}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", 100_000, 100_000, 1, **options).close()
    with pytest.raises(ValueError, match="10,000,000,000 cells, more than 100,000,000"):
        read_observations(tmp_path / "a.tif")


@pytest.mark.parametrize("make", [healpix, grib])
def test_the_limit_holds_for_other_grids(tmp_path, monkeypatch, make):
    monkeypatch.setattr(origin, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="cells, more than 100;"):
        read_observations(make(tmp_path / "a"))


@pytest.mark.parametrize(
    ("order", "listed", "width"),
    [("RING", None, 64), ("NESTED", None, 1), ("NESTED", np.arange(90, 20, -3), 1)],
)
def test_healpix_is_placed_and_written_back(tmp_path, order, listed, width):
    data = read_observations(healpix(tmp_path / "a.fits", order, listed, width, COORDSYS="G"))
    pixels = np.arange(192) if listed is None else listed
    assert_placed(data, *(part.deg for part in HEALPix(4, order.lower()).healpix_to_lonlat(pixels)))
    expected = np.where(pixels % 10 == 3, np.nan, field(data.lon, data.lat))
    np.testing.assert_allclose(data.values, expected, rtol=1e-6)
    assert (data.units, data.earth, data.origin.frame) == ("K", False, "galactic")
    table, header = fits.getdata(written_back(tmp_path / "b.fits", data), header=True)
    assert [header[key] for key in ("ORDERING", "NSIDE", "COORDSYS")] == [order, 4, "G"]
    np.testing.assert_allclose(table["mean"], np.nan_to_num(expected, nan=UNSEEN), rtol=1e-6)
    again = read_observations(tmp_path / "b.fits", value="mean")
    assert_placed(again, data.lon, data.lat)
    # A condition leaves the pixels in place.
    kept = read_observations(tmp_path / "a.fits", where="lat > 0")
    np.testing.assert_array_equal(kept.values, np.where(data.lat > 0, data.values, np.nan))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"ORDERING": ""}, "RING or NESTED"),
        ({"ORDERING": "NUNIQ"}, "multi-order"),
        ({"NSIDE": 8}, "768 values"),
    ],
)
def test_a_healpix_header_is_not_guessed(tmp_path, cards, message):
    with pytest.raises(ValueError, match=message):
        read_observations(healpix(tmp_path / "a.fits", **cards))


@pytest.mark.parametrize("name", ["lh.thickness", "lh.a.mgh", "lh.a.mgz", "lh.a.shape.gii"])
def test_a_cortex_is_placed_and_written_back(tmp_path, name):
    points, lon, lat = vertices()
    if name.endswith("gii"):
        path, sphere = gifti(tmp_path / name), gifti(tmp_path / "s.surf.gii", points + 40, intent="pointset")
    else:
        path, sphere = freesurfer(tmp_path / name), freesurfer(tmp_path / "lh.sphere")
    data = read_observations(path, grid=sphere)
    assert_placed(data, lon, lat, atol=1e-4)
    np.testing.assert_array_equal(data.values, np.arange(48))
    assert not data.earth
    image = nib.load(written_back(tmp_path / "b.func.gii", data))
    assert image.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    assert image.darrays[0].meta["Description"].strip() == "=<b>é</b>"
    np.testing.assert_allclose(image.agg_data(), [np.arange(48), np.arange(48) / 10], rtol=1e-6)
    np.testing.assert_array_equal(
        read_observations(tmp_path / "b.func.gii", value="mean", grid=sphere).values, data.values
    )


def test_a_cortex_needs_its_own_sphere(tmp_path):
    points = vertices()[0]
    values = gifti(tmp_path / "a.gii", AnatomicalStructurePrimary="CortexRight")
    for grid, message in (
        (None, "sphere.*grid="),
        (gifti(tmp_path / "inflated.gii", points * [1, 1.5, 1], intent="pointset"), "not a sphere"),
        (gifti(tmp_path / "coarse.gii", points[:40], intent="pointset"), r"\(48\).*\(40\)"),
        (freesurfer(tmp_path / "lh.sphere"), "CortexRight, and grid= of CortexLeft"),
    ):
        with pytest.raises(ValueError, match=message):
            read_observations(values, grid=grid)


@pytest.mark.parametrize("name", ["a.gpkg", "odd!name.shp", "a.zip"])
def test_points_are_reprojected(tmp_path, name):
    path = layer(tmp_path / name.replace("zip", "shp").replace("!", ""), Latitude=["x"] * 9, id=["007"] * 9)
    for part in list(tmp_path.glob("oddname.*")):
        part.rename(part.with_stem("odd!name"))
    if name == "a.zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")
    path = tmp_path / name
    before = set(tmp_path.iterdir())
    data = read_observations(path)
    assert_placed(
        data,
        *warp.transform("EPSG:3035", "EPSG:4326", 4e6 + 1e5 * np.arange(9), 3e6 - 1e4 * np.arange(9) ** 2),
    )
    np.testing.assert_array_equal(data.values, np.arange(9))
    assert read_sites(path).table["id"][0] == "007"
    assert set(tmp_path.iterdir()) == before


def test_layers_are_chosen_by_kind_or_name(tmp_path):
    path = layer(tmp_path / "a.gpkg", name="stations")
    layer(path, [shapely.box(0, 0, 10, 10)], "EPSG:4326", name="region")
    assert read_observations(path).values.size == 9
    assert read_region(path, planar=False).equals(shapely.box(0, 0, 10, 10))
    layer(path, [shapely.Point(30, 40), None], "EPSG:4326", name="more", temp=[3.0, 4.0])
    with pytest.raises(ValueError, match=r"select={layer:stations}"):
        read_observations(path)
    data = read_observations(path, select={"layer": "more"})
    assert (data.lon.tolist(), data.lat.tolist(), data.values.tolist(), data.unplaced) == ([30], [40], [3], 1)
    with pytest.warns(UserWarning, match="centroid"):
        assert_placed(read_sites(path, select={"layer": "region"}), 5, 5)


def test_a_shapefile_without_its_projection(tmp_path):
    path = layer(tmp_path / "a.shp")
    own = read_observations(path)
    path.with_suffix(".prj").unlink()
    assert_placed(read_observations(path, crs="EPSG:3035"), own.lon, own.lat)
    layer(tmp_path / "b.shp", [shapely.box(4e6, 3e6, 5e6, 4e6)]).with_suffix(".prj").unlink()
    with pytest.raises(ValueError, match="gives no projection"):
        read_features(tmp_path / "b.shp")
    path.with_suffix(".shx").unlink()
    with pytest.raises(ValueError, match=r"\.shx file is missing"):
        read_observations(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "centre"), [("a.gpkg", "+lat_0=-20 +lon_0=180"), ("a.shp", "+lat_0=90")])
def test_projected_polygons_keep_their_area(tmp_path, name, centre):
    """In an equal-area projection: across the date line, and round a pole with a hole there."""
    crs = pyproj.CRS(f"+proj=laea {centre} +R={EARTH_RADIUS_KM * 1000}").to_wkt()
    square = shapely.box(-2e6, -1e6, 1e6, 2e6)
    shapes = [square, square - shapely.box(-5e5, -5e5, 5e5, 5e5)]
    path = layer(tmp_path / name, shapes, crs, label=["whole", "holed"], depth=[2.5, np.nan])
    features = read_features(path)
    np.testing.assert_allclose(features.areas * EARTH_RADIUS_KM**2, [9e6, 8e6], rtol=1e-4)
    assert features.table.to_numpy().tolist() == [[1, "whole", 2.5], [2, "holed", None]]
    region = read_region(path, planar=False)
    inverse = pyproj.Proj(crs)
    assert shapely.contains_xy(region, *inverse(-1.9e6, 1.9e6, inverse=True))
    assert not shapely.contains_xy(region, *inverse(1.1e6, 0, inverse=True))


WESTWARDS = {
    "iScansNegatively": 1,
    "longitudeOfFirstGridPointInDegrees": 30,
    "longitudeOfLastGridPointInDegrees": 0,
}
MERCATOR = {
    "gridType": "mercator",
    "jScansPositively": 1,
    "Ni": 16,
    "Nj": 31,
    "DiInMetres": 1e5,
    "DjInMetres": 1e5,
}
MERCATOR |= {"LaD": 0, "orientationOfTheGrid": 0, "latitudeOfFirstGridPointInDegrees": 0}
NORTHWARDS = {
    "jScansPositively": 1,
    "latitudeOfFirstGridPointInDegrees": 0,
    "latitudeOfLastGridPointInDegrees": 60,
}


@pytest.mark.parametrize(
    ("sample", "keys"),
    [
        ("regular_ll_sfc_grib1", {"bitmapPresent": 1}),
        ("regular_ll_sfc_grib2", NORTHWARDS),
        ("regular_ll_sfc_grib2", {"alternativeRowScanning": 1}),
        ("regular_ll_sfc_grib2", MERCATOR | {"alternativeRowScanning": 1}),
        ("reduced_gg_pl_32_grib2", {}),
        ("polar_stereographic_sfc_grib2", {"jScansPositively": 1, "DxInMetres": 1e5, "DyInMetres": 1e5}),
        ("rotated_ll_sfc_grib2", {"latitudeOfSouthernPoleInDegrees": -40}),
    ],
)
def test_grib_is_placed(tmp_path, sample, keys):
    data = read_observations(grib(tmp_path / "a.grib", keys, sample=sample))
    known = ~np.isnan(data.values)
    assert (~known).sum() == 3 * keys.get("bitmapPresent", 0)
    np.testing.assert_allclose(data.values[known], field(data.lon, data.lat)[known], atol=1e-3)
    assert [each.name for each in tmp_path.iterdir()] == ["a.grib"]


def test_grib_that_would_be_misplaced_is_refused(tmp_path):
    for sample, messages, problem in (
        ("regular_ll_sfc_grib2", [WESTWARDS], "order"),
        ("regular_ll_sfc_grib2", [{"jPointsAreConsecutive": 1}], "order"),
        ("polar_stereographic_sfc_grib2", [{"jScansPositively": 0}], "order"),
        ("regular_ll_sfc_grib2", [{}, NORTHWARDS | {"dataDate": 20200101}], "several grids"),
    ):
        with pytest.raises(ValueError, match=problem):
            read_observations(grib(tmp_path / "a.grib", *messages, sample=sample))
    with pytest.warns(UserWarning, match="repeat another"):
        read_observations(grib(tmp_path / "a.grib", {}, {}))


def test_grib_fields_on_different_levels(tmp_path):
    def at(name, kind, level, **keys):
        return {"typeOfLevel": kind, "level": level, "shortName": name} | keys

    messages = [at("t", "isobaricInhPa", 850), at("t", "isobaricInhPa", 500), at("t", "surface", 0)]
    messages += [
        at("u", "isobaricInhPa", 500),
        at("u", "isobaricInhPa", 200),
        at("2t", "heightAboveGround", 2),
    ]
    path = grib(tmp_path / "a.grib", *messages, at("10u", "heightAboveGround", 10))
    for number, options in {
        1: {"value": "t_isobaricInhPa", "select": {"isobaricInhPa": 500}},
        2: {"value": "t_surface"},
        4: {"value": "u", "select": {"isobaricInhPa_2": 200}},
        6: {"value": "u10"},
    }.items():
        data = read_observations(path, **options)
        np.testing.assert_allclose(data.values - field(data.lon, data.lat), number, atol=1e-3)
    series = read_series(grib(tmp_path / "b.grib", {"dataDate": 20200101}, {"dataDate": 20200102}))
    assert [date[:10] for date in series.dates] == ["2020-01-01", "2020-01-02"]


MAKERS = {
    "a.tif": (geotiff, "geotiff"),
    "a.fits": (healpix, "healpix"),
    "a.gii": (gifti, "brain"),
    "lh.thickness": (freesurfer, "brain"),
    "lh.sphere": (freesurfer, "brain"),
    "a.mgh": (freesurfer, "brain"),
    "a.gpkg": (layer, "gis"),
    "a.shp": (layer, "gis"),
    "a.grib": (lambda path: grib(path, {}, {"dataDate": 20200101}, {"dataDate": 20200102}), "grib"),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_cut_file_or_an_absent_extra_gets_one_line(tmp_path, monkeypatch, capfd, name):
    make, extra = MAKERS[name]
    path = make(tmp_path / name)
    whole = path.read_bytes()
    for share in (0.3, 0.55, 0.72):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ValueError, match=rf"\A\S*{name}: .*cut short.*\Z"):
            read_observations(path)
    assert capfd.readouterr().err == ""
    monkeypatch.setattr(_extras, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=rf"pip install 'sphere-dk\[{extra}\]'"):
        read_observations(path)


@pytest.mark.parametrize("make", [geotiff, healpix, grib])
def test_compressed(tmp_path, make):
    path = make(tmp_path / "a")
    (tmp_path / "a.gz").write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(read_observations(tmp_path / "a.gz").values, read_observations(path).values)


def test_a_float_raster_with_an_alpha_band(tmp_path):
    bands = np.stack([CELLS * (CELLS % 5 > 0), 255.0 * (CELLS % 5 > 0)])
    kinds = [rasterio.enums.ColorInterp.gray, rasterio.enums.ColorInterp.alpha]
    data = read_observations(geotiff(tmp_path / "a.tif", bands, colorinterp=kinds))
    np.testing.assert_array_equal(data.values, np.where(CELLS % 5, CELLS, np.nan).ravel())


def test_a_raster_of_several_pages(tmp_path):
    path = geotiff(tmp_path / "a.tif")
    with rasterio.open(
        path, "w", "GTiff", 8, 6, 1, "EPSG:32633", UTM, "float64", APPEND_SUBDATASET="YES"
    ) as file:
        file.write(CELLS + 100, 1)
    with pytest.raises(ValueError, match=r"2 pages.*select={page:1}"):
        read_observations(path)
    assert read_observations(path, select={"page": 2}).values[0] == 100


def test_a_rotated_pole_reaches_gdal(tmp_path):
    crs = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +R=6371229"
    data = read_observations(
        geotiff(tmp_path / "a.tif", crs=None, transform=Affine(1, 0, 2, 0, -1, 5)), crs=crs
    )
    write_like(tmp_path / "b.tif", data.origin, iter([{"mean": data.values}]))
    with rasterio.open(tmp_path / "b.tif") as file:
        assert_placed(
            data, *warp.transform(file.crs, "EPSG:4326", *file.xy(*np.mgrid[:6, :8].reshape(2, -1)))
        )
    assert_placed(read_observations(tmp_path / "b.tif"), data.lon, data.lat)


def test_an_ascii_grid(tmp_path):
    path = tmp_path / "a.asc"
    path.write_text(
        "NCOLS 2\nNROWS 2\nXLLCORNER 10\nYLLCORNER 50\nCELLSIZE 1\nNODATA_value -1\n1.1 2\n-1 4\n"
    )
    with pytest.warns(UserWarning, match="read as degrees"):
        data = read_observations(path)
    assert_placed(data, [10.5, 11.5] * 2, [51.5, 51.5, 50.5, 50.5])
    np.testing.assert_array_equal(data.values, [1.1, 2, np.nan, 4])
    path.write_text("ncols 1\nnrows 1\nxllcenter 500000\nyllcenter 0\ncellsize 10\n7\n")
    assert_placed(read_observations(path, crs="EPSG:32633"), 15, 0)
    path.with_suffix(".prj").write_text(pyproj.CRS(32634).to_wkt("WKT1_ESRI"))
    assert_placed(read_observations(path), 21, 0)


def rain(start, end, **keys):
    return {"stepType": "accum", "shortName": "tp", "stepRange": f"{start}-{end}"} | keys


@pytest.mark.parametrize("days", [(1,), (1, 2)])
def test_each_grib_field_has_its_own_dates(tmp_path, days):
    messages = [
        each | {"dataDate": 20200100 + day, "dataTime": 0} for day in days for each in ({}, rain(0, 6))
    ]
    path = grib(tmp_path / "a.grib", *messages)
    for time in ("time", "valid_time"):
        for value, hour in (("t", ""), ("tp", "T06:00")):
            found = read_observations(path, value=value, time=time).layers.times.labels()
            assert found == [f"2020-01-0{day}{hour}" for day in days]


def test_grib_with_holes_among_its_steps(tmp_path):
    first, second = ({"dataDate": 20200100 + day} for day in (1, 2))
    path = grib(tmp_path / "a.grib", rain(0, 12, **first), rain(0, 6, **second), rain(3, 6, **second))
    with pytest.warns(UserWarning, match="1 messages.*repeat another"), pytest.raises(ValueError) as refusal:
        read_observations(path)
    assert "step:12" in str(refusal.value)


def test_a_wide_box_in_a_shapefile_is_as_wide_as_written(tmp_path):
    box = shapely.box(-170, 0, 170, 10)
    assert read_region(layer(tmp_path / "a.shp", [box], "EPSG:4326"), planar=False).equals(box)
