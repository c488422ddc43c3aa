import threading

import pytest
import torch

import sphere_dk as sdk
from sphere_dk._threads import each
from sphere_dk.data.simulate import random_points


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_workers_run_serial_kernels_in_the_callers_mode(two_threads):
    def work(item):
        return item, torch.get_num_threads(), torch.is_grad_enabled(), threading.current_thread() is caller

    caller = threading.current_thread()
    with torch.no_grad():
        assert list(each(work, range(9), torch.ones(1))) == [(item, 1, False, False) for item in range(9)]
    with pytest.raises(ZeroDivisionError):
        list(each(lambda item: 1 / item, range(9), torch.ones(1)))
    assert torch.get_num_threads() == 2


def test_a_fit_does_not_depend_on_the_threads_and_leaves_them_alone(two_threads):
    x, new = random_points(3000).split([1000, 2000])
    y = (5 * x[:, 0]).sin() + 0.1 * (900 * x[:, 1]).sin()
    shared = sdk.Kriging(smoothness=1.5, scale=0.5).fit(x, y).predict(new, return_std=True)
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    alone = sdk.Kriging(smoothness=1.5, scale=0.5).fit(x, y).predict(new, return_std=True)
    torch.testing.assert_close(shared, alone, rtol=1e-9, atol=0)


@pytest.mark.slow
def test_the_default_and_the_spline_do_not_depend_on_the_threads(two_threads):
    x, new = random_points(12_800).split([800, 12_000])
    y = (3 * x[:, 0]).sin() + 0.3 * (900 * x[:, 1]).sin()
    results = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        models = (
            sdk.AutoSmoother().fit(x, y),
            sdk.SplineSmoother(sdk.Mesh.icosahedron(4), strength=1e-3).fit(x, y),
        )
        results.append([model.predict(new, return_std=True) for model in models])
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-9)
