import io
import json
import math

import numpy as np
import pytest
import shapely
import torch
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from shapely import Polygon, box
from torch.nn.functional import normalize

import sphere_dk as sdk
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.domain import Domain
from sphere_dk.geometry.mesh import graded_mesh, lift

pytestmark = pytest.mark.filterwarnings("ignore:All coordinates lie within")


def at(mesh, lon, lat):
    return mesh.locate(sdk.to_xyz(lon=lon, lat=lat))


def shared(mesh, one, other):
    assert (one >= 0).all() and (other >= 0).all()
    return int(torch.isin(mesh.triangles[one].unique(), mesh.triangles[other].unique()).sum())


def pieces(mesh):
    edge = mesh.edge_table[1].numpy()
    graph = coo_array((np.ones(edge.size), (edge.ravel(), np.roll(edge, 1, 1).ravel())))
    return connected_components(graph, directed=False)[0]


def wet_area(mesh):
    corners = mesh.tiles.flatten(0, 1)[:, : mesh.vertices.shape[1]]
    tiles = sdk.Mesh.from_state({"vertices": corners, "triangles": torch.arange(len(corners)).view(-1, 3)})
    return float(tiles.areas.sum())


def zone(degrees, south, north):
    return math.radians(degrees) * (math.sin(math.radians(north)) - math.sin(math.radians(south)))


def parallel(lons, lat):
    return [(lon, lat) for lon in lons]


@pytest.mark.parametrize(
    ("value", "area", "inside"),
    [
        (box(170, -10, 190, 10), zone(20, -10, 10), (180, 0)),
        (box(170, -10, -170, 10), zone(20, -10, 10), (180, 0)),
        (box(350, -10, 10, 10), zone(20, -10, 10), (0, 0)),
        (box(170, 80, -170, 90), zone(20, 80, 90), (180, 85)),
        (box(-100, -10, 100, 10), zone(200, -10, 10), (0, 0)),
        (box(-100, -10, 100, 10, ccw=False), zone(200, -10, 10), (0, 0)),
        (box(-100, -10, 100, 10) & box(-120, 0, 120, 30), zone(200, 0, 10), (0, 5)),
        (box(-100, -10, 100, 10) - box(0, 0, 5, 5), zone(200, -10, 10) - zone(5, 0, 5), (-9, 0)),
        (box(-100, -10, 100, 10) - box(-30, 0, 30, 20), zone(200, -10, 10) - zone(60, 0, 10), (0, -5)),
        (box(-180, -10, 180, 10), zone(360, -10, 10), (180, 0)),
        (box(20.1, -10, 380.1, 10), zone(360, -10, 10), (20.1, 0)),
        (box(-180, -90, 180, 90), 4 * math.pi, (0, 90)),
        (box(0, -90, 360, 90) - box(100, 0, 120, 9), 4 * math.pi - zone(20, 0, 9), (0, -90)),
        (box(0, 0, 90, 90), math.pi / 2, (0, 0)),
        (box(-180, 89.9, 180, 90), zone(360, 89.9, 90), (0, 90)),
        (box(24.9, 60.1, 25.1, 60.2), zone(0.2, 60.1, 60.2), (25, 60.15)),
        (Polygon(parallel(range(0, 360, 30), -60)), zone(360, 60, 90), (0, -90)),
        (Polygon(parallel(range(-180, 181, 30), 60)), zone(360, 60, 90), (0, 90)),
        (Polygon(parallel([0, 120, 240], -30), [parallel([0, 120, 240], 40)]), zone(360, -30, 40), (0, 0)),
        (shapely.MultiPolygon([box(170, 0, 180, 9), box(-180, 5, -170, 9)]), None, (180, 7)),
    ],
)
def test_every_way_to_write_a_region_gives_its_area_in_one_piece(value, area, inside):
    domain = Domain.of(value)
    for closed in (sdk.Mesh.octahedron(0), sdk.Mesh.octahedron(3), sdk.Mesh.icosahedron(2)):
        mesh = domain.cut(closed)
        assert wet_area(mesh) == pytest.approx(area or zone(10, 0, 9) + zone(10, 5, 9), rel=2e-4)
        assert at(mesh, *inside) >= 0
        assert pieces(mesh) == 1


