import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.data.streaming import stream

SMALL = ["value=temp", "model=spline", "model.mesh=20", "model.strength=0.001", "trainer.accelerator=cpu"]
NETWORK = [
    "value=temp",
    "model=deepkriging",
    "model.num_basis=10",
    "model.weight_decay=0.01",
    "model.hidden=[16]",
]
SITES = random_points(50, seed=1)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def write_pieces(table, folder):
    frame = pd.read_csv(table)
    for name, rows in {
        "a": frame[:99],
        "b": frame[99:330],
        "c": frame[330:],
        "d": frame.assign(temp=np.nan),
    }.items():
        rows.to_csv(folder / f"{name}.csv", index=False)


def test_a_failed_run_leaves_the_others_and_their_table(command, table, tmp_path, unmapped):
    words = ["fit", "-m", table, *SMALL[1:], "value==1+1,temp", "holdout=0.2", "out=sweep"]
    status, printed, errors = command(*words)
    assert status == 1 and "1 of the sweep's runs failed" in errors[-1] and "failed" in printed
    assert sorted(path.name for path in (tmp_path / "sweep").iterdir()) == ["1", "summary.csv"]
    summary = pd.read_csv("sweep/summary.csv")
    assert summary[["value", "status"]].to_numpy().tolist() == [["'=1+1", "failed"], ["temp", "ok"]]
    assert summary["rmse"][1] == pytest.approx(metrics(tmp_path / "sweep/1")["rmse"])
    assert "depth" in summary["error"][0]

    assert "already holds a sweep" in command(*words)[2][0]
    assert "already finished" in command(*words, "resume=true")[1]
    pd.testing.assert_frame_equal(pd.read_csv("sweep/summary.csv"), summary)


def test_streamed_files_give_the_fit_of_their_rows(command, table, tmp_path, monkeypatch):
    write_pieces(table, tmp_path)
    assert command("fit", table, *SMALL, "out=whole")[0] == 0
    monkeypatch.setattr(stream, "SAMPLE_ROWS", 100)
    status, _, errors = command("fit", "*.csv", "a.csv", *SMALL, "out=streamed")
    assert status == 0 and "d.csv" in errors[0]
    torch.testing.assert_close(
        *(sdk.load(f"{out}/model.ckpt").predict(SITES) for out in ("whole", "streamed"))
    )

    monkeypatch.setattr(sdk.SplineSmoother, "_capacity", 200)  # so that the model reads the files again
    assert command("fit", "*.csv", *SMALL, "holdout=0.2")[0] == 0
    found = metrics(tmp_path / "run")
    assert (found["n_holdout"], found["n_train"], found["model"]["observations"]) == (20, 480, 480)
    assert found["rmse"] < 0.1


@pytest.mark.slow
def test_a_sweep_under_ddp_equals_one_process(command, table, tmp_path):
    words = ["fit", table, *SMALL, "holdout=0.202"]  # which leaves an odd number of rows
    assert command(*words, "out=one")[0] == 0
    before = dict(os.environ)
    # The middle run fails in both processes, once they are joined.
    sweep = ["-m", "trainer=ddp", "+model.domain=null,tiny.json,null", "out=two"]
    ring = [[0, 0], [0.01, 0], [0, 0.01], [0, 0]]
    (tmp_path / "tiny.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    assert command(*words, *sweep)[0] == 1 and dict(os.environ) == before
    assert pd.read_csv("two/summary.csv")["status"].tolist() == ["ok", "failed", "ok"]
    assert sorted(path.name for path in (tmp_path / "two").iterdir()) == ["0", "2", "summary.csv"]
    one, two = sdk.load("one/model.ckpt"), sdk.load("two/2/model.ckpt")
    assert two.summary()["observations"] == 399
    torch.testing.assert_close(two.predict(SITES), one.predict(SITES), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_a_network_trains_on_streamed_files_in_two_processes(command, table, tmp_path, monkeypatch):
    write_pieces(table, tmp_path)
    monkeypatch.setattr(stream, "SAMPLE_ROWS", 200)
    trainer = [
        "trainer=ddp",
        "trainer.accelerator=cpu",
        "trainer.max_epochs=10",
        "trainer.precision=bf16-mixed",
    ]
    assert command("fit", "*.csv", *NETWORK, *trainer, "model.batch_size=32", "holdout=0.2")[0] == 0
    found = metrics(tmp_path / "run")
    assert found["model"]["observations"] == 460 and found["rmse"] < 0.15


@pytest.mark.slow
def test_a_killed_run_continues(command, table, tmp_path):
    words = ["fit", str(table), *NETWORK, "model.epochs=60", "holdout=0.2", "logger=csv"]
    with subprocess.Popen([sys.executable, "-m", "sphere_dk", *words], cwd=tmp_path) as process:
        while process.poll() is None and not list(tmp_path.glob(".run.unfinished/[0-9a-f]*.ckpt")):
            time.sleep(0.01)
        process.kill()
    assert [path.name for path in tmp_path.iterdir()] == [".run.unfinished"]
    (checkpoint,) = tmp_path.glob(".run.unfinished/[0-9a-f]*.ckpt")
    assert sdk.load(checkpoint).predict(SITES).isfinite().all()

    assert command(*words)[0] == 0 and [path.name for path in tmp_path.iterdir()] == ["run"]
    found = metrics(tmp_path / "run")
    logged = pd.read_csv("run/logs/metrics.csv").dropna(subset="held_out_loss")["epoch"].tolist()
    # The kill may fall between an epoch's checkpoint and its row.
    last = found["resumed_after_epoch"] - 1
    assert last >= 0 and [epoch for epoch in logged if epoch != last] == sorted(set(range(60)) - {last})
    assert found["rmse"] < 0.1


@pytest.mark.slow
def test_wandb_keeps_one_offline_run_for_each_job(command, table, tmp_path, monkeypatch):
    wandb = pytest.importorskip("wandb")
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "home"))
    seen = []
    finish = wandb.Run.finish

    def read_back(run, **options):
        seen.append((run.id, run.config["seed"], run.summary["rmse"]))
        finish(run, **options)

    monkeypatch.setattr(wandb.Run, "finish", read_back)
    status = command("fit", "-m", table, *SMALL, "seed=0,1", "holdout=0.2", "logger=wandb")[0]
    wandb.teardown()
    assert status == 0 and len(seen) == 2
    for job, (name, seed, rmse) in enumerate(seen):
        folder = tmp_path / f"run/{job}"
        assert (seed, rmse) == (job, metrics(folder)["rmse"])
        (run,) = folder.glob("wandb/offline-run-*")
        assert repr(rmse).encode() in (run / f"run-{name}.wandb").read_bytes()
        assert len(list(run.glob("files/media/images/*.png"))) == 1
