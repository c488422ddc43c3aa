from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sphere_dk as sdk


@pytest.mark.parametrize("options", [[], ["bins=30"]])
def test_a_density_is_not_negative_integrates_to_one_and_peaks_at_the_data(command, options):
    rows = np.random.default_rng(0).normal([170, -30], 8, (300, 2))
    np.savetxt("in.csv", rows, delimiter=",", header="lon,lat", comments="")
    assert command("density", "in.csv", *options)[0] == 0 and Path("run/map.png").exists()
    assert Path("run/model.ckpt").exists() != bool(options)
    with xr.open_dataset("run/prediction.nc") as result:
        density = result["density"]
        assert (
            density.min() >= 0
            and abs(4 * np.pi * density.weighted(np.cos(np.radians(density.lat))).mean() - 1) < 1e-6
        )
        peak = density[density.argmax(...)]
        np.testing.assert_allclose([peak.lon, peak.lat], [170, -30], atol=5)


def test_a_small_region_gets_its_own_grid_and_its_weights_count(command):
    rows = np.random.default_rng(0).normal([[179.9, 10]] * 100 + [[180.1, 10]] * 100, 0.01)
    table = pd.DataFrame(rows, columns=["lon", "lat"]).assign(size=[1] * 100 + [3] * 100)
    table.to_csv("in.csv", index=False)
    assert command("density", "in.csv", "weights=size")[0] == 0
    result = xr.load_dataset("run/prediction.nc")
    east = result.lon % 360 > 180
    assert float(result.density.where(east).sum() / result.density.sum()) == pytest.approx(0.75, abs=0.02)
    assert float(result.density.where(result.region <= 0.5).sum() / result.density.sum()) == pytest.approx(
        0.5, abs=0.02
    )
    assert command("predict", "run", "in.csv", "out=at.csv")[0] == 0
    expected = sdk.load("run/model.ckpt").predict(sdk.to_xyz(lon=table.lon, lat=table.lat))
    np.testing.assert_allclose(pd.read_csv("at.csv")["density"], expected, rtol=1e-6)
    status, _, errors = command("density", "in.csv", "weights=size", "bins=30", "out=other")
    assert status == 1 and "no effect on the histospline" in errors[0]


def test_the_bayes_model_fits_from_the_command_line(command, table):
    status, out, _ = command("fit", table, "value=temp", "model=bayes")
    assert status == 0 and float(out.split("symmetry probability ")[1].split()[0]) > 0.9
