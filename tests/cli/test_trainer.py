"""What the command assumes of GPUs, Slurm and Lightning. There is no GPU or cluster here, so they are mocked."""

import os
import pickle
import subprocess
import sys
import time
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pandas as pd
import pytest
import torch
from lightning import Trainer

from sphere_dk.cli import history
from sphere_dk.cli.trainer import ranks, threads, training
from sphere_dk.cli.trainer.devices import use_device

SPLINE = ["value=temp", "model=spline", "model.mesh=20", "model.strength=0.001"]
NETWORK = ["value=temp", "model=deepkriging", "model.num_basis=10", "model.weight_decay=0.01"]
pytestmark = pytest.mark.usefixtures("unmapped")


def settings(**given):
    trainer = {"accelerator": "auto", "devices": 1, "num_nodes": 1, "threads": None}
    return {"trainer": trainer | given, "seed": 0}


def gpus(monkeypatch, count, *, start):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: start)


@pytest.fixture
def node(monkeypatch):
    """A machine of 64 CPUs, on which torch's number of threads is only recorded."""
    state = SimpleNamespace(threads=64)
    for name in [name for name in os.environ if name.startswith(("SLURM", "OMP_NUM"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_torchs_own", lambda: 64)
    monkeypatch.setattr(torch, "get_num_threads", lambda: state.threads)
    monkeypatch.setattr(torch, "set_num_threads", partial(setattr, state, "threads"))
    return state


def test_a_gpu_that_is_listed_but_does_not_start_is_not_used(monkeypatch):
    gpus(monkeypatch, 1, start=False)
    with pytest.warns(UserWarning, match="runs on the CPU; update the driver"):
        assert use_device(settings()).type == "cpu"
    with pytest.raises(ValueError, match="cannot start it"):
        use_device(settings(accelerator="gpu"))
    gpus(monkeypatch, 1, start=True)
    assert use_device(settings()) == torch.device("cuda", 0)


@pytest.mark.parametrize(("given", "hours"), [({}, 48), ({"timeout_hours": 0.5}, 0.5)])
def test_a_process_keeps_to_its_own_gpu_and_waits_long_enough(monkeypatch, given, hours):
    gpus(monkeypatch, 2, start=True)
    trainer = Mock()
    trainer.return_value.strategy.root_device = torch.device("cuda", 1)
    strategy = Mock()
    monkeypatch.setattr(training, "Trainer", trainer)
    monkeypatch.setattr(training, "DDPStrategy", strategy, raising=False)
    model = Mock()
    training._fit(model, None, settings(devices=2, **given), None, False)
    model.to.assert_called_once_with(torch.device("cuda", 1))
    strategy.assert_called_once_with(timeout=timedelta(hours=hours))


@pytest.mark.parametrize(
    ("slurm", "bound", "devices", "each"),
    [
        ({}, 64, 2, 32),
        ({}, 8, 2, 4),
        ({"CPUS_PER_TASK": 4}, 64, 1, 4),
        ({"CPUS_PER_TASK": 8}, 64, 2, 4),
        ({"CPUS_ON_NODE": 6}, 64, 2, 3),
        ({"STEP_NUM_TASKS": 2, "CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8}, 4, 2, 4),
        ({"STEP_NUM_TASKS": 2, "CPUS_ON_NODE": 8}, 64, 2, 4),
        ({"CPUS_PER_TASK": 1}, 64, 2, 1),
    ],
)
def test_a_process_takes_its_share_of_the_jobs_cpus(monkeypatch, node, slurm, bound, devices, each):
    for name, number in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(number))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(bound))
    use_device(settings(accelerator="cpu", devices=devices))
    assert node.threads == each


def test_a_run_does_not_inherit_the_threads_of_the_last(node):
    use_device(settings(accelerator="cpu", threads=3))
    assert node.threads == 3
    use_device(settings(accelerator="cpu"))
    assert node.threads == 64


def test_lightning_leaves_the_threads_that_were_asked_for(monkeypatch, node):
    monkeypatch.setenv("LOCAL_RANK", "0")
    # The real launcher, which is what sets the threads, without the fit that it would go on to.
    monkeypatch.setattr(Trainer, "fit", lambda self, *_, **__: self.strategy.launcher.launch(lambda: None))
    training._fit(Mock(), None, settings(accelerator="cpu", devices=2, threads=3), None, False)
    assert node.threads == 3
    assert "OMP_NUM_THREADS" not in os.environ


def test_another_jobs_slurm_checkpoint_is_left_alone(command, table, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "fit")
    monkeypatch.setattr("sphere_dk.data.streaming.stream.SAMPLE_ROWS", 100)
    Path("hpc_ckpt_1.ckpt").write_text("of some other model")
    assert command("fit", table, *SPLINE, "stream=true")[0] == 0


@pytest.mark.slow
def test_the_command_does_not_wait_out_the_timeout_for_a_dead_process():
    code = (
        "import functools, sys, time; from sphere_dk.cli.trainer import ranks\n"
        "ranks._PATIENCE = ranks._POLL = 0.05\n"
        "with ranks.other_ranks(2, functools.partial(sys.exit, 'no memory')): time.sleep(30)"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.returncode == 1
    assert "Process 1 ended with status 1. no memory" in ended.stderr


def test_a_process_ends_when_the_first_is_gone():
    words = [sys.executable, "-m", ranks.__name__]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            process.communicate(pickle.dumps(partial(time.sleep, 60)), timeout=20)
        finally:
            process.kill()
    assert process.returncode == 1


def test_a_resumed_run_keeps_the_metrics_of_every_attempt(command, table, monkeypatch):
    stops = [2, 2, 4]

    def stop(self, trainer, module):
        if stops and trainer.current_epoch == stops[0]:
            del stops[0]
            raise ValueError("Stopped.")

    monkeypatch.setattr(training._Epochs, "on_train_epoch_start", stop)
    words = ["fit", table, *NETWORK, "model.hidden=[4]", "model.epochs=6", "logger=csv"]
    assert [command(*words)[0] for _ in range(4)] == [1, 1, 1, 0]
    log = pd.read_csv("run/logs/metrics.csv")
    assert log.dropna(subset="held_out_loss")["epoch"].tolist() == list(range(6))
    assert log["resumed_after_epoch"].dropna().tolist() == [4]
    assert sorted(path.name for path in Path("run/logs").iterdir()) == ["hparams.yaml", "metrics.csv"]


def test_rows_after_the_checkpoint_and_a_torn_row_are_dropped(tmp_path):
    log = tmp_path / "metrics.csv"
    log.write_text("epoch,loss\n0,9\n1,8\n0,")
    history.set_aside(tmp_path, 1)
    log.write_text("epoch,loss,rmse\n1,7,\n,,3\n")
    history.rejoin(tmp_path)
    assert log.read_text() == "epoch,loss,rmse\n0,9,\n1,7,\n,,3\n"
