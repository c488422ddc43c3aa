"""Inputs that have broken similar tools, on every model of values at points.

Gradients at knots and poles, harmonics of high degree, casts, and vmap and compile are in ``tests/nn``;
land bridges and predictions outside a domain in ``test_spline_domains``; two processes in ``test_trainers``.
"""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.kernels.terms import SMOOTHNESS
from sphere_dk.nn.covariance import Covariance

pytestmark = pytest.mark.filterwarnings("ignore:All coordinates lie within")
MODELS = {
    "spline": sdk.SplineSmoother,
    "kriging": sdk.Kriging,
    "auto": sdk.AutoSmoother,
    "bayes": sdk.BayesSmoother,
    "manifold spline": sdk.ManifoldSpline,
    # Fixed settings spare the trials, which tests of their own cover.
    "deepkriging": lambda: sdk.DeepKriging(num_basis=16, weight_decay=0.05, hidden=[32, 32], epochs=150),
}
N = 200
X, NEW = random_points(N), random_points(100, seed=1)
NOISE = torch.from_numpy(np.random.default_rng(2).normal(0, 0.05, 2000))


def field(x):
    return x[..., 2] + x[..., 0] * x[..., 1]


def ripple(x):
    return torch.sin(3 * x[:, 0]) * x[:, 1]


def patch(x, size):
    axes = torch.tensor([[0.8, 0, -0.6], [0, 1, 0]]).double()
    return normalize(torch.tensor([0.6, 0, 0.8]) + size * x[:, :2] @ axes)


Y = field(X) + NOISE[:N]
CONTINENT, CITY = 0.3, 8e-4  # 2,000 km and 5 km either side


def error(model, x=NEW):
    return float((model.predict(x) - field(x)).square().mean().sqrt())


# AutoSmoother fits the spline and kriging twice each, and those have their own turn.
@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.slow) if name == "auto" else name for name in MODELS],
)
def make(request):
    return MODELS[request.param]


@pytest.fixture(scope="module")
def fitted(make):
    return make().fit(X, Y)


@pytest.fixture(scope="module")
def regional(make):
    """A fit that shares neither sites nor field with ``fitted``, and whose caches are full."""
    model = make().fit(patch(X, CONTINENT), ripple(X) + NOISE[:N])
    model.interval(NEW)
    return model


@pytest.fixture(scope="module")
def refitted(regional):
    """``regional`` fitted again, to the data of ``fitted`` and three missing values."""
    y = np.ma.masked_equal(np.r_[Y, np.nan, -999, -999], -999)
    return copy.deepcopy(regional).fit(torch.cat([X, NEW[:3]]), y)


def test_no_seam_and_one_value_at_a_pole(fitted):
    for lon in (0, 180):
        west, east = fitted.predict(sdk.to_xyz(lon=[lon - 1e-6, lon + 1e-6], lat=0))
        assert abs(east - west) < 1e-5
    poles = fitted.predict(sdk.to_xyz(lon=[0, 90, 213], lat=90))
    assert poles.max() - poles.min() < 1e-12 and abs(poles[0] - 1) < 0.15


def test_longitude_conventions_tiny_units_shapes_and_array_types(make, fitted):
    lon, lat = (part.numpy() for part in sdk.to_lonlat(X))
    x, y = sdk.to_xyz(lon=(lon - 20) % 360 + 20, lat=lat).numpy(), 1e-9 * Y.numpy()[:, None]
    x.flags.writeable = y.flags.writeable = False
    grid = NEW.view(10, 10, 3)
    mean, std = make().fit(x, y).predict(grid, return_std=True)
    torch.testing.assert_close(mean / 1e-9, fitted.predict(grid), atol=1e-6, rtol=0)
    torch.testing.assert_close(std / 1e-9, fitted.predict(grid, return_std=True)[1], atol=1e-4, rtol=0)
    assert fitted.predict(grid).shape == (10, 10) and fitted.predict(NEW[:0]).shape == (0,)
    assert (
        make().fit(X.float(), (1e4 * Y).int()).predict(NEW.float()) / 1e4 - fitted.predict(NEW)
    ).abs().mean() < 0.02
    with pytest.raises(ValueError, match=r"\(200, 3\).*\(199,\)"):
        make().fit(X, Y[1:])
    with pytest.raises(ValueError, match="to_xyz"):
        make().fit(np.c_[lon, lat], Y)


def test_the_origin_of_y_does_not_matter(make, fitted):
    mean, std = make().fit(X, 1e6 + Y).predict(NEW, return_std=True)
    # The shift rounds the values, and training in float32 magnifies that. The noise is 0.05.
    slack = 5e-3 if isinstance(fitted, sdk.DeepKriging) else 1e-4
    torch.testing.assert_close((mean - 1e6, std), fitted.predict(NEW, return_std=True), atol=slack, rtol=0)


def test_a_grid_with_both_poles_and_both_seams(make):
    lon, lat = np.meshgrid(np.linspace(-180, 180, 19), np.linspace(-90, 90, 13))
    x = sdk.to_xyz(lon=lon, lat=lat)
    assert error(make().fit(x, field(x))) < 0.05


