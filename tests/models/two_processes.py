"""Run by ``test_trainers``: fits each model under DDP and saves what each rank ends with."""

import sys
from pathlib import Path

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

X = random_points(301)
Y = torch.sin(3 * X[:, 0]) + torch.from_numpy(np.random.default_rng(1).normal(0, 0.1, 301))
Y[5] = torch.nan


def streamed(model):
    model._capacity = 100  # as if the data were too large to keep
    return model


MODELS = {
    "spline": sdk.SplineSmoother,
    "spline on a mesh": lambda: sdk.SplineSmoother(sdk.Mesh.octahedron(1), strength="cv", bootstrap=5),
    "spline, uneven shards": lambda: streamed(sdk.SplineSmoother(20, loss="huber")),
    "graded spline, uneven shards": lambda: streamed(sdk.SplineSmoother(loss="huber")),
    "bayes": lambda: streamed(sdk.BayesSmoother(4)),
    "kriging": lambda: sdk.Kriging(10, smoothness=1.5),
    "deepkriging": lambda: sdk.DeepKriging(num_basis=20, weight_decay=0.01, hidden=[32]),
}


class Shards(IterableDataset):
    def __iter__(self):
        rows = slice(250, None) if torch.distributed.get_rank() else slice(250)
        return zip(X[rows].split(60), Y[rows].split(60), strict=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, make in MODELS.items():
        model = make()
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            max_epochs=30,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )
        loader = (
            DataLoader(Shards(), batch_size=None)
            if "shards" in name
            else DataLoader(TensorDataset(X, Y), batch_size=30, shuffle=True)
        )
        # An odd number of rows, which the sampler pads.
        trainer.fit(
            model,
            loader,
            DataLoader(TensorDataset(X[:31], Y[:31]), batch_size=7) if name == "bayes" else None,
        )
        if name == "bayes":
            torch.save(trainer.callback_metrics["val_rmse"], folder / f"score-{trainer.global_rank}.pt")
        trainer.save_checkpoint(folder / f"{name}.ckpt")
        torch.save(model.predict(X), folder / f"{name}-{trainer.global_rank}.pt")
    try:
        trainer.fit(sdk.MeanCorridor(), loader)
    except ValueError as error:
        (folder / "refusal").write_text(str(error))
