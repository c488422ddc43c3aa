import numpy as np
import pytest
from matplotlib.figure import Figure

from sphere_dk.plot import Panel, View


def coasts(view, **options):
    axes = Panel(Figure().add_subplot(), view, **options).axes
    return [line.get_xydata() for line in axes.lines if line.get_gid() == "coastlines"]


@pytest.mark.parametrize("middle", [0, 180])
def test_no_line_crosses_the_seam_or_follows_the_date_line(middle):
    (line,) = coasts(View.globe(middle))
    assert np.nanmax(np.hypot(*np.diff(line, axis=0).T)) < 0.25


def test_a_cape_is_where_it_should_be_and_the_open_ocean_is_empty():
    view = View.around(np.array([17.0, 23]), np.array([-36.0, -32]))
    (line,) = coasts(view)
    lon, lat = view.projection.inverse(*line.T)
    tip = np.nanargmin(lat)
    np.testing.assert_allclose([lon[tip], lat[tip]], [20.0, -34.83], atol=0.05)  # Cape Agulhas
    assert not coasts(view, coastlines=False)
    assert not coasts(View.around(np.array([-130.0, -125]), np.array([-50.0, -45])))
