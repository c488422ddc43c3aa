import numpy as np
import pytest
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.points import shuffle_keys, tangent_frame


def test_round_trip_and_longitude_conventions():
    x = random_points(500)
    lon, lat = sdk.to_lonlat(x)
    for shift in (0, 360, -360):
        torch.testing.assert_close(sdk.to_xyz(lon=lon + shift, lat=lat), x, atol=1e-14, rtol=0)


def test_a_pole_is_one_point():
    assert sdk.to_xyz(lon=[0, 77, 200], lat=-90).tolist() == [[0, 0, -1]] * 3


def test_grids_keep_their_shape_and_any_array_type_is_taken():
    lon, lat = np.meshgrid(np.arange(0, 360, 30), np.arange(-60, 61, 30).astype(">f4"))
    lon.flags.writeable = False
    x = sdk.to_xyz(lon=lon[::-1], lat=lat)
    assert x.shape == (5, 12, 3) and x.dtype == torch.float64


@pytest.mark.parametrize(
    ("lon", "lat", "message"),
    [
        ([10, 20], [120, 5], "120.*swapped"),
        ([170, 20], [120, 5], "120.*outside"),
        ([5e5, 6e5], [4e6, 4e6], "metres"),
        ([1, 2, 3], [1, 2], r"\(3,\).*\(2,\)"),
        ([1, np.nan], [1, 2], "missing"),
        (["a"], [1], "real numbers"),
    ],
)
def test_bad_coordinates_are_named(lon, lat, message):
    with pytest.raises(ValueError, match=message):
        sdk.to_xyz(lon=lon, lat=lat)


def test_radians_get_a_warning():
    lon, lat = map(torch.deg2rad, sdk.to_lonlat(random_points(100)))
    with pytest.warns(UserWarning, match="radians"):
        sdk.to_xyz(lon=lon, lat=lat)


def test_tangent_frames_are_orthonormal_at_the_poles_too():
    x = torch.cat([random_points(50), torch.eye(3), -torch.eye(3)])
    axes = torch.cat([x[:, None], tangent_frame(x)], 1)
    torch.testing.assert_close(axes @ axes.mT, torch.eye(3).double().expand(56, 3, 3))


def test_shuffle_keys_spread_a_regular_grid_evenly():
    lon, lat = np.meshgrid(np.arange(360.0), np.arange(-80.0, 80))
    folds = (shuffle_keys(sdk.to_xyz(lon=lon, lat=lat).view(-1, 3)) % 5).view(160, 360)
    assert (folds.flatten().bincount() / folds.numel() - 0.2).abs().max() < 0.01
    assert abs((folds[:, 1:] == folds[:, :-1]).double().mean() - 0.2) < 0.01
