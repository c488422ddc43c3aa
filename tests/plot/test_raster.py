import numpy as np

from sphere_dk.plot.raster import sampled
from sphere_dk.plot.view import View


def test_skipping_pixels_keeps_smooth_values_and_sharp_coasts():
    def fields(lon, lat):
        asked.append(lon.size)
        return [np.where(np.hypot(lon, lat) < 40, np.nan, np.sin(np.radians(lat)))] * 2

    view, asked = View.globe(), []
    shown = np.isfinite(view.pixels[0])
    quick = sampled(view, shown, fields, 4)
    assert sum(asked) < shown.sum() / 8
    np.testing.assert_allclose(quick, sampled(view, shown, fields, 1), atol=2e-3)
