"""Reading a mesh as the region that its triangles cover."""

import numpy as np
import shapely

from sphere_dk.geometry.points import to_lonlat, to_xyz
from sphere_dk.geometry.regions.polygons import merged, polygon_parts, rounded
from sphere_dk.geometry.triangulate import unit
from sphere_dk.geometry.triangulation import Triangulation

# An arc is halved until the line drawn in degrees strays from it by under this share of the shortest side,
_SAG = 1e-4
# which only an arc over a pole needs this often.
_HALVINGS = 30


def mesh_region(mesh: Triangulation, planar: bool) -> shapely.Geometry:
    """The union of an uncut mesh's triangles: in the plane, or within -180..180 by -90..90 degrees."""
    if mesh.planar != planar:
        raise ValueError(
            "One of the domain's mesh and the model is planar, the other is not; make them alike."
        )
    if mesh.tiles is not None:
        raise ValueError(
            "This mesh is already cut to a domain; pass it as mesh=, or give that domain itself."
        )
    if planar:
        return merged(shapely.polygons(mesh.vertices[mesh.triangles].numpy()))
    edges, opposite = mesh.edge_table
    rim = mesh.vertices[edges[opposite.flatten().bincount() == 1]].numpy()
    world = shapely.box(-180, -90, 180, 90)
    if not len(rim):
        return world
    lines = _drawn(rim)
    # A line across the date line is drawn on both sides, each time running off the map.
    across = np.abs(lines[:, 1, 0] - lines[:, 0, 0]) > 180
    shift = np.sign(lines[across, :1, :1]) * np.array([[0, 0], [360, 0]])
    lines = np.concatenate([lines[~across], lines[across] + shift, lines[across] - shift[:, ::-1]])
    network = shapely.union_all([*shapely.linestrings(lines), world.exterior])
    faces = polygon_parts(shapely.polygonize(shapely.get_parts(network)))
    lon, lat = shapely.get_coordinates(shapely.point_on_surface(faces)).T
    return merged(faces[(np.abs(lon) < 180) & (mesh.locate(to_xyz(lon=lon, lat=lat)) >= 0).numpy()])


def _drawn(arcs: np.ndarray) -> np.ndarray:
    """Short lines ``(n, 2, 2)`` in degrees that follow great-circle arcs ``(S, 2, 3)``."""
    tolerance = _SAG * np.linalg.norm(arcs[:, 0] - arcs[:, 1], axis=1).min()
    done = []
    for _ in range(_HALVINGS):
        lines = _in_degrees(arcs)
        (lon, lat), (east, north) = lines[:, 0].T, (lines[:, 1] - lines[:, 0]).T
        east = (east + 180) % 360 - 180
        # Two points are checked, since an arc across the equator meets its line in the middle.
        stray = [to_xyz(lon=lon + share * east, lat=lat + share * north).numpy() for share in (0.25, 0.5)]
        middle = unit(arcs.sum(1))
        wanted = [unit(arcs[:, 0] + middle), middle]
        far = np.linalg.norm(np.subtract(stray, wanted), axis=-1).max(0) > tolerance
        done.append(lines[~far])
        arcs = np.concatenate([np.stack([arcs[far, end], middle[far]], 1) for end in (0, 1)])
        if not len(arcs):
            return np.concatenate(done)
    return np.concatenate([*done, _in_degrees(arcs)])


def _in_degrees(arcs: np.ndarray) -> np.ndarray:
    lon, lat = (part.numpy() for part in to_lonlat(arcs))
    lon, lat = rounded((lon + 180) % 360 - 180, 180), rounded(lat, 90)
    lon = np.where(np.abs(lat) == 90, lon[:, ::-1], lon)  # an arc reaches a pole along a meridian
    return np.stack([lon, lat], -1)
