import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

NEW = random_points(1500, seed=99)


def field(x):
    return x[:, 2] + x[:, 0] * x[:, 1]


def noise(n, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, 7]).standard_normal(n))


def data(n=2000, level=0.1):
    x = random_points(n)
    return x, field(x) + level * noise(n)


def same(left, right, tolerance=1e-8):
    torch.testing.assert_close(left, right, atol=tolerance, rtol=0)


@pytest.fixture(scope="module")
def fitted():
    return sdk.SplineSmoother().fit(*data())


def test_the_default_recovers_a_smooth_field(fitted):
    mean, std = fitted.predict(NEW, return_std=True)
    error = float((mean - field(NEW)).square().mean().sqrt())
    assert error < 0.015
    assert 0.6 * error < std.mean() < 2 * error


def test_the_fit_equals_the_dense_formula():
    (x, y), mesh = data(500), sdk.Mesh.octahedron(1)
    basis = sdk.nn.SplineBasis(mesh)
    design, new = (torch.nn.functional.pad(basis(points), (0, 1), value=1.0) for points in (x, NEW))
    matrix = design.T @ design + 0.01 * torch.block_diag(basis.double().penalty.to_dense(), torch.zeros(1, 1))
    model = sdk.SplineSmoother(mesh, strength=0.01).fit(x, y)
    same(
        model.predict(NEW), new @ torch.linalg.solve(matrix, design.T @ y), 1e-4
    )  # the intercept has a slight ridge
    hat = torch.linalg.solve(matrix, design.T @ design)
    assert model.summary()["freedom"] == pytest.approx(float(hat.trace()), abs=0.1)
    _, variance, level = model._posterior(NEW, NEW[:, :0], errors=True)
    wanted = (new * torch.linalg.solve(matrix, new.T).T).sum(1)
    torch.testing.assert_close((variance / level)[:, 0], wanted, atol=0, rtol=0.01)


@pytest.mark.parametrize("settings", [{}, {"mesh": sdk.Mesh.octahedron(0), "strength": 1.0}])
def test_a_constant_is_reproduced_exactly(settings):
    model = sdk.SplineSmoother(**settings).fit(random_points(300), np.full(300, 7.3))
    mean, std = model.predict(NEW, return_std=True)
    assert (mean == 7.3).all() and (std < 1e-12).all()


@pytest.mark.parametrize("strength", ["auto", 0.02])
def test_rotating_data_and_mesh_together_changes_nothing(strength):
    (x, y), mesh = data(), sdk.Mesh.icosahedron(1)
    turn = torch.linalg.matrix_exp(torch.tensor([[0, 1, -0.4], [-1, 0, 2], [0.4, -2, 0]]).double())
    first = sdk.SplineSmoother(mesh, strength=strength).fit(x, y)
    second = sdk.SplineSmoother(sdk.Mesh(mesh.vertices @ turn, mesh.triangles), strength=strength).fit(
        x @ turn, y
    )
    same(first.predict(NEW, return_std=True), second.predict(NEW @ turn, return_std=True), 1e-7)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("mesh", [None, sdk.Mesh.icosahedron(1)])
@pytest.mark.parametrize("capacity", [700, 10**6])
def test_a_trainer_at_any_batch_size_gives_the_same_fit(mesh, capacity, monkeypatch, tmp_path):
    monkeypatch.setattr(sdk.SplineSmoother, "_capacity", capacity)
    x, y = data()
    wanted = sdk.SplineSmoother(mesh).fit(x, y).interval(NEW, kind="observation")
    for size in (37, 1024):
        model = sdk.SplineSmoother(mesh)
        trainer = lightning.Trainer(default_root_dir=tmp_path, enable_progress_bar=False, max_epochs=5)
        trainer.fit(model, DataLoader(TensorDataset(x, y), batch_size=size, shuffle=True))
        same(model.interval(NEW, kind="observation"), wanted, 1e-7)
        assert trainer.current_epoch == 1
    trainer.save_checkpoint(tmp_path / "trainer.ckpt")
    for load in (sdk.load, sdk.SplineSmoother.load_from_checkpoint):
        same(load(tmp_path / "trainer.ckpt").predict(NEW), model.predict(NEW), 0)


def test_observation_intervals_follow_the_local_noise():
    x = random_points(12_000)
    y = field(x) + torch.where(x[:, 2] > 0, 1.0, 0.1) * noise(len(x))
    lower, upper = sdk.SplineSmoother().fit(x[:8000], y[:8000]).interval(x[8000:], kind="observation")
    for side, level in ((x[8000:, 2] > 0.6, 1.0), (x[8000:, 2] < -0.6, 0.1)):
        assert 0.92 < ((lower < y[8000:]) & (y[8000:] < upper))[side].double().mean() < 0.98
        assert float((upper - lower)[side].median()) == pytest.approx(3.92 * level, rel=0.2)


def test_a_checkpoint_holds_its_version_and_metadata(fitted, tmp_path):
    fitted.metadata = {"units": "°C"}
    fitted.save(tmp_path / "model.ckpt")
    assert torch.load(tmp_path / "model.ckpt", weights_only=True)["sphere_dk"]["format_version"] == 4
    assert sdk.load(tmp_path / "model.ckpt").metadata == {"units": "°C"}


@pytest.mark.slow
def test_a_checkpoint_gives_the_same_values_in_a_new_process(fitted, tmp_path):
    fitted.save(tmp_path / "model.ckpt")
    code = "import sphere_dk as s; print(s.load('model.ckpt').predict([0, 0.6, 0.8]).item())"
    printed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(fitted.predict([0, 0.6, 0.8]).item(), abs=1e-13)


def test_broken_checkpoints_are_named(fitted, tmp_path):
    path = tmp_path / "model.ckpt"
    with pytest.raises(ValueError, match="no checkpoint"):
        sdk.load(path)
    fitted.save(path)
    checkpoint = torch.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="truncated"):
        sdk.load(path)
    torch.save({"weights": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="not a sphere-dk checkpoint"):
        sdk.load(path)
    checkpoint["sphere_dk"]["format_version"] = 99
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match="upgrade"):
        sdk.load(path)
