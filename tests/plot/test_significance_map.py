import io

import numpy as np
import pytest

from sphere_dk.plot import Estimate, View, significance_map

LON, LAT = np.arange(100.0, 200, 4), np.arange(-30.0, 31, 4)
EAST, NORTH = np.meshgrid(LON, LAT)


@pytest.mark.parametrize("gridded", [True, False])
def test_the_hatching_lies_on_the_significant_cells(gridded):
    shaped = np.asarray if gridded else np.ravel
    places = (LON, LAT) if gridded else (EAST.ravel(), NORTH.ravel())
    panels = [Estimate(shaped(NORTH), shaped(where)) for where in (NORTH > 10, NORTH > 90)]
    hatched, _, plain, _ = significance_map(*places, panels).axes
    (region,) = (found for found in hatched.collections if any(getattr(found, "hatches", ())))
    points = np.column_stack(View.around(EAST, NORTH).projection.forward(EAST.ravel(), NORTH.ravel()))
    assert np.array_equal(region.get_paths()[0].contains_points(points), NORTH.ravel() > 10)
    assert not any(any(getattr(found, "hatches", ())) for found in plain.collections)


def test_many_panels_keep_apart_and_text_stays_text():
    figure = significance_map(
        LON, LAT, [Estimate(NORTH, EAST > 0, r"$\bad$", "$_$")] * 4, title="$^$", note="$^$"
    )
    figure.savefig(io.BytesIO(), dpi=30)
    boxes = [axes.get_position() for axes in figure.axes]
    assert len(boxes) == 8 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_shapes_must_match():
    with pytest.raises(ValueError, match="shape"):
        significance_map(LON, LAT, [Estimate(NORTH.T)])