def test_a_boundary_on_the_meshs_edges_leaves_no_slivers():
    assert len(Domain.of(box(0, 0, 90, 90)).cut(sdk.Mesh.octahedron(3))) == 64


@pytest.mark.parametrize("lat", [0.0, 47.3])
@pytest.mark.parametrize("closed", [sdk.Mesh.octahedron(0), sdk.Mesh.octahedron(3), sdk.Mesh.icosahedron(3)])
def test_a_barrier_ten_metres_wide_shares_no_vertex(closed, lat):
    width = 1e-4
    mesh = Domain.of(box(-40, lat - 20, 40, lat) | box(-37.7, lat + width, 41, lat + 20)).cut(closed)
    lon = np.linspace(-37, 39, 500)
    assert shared(mesh, at(mesh, lon, lat - 0.01), at(mesh, lon, lat + 0.01)) == 0
    assert pieces(mesh) == 2


def test_water_joins_around_the_end_of_a_barrier_only():
    pond = box(0, 0, 1, 1) - box(0.5, -1, 0.50001, 0.8)
    mesh = sdk.Mesh.from_polygon(pond, 400, planar=True)
    west, east = (mesh.locate([[x, y] for y in np.linspace(0, 0.6, 99)]) for x in (0.4999, 0.5001))
    assert shared(mesh, west, east) == 0
    assert pieces(mesh) == 1
    assert mesh.locate([0.500005, 0.3]) == -1
    assert wet_area(mesh) == pytest.approx(pond.area)


def test_central_america_parts_the_oceans(data_dir):
    domain = Domain.of(data_dir / "ne_110m_ocean.geojson")
    assert domain.tolerance_km == 50
    for refinements in (1, 2, 3, 4):
        mesh = domain.cut(sdk.Mesh.icosahedron(refinements))
        caribbean = at(mesh, [-79.7, -81.5, -83, -87.5, -77.5], [9.9, 9.3, 11, 16.3, 9.3])
        pacific = at(mesh, [-79.3, -82, -86.3, -90, -78.5], [8.5, 7.6, 11, 13.2, 7])
        assert shared(mesh, caribbean, pacific) == 0
        assert pieces(mesh) == 2  # the Caspian Sea
        assert (at(mesh, [180, 0, 0, 20], [0, 90, -90, 10]) >= 0).tolist() == [True, True, False, False]


def star(rng, centre, radius):
    """A jagged ring about a unit vector, as corners in its gnomonic plane and as dense degrees."""
    turn = (np.arange(12) + 0.8 * rng.random(12)) * np.pi / 6
    flat = Polygon(radius * rng.uniform(0.5, 1, (12, 1)) * np.column_stack([np.cos(turn), np.sin(turn)]))
    points = shapely.get_coordinates(flat.segmentize(radius / 100))
    return flat, torch.stack(sdk.to_lonlat(centre[2] + points @ centre[:2]), 1).numpy()


