"""Every key is honoured or refused."""

import json
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

from sphere_dk.cli.verbs import CONFIGS, VERBS

SPLINE = ["model=spline", "model.mesh=20", "model.strength=0.001"]
FIT = f"fit FILE value=temp {' '.join(SPLINE)}"
DEMO = f"fit data=demo data.n=200 {' '.join(SPLINE)}"
COMMANDS = {verb: f"{verb} FILE" for verb in VERBS if verb != "inspect"} | {
    "demo": "demo",
    "fit": FIT,
    "predict": "predict FILE FILE",
}

REFUSED = {
    **{f"{line} +anything=1": "no setting 'anything'" for line in COMMANDS.values()},
    **{f"{line} +trainer.anything=1": "trainer takes accelerator" for line in COMMANDS.values()},
    **{f"{line} trainer.max_epochs=3": "trainer.max_epochs has no effect" for line in COMMANDS.values()},
    f"{FIT} ++trainer.gradient_clip_val=1": "gradient_clip_val",
    f"{FIT} trainer.precision=bf16-mixed": "model=deepkriging",
    f"{FIT} trainer.timeout_hours=3": "trainer=ddp",
    f"{FIT} +logger.name=mine": "logger=csv",
    f"{FIT} logger=csv +logger.save_dir=elsewhere": "use out=",
    f"{FIT} +data.columns=[depth]": "use covariates=",
    f"{FIT} stream=true +data.anything=1": "data takes path",
    f"{FIT} stream=true data._target_=sphere_dk.data.read_sites": "built-in reader",
    f"{FIT} data.value=depth": "one setting",
    f"{FIT} domain=data +model.domain=data": "one setting",
    f"{FIT} +model.energy._target_=builtins.nothing": "PYTHONPATH",
    f"{FIT} data.path=other.csv": "both as a file",
    f"{FIT} blocks=20": "holdout=",
    f"{FIT} +simulation.length=5": "no setting 'simulation'",
    f"{FIT} hydra/launcher=basic": "add -m",
    f"{FIT} hydra.run.dir=.": "use out=",
    f"{DEMO} missing=-999": "simulated data",
    f"{DEMO} stream=true": "simulated data",
    "corridor FILE +model.period=12": "use seasonal=",
    "corridor FILE +model.domain=data": "use domain=",
    "corridor FILE +simulation.noise=1": "simulation takes length",
    "regress FILE +simulation={length:20,memory:0,effect:0,seed:0}": "simulates its files",
    "regress FILE +seed=1": "no setting 'seed'",
    "predict FILE FILE +model.mesh=20": "no setting 'model'",
    "predict FILE FILE +logger=csv": "no setting 'logger'",
    "density FILE trainer=gpu": "runs on the CPU",
}


def words(line, table):
    return [table if word == "FILE" else word for word in line.split()]


@pytest.mark.parametrize("line", REFUSED, ids=lambda line: line.replace(" ".join(SPLINE), ""))
def test_a_key_that_would_be_ignored_is_refused(command, table, tmp_path, line):
    status, out, errors = command(*words(line, table))
    assert (status, out, len(errors)) == (1, "", 1)
    assert REFUSED[line] in errors[0]
    assert not any(tmp_path.iterdir())


def test_a_key_that_wandb_would_reject_after_the_fit_is_refused_before(command, table):
    pytest.importorskip("wandb")
    status, _, (error,) = command(*words(FIT, table), "logger=wandb", "+logger.notes=a", "+logger.nots=a")
    assert status == 1 and "'logger.nots'" in error


def test_added_keys_and_the_readers_own_are_honoured(command, table):
    added = [
        "+triangles=20",
        "model.mesh=${triangles}",
        "data.value=depth",
        "logger=csv",
        "logger.version=''",
    ]
    assert command("fit", table, *SPLINE, *added)[1].startswith("Fitted:   depth")
    assert OmegaConf.load("run/config.yaml").model.mesh == 20
    assert pd.read_csv("run/metrics.csv")["n_train"].item() == 500


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("experiment/*.yaml")), ids=lambda path: path.stem)
def test_an_experiment_uses_all_its_keys(command, monkeypatch, path):
    (verb,) = (verb for verb in VERBS if f"sphere-dk {verb} " in path.read_text(encoding="utf-8"))
    monkeypatch.setattr(f"sphere_dk.cli.verbs.{verb}.run", lambda config: None)
    monkeypatch.setattr("sphere_dk.cli.inputs.simulated_series", nullcontext)
    one_seed = "simulation.seed=0" if verb == "regress" else "seed=0"
    assert command(verb, "-m", f"experiment={path.stem}", one_seed) == (0, "", [])


def test_a_sweep_warns_of_a_setting_that_a_run_cannot_use(command, table):
    status, _, errors = command(*words(FIT, table), "-m", "trainer.max_epochs=3")
    assert status == 0 and "warning: trainer.max_epochs has no effect" in errors[0]


def test_a_config_that_a_release_stored_still_runs_and_takes_overrides(command, table, tmp_path):
    assert command(*words(FIT, table))[0] == 0
    stored = OmegaConf.load("run/config.yaml")
    stored.trainer.pop("timeout_hours", None)
    stored.trainer.anything = 1
    OmegaConf.save(stored, "run/config.yaml")
    again = ["fit", "--config-path", tmp_path / "run", "--config-name", "config", "out=again"]
    status, out, errors = command(*again, "value=depth")
    assert status == 0 and out.startswith("Fitted:   depth")
    assert "warning: There is no setting 'trainer.anything'" in errors[0]
    assert json.loads(Path("again/metrics.json").read_text())["n_train"] == 500
    assert "nowhere" in command(*again, "lon=nowhere", "overwrite=true")[2][-1]


def test_a_run_that_a_release_finished_is_still_finished(command, table):
    assert command(*words(FIT, table))[0] == 0
    stored = OmegaConf.load("run/config.yaml")
    stored.trainer.pop("timeout_hours", None)
    OmegaConf.save(stored, "run/config.yaml")
    assert "already finished" in command(*words(FIT, table), "resume=true")[1]
