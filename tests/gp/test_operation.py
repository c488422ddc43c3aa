import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import sphere_dk as sdk
from sphere_dk import kernels as k
from sphere_dk.data.simulate import random_points
from sphere_dk.gp.operation import Blocks, Known, covariance, innovations, left_out, predicted, sums
from sphere_dk.kernels.terms import SMOOTHNESS, Table

ROWS = 90
KERNELS = {f"matern {nu}": k.Matern("space", nu, 0.7) for nu in SMOOTHNESS} | {
    "joint": k.Matern(["space", "time"], 2.5, [0.5, 2.0]),
    "product": k.Matern("space", 0.5) * k.Matern("time") * k.Periodic("time", 1.3),
    "sum": k.Matern("space") * k.Group("level")
    + k.Linear("time")
    + k.Linear("time") * k.Matern("space", 2.5),
}


def problem(kernel, local):
    """Blocks of many sizes, with padded and with empty sets."""
    chance = torch.Generator().manual_seed(0)
    normal = torch.randn(ROWS, 16, generator=chance, dtype=torch.float64)
    columns = {"space": random_points(ROWS), "time": normal[:, :1], "level": normal[:, 1:2].round()}
    root = torch.eye(3) + 0.2 * normal[:, 2:11].view(-1, 3, 3)
    metric = (root @ root.mT)[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].T if local else None
    with torch.no_grad():
        table = Table.of(kernel.terms(columns), metric)
    rows = torch.stack([torch.randperm(ROWS, generator=chance)[:40] for _ in range(5)])
    given, sizes = rows[:, :21].clone(), torch.tensor([19, 1, 8, 13, 4])
    given[0], given[1, 3] = -1, -1
    blocks = Blocks.of(given, rows[:, 21:][torch.arange(19) < sizes[:, None]], sizes)
    return Known(table, 0.1 + normal[:, 11] ** 2, normal[:, 11:]), blocks


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_the_compiled_operation_equals_the_torch_one(name, local):
    known, blocks = problem(KERNELS[name], local)
    for operation in (
        lambda compiled: covariance(known.table, known.table.at(slice(11)), compiled),
        lambda compiled: predicted(known, blocks, known.table, compiled),
        lambda compiled: innovations(known, blocks, compiled),
        lambda compiled: left_out(known, blocks, compiled),
    ):
        torch.testing.assert_close(operation(True), operation(False), atol=1e-11, rtol=1e-11)
    inputs = known.table.values.requires_grad_(), known.noise.requires_grad_()
    mix = torch.linspace(-1, 2, 125, dtype=torch.float64).view(5, 5, 5).sin()

    def gradients(compiled):
        grams, determinant = sums(known, blocks, compiled)
        return torch.autograd.grad((grams * mix).sum() + 0.7 * determinant, inputs)

    torch.testing.assert_close(gradients(True), gradients(False), atol=1e-6, rtol=1e-6)


def test_a_block_is_conditioned_as_a_normal_law_is():
    known, blocks = problem(KERNELS["sum"], True)
    one = blocks.some(torch.tensor([3]))
    given, own = one.given[0], one.own
    matrix = known.table.against(known.table)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-10
    noisy = matrix + known.noise.diag()
    gain = torch.linalg.solve(noisy[given][:, given], matrix[given][:, own]).T
    explained = gain @ matrix[given][:, own]
    torch.testing.assert_close(
        predicted(known, one, known.table), (gain @ known.values[given], explained.diag())
    )
    law = torch.distributions.MultivariateNormal(
        gain @ known.values[given, 0], noisy[own][:, own] - explained
    )
    errors, deviation = innovations(known, one)
    found = -(errors[:, 0] ** 2 / 2 + (deviation * math.sqrt(2 * math.pi)).log()).sum()
    torch.testing.assert_close(found, law.log_prob(known.values[own, 0]))
    others = torch.cat([given, own[1:]])
    alone = known.values[own[0]] - noisy[own[0], others] @ torch.linalg.solve(
        noisy[others][:, others], known.values[others]
    )
    torch.testing.assert_close(left_out(known, one)[0][0], alone)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_failed_factorisation_is_not_a_number(compiled):
    known, blocks = problem(KERNELS["joint"], False)
    assert not sums(known._replace(noise=-known.noise - 1), blocks, compiled)[1].isfinite()


@pytest.mark.slow
def test_two_processes_compile_at_once_and_one_without_a_cache(tmp_path):
    package = shutil.copytree(
        Path(sdk.__file__).parent, tmp_path / "sphere_dk", ignore=shutil.ignore_patterns("*.nb?")
    )
    shutil.rmtree(package / "gp" / "__pycache__", ignore_errors=True)
    # Not even root can make a folder where a file is.
    (blocked := package / "gp" / "__pycache__").touch()
    code = """
import torch
from sphere_dk.gp import operation
from sphere_dk.kernels.terms import Factor, Table, Term
table = Table.of([Term(torch.ones(2).double(), (Factor(torch.tensor([[0.0], [1.0]]).double(), 0.5),))])
print(float(operation.covariance(table, table)[0, 1]), operation.__file__)
"""
    homes = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "PYTHONPATH": str(tmp_path)}
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | homes | {"NUMBA_CACHE_DIR": str(cache)},
        )
        for cache in (tmp_path / "cache", tmp_path / "cache", blocked / "cache")
    ]
    for run in runs:
        value, source = run.communicate()[0].split()
        assert float(value) == pytest.approx(math.exp(-1), rel=1e-14) and source.startswith(str(tmp_path))
    assert any((tmp_path / "cache").rglob("*.nbi"))
