import numpy as np
import pytest
from matplotlib.quiver import Quiver

from sphere_dk.plot import answer_maps, view


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(view, "_PIXELS", 2000)


def test_arrows_point_east_at_the_seam_and_the_poles_too(tmp_path):
    lon, lat = np.arange(-180.0, 181, 20), np.arange(-90.0, 91, 30)
    east = np.ones((lat.size, lon.size))
    figure = answer_maps.gradient_map(lon, lat, {"$a": (east, 0 * east), "flat": (0 * east, 0 * east)})
    figure.savefig(tmp_path / "a.png", dpi=30)
    arrows, none = (part for axes in figure.axes for part in axes.collections if isinstance(part, Quiver))
    assert arrows.N > 50 and np.allclose(arrows.U, 1) and none.N == 0


def test_scales_are_fixed_for_probabilities_and_shared_by_draws():
    lon, lat = np.array([0.0, 10, np.nan]), np.array([0.0, 10, np.nan])
    values = np.array([0.4, 0.5, np.nan])
    assert answer_maps.probability_map(lon, lat, {"": values}).axes[-1].get_xlim() == (0, 1)
    low, high = answer_maps.samples_map(lon, lat, {"1": values, "2": values + 5}).axes[-1].get_xlim()
    assert low < 0.5 and high > 5.4
