"""The approximations of large data, each beside the dense process."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk import kernels as k
from sphere_dk.data.simulate import random_points
from sphere_dk.gp.chart import Chart
from sphere_dk.gp.conditioning import conditioned
from sphere_dk.gp.cover import cover
from sphere_dk.gp.draws import Errors, Waves
from sphere_dk.gp.fit import free
from sphere_dk.gp.likelihood import Likelihood
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.operation import Blocks
from sphere_dk.gp.posterior import Sizes
from sphere_dk.gp.process import Process
from sphere_dk.gp.rows import Rows
from sphere_dk.gp.variation import Fields, Variation
from sphere_dk.kernels.terms import SMOOTHNESS, Table


def simulated(kernel, noise, count, repeats=1):
    """A process, rows drawn from it, their search, and the covariance of their values."""
    random = np.random.default_rng(0)
    columns = {
        "space": random_points(count // repeats).repeat(repeats, 1),
        "z": torch.tensor(random.normal(size=(count, 1))),
    }
    process = Process(kernel)
    process.log_noise.centre.fill_(math.log(noise))
    with torch.no_grad():
        matrix = kernel(columns, columns) + noise**2 * torch.eye(count)
    y = torch.linalg.cholesky(matrix) @ torch.tensor(random.normal(size=(count, 1)))
    rows = Rows(
        columns, torch.cat([torch.ones_like(y), columns["z"]], 1), y, torch.ones_like(y[:, 0]), 0 * y[:, 0]
    )
    return process, rows, Neighbours(Chart.of(columns, []), columns), matrix


CASES = {
    "rough": (k.Matern("space", 0.5, 0.4, 1.0), 0.1, 1),
    "smooth under noise": (k.Matern("space", math.inf, 0.8, 1.0), 1.0, 1),
    "a curve": (k.Matern("space", 1.5, 0.2, 1.0) + k.Matern("z", math.inf, 1.0, 1.0), 0.3, 1),
    "repeats": (k.Matern("space", 0.5, 0.3, 1.0), 0.5, 5),
}


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_blocks_cells_and_global_functions_are_near_the_dense_process(name):
    kernel, noise, repeats = CASES[name]
    process, rows, neighbours, _ = simulated(kernel, noise, 1500, repeats)
    new = {"space": random_points(200, 1), "z": rows.columns["z"][:200]}
    dense, blocks = (
        conditioned(process, rows, neighbours, Sizes.of(near, 1500, False)) for near in (1500, 30)
    )
    assert bool(blocks.coarse.terms) == (name in ("smooth under noise", "a curve"))
    assert name != "repeats" or len(blocks.rows) < 1000
    (mean, variance, _), (found, spread, _) = (each(new, rows.linear[:200]) for each in (dense, blocks))
    assert ((found - mean) ** 2 / variance).mean().sqrt() < 0.12
    assert (spread / variance).log().abs().mean() < 0.04
    assert blocks.log_likelihood == pytest.approx(dense.log_likelihood, abs=0.015 * len(rows))
    errors = Errors(blocks, 640, np.random.default_rng(1))(new, rows.linear[:200])
    assert errors.square().mean() == pytest.approx(1, abs=0.1)


def test_the_information_is_the_dense_one():
    kernel = k.Matern("space", 1.5, variance=1.0)
    kernel.log_scale[0].centre.fill_(math.log(0.4))
    process, rows, neighbours, matrix = simulated(kernel, 0.3, 600)
    likelihood, changes = Likelihood(rows, neighbours, 600, 600), []
    with torch.no_grad():
        for parameter in free(process):
            parameter += 1e-6
            moved = process.known(rows)
            changes.append(
                torch.linalg.solve(matrix, moved.table.against(moved.table) + moved.noise.diag() - matrix)
                / 1e-6
            )
            parameter -= 1e-6
        found = torch.add(*likelihood.information(process, free(process), likelihood))
    wanted = torch.tensor([[(a * b.T).sum() / 2 for a in changes] for b in changes])
    torch.testing.assert_close(found, wanted, rtol=0.15, atol=0)


@pytest.mark.parametrize("belief", [math.inf, 4.0])
def test_the_gradient_of_the_likelihood_is_its_differences(belief):
    kernel = k.Matern("space", 1.5, anisotropy=True) + k.Matern("space", 0.5)
    process, rows, neighbours, _ = simulated(kernel, 0.3, 400)
    likelihood = Likelihood(rows, neighbours, 20, 400)
    process.belief = belief
    process.variation = Variation(
        rows.columns["space"], [part.places for part in likelihood.parts], kernel.parts
    )
    kernel.parts[0].stretch.spread.fill_(0.3)
    parameters = free(process)
    steps = [
        torch.arange(each.numel()).add(at).sin().view_as(each).double() for at, each in enumerate(parameters)
    ]

    def moved(size):
        for parameter, step in zip(parameters, steps, strict=True):
            parameter.data = size * step
        return likelihood(process, parameters)

    slope = moved(0.05)[1] @ torch.cat([step.flatten() for step in steps])
    assert (moved(0.05 + 1e-5)[0] - moved(0.05 - 1e-5)[0]) / 2e-5 == pytest.approx(float(slope), rel=0.02)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("smoothness", SMOOTHNESS)
@torch.no_grad()
def test_waves_have_the_covariance_down_to_small_lags(smoothness, local):
    kernel = k.Matern("space", smoothness, 0.1) + k.Matern("space", smoothness, 2.0) * k.Group("level")
    x = sdk.to_xyz(lon=[40, 40.01, 40.3, 45, 45, 140], lat=20)
    metric = x.new_tensor([1.4, 0.7, 1, 0.2, 0, 0.1])[:, None] * (1 + x[:, 1] / 4) if local else None
    table = Table.of(kernel.terms({"space": x, "level": x.new_tensor([0, 0, 0, 0, 1, 0])[:, None]}), metric)
    fields = Waves(table, 10**6, 5000, np.random.default_rng(0))(table)
    matrix = table.against(table)
    wanted = matrix[0, 0] + matrix.diagonal()[1:] - 2 * matrix[0, 1:]
    torch.testing.assert_close((fields[1:] - fields[:1]).square().mean(1), wanted, rtol=0.1, atol=0)


@pytest.mark.parametrize("width", [1, 1e-3])
def test_cells_cover_the_sphere_and_hold_each_targets_nearest_row(width):
    sites, x = (normalize(width * random_points(n, n) + (1 - width) * torch.ones(3)) for n in (2000, 300))
    x = torch.cat([x, torch.eye(3), -normalize(torch.ones(1, 3))])
    neighbours = Neighbours(Chart.of({"space": sites}, []), {"space": sites})
    cells = cover(neighbours, {"space": x}, *Sizes(66, 30, 51)[2:])
    np.testing.assert_allclose(np.bincount(cells.target, cells.weight), 1)
    rows = neighbours.around(cells.centres, 66).repeat(cells.sizes, 0)
    found = (rows == torch.cdist(x - sites[0], sites - sites[0]).argmin(1).numpy()[cells.target, None]).any(1)
    assert (cells.weight.numpy() * found)[cells.target < 300].sum() > 0.99 * 300


def test_every_row_is_in_one_block_and_conditioned_on_earlier_ones():
    random = np.random.default_rng(0)
    columns = {
        "space": random_points(50)[random.integers(0, 50, 3000)],
        "time": torch.tensor(random.integers(0, 60, (3000, 1))).double(),
    }
    levels = list(Neighbours(Chart.of(columns, ["time"]), columns).levels(24))
    assert torch.cat([level.own for level in levels]).sort().values.tolist() == list(range(3000))
    blocks = Blocks.joined(levels)
    block = torch.repeat_interleave(blocks.ends.diff())[blocks.own.argsort()]
    assert ((block[blocks.given] < torch.arange(len(blocks.given))[:, None]) | (blocks.given < 0)).all()


def test_a_covariance_that_cannot_be_factorised_is_an_error():
    process, rows, neighbours, _ = simulated(k.Matern("space"), 0.3, 50)
    with pytest.raises(ValueError, match="could not be factorised"), torch.no_grad():
        conditioned(process, replace(rows, excess=rows.excess - 9), neighbours, Sizes(50, 0, 50))


def test_compiled_fields_equal_torchs():
    x = random_points(203)
    fields = Fields(x[:21], 0.05 + x[:21, 0].abs() / 9, x[:198, 1].view(9, 22), [True] * 3)
    torch.testing.assert_close(fields(x)[:2], fields(x, compiled=False)[:2])
    torch.testing.assert_close(fields(x[:1]).factors, fields(x).factors[:, :1])
