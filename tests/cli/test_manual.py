"""The Python blocks and ``sphere-dk`` commands of the README and the manual run, and their assertions hold.

The files that they name are small made-up ones, with the same columns and axes.
"""

import gzip
import json
import re
import shlex
import shutil
from pathlib import Path

import eccodes
import nibabel as nib
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio
import shapely
import xarray as xr
from astropy.io import fits

import sphere_dk as sdk

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}
NETWORK = """
import lightning, torch

class Network(lightning.LightningModule):
    def __init__(self, width):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(3, width), torch.nn.Linear(width, 1))

    def forward(self, x):
        return self.layers(x)[:, 0]

    def training_step(self, batch):
        return (self(batch["x"]) - batch["y"]).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())
"""


def write_tables(random):
    lon, lat = random.uniform(165, 205, 24), random.uniform(-4, 4, 24)
    t = 25 + lat / 2 + random.normal(0, 0.2, 24)
    counts = {
        "catch": random.poisson(t / 5),
        "hooks": 9,
        "NO_INF": random.binomial(40, t / 100),
        "NO_EXAM": 40,
    }
    sites = pd.DataFrame(
        {"lon": lon, "lat": lat, "depth": random.uniform(size=24), "split": "train"} | counts
    )
    sites = sites.assign(temp=t, temp100=t, temp200=t - 9)
    for name in ("stations", "survey", "floats", "argo2016", "heaton-satellite", "loaloa-prevalence"):
        sites.to_csv(f"{name}.csv", index=False)
    days = sites.merge(pd.DataFrame({"date": pd.date_range("2005-03-01", periods=3)}), "cross")
    value = days.temp + days.date.dt.day + random.normal(0, 0.2, 72)
    days = days.assign(
        station=days.index // 3, altitude=days.depth, pm10=value, tmax=value, precip=(value - 26).clip(0)
    )
    for name in ("rain", "pm10", "noaa-tmax-1993-07"):
        days.to_csv(f"{name}.csv", index=False)
    pd.DataFrame({"longitude": lon / 10 - 138, "latitude": lat + 37}).to_csv(
        "usgs-earthquakes.csv", index=False
    )
    pd.DataFrame({"x": 2e4 * lon, "y": 3e6 + 5e4 * lat, "temp": t}).to_csv("boreholes.csv", index=False)
    sea = shapely.box(170, -3, 179, 3)
    for name in ("regions", "seas"):
        Path(f"{name}.geojson").write_text(json.dumps(sea.__geo_interface__))
    wells = shapely.points(lon / 5 + 137, lat / 2)
    pyogrio.raw.write(
        "wells.gpkg", shapely.to_wkb(wells), [t], ["nitrate"], geometry_type="Point", crs="EPSG:4326"
    )
    pyogrio.raw.write("aquifer.shp", shapely.to_wkb([sea]), [], [], geometry_type="Polygon", crs="EPSG:4326")


