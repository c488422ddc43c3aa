import signal
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from sphere_dk.cli import run_folder
from sphere_dk.cli.unfinished import finished_metrics

QUICK = ("value=temp", "model=spline", "model.mesh=8")
ADDED = {"kriging": None, "warm_start": False, "encoder": None, "network": None}


@pytest.mark.parametrize(
    ("before", "now", "same"),
    [
        ({"bootstrap": 0, "undersmooth": 100}, {"bootstrap": 0, "undersmooth": "auto"}, True),
        ({"bootstrap": 9, "undersmooth": 100}, {"bootstrap": 9, "undersmooth": "auto"}, False),
        ({}, ADDED, True),
        ({}, ADDED | {"kriging": False}, False),
    ],
)
def test_a_run_of_the_first_release_is_finished_unless_a_new_setting_changes_it(tmp_path, before, now, same):
    OmegaConf.save({"model": before, "trainer": {}}, tmp_path / "config.yaml")
    (tmp_path / "metrics.json").write_text('{"rmse": 1}')
    settings = {"model": now, "trainer": {"callbacks": None, "validation": None}, "family": "gaussian"}
    assert finished_metrics(tmp_path, settings) == ({"rmse": 1} if same else None)


def test_a_run_is_not_kept_once_its_data_has_changed(command, table, unmapped):
    Path("a.csv").write_text(text := table.read_text())
    assert command("fit", "a.csv", *QUICK)[0] == 0
    Path("a.csv").write_text(text)
    assert "already finished" in command("fit", "a.csv", *QUICK, "resume=true")[1]
    Path("a.csv").write_text(text + "1,2,0.3,4\n")
    status, _, errors = command("fit", "a.csv", *QUICK, "resume=true")
    assert status == 1 and "data has changed" in errors[0]


def test_overwriting_leaves_no_figure_of_the_old_run(command, table, unmapped):
    assert command("fit", table, *QUICK, "above=0", "holdout=0.2")[0] == 0
    old = {"probability.png", "calibration.png"}
    Path("run/map-for-paper.png").touch()
    assert old < {path.name for path in Path("run").iterdir()}
    assert command("fit", table, *QUICK, "overwrite=true")[0] == 0
    assert not old & {path.name for path in Path("run").iterdir()} and Path("run/map-for-paper.png").exists()


def test_a_terminated_run_leaves_nothing(command, table, monkeypatch):
    def terminate(*_, **__):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(run_folder, "write_map", terminate)
    with pytest.raises(SystemExit, match="143"):
        command("fit", table, *QUICK)
    assert not list(Path().iterdir())
