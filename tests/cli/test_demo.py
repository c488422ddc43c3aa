import re
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

import sphere_dk as sdk


def test_the_relief_is_matplotlibs_with_three_tenths_cut_out():
    data = sdk.data.demo_relief()
    np.testing.assert_array_equal(data["truth"], get_sample_data("topobathy.npz")["topo"])
    assert data["truth"].sel(lon=-126, lat=48, method="nearest") < -1000  # the open Pacific
    assert abs(data["relief"].isnull().mean() - 0.3) < 0.001
    assert data["relief"].fillna(data["truth"]).equals(data["truth"])
    assert not sdk.data.demo_relief(seed=1)["relief"].equals(data["relief"])


def test_the_demo_fills_its_holes_and_reports_their_true_error(command):
    status, out, _ = command("demo")
    assert status == 0 and Path("demo/map.png").exists()
    assert command("predict", "demo", "demo/relief.nc", "out=filled.nc")[0] == 0
    data, filled = xr.load_dataset("demo/relief.nc"), xr.load_dataset("filled.nc")
    errors = (filled["mean"] - data["truth"]).where(data["relief"].isnull())
    rmse, covered = map(float, re.search(r"RMSE (\d+) m.* ([\d.]+)% inside", out).groups())
    assert abs(np.sqrt((errors**2).mean()) - rmse) < 1 and rmse < data["truth"].std() / 2
    assert 92 < covered < 99
    assert "overwrite=true" in command("demo")[2][-1]
