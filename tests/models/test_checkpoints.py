"""What a model keeps and forgets: across checkpoints, refits and searches."""

import inspect

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points

pytestmark = pytest.mark.filterwarnings("ignore")
X = random_points(120)
Y = X[:, 2]
LOADER = DataLoader(TensorDataset(X, Y), 30)
MESH = sdk.Mesh.octahedron(0)


def every(steps, folder):
    return ModelCheckpoint(folder, "{step}", every_n_train_steps=steps, save_top_k=-1)


def test_a_checkpoint_within_an_epoch_holds_the_trained_network(tmp_path, trainer):
    loader = DataLoader(TensorDataset(X.repeat(10, 1), Y.repeat(10)), 20)
    saving, plain = (
        sdk.DeepKriging(sdk.nn.Harmonics(1), 4, hidden=[8], weight_decay=0.01, learning_rate=0.03)
        for _ in range(2)
    )
    trainer(every(25, tmp_path)).fit(saving, loader)
    assert (sdk.load(tmp_path / "step=50.ckpt").predict(X) - Y).abs().mean() < 0.1
    trainer().fit(plain, loader)
    assert saving.predict(X).equal(plain.predict(X))


@pytest.mark.parametrize("series", [False, True])
def test_one_pass_is_not_resumed_on_a_part_of_the_data(tmp_path, series, trainer):
    maps = Y + torch.randn(20, 120, generator=torch.Generator().manual_seed(0))
    loader = DataLoader(TensorDataset(X.expand(20, -1, -1), maps), 5) if series else LOADER
    model = sdk.FunctionalGLS(1, 0.0) if series else sdk.SplineSmoother(MESH)
    trainer(every(1, tmp_path)).fit(model, loader)
    with pytest.raises(ValueError, match="without ckpt_path"):
        trainer().fit(model, loader, ckpt_path=tmp_path / "step=1.ckpt")


class Encoder(lightning.LightningModule):
    def __init__(self, mesh):
        super().__init__()
        self.save_hyperparameters()
        self.field = sdk.nn.SplineField(mesh, 1)

    def training_step(self, batch, index):
        return (self.field(batch[0])[:, 0] - batch[1]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_a_mesh_may_be_among_the_hyperparameters(tmp_path, trainer):
    model = Encoder(MESH)
    trainer(every(4, tmp_path), logger=CSVLogger(tmp_path)).fit(model, LOADER)
    mesh = torch.load(tmp_path / "step=4.ckpt", weights_only=True)["hyper_parameters"]["mesh"]
    assert mesh.locate(X).equal(MESH.locate(X))
    assert Encoder.load_from_checkpoint(tmp_path / "step=4.ckpt").field(X).equal(model.field(X))


class Shifted(sdk.SplineSmoother):
    def __init__(self, mesh, shift=0.0):
        super().__init__(mesh)
        self.save_hyperparameters()

    def predict(self, x, covariates=None):
        return super().predict(x, covariates) + self.hparams["shift"]


def test_a_subclass_never_comes_back_as_its_base(tmp_path):
    model = Shifted(MESH, 5.0).fit(X, Y)
    model.save(tmp_path / "model.ckpt")
    assert Shifted.load_from_checkpoint(tmp_path / "model.ckpt").predict(X).equal(model.predict(X))
    with pytest.raises(ValueError, match=r"Shifted.*load_from_checkpoint"):
        sdk.load(tmp_path / "model.ckpt")
    with pytest.raises(ValueError, match="Shifted is your own class"):
        sdk.AutoSmoother([model])


@pytest.mark.parametrize("way", ["fit", "loaded", "trainer"])
def test_a_refit_forgets_the_labels_of_the_earlier_data(tmp_path, way, trainer):
    lon, lat = sdk.to_lonlat(X)
    table = pd.DataFrame({"lon": lon, "lat": lat, "t": Y, "depth": np.sin(np.arange(120))})
    model = sdk.SplineSmoother(MESH).fit(table, "t", covariates=["depth"])
    model.metadata["author"] = "me"
    if way == "loaded":
        model.save(tmp_path / "model.ckpt")
        model = sdk.load(tmp_path / "model.ckpt")
    trainer().fit(model, LOADER) if way == "trainer" else model.fit(X, Y)
    assert model.metadata == {"author": "me"}
    assert model.predict_grid(lon=[0, 90], lat=[30])["mean"].values == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_grid_search_sets_the_arguments_of_the_model(by_name):
    search = pytest.importorskip("sklearn.model_selection").GridSearchCV
    from sphere_dk.sklearn import SphereRegressor

    fixed = {"smoothness": 1.5, "scale": 1.0, "nugget": 1e-4}
    regressor = SphereRegressor("Kriging" if by_name else sdk.Kriging(**fixed))
    grid = {"model__neighbours": [1, 20]} | {f"model__{key}": [fixed[key]] for key in fixed if by_name}
    found = search(regressor, grid, cv=2).fit(np.column_stack(sdk.to_lonlat(X)), Y.numpy()).best_estimator_
    assert found.model_.summary()["neighbours"] == found.get_params()["model__neighbours"] == 20
    assert found.model_.hparams["scale"] == 1
    with pytest.raises(ValueError, match="no argument 'neighbors'"):
        regressor.set_params(model__neighbors=3)


def test_loggers_get_the_arguments_but_no_mesh(tmp_path, trainer):
    for name, mesh in (("size", 8), ("mesh", MESH)):
        trainer(logger=CSVLogger(tmp_path, name, 0)).fit(sdk.SplineSmoother(mesh), LOADER)
    assert "mesh: 8" in (tmp_path / "size/version_0/hparams.yaml").read_text()
    assert not any("vertices" in path.read_text() for path in tmp_path.glob("mesh/*/hparams.yaml"))


def test_lightning_still_has_the_private_names_that_have_no_public_equal(trainer):
    loop = trainer().fit_loop
    for owner in (loop, loop.epoch_loop.val_loop):
        source = getattr(owner, "_data_source", None)
        assert hasattr(source, "dataloader") and hasattr(source, "is_defined"), (
            "Lightning's _data_source has changed: NetworkTraining.setup needs the loaders before they are cut."
        )
    steps = inspect.getsource(type(loop.epoch_loop))
    assert "self._broadcast_sigterm_tensor()" in steps or "broadcast" not in steps, (
        "Lightning's broadcast at each step has a new name: OnePassTraining must silence it, or uneven shards hang."
    )
