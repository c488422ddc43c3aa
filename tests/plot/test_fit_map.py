import io

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from sphere_dk.plot import Panel, View, fit_map
from sphere_dk.plot.colours import Scale


def latitude(lon, lat):
    return lat, np.full_like(lat, 0.1)


@pytest.mark.parametrize("fill", [False, True])
def test_missing_cells_stay_missing_unless_filled(fill):
    lon, lat = np.arange(5, 360, 10.0), np.arange(-85, 90, 10.0)
    values = np.where((lon < 90) & (lat[:, None] > 0), np.nan, lat[:, None])
    data, fit = (axes.images[-1] for axes in fit_map(lon, lat, values, latitude, fill=fill).axes[:2])
    assert data.norm is fit.norm
    assert np.abs(data.get_array() - fit.get_array()).max() <= 5
    # The hole is an eighth of the sphere, and so of an equal-area map.
    shown = data.get_array().count() / fit.get_array().count()
    assert shown == pytest.approx(7 / 8 if fill else 1, abs=0.002)


@pytest.mark.parametrize("n", [1, 200, 70_000])
def test_scattered_data_is_drawn_and_text_stays_text(n):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(170, 190, n), rng.uniform(0, 20, n)
    text = r"$\broken{$ café"
    figure = fit_map(lon, lat, lat, latitude, title=text, units=text)
    figure.savefig(io.BytesIO(), format="raw", dpi=40)
    assert figure.get_suptitle() == figure.axes[3].get_xlabel() == text
    assert len(figure.axes[0].images) == (n > 60_000)


def test_labels_stand_where_their_meridians_meet_the_frame():
    view = View.around(np.array([171.0, -171.0]), np.array([40.0, 52.0]))
    axes = Panel(Figure().add_subplot(), view).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["175°E", "180°", "175°W"]
    lon, _ = view.projection.inverse(axes.get_xticks(), np.array(view.extent[2]))
    np.testing.assert_allclose(lon % 360, [175, 180, 185], atol=1e-4)


def test_only_anomalies_get_diverging_colours():
    assert Scale.for_values(np.linspace(-2, 30)).cmap == "viridis"
    anomalies = Scale.for_values(np.linspace(-2, 3))
    assert anomalies.cmap == "RdBu_r" and anomalies.norm(0) == 0.5


def test_limits_ignore_outliers_and_survive_constants():
    scale = Scale.for_values(np.append(np.linspace(0, 1, 1000), [1e6, np.nan]))
    assert scale.norm.vmax < 1.01 and scale.extend == "both"
    assert Scale.for_values(np.full(9, 7.0)).norm(7.0) == pytest.approx(0.5)
    assert Scale.for_errors(np.zeros(9)).norm(0.0) == 0
    assert isinstance(Scale.for_errors(np.geomspace(0.01, 10)).norm, LogNorm)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"\(4,\).*\(3,\)"):
        fit_map(np.zeros(3), np.zeros(3), np.zeros(4), latitude)
    with pytest.raises(ValueError, match="every value is missing"):
        fit_map(np.zeros(3), np.zeros(3), np.full(3, np.nan), latitude)
