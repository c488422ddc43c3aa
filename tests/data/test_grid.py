import numpy as np
import pytest

from sphere_dk.data import Grid


def scatter(west, east, south, north):
    rng = np.random.default_rng(0)
    return (rng.uniform(west, east, 500) + 180) % 360 - 180, rng.uniform(south, north, 500)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        ((0, 360, -60, 65), (-180, 180, -90, 90)),
        ((170, 190, -10, 10), (169, 191, -11, 11)),
        ((-10, 10, -10, 10), (-11, 11, -11, 11)),
        ((0, 360, 70, 86), (-180, 180, 69.2, 90)),
        ((0, 360, -89, -60), (-180, 180, -90, -58.5)),
        ((0, 360, -20, 20), (-180, 180, -22, 22)),
        ((2.3, 2.4, 0, 0.1), (2.295, 2.405, -0.005, 0.105)),
    ],
)
def test_covering_finds_the_region(region, expected):
    grid = Grid.covering(*scatter(*region), cells=100_000)
    np.testing.assert_allclose(grid.lon[[0, -1]], expected[:2], atol=0.01 * (expected[1] - expected[0]))
    np.testing.assert_allclose(grid.lat[[0, -1]], expected[2:], atol=0.01 * (expected[3] - expected[2]))
    assert 99_000 < grid.points()[0].size <= 100_000


@pytest.mark.parametrize(("lon", "lat"), [([5], [5]), ([0, 90], [90, 90]), ([0, 50, np.nan], [0, 0, 0])])
def test_degenerate_points_still_get_a_grid(lon, lat):
    grid = Grid.covering(lon, lat, cells=100)
    assert (np.diff(grid.lon) > 0).all() and (np.diff(grid.lat) > 0).all()
    assert min(grid.shape) >= 2 and np.abs(grid.lat).max() <= 90


def test_refusals():
    with pytest.raises(ValueError, match="at least one point"):
        Grid.covering([np.nan], [0])
    with pytest.raises(ValueError, match="cells"):
        Grid.covering([0], [0], cells=10**12)
