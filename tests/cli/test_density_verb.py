from pathlib import Path

import numpy as np
import xarray as xr


def test_a_density_is_not_negative_integrates_to_one_and_peaks_at_the_data(command):
    rows = np.random.default_rng(0).normal([170, -30], 8, (300, 2))
    np.savetxt("in.csv", rows, delimiter=",", header="lon,lat", comments="")
    assert command("density", "in.csv")[0] == 0 and Path("run/map.png").exists()
    with xr.open_dataset("run/prediction.nc") as result:
        density = result["density"]
        assert (
            density.min() >= 0
            and abs(4 * np.pi * density.weighted(np.cos(np.radians(density.lat))).mean() - 1) < 1e-6
        )
        peak = density[density.argmax(...)]
        np.testing.assert_allclose([peak.lon, peak.lat], [170, -30], atol=5)


def test_the_bayes_model_fits_from_the_command_line(command, table):
    status, out, _ = command("fit", table, "value=temp", "model=bayes")
    assert status == 0 and float(out.split("symmetry probability ")[1].split()[0]) > 0.9
