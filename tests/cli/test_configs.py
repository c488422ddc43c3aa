import pytest
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate

from sphere_dk.cli import run_folder
from sphere_dk.cli.inputs import read_data, simulated_series
from sphere_dk.cli.settings import build, resolve
from sphere_dk.cli.trainer.devices import use_device
from sphere_dk.cli.verbs import CONFIGS, VERBS
from sphere_dk.data import read_series

CHOICES = sorted(
    f"{path.parent.relative_to(CONFIGS).as_posix()}={path.stem}" for path in CONFIGS.glob("*/**/*.yaml")
)


def composed(verb, *words, **options):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose(verb, list(words), **options)


@pytest.mark.parametrize("choice", [choice for choice in CHOICES if not choice.startswith(("exp", "hydra"))])
def test_every_choice_builds(choice, table, tmp_path):
    if choice == "logger=wandb":
        pytest.importorskip("wandb")
    data = (
        [] if choice.startswith("data=") and choice != "data=file" else [f"data.path='{table}'", "value=temp"]
    )
    settings = resolve(composed("fit", choice, *data))
    assert read_data(settings)[0].values.size >= 500
    assert callable(build(settings["model"]).fit)
    assert (run_folder.open_logger(tmp_path, settings) is None) == (
        choice not in ("logger=csv", "logger=wandb")
    )
    try:
        assert use_device(settings).type in ("cpu", "cuda")
    except ValueError as error:
        assert choice in ("trainer=gpu", "trainer=ddp") and "CUDA GPU" in str(error)


@pytest.mark.parametrize("choice", [choice for choice in CHOICES if choice.startswith("experiment")])
def test_every_experiment_builds_each_value_that_it_sweeps(choice):
    text = (CONFIGS / f"{choice.replace('=', '/')}.yaml").read_text(encoding="utf-8")
    (verb,) = (verb for verb in VERBS if f"sphere-dk {verb} " in text)
    swept = composed(verb, choice, return_hydra_config=True).hydra.sweeper.params
    lists = {key: values.split(",") for key, values in swept.items()}
    for at in range(max(map(len, lists.values()))):
        config = composed(
            verb, choice, *(f"{key}={values[at % len(values)]}" for key, values in lists.items())
        )
        with simulated_series(config):
            settings = resolve(config)
            assert callable(build(settings["model"]).fit)
            found = build(settings["data"]).values if verb == "fit" else read_series(settings["path"]).maps
            assert len(found) >= 200


def test_the_slurm_launcher_asks_for_a_task_for_each_device():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    assert [choice for choice in CHOICES if choice.startswith("hydra")] == ["hydra/launcher=slurm"]
    config = composed(
        "fit", "hydra/launcher=slurm", "trainer=ddp", "trainer.devices=4", return_hydra_config=True
    )
    launcher = instantiate(config.hydra.launcher)
    assert type(launcher).__name__ == "SlurmLauncher" and launcher.params["tasks_per_node"] == 4