def test_repeated_sites_with_different_values(make):
    x = X[:80].repeat(6, 1)
    y = field(x) + 2 * NOISE[:480]
    assert (make().fit(x, y).predict(X[:80]) - y.view(6, 80).mean(0)).abs().mean() < 0.05


def test_a_constant(make):
    model = make().fit(X, np.full(N, 7.0))
    lower, upper = model.interval(NEW, kind="observation")
    assert (model.predict(NEW) == 7).all() and (upper - lower < 1e-6).all()


def test_too_few_sites(make):
    for count in (0, 1):
        with pytest.raises(ValueError, match="3 or more"):
            make().fit(X[:count], Y[:count])
    assert make().fit(X[:5], Y[:5]).predict(NEW).abs().max() < 10


@pytest.mark.parametrize("where", ["great circle", "hemisphere"])
def test_far_from_the_data_the_fit_is_bounded_and_less_sure(make, where):
    squeeze = torch.tensor([1.0, 0, 1]) if where == "great circle" else 1
    x, near = (normalize(torch.stack([p[:, 0], p[:, 1].abs(), p[:, 2]], 1) * squeeze) for p in (X, NEW))
    model, far = make().fit(x, field(x) + NOISE[:N]), NEW[NEW[:, 1] < -0.7]
    (mean, std), close = model.predict(far, return_std=True), model.predict(near, return_std=True)[1]
    assert error(model, near) < 0.08 and mean.abs().max() < 4 and std.mean() > 1.5 * close.mean()


def test_missing_values_are_dropped_and_counted_and_infinite_ones_refused(fitted, refitted):
    assert refitted.summary()["missing"] == 3
    torch.testing.assert_close(refitted.predict(NEW), fitted.predict(NEW))
    with pytest.raises(ValueError, match="infinite"):
        copy.deepcopy(refitted).fit(X, Y / (torch.arange(N) > 0))


def test_a_point_alone_and_in_a_batch(fitted):
    together = torch.stack(fitted.predict(NEW, return_std=True))
    torch.testing.assert_close(
        torch.stack(fitted.predict(NEW[17], return_std=True)), together[:, 17], atol=1e-9, rtol=0
    )


def test_nothing_is_stale_after_loading_or_fitting_again(fitted, regional, refitted):
    wanted = fitted.interval(NEW, kind="observation")
    torch.testing.assert_close(refitted.interval(NEW, kind="observation"), wanted)
    model = copy.deepcopy(regional)
    model.load_state_dict(fitted.state_dict())
    torch.testing.assert_close(model.half().interval(NEW, kind="observation"), wanted)


def test_sites_within_one_city(make, regional):
    local = make().fit(patch(X, CITY), ripple(X) + NOISE[:N])
    wide_error = (regional.predict(patch(NEW, CONTINENT)) - ripple(NEW)).std()
    assert (local.predict(patch(NEW, CITY)) - ripple(NEW)).std() < 1.3 * wide_error + 0.003


def test_a_patch_across_the_date_line_gets_a_small_mesh_and_map():
    lon, lat = np.random.default_rng(0).uniform([170, -10], [190, 10], (500, 2)).T
    lon = (lon + 180) % 360 - 180
    assert sdk.Mesh.covering(sdk.to_xyz(lon=lon, lat=lat), 60).areas.sum() < 2 * np.radians(20) ** 2
    assert np.ptp(sdk.plot.View.around(lon, lat).extent[:2]) < np.radians(25)


def test_arguments_from_hydra_leave_a_plain_checkpoint(tmp_path):
    config = OmegaConf.create({"degree": [2, 3], "mesh": 20, "strength": "gcv"})
    sdk.SplineSmoother(**config).fit(X, Y).save(tmp_path / "model.ckpt")
    assert torch.load(tmp_path / "model.ckpt", weights_only=True)["hyper_parameters"]["degree"] == [2, 3]


@pytest.mark.parametrize("smoothness", SMOOTHNESS)
def test_covariances_are_positive_definite_on_the_globe(smoothness):
    assert torch.linalg.eigvalsh(Covariance.single(smoothness, 3, 1)(X, X))[0] > -1e-10


def test_loading_a_checkpoint_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"sphere_dk": Payload()}, tmp_path / "model.ckpt")
    with pytest.raises(ValueError, match="not a sphere-dk checkpoint"):
        sdk.load(tmp_path / "model.ckpt")
    assert not (tmp_path / "ran").exists()


_LARGE = """
import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

x, grid = random_points(120_000), random_points(2_000_000)
models = {
    sdk.SplineSmoother(mesh=300): len(grid),
    sdk.Kriging(8, 1.5, 1.0): 200_000,
    sdk.BayesSmoother(6): len(grid),
    sdk.DeepKriging(num_basis=16, num_knots=50, weight_decay=0.01, hidden=[16], epochs=1): len(grid),
}
for model, cells in models.items():
    assert model.fit(x, x[:, 2] + 0.1 * (1e5 * x[:, 0]).sin()).predict(grid[:cells]).isfinite().all()
# Unlike getrusage, this does not count the memory of the process that started this one.
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_memory_is_bounded_for_many_sites_and_many_cells():
    assert float(subprocess.run([sys.executable, "-c", _LARGE], capture_output=True, check=True).stdout) < 1.5
