import numpy as np
import pytest

from sphere_dk.plot.projections import EqualEarth, LambertAzimuthal, wrap

PROJECTIONS = [EqualEarth(), EqualEarth(210), LambertAzimuthal(179, 40), LambertAzimuthal(0, -90)]


def sites(projection):
    rng = np.random.default_rng(0)
    return projection.lon + rng.uniform(-150, 150, 500), rng.uniform(-85, 60, 500)


@pytest.mark.parametrize("projection", PROJECTIONS, ids=repr)
def test_inverse_undoes_forward(projection):
    lon, lat = sites(projection)
    lon_again, lat_again = projection.inverse(*projection.forward(lon, lat))
    np.testing.assert_allclose(wrap(lon_again - lon), 0, atol=1e-9)
    np.testing.assert_allclose(lat_again, lat, atol=1e-9)


@pytest.mark.parametrize("projection", PROJECTIONS, ids=repr)
def test_area_is_kept_and_the_map_is_not_mirrored(projection):
    lon, lat = sites(projection)
    step = 1e-4
    east = np.subtract(projection.forward(lon + step, lat), projection.forward(lon - step, lat))
    north = np.subtract(projection.forward(lon, lat + step), projection.forward(lon, lat - step))
    jacobian = (east[0] * north[1] - east[1] * north[0]) / np.radians(2 * step) ** 2
    np.testing.assert_allclose(jacobian, np.cos(np.radians(lat)), rtol=1e-6)


@pytest.mark.parametrize("projection", PROJECTIONS, ids=repr)
def test_off_the_globe_is_nan(projection):
    assert np.isnan(projection.inverse(np.array([2.9, 0.0]), np.array([0.0, 2.1]))).all()
