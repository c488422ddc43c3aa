import os
from pathlib import Path

import pytest
import torch

# Tests run in parallel processes; more threads would only compete.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SPHERE_DK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set SPHERE_DK_DATA to the folder that holds it")
    return Path(folder).resolve()


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return torch.device(request.param)
