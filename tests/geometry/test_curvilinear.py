import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

from sphere_dk.geometry.regions.masks import mask_region


@pytest.mark.parametrize(("centre", "size"), [("90", 20), ("-90", 21), ("10", 20)])
def test_a_projected_mask_covers_its_own_cells(centre, size):
    """Round a pole at a corner, round one at a centre, and across the date line."""
    projection = pyproj.Proj(f"+proj=stere +lat_0={centre} +lon_0=175")
    rng = np.random.default_rng(0)
    axis = 3e5 * (np.arange(size) - (size - 1) / 2)
    lon, lat = projection(*np.meshgrid(axis, axis), inverse=True)
    inside = rng.random((size, size)) < 0.7
    region = mask_region((lon, lat, inside), planar=False)
    cell = rng.integers(-1, size + 1, (2, 5000))
    x, y = axis[0] + 3e5 * (cell + rng.uniform(-0.4, 0.4, cell.shape))
    found = shapely.contains_xy(region, *projection(x, y, inverse=True))
    assert region.is_valid and (found == np.pad(inside, 1)[cell[1] + 1, cell[0] + 1]).all()


def test_a_labelled_grid_round_the_globe_has_no_cracks():
    lon, lat = np.meshgrid(np.arange(73.0, 433, 10), np.arange(-50.0, 51, 10))
    coords = {
        "nav_lon": (("y", "x"), lon + lat / 7),
        "nav_lat": (("y", "x"), lat + 5 * np.sin(np.radians(lon))),
    }
    region = mask_region(xr.DataArray(np.ones(lon.shape), coords, ("y", "x")).T, planar=False)
    (band,) = region.geoms
    assert not band.interiors and band.contains(shapely.box(-180, -45, 180, 45))
