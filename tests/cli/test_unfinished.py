import pytest
from omegaconf import OmegaConf

from sphere_dk.cli.unfinished import finished_metrics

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
