"""Files written by each released format must open in every later release, and give the same numbers.

Never regenerate a folder of ``stored``: a new format version gets a new folder, and a migration.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import sphere_dk as sdk

STORED = Path(__file__).with_name("stored")
SITES = sdk.to_xyz(lon=[10, 60, 100], lat=[5, -20, 40])


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/*.ckpt")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_stored_checkpoint_gives_its_stored_predictions(path):
    wanted, model = json.loads(path.with_name("expected.json").read_text())[path.stem], sdk.load(path)
    at = wanted.get("at", {})
    if isinstance(model, sdk.Density):
        np.testing.assert_allclose(model.predict(SITES), wanted["predict"], rtol=1e-6)
        return
    np.testing.assert_allclose(
        np.ravel(model.predict(SITES, return_std=True, **at)), wanted["predict"], rtol=1e-6
    )
    np.testing.assert_allclose(
        np.ravel(model.interval(SITES, **wanted["options"], **at)), wanted["interval"], rtol=1e-6
    )


def test_every_model_has_a_stored_checkpoint():
    models = {name for name in sdk.__all__ if hasattr(getattr(sdk, name), "save")}
    assert {type(sdk.load(path)).__name__ for path in STORED.glob("*/*.ckpt")} == models


@pytest.mark.parametrize("path", sorted(STORED.glob("*/prediction.nc")), ids=lambda path: path.parent.name)
def test_a_stored_prediction_is_read_whole(path):
    data, model = (
        sdk.data.read_observations(path, value="mean", columns=["std"]),
        sdk.load(path.with_name("spline.ckpt")),
    )
    wanted = model.predict(sdk.to_xyz(lon=data.lon, lat=data.lat), return_std=True)
    np.testing.assert_allclose([data.values, data.columns["std"]], wanted, rtol=1e-6)
    assert data.units == "K"
