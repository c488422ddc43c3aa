import numpy as np
import pytest

from sphere_dk.plot import View
from sphere_dk.plot.projections import wrap
from sphere_dk.plot.raster import grid_cells, nearest_sites


def box(west, east, south, north):
    rng = np.random.default_rng(0)
    return wrap(rng.uniform(west, east, 400)), rng.uniform(south, north, 400)


@pytest.mark.parametrize(
    ("corners", "degrees"),
    [
        ((170, 190, -10, 10), 20),
        ((0, 360, 70, 90), 40),
        ((0, 360, -90, -60), 60),
        ((2.3, 2.43, 48.8, 48.89), 0.09),
        ((10, 40, 0, 0), 30),
    ],
)
def test_regional_data_fills_a_zoomed_view(corners, degrees):
    lon, lat = box(*corners)
    view = View.around(lon, lat)
    left, right, bottom, top = view.extent
    x, y = view.projection.forward(lon, lat)
    assert left < x.min() and x.max() < right and bottom < y.min() and y.max() < top
    assert np.degrees(right - left) == pytest.approx(degrees, rel=0.15)


@pytest.mark.parametrize("corners", [(0, 360, -90, 90), (0, 360, -20, 20), (20, 300, -60, 60)])
def test_wide_data_gets_the_globe(corners):
    assert View.around(*box(*corners)).is_global


@pytest.mark.parametrize("lon", [np.arange(0, 360, 5.0), np.arange(-180, 181, 5.0), np.arange(380, 19, -5.0)])
def test_every_pixel_of_a_global_grid_shows_its_own_cell(lon):
    view, lat = View.globe(), np.arange(90, -91, -3.0)
    cells = grid_cells(view, lon, lat)
    on_globe = np.isfinite(view.pixels[0])
    np.testing.assert_array_equal(cells >= 0, on_globe)
    row, column = np.divmod(cells[on_globe], lon.size)
    assert np.abs(wrap(lon[column] - view.pixels[0][on_globe])).max() <= 2.5
    assert np.abs(lat[row] - view.pixels[1][on_globe]).max() <= 1.5


def test_cells_do_not_stretch_over_gaps():
    view = View.globe(180)
    cells = grid_cells(view, wrap(np.arange(171, 190, 2.0)), np.r_[-69:-60:2, 61:70:2].astype(float))
    lon, lat = view.pixels
    np.testing.assert_array_equal(cells >= 0, (np.abs(lon) >= 170) & (np.abs(np.abs(lat) - 65) <= 5))


def test_a_site_colours_only_the_pixels_near_it():
    view = View.globe()
    index = nearest_sites(view, np.array([100.0, 0.0]), np.array([40.0, 0.0]), radius=0.1)
    np.testing.assert_array_equal(index == 1, np.hypot(*view.plane) < 0.1)