@pytest.mark.parametrize("seed", range(12))
def test_location_agrees_with_a_test_in_the_tangent_plane(seed):
    rng = np.random.default_rng(seed)
    radius = [0.7, 0.1, 1e-3][seed % 3]
    middle = np.array([[0, 0, 1], [0, 0, -1], [-1, 0, 0.5], rng.normal(size=3)][seed % 4], dtype=float)
    middle += 0.1 * radius * rng.normal(size=3)
    frame = np.linalg.svd(middle[None])[2][::-1].copy()
    frame[2] = middle / np.linalg.norm(middle)
    (outer, shell), (inner, hole) = star(rng, frame, radius), star(rng, frame, 0.4 * radius)
    domain, truth = Domain.of(Polygon(shell, [hole])), outer - inner
    flat = radius * rng.uniform(-1.1, 1.1, (4000, 2))
    x = normalize(torch.from_numpy(frame[2] + flat @ frame[:2]), dim=1)
    wet = torch.from_numpy(shapely.contains_xy(truth, flat))
    clear = torch.from_numpy(shapely.distance(truth.boundary, shapely.points(flat)) > 5e-3 * radius)
    admitted, inside, moved = domain.admit(x)
    assert (inside & ~moved)[clear].equal(wet[clear]) and moved.any()
    for closed in (sdk.Mesh.octahedron(seed % 4), graded_mesh(x, 400)):
        mesh = domain.cut(closed)
        found = mesh.locate(x)
        assert (found >= 0)[clear].equal(wet[clear])
        assert torch.linalg.solve(mesh.corners[found].mT, x)[found >= 0].min() > -1e-2
        assert (mesh.locate(admitted[inside]) >= 0).all()
        assert pieces(mesh) == 1
        # Open water on the two sides of an edge shares both of its ends.
        sides = closed.corners[:, :2].mean(1, keepdim=True)
        across = torch.tensor([[1e-3], [-1e-3]]) * (closed.corners[:, 2:] - sides)
        pair = mesh.locate(normalize(sides + across, dim=-1))
        seen = sides[:, 0].numpy() @ frame.T
        open_ = shapely.contains_xy(truth.buffer(-0.02 * radius), seen[:, :2] / seen[:, 2:].clip(1e-9))
        one, other = mesh.triangles[pair[open_ & (pair >= 0).all(1).numpy()]].unbind(1)
        assert ((one[:, :, None] == other[:, None]).sum((1, 2)) >= 2).all()


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        (np.arange(5, 360, 10), np.arange(-85, 90, 10)),
        (np.arange(180, -181, -15), np.arange(90, -91, -15)),
        (np.linspace(0, 360, 35, endpoint=False, dtype=np.float32), np.linspace(-82, 82, 17)),
        (np.r_[0:20:2, 340:360:2], np.arange(30, 60, 2)),
        (np.r_[170:180, -180:-170], np.arange(-5, 9)),
    ],
)
def test_a_masks_cells_count_whole(lon, lat):
    rng = np.random.default_rng(len(lon))
    mask = rng.random((len(lat), len(lon))) < 0.6
    if np.ptp(lon) == 360:
        mask[:, -1] = mask[:, 0]
    domain = Domain.of((lon, lat, mask))
    east, north = np.meshgrid(lon, lat)
    shift = (
        rng.uniform(-0.48, 0.48, (2, *mask.shape)) * np.abs([lon[1] - lon[0], lat[1] - lat[0]])[:, None, None]
    )
    off_pole = np.abs(north) < 90
    for closed in (sdk.Mesh.octahedron(0), sdk.Mesh.octahedron(3), sdk.Mesh.icosahedron(2)):
        mesh = domain.cut(closed)
        assert (at(mesh, east[mask], north[mask]) >= 0).all()
        found = at(mesh, (east + shift[0])[off_pole], (north + shift[1])[off_pole])
        assert np.array_equal(found >= 0, mask[off_pole])
    assert pieces(Domain.of((lon, lat, np.ones_like(mask))).cut(closed)) == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_speckled_mask_is_tiled_exactly_even_if_the_library_gives_up(seed, monkeypatch):
    def give_up(polygons):
        raise shapely.errors.GEOSException("Unable to find a convex corner")

    if seed % 2:
        monkeypatch.setattr(shapely, "constrained_delaunay_triangles", give_up)
    axis, mask = np.arange(40.0), np.random.default_rng(seed).random((40, 40)) < 0.8
    mesh = sdk.Mesh.from_polygon((axis, axis, mask), 10, planar=True)
    assert wet_area(mesh) == pytest.approx(mask.sum())
    assert np.array_equal(mesh.locate(np.stack(np.meshgrid(axis, axis), -1)) >= 0, mask)


def test_a_corner_on_the_edge_of_the_locators_cube_is_inside():
    for west in (-135, -45, 45, 135):
        mesh = Domain.of(box(west, 7, west + 9, 20)).cut(sdk.Mesh.icosahedron(1))
        assert (at(mesh, west, np.linspace(7, 20, 50)) >= 0).all()


def test_cells_that_touch_at_a_corner_share_nothing():
    mesh = Domain.of(([-5, 5], [-5, 5], np.eye(2, dtype=bool))).cut(sdk.Mesh.octahedron(2))
    assert shared(mesh, at(mesh, [-1], [-1]), at(mesh, [1], [1])) == 0


