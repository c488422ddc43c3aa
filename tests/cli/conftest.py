import logging
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

from sphere_dk.cli import main, run_folder
from sphere_dk.plot import view


@pytest.fixture(autouse=True)
def small_maps(request, monkeypatch):
    """Predicting at every pixel costs more than these fits; the tests of real files draw at full size."""
    if "data_dir" not in request.fixturenames:
        monkeypatch.setattr(view, "_PIXELS", 2000)
        monkeypatch.setattr(run_folder, "_CELLS", (200, 200))
        for name in ("fit_map", "significance_map", "stack_map", "answer_maps"):
            monkeypatch.setattr(import_module(f"sphere_dk.plot.{name}"), "_DPI", 40)


@pytest.fixture
def unmapped(monkeypatch):
    """No ``map.png``, for tests of training: it takes longer than their fits."""
    monkeypatch.setattr(run_folder, "write_map", lambda *_, **__: None)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; return its status, output and error lines."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return status, out, err.splitlines()

    return run


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    """A CSV of 500 sites, where ``temp`` is the sine of latitude plus noise of 0.05."""
    rng = np.random.default_rng(0)
    height = rng.uniform(-1, 1, 500)
    columns = {"lon": rng.uniform(0, 360, 500), "lat": np.degrees(np.arcsin(height))}
    columns |= {"temp": height + rng.normal(0, 0.05, 500), "depth": rng.uniform(size=500)}
    path = tmp_path_factory.mktemp("input") / "sites.csv"
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.fixture(autouse=True)
def _own_logging():
    """Hydra's logging, if a test turns it on, would write to that test's closed stream in the next."""
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    yield
    root.handlers[:] = handlers
    root.setLevel(level)
