"""Real data that needs no download: the relief round Vancouver Island, which matplotlib ships."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter

# The share of the cells that is cut out, and the holes' scale in cells.
_HIDDEN = 0.3
_HOLE_SCALE = 3.0


def demo_relief(seed: int = 0) -> xr.Dataset:
    """A grid of 10,920 heights in metres: the ``truth``, and the ``relief`` with cloud-like holes cut in it."""
    sample: Any = get_sample_data("topobathy.npz")
    truth, lon, lat = (np.asarray(sample[name], float) for name in ("topo", "longitude", "latitude"))
    clouds = gaussian_filter(
        np.random.default_rng(seed).standard_normal(truth.shape), _HOLE_SCALE, mode="wrap"
    )
    relief = np.where(clouds > np.quantile(clouds, _HIDDEN), truth, np.nan)
    attributes = {"long_name": "Relief round Vancouver Island", "units": "m"}
    return xr.Dataset(
        {
            name: (("lat", "lon"), values, attributes)
            for name, values in (("relief", relief), ("truth", truth))
        },
        {
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon - 360, {"units": "degrees_east"}),
        },
        {"source": "topobathy.npz, from matplotlib's sample data"},
    )