def write_grids(random):
    lon, lat = np.arange(0, 360, 40.0), np.arange(-75, 90, 30.0)

    def maps(name="sst", **axes):
        axes |= {"lat": lat, "lon": lon}
        noise = random.normal(0, 0.2, [len(axis) for axis in axes.values()])
        return xr.DataArray(28 * np.cos(np.radians(lat))[:, None] + noise, axes, name=name)

    for name in ("sst", "cloudy", "oisst-20211025"):
        maps().where(random.uniform(size=(6, 9)) > 0.1).to_netcdf(f"{name}.nc")
    maps("ROSE").to_netcdf("etopo20.cdf")
    maps("u", month=[1, 7], level=[500, 850]).to_netcdf("winds.nc")
    for folder in ("days", "swaths"):
        Path(folder).mkdir()
        for day, date in enumerate(pd.date_range("2020-01-01", periods=3)):
            (maps(time=[date]) + day).to_netcdf(f"{folder}/{day}.nc")
    months = pd.date_range("1970-01", "2002-12", freq="MS")
    for name in ("monthly", "pacific-sst-anomalies"):
        maps(time=months).to_netcdf(f"{name}.nc")
    pd.DataFrame({"date": months, "soi": random.normal(size=len(months))}).to_csv(
        "pacific-soi.csv", index=False
    )
    for name in ("air-temperature-1890-1999-run57", "A1B_north_america"):
        maps(time=pd.date_range("1890", "1999", freq="YS")).to_netcdf(f"{name}.nc")
    east, north = np.meshgrid(lon, lat)
    values, dims = maps().values, ("j", "i")
    xr.Dataset({"temp": ("cell", values.ravel())}).to_netcdf("output.nc")
    xr.Dataset(
        {"lon": ("cell", np.radians(east).ravel()), "lat": ("cell", np.radians(north).ravel())}
    ).to_netcdf("mesh.nc")
    for tile in (1, 2):
        xr.Dataset({"temp": (dims, values)}).to_netcdf(f"atmos.tile{tile}.nc")
        xr.Dataset({"lon": (dims, east / 2 + 180 * (tile - 1)), "lat": (dims, north)}).to_netcdf(
            f"grid_spec.tile{tile}.nc"
        )
    with rasterio.open(
        "cloudy.tif", "w", "GTiff", 9, 6, 1, "EPSG:4326", rasterio.Affine(1, 0, 0, 0, -1, 50), "float64"
    ) as file:
        file.write(values[None])


def write_others(random):
    sky = fits.BinTableHDU.from_columns(
        [fits.Column("I_STOKES", "E", array=np.arange(48) + random.normal(size=48))]
    )
    sky.header.update(ORDERING="RING", NSIDE=2)
    sky.writeto("planck.fits")
    ball = sdk.Mesh.icosahedron(1)
    vertices, triangles = 100 * ball.vertices.numpy().astype("f4"), ball.triangles.numpy().astype("i4")
    thickness = ((2 + vertices[:, 2] / 100 + random.normal(0, 0.1, 42)) * (vertices[:, 0] < 90)).astype("f4")
    nib.freesurfer.write_geometry("lh.sphere", vertices, triangles)
    nib.freesurfer.write_morph_data("lh.thickness", thickness)
    for name, arrays in (
        ("sphere", {"pointset": vertices, "triangle": triangles}),
        ("thick", {"shape": thickness}),
    ):
        image = nib.GiftiImage(
            darrays=[nib.gifti.GiftiDataArray(array, intent) for intent, array in arrays.items()]
        )
        Path(f"{name}_left.gii.gz").write_bytes(gzip.compress(image.to_bytes()))
    with Path("era5.grib").open("wb") as file:
        for level in (500, 850):
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
            eccodes.codes_set(message, "level", level)
            eccodes.codes_set_values(
                message, 270 + eccodes.codes_get_array(message, "latitudes") + random.normal(size=496)
            )
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    Path("mine.py").write_text(NETWORK)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for write in (write_tables, write_grids, write_others):
            write(np.random.default_rng(0))
    return folder


def commands(block):
    """The arguments of each ``sphere-dk`` line, as a shell would give them."""
    for line in block.replace("\\\n", " ").replace("$PWD", str(Path.cwd())).splitlines():
        words = shlex.split(line.removeprefix("PYTHONPATH=. "), comments=True)
        if words[0] == "sphere-dk":
            yield words[1:]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page if page == "README.md" else pytest.param(page, marks=pytest.mark.slow) for page in PAGES]
)
def test_the_examples_run(page, files, command, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(tmp_path)
    scope = {"__name__": "example"}
    for language, block in PAGES[page]:
        if language == "python":
            exec(compile(block, page, "exec"), scope)
            continue
        for words in commands(block):
            status, _, errors = command(*words)
            assert status == 0, (words, errors)


def test_every_picture_is_shown_and_every_link_leads_somewhere():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "experiments/README.md"]
    links = {
        (page.parent / target).resolve()
        for page in pages
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8"))
    }
    assert not [path for path in links if not path.exists()]
    assert set(ROOT.resolve().glob("docs/figures/*")) <= links
