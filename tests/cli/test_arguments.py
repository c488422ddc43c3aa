import subprocess
import sys

import pytest
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from sphere_dk.cli.arguments import hydra_arguments
from sphere_dk.cli.settings import build, resolve, to_yaml
from sphere_dk.cli.verbs import CONFIGS, VERBS

TEXTS = [
    "a,b",
    "[x] (y)",
    "a=b",
    "~x",
    "$5",
    "${oc.env:HOME}",
    "${",
    "é 温度",
    "it's",
    "850",
    "a\\",
    r"\${x}",
]


def settings_of(*words):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return resolve(compose("fit", hydra_arguments(VERBS["fit"], list(words))))


@pytest.mark.parametrize("text", TEXTS)
def test_paths_and_names_stay_text(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / text).touch()
    settings = settings_of(text, f"value={text}", f"out={text}")
    assert settings["data"]["path"] == settings["data"]["value"] == settings["out"] == text
    assert OmegaConf.to_container(OmegaConf.create(to_yaml(settings)), resolve=True) == settings


def test_a_selection_takes_any_letters():
    assert settings_of("a.nc", "select={level:850}")["data"]["select"] == {"level": 850}
    selection = settings_of("a.nc", "select={région:Zürich, time:2021-10}")["data"]["select"]
    assert selection == {"région": "Zürich", "time": "2021-10"}


def test_a_sweep_splits_names_but_not_paths():
    *words, flag = hydra_arguments(VERBS["fit"], ["a,b.csv", "-m", "value=u,v", "out=x,y"])
    sweeps = [word.is_sweep_override() for word in OverridesParser.create().parse_overrides(words)]
    assert (flag, sweeps) == ("-m", [False, True, False])


@pytest.mark.parametrize("model", sorted(path.stem for path in (CONFIGS / "model").glob("*.yaml")))
def test_every_model_config_builds(model):
    assert callable(build(settings_of("data=demo", f"model={model}")["model"]).fit)


@pytest.mark.parametrize("verb", VERBS)
def test_help_and_config_are_shown(command, verb, tmp_path):
    status, text, _ = command(verb, "--help")
    assert status == 0 and VERBS[verb].usage in text and ("overwrite: false" in text or verb == "inspect")
    files = ["a.nc"] * bool(VERBS[verb].files)
    status, text, _ = command(verb, *files, "--cfg", "job", "++out=x")
    assert status == 0 and all(file in text for file in files) and OmegaConf.create(text).out == "x"
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "unwanted"), [(["--help"], "hydra"), (["fit", "absent.nc"], "torch"), (["fit", "-h"], "numpy")]
)
def test_quick_answers_load_nothing_slow(words, unwanted, tmp_path):
    code = f"import sys, sphere_dk.cli as c; c.main({words}); sys.exit({unwanted!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).returncode == 0
