"""SplinePyramid against SciPy's B-splines, differences across its seams, and quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import NdBSpline
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.sites import fibonacci
from sphere_dk.nn import SplinePyramid, surface_gradient
from sphere_dk.nn.pyramid import _chart


def rough(*arguments):
    torch.manual_seed(0)
    pyramid = SplinePyramid(*arguments).double()
    torch.nn.init.normal_(pyramid.weight, std=0.05)
    return pyramid


def test_a_face_is_scipys_biquadratic_spline():
    pyramid, x = rough(1, 1, 5), random_points(300)
    faces, positions = _chart(pyramid.rotations[:, 0] @ x.T)
    coefficients = (pyramid.gains * pyramid.weight[0, pyramid.columns]).detach().view(6, 7, 7).numpy()
    knots = np.arange(-2, 8) * 2 / 5 - 1
    for face in range(6):
        wanted = NdBSpline((knots, knots), coefficients[face], 2)(positions.T[faces == face].numpy())
        torch.testing.assert_close(pyramid(x[faces == face])[:, 0], torch.from_numpy(wanted))


@pytest.mark.parametrize("level", range(3))
def test_values_and_gradients_are_continuous_across_edges_corners_poles_and_the_date_line(level):
    pyramid = rough(3, 2, 8)
    along = torch.linspace(-1, 1, 41, dtype=torch.float64)
    edges = [
        torch.stack([a + 0 * along, b + 0 * along, along], 1).roll(axis, 1)
        for a in (-1, 1)
        for b in (-1, 1)
        for axis in range(3)
    ]
    meridian = sdk.to_xyz(lon=180 + 0 * along, lat=90 * along)
    seams = normalize(torch.cat([torch.cat(edges) @ pyramid.rotations[:, level], meridian]))
    aside = 1e-8 * random_points(len(seams))
    sides = torch.stack([seams - aside, seams, seams + aside])
    assert pyramid(sides).diff(dim=0).abs().max() < 1e-6
    slopes = surface_gradient(pyramid, sides)
    assert slopes.diff(dim=0).abs().max() < 1e-5
    assert slopes.norm(dim=-1).amax(-1).min() > 0.1  # no point is flat at every level


def test_a_level_has_a_coefficient_for_each_cell_and_the_corners_share():
    pyramid = rough(1, 1, 6)
    pyramid(fibonacci(3000)).sum().backward()
    area = 4 * math.pi * pyramid.weight.grad[0] / pyramid.gains.item() / 3000
    assert len(area) == 6 * 6**2 - 8 * 2
    assert area.sum() == pytest.approx(4 * math.pi) and area.max() < 3 * area.min()


def test_features_run_from_the_coarsest_level_to_the_finest():
    pyramid = rough(3, 2, 48)
    x = random_points(500)
    slopes = surface_gradient(pyramid, x).square().sum(-1).mean(0) / pyramid(x).var(0)
    by_level = slopes.view(3, 2)
    assert (by_level[1:].amin(1) > 4 * by_level[:-1].amax(1)).all()


def test_the_energy_of_a_smooth_field_is_its_squared_gradient():
    pyramid, x = rough(2, 2, 16), fibonacci(6000)
    # Each coefficient becomes the mean of the field under its B-spline.
    field = torch.stack([x[:, 2], x[:, 0] * x[:, 1]], 1).repeat(1, 2)
    total, mass = (
        torch.autograd.grad(pyramid(x), pyramid.weight, values)[0]
        for values in (field, torch.ones_like(field))
    )
    pyramid.weight.data = total / mass
    pyramid.weight.data[:, : 6 * 3**2 - 16] = 1  # a constant on the coarse level costs nothing
    wanted = 4 * math.pi * surface_gradient(pyramid, x).square().sum((1, 2)).mean()
    assert pyramid.energy().item() == pytest.approx(wanted.item(), rel=0.05)
    assert torch.autograd.grad(pyramid.energy(), pyramid.weight)[0].abs().max() > 0


def test_an_exported_pyramid_takes_any_number_of_points():
    pyramid, x = rough(2, 2, 6).float(), random_points(30).float()
    program = torch.export.export(pyramid, (x[:7],), dynamic_shapes=({0: torch.export.Dim("points")},))
    torch.testing.assert_close(program.module()(x), pyramid(x))


def test_a_point_that_is_not_one_spoils_only_its_own_features():
    pyramid, x = rough(2, 2, 6), random_points(4)
    x[0], x[1] = torch.nan, 0
    features = pyramid(x)
    assert features[:2].isnan().all() and features[2:].equal(pyramid(x[2:]))


@pytest.mark.parametrize(
    "arguments",
    [
        {"levels": 0},
        {"levels": 10**9},
        {"levels": 2.0},
        {"channels": 0},
        {"channels": True},
        {"resolution": 2},
        {"resolution": 10**6},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        SplinePyramid(**arguments)
