import gc
import os
from pathlib import Path

import pytest
import torch

# Tests run in parallel processes; more threads would only compete.
torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "data_dir" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # The imports leave very many objects, which every full garbage collection would otherwise visit.
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SPHERE_DK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set SPHERE_DK_DATA to the folder that holds it")
    return Path(folder).resolve()


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return torch.device(request.param)
