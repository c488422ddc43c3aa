import numpy as np
import pytest
import shapely
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the domain")


def scatter(box, n, seed=0):
    lon, lat = np.random.default_rng(seed).uniform(box[:2], box[2:], (n, 2)).T
    return lon, lat, sdk.to_xyz(lon=lon, lat=lat)


@pytest.mark.parametrize("settings", [{}, {"mesh": 60, "strength": "gcv"}, {"degree": 3, "mesh": 40}])
def test_nothing_leaks_through_a_barrier_thinner_than_a_triangle(settings, tmp_path):
    lake = shapely.box(150, 50, 152, 52)  # holds no data
    domain = shapely.box(160, -20, 200, 20).difference(shapely.box(179.99, -30, 180.01, 30)).union(lake)
    lon, lat, x = scatter((160, -20, 200, 20), 1500)
    model = sdk.SplineSmoother(domain=domain, **settings).fit(x, 10.0 * (lon > 180) + 0.1 * np.sin(1e4 * lat))
    model.save(tmp_path / "model.ckpt")
    places = sdk.to_xyz(lon=[179.9, 180.1, 170, 151, 180, 0], lat=[0, 0, 20, 51, 0, 0])
    mean, std = sdk.load(tmp_path / "model.ckpt").predict(places, return_std=True)
    np.testing.assert_allclose(mean[:3], [0, 10, 0], atol=0.2)
    assert std[3] > 10 * std[0] and mean[3].isfinite() and mean[4:].isnan().all() and std[4:].isnan().all()


def test_observations_outside_are_counted_and_near_ones_kept():
    _, lat, x = scatter((0, 0, 30, 30), 400)
    strays = sdk.to_xyz(lon=[-0.2, -3, 100], lat=[10, 10, 10])
    with pytest.warns(UserWarning, match="2 observations lie outside"):
        model = sdk.SplineSmoother(domain=shapely.box(0, 0, 30, 30)).fit(
            torch.cat([x, strays]), [*lat, 10, 99, 99]
        )
    assert [model.summary()[key] for key in ("observations", "outside", "moved")] == [401, 2, 1]


def test_the_domain_of_the_data_has_no_holes_between_sites():
    _, lat, x = scatter((10, 10, 50, 40), 3000)
    model = sdk.SplineSmoother(domain="data").fit(x, np.sin(lat) + 0.1 * np.sin(1e4 * lat))
    assert model.predict(scatter((12, 12, 48, 38), 2000, seed=1)[2]).isfinite().all()
    assert model.predict(sdk.to_xyz(lon=80, lat=25)).isnan()


def test_a_users_mesh_with_a_masked_region():
    sphere, x = sdk.Mesh.icosahedron(2), random_points(3000)
    mesh = sdk.Mesh(100 * sphere.vertices.float().numpy(), sphere.triangles.int().numpy())
    model = sdk.SplineSmoother(mesh, domain=(mesh.vertices[:, 0] < 0.7).numpy())
    model.fit(x, torch.where(x[:, 0] < 0.75, x[:, 2], 1e3))
    np.testing.assert_allclose(model.predict([[0, 0.6, 0.8], [1, 0, 0]]), [0.8, np.nan], atol=1e-3)


def test_a_planar_domain_with_a_hole():
    ring = shapely.box(0, 0, 2000, 1000).difference(shapely.Point(500, 500).buffer(200))
    x = np.random.default_rng(0).uniform(0, [2000, 1000], (1500, 2))
    model = sdk.SplineSmoother(sdk.Mesh.from_polygon(ring, triangles=60, planar=True))
    model.fit(x, np.sin(x[:, 0] / 400) + 0.05 * np.sin(1e4 * x[:, 1]))
    np.testing.assert_allclose(model.predict([[1200, 300], [500, 500]]), [np.sin(3), np.nan], atol=0.03)


def test_the_caribbean_and_the_pacific(data_dir):
    lon, lat, x = scatter((-100, 0, -70, 18), 4000)
    divide = np.interp(
        lon,
        [-100, -94, -88, -85, -83.5, -81, -79.5, -78, -77, -70],
        [19, 17, 14.5, 12.5, 9.7, 8.5, 9.25, 8.9, 7.5, -9],
    )
    model = sdk.SplineSmoother(domain=data_dir / "ne_110m_ocean.geojson", tolerance_km=0)
    y = 10.0 * (lat < divide)
    fitted = model.fit(x, y).predict(x).numpy()
    assert np.nanmax(np.abs(fitted - y)) < 0.5
    coasts = sdk.to_xyz(lon=[-79.8, -82.6, -83.2, -79.3, -84.8, -87.5], lat=[9.7, 10.0, 12, 8.5, 9.3, 12.3])
    np.testing.assert_allclose(model.predict(coasts), [0, 0, 0, 10, 10, 10], atol=0.5)
