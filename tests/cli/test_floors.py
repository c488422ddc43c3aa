import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]


@pytest.mark.parametrize(
    ("name", "unsafe", "mended"),
    [("torch", "2.9.1", "2.10.0"), ("lightning", "2.6.5", "2.6.6"), ("hydra-core", "1.3.7", "1.3.8")],
)
def test_no_version_is_allowed_whose_loading_is_known_to_run_code(name, unsafe, mended):
    (allowed,) = (each.specifier for each in map(Requirement, PROJECT["dependencies"]) if each.name == name)
    assert unsafe not in allowed
    assert mended in allowed


def test_zarr_comes_with_an_xarray_that_can_use_it():
    extra = {each.name: each.specifier for each in map(Requirement, PROJECT["optional-dependencies"]["zarr"])}
    assert "2025.1.1" not in extra["xarray"]