def test_every_form_of_a_domain_is_the_same_domain(tmp_path):
    region = box(10, 20, 40, 30)
    feature = {"type": "Feature", "geometry": shapely.geometry.mapping(region)}
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    axes = {"longitude": [5, 15, 25, 35], "latitude": [35, 25]}
    field = xr.DataArray([[np.nan, np.nan]] + 3 * [[np.nan, 0.0]], coords=axes, dims=list(axes))
    saved = io.BytesIO()
    torch.save(Domain.of(region).state(), saved)
    state = torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
    for value in (tmp_path / "a.geojson", feature, field, field.notnull(), state, Domain.of(region)):
        mesh = Domain.of(value).cut(sdk.Mesh.icosahedron(2))
        assert wet_area(mesh) == pytest.approx(zone(30, 20, 30), rel=1e-4)


def test_a_ring_that_crosses_itself_is_repaired():
    bow_tie = Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    mesh = sdk.Mesh.from_polygon(bow_tie, 100, planar=True)
    assert wet_area(mesh) == pytest.approx(2)
    assert pieces(mesh) == 2


def test_points_just_outside_are_moved_to_the_nearest_water(device):
    domain = Domain.of(box(0, -40, 60, 40) | box(60.5, -40, 120, 40))
    x = sdk.to_xyz(lon=[30, 0, 30, -0.4, -0.5, 60.2, 60.3], lat=[0, 9, -40, 0, 0, 0, 0]).to(device)
    y, inside, moved = domain.admit(x)
    assert y.device == inside.device == moved.device == x.device
    assert inside.tolist() == [True, True, True, True, False, True, True]
    assert moved.tolist() == [False, False, False, True, False, True, True]
    assert sdk.to_lonlat(y)[0].tolist() == pytest.approx([30, 0, 30, 0, -0.5, 60, 60.5], abs=1e-2)
    assert domain.admit(x, 0)[1].tolist() == 3 * [True] + 4 * [False]
    assert domain.admit(x, math.inf)[1].all()
    assert Domain.of(box(-180, -90, 180, 90)).admit(random_points(9, 0))[1].all()
    assert not len(domain.admit(x[:0])[0])


def test_a_planar_tolerance_is_in_the_planes_units():
    domain = Domain.of(box(5e5, 6e6, 5e5 + 100, 6e6 + 100), planar=True)
    x = torch.tensor([[-1, 50], [-3, 50], [0, 0], [101, 101]]).double() + torch.tensor([5e5, 6e6])
    y, inside, moved = domain.admit(x)
    assert (inside.tolist(), moved.tolist()) == ([True, False, True, True], [True, False, False, True])
    assert (domain.mesh(50).locate(y) >= 0).equal(inside)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("radius", [0.05, 30])
def test_a_polygons_mesh_is_well_shaped_and_of_the_size_asked(planar, radius):
    ring = shapely.Point(170, 50).buffer(radius) - shapely.Point(170, 50).buffer(radius / 2)
    mesh = sdk.Mesh.from_polygon(ring, 500, planar=planar)
    assert len(mesh) == pytest.approx(500, rel=0.1)
    sides = normalize(mesh.corners - mesh.corners.roll(1, 1), dim=-1)
    assert math.degrees(torch.acos(-(sides * sides.roll(1, 1)).sum(-1)).min()) > 15


def test_a_cut_mesh_keeps_its_coast_when_saved_or_thinned():
    mesh = sdk.Mesh.from_polygon(box(0, 0, 90, 60) - box(40, 10, 50, 50), 60)
    x = random_points(5000, 0)
    found = mesh.locate(x)
    assert sdk.Mesh.from_state(mesh.state()).locator(lift(x), static=True).equal(found)
    keep = torch.arange(len(mesh)) % 3 > 0
    part = mesh.subset(keep)
    kept = (found >= 0) & keep[found]
    assert (part.locate(x) >= 0).equal(kept)
    assert part.corners[part.locate(x)[kept]].equal(mesh.corners[found[kept]])


