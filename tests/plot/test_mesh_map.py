import io

import numpy as np
import pytest
import shapely

import sphere_dk as sdk
from sphere_dk.geometry.domain import Domain
from sphere_dk.plot import mesh_map


def test_a_world_map_shades_the_domain_and_draws_no_line_across_the_seam():
    mesh = Domain.of(shapely.box(-180, -30, 180, 90)).cut(sdk.Mesh.icosahedron(2))
    (axes,) = mesh_map(mesh).axes
    shaded = ~np.ma.getmaskarray(axes.images[0].get_array())
    left, right, bottom, top = axes.images[0].get_extent()
    assert shaded.mean() * (right - left) * (top - bottom) == pytest.approx(3 * np.pi, rel=0.01)
    lines = np.array([path.vertices for path in axes.collections[-1].get_paths()])
    assert len(lines) == len(mesh.edge_table[0])
    assert np.nanmax(np.abs(np.diff(lines[..., 0]))) < (right - left) / 4


@pytest.mark.parametrize("planar", [False, True])
def test_a_region_fills_the_figure_and_its_title_stays_text(planar):
    mesh = sdk.Mesh.from_polygon(shapely.box(0, 0, 1, 1), 60, planar=planar)
    figure = mesh_map(mesh, title=r"$\nonsense$")
    figure.savefig(io.BytesIO(), dpi=40)
    side = 1 if planar else np.radians(1)
    assert side < np.ptp(figure.axes[0].get_xlim()) < 1.5 * side
    assert figure.axes[0].get_title(loc="left") == r"$\nonsense$"