def test_a_subset_splits_vertices_where_triangles_only_touch():
    mesh = sdk.Mesh.octahedron(0)
    x, y, z = mesh.corners.sum(1).T
    opposite = (x * y > 0) & (z > 0)
    for part in (mesh.subset(opposite), mesh.holding(normalize(mesh.corners[opposite].sum(1), dim=1))):
        assert (len(part), len(part.vertices)) == (2, 6)
    north = mesh.subset(mesh.vertices[:, 2].numpy() >= 0)
    assert (len(north), len(north.vertices)) == (4, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Domain.of("absent.geojson"), "Cannot read"),
        (lambda: Domain.of(__file__), "not GeoJSON"),
        (lambda: Domain.of(3), "not int"),
        (lambda: Domain.of({"type": "Polygon", "coordinates": [[[0, 0]]]}), "not valid"),
        (lambda: Domain.of(shapely.Point(0, 0)), "empty"),
        (lambda: Domain.of(Polygon([(0, 0), (1, 1), (2, 2)])), "empty"),
        (lambda: Domain.of(box(0, 100, 10, 120)), "longitude first"),
        (lambda: Domain.of(([0, 1], [0, 1], np.zeros((2, 2), bool))), "empty"),
        (lambda: Domain.of(([0, 1], [0, 1, 2], np.ones((2, 3), bool))), "shape"),
        (lambda: Domain.of(([0], [0, 1], np.ones((2, 1), bool))), "two columns"),
        (lambda: Domain.of(xr.DataArray(np.ones((2, 2)))), "lon and lat"),
        (lambda: Domain.of(box(0, 0, 9, 9)).admit(torch.eye(3), -1), "tolerance_km"),
        (lambda: Domain.of(box(-9, -9, -1, -1)).cut(sdk.Mesh(np.eye(3), [[0, 1, 2]])), "No triangle"),
        (lambda: Domain.of(box(0, 0, 9, 9), planar=True).cut(sdk.Mesh.octahedron()), "planar"),
        (lambda: Domain.of(box(0, 0, 9, 9)).cut(sdk.Mesh.from_polygon(box(0, 0, 9, 9), 9)), "already"),
        (lambda: sdk.Mesh.octahedron().subset([True]), "each of its 18"),
        (lambda: sdk.Mesh.octahedron().subset(np.zeros(18, bool)), "no triangle"),
    ],
)
def test_bad_domains_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("ring", "side"),
    [
        ([(-100, 0), (100, 10), (0, 50)], r"\(-100, 0\) to \(100, 10\)"),
        ([(-100, 0), (100, 0), (110, 20), (-110, 20)], r"\(-100, 0\) to \(100, 0\)"),
    ],
)
def test_a_long_side_taken_the_short_way_is_named(ring, side):
    with pytest.warns(UserWarning, match=side + ".*short way"):
        Domain.of(Polygon(ring))


@pytest.mark.filterwarnings("error:The domain's side")
def test_a_long_side_with_a_point_in_its_middle_or_along_a_pole_needs_no_warning():
    assert (
        at(Domain.of(Polygon([(-100, 0), (0, 5), (100, 10), (0, 50)])).cut(sdk.Mesh.octahedron(1)), 0, 20)
        >= 0
    )
    Domain.of(Polygon([*parallel(range(-180, 181, 60), -70), (180, -90), (-180, -90)]))


@pytest.mark.parametrize(
    ("mesh", "keep"),
    [
        (
            sdk.Mesh.octahedron(0),
            lambda x: x[:, 1] >= 0,
        ),  # its rim runs along the date line, through both poles
        (sdk.Mesh.octahedron(1), lambda x: x[:, 2] <= 0),
        (sdk.Mesh.icosahedron(0), lambda x: x[:, 2] < 2),
        (sdk.Mesh.icosahedron(2), lambda x: x[:, 0] > -0.8),  # a hole on the date line
        (sdk.Mesh.icosahedron(2), lambda x: (5 * x).sin().sum(1) < 1),
    ],
)
def test_a_mesh_is_the_domain_that_it_covers(mesh, keep):
    part, x = mesh.subset(keep(mesh.vertices)), random_points(3000)
    domain = Domain.of(part)
    assert torch.equal(domain.admit(x, 0)[1], part.locate(x) >= 0)
    assert domain.admit(part.vertices, 0)[1].all()


def test_a_mesh_as_a_domain_is_uncut_and_of_the_models_kind():
    square = sdk.Mesh([[0, 0], [2, 0], [0, 2], [2, 2]], [[0, 1, 2], [1, 2, 3]])
    assert wet_area(sdk.Mesh.from_polygon(square, 20, planar=True)) == pytest.approx(4)
    with pytest.raises(ValueError, match="planar"):
        Domain.of(square)
    with pytest.raises(ValueError, match="already cut"):
        Domain.of(sdk.Mesh.from_polygon(box(0, 0, 30, 30), 20))
