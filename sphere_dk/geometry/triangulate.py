"""Building closed triangulations of the sphere, even or graded by a sample of points."""

import itertools

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, cKDTree

# Below about 20 m on the Earth a convex hull no longer resolves the sphere's curvature.
MIN_EDGE = 3e-6
# Rounds of moving each vertex to the centre of its neighbours; more gain little.
_SMOOTHING_ROUNDS = 3
# Points per triangle that suffice to judge where the data is.
SAMPLE_PER_TRIANGLE = 12


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors ``(..., 3)`` scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def delaunay(vertices: np.ndarray) -> np.ndarray:
    """Counter-clockwise spherical Delaunay triangles of unit vectors that surround the origin."""
    triangles = ConvexHull(vertices).simplices.astype(np.int64)
    a, b, c = vertices[triangles].swapaxes(0, 1)
    flipped = (a * np.cross(b - a, c - a)).sum(1) < 0
    triangles[flipped] = triangles[flipped, ::-1]
    return triangles


def octahedron() -> np.ndarray:
    """The 6 vertices, on the axes."""
    return np.concatenate([np.eye(3), -np.eye(3)])


def icosahedron() -> np.ndarray:
    """The 12 vertices."""
    golden = (1 + 5**0.5) / 2
    signs = itertools.product((1, -1), (golden, -golden), range(3))
    return unit(np.array([np.roll([0, one, long], turn) for one, long, turn in signs]))


def edge_table(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges ``(E, 2)``, lower vertex first, and the edge opposite each corner ``(T, 3)``."""
    start = np.roll(triangles, -1, 1)
    end = np.roll(triangles, -2, 1)
    base = triangles.max() + 1
    keys, opposite = np.unique(np.minimum(start, end) * base + np.maximum(start, end), return_inverse=True)
    return np.column_stack(np.divmod(keys, base)), opposite.reshape(-1, 3)


def joined_corners(
    triangles: np.ndarray, one: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Renumber vertices, so that triangles share one only if a chain of joins around it links them.

    Args:
        triangles: ``(T, 3)`` vertex indices.
        one: For each join, ``3 * triangle + the corner opposite the shared edge``.
        other: The same for the triangle it is joined to.

    Returns:
        The old index of each new vertex, and the triangles in the new indices.
    """
    old = triangles.ravel()
    here, there = (side[:, None] // 3 * 3 + (side[:, None] + [1, 2]) % 3 for side in (one, other))
    there = np.where(old[here] == old[there], there, there[:, ::-1])
    joins = coo_array((np.ones(here.size), (here.ravel(), there.ravel())), shape=(old.size, old.size))
    count, fan = connected_components(joins, directed=False)
    keys, new = np.unique(old * count + fan, return_inverse=True)
    return keys // count, new.reshape(-1, 3)


def quarter(vertices: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split every triangle in four at the midpoints of its arcs."""
    edges, opposite = edge_table(triangles)
    a, b, c = triangles.T
    bc, ca, ab = opposite.T + len(vertices)
    quarters = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [bc, ca, ab]]).transpose(2, 0, 1)
    return np.concatenate([vertices, unit(vertices[edges].sum(1))]), quarters.reshape(-1, 3)


def spacing(points: np.ndarray, neighbours: int = 16) -> np.ndarray:
    """A length proportional to the local distance between distinct points."""
    sites = np.unique(points, axis=0)
    if len(sites) < 2:
        return np.ones(len(points))
    return cKDTree(sites).query(points, [min(neighbours, len(sites))])[0][:, 0]


def graded(points: np.ndarray, mass: np.ndarray, target: int) -> tuple[np.ndarray, np.ndarray]:
    """A mesh of the whole sphere in which about ``target`` triangles hold points, in equal mass.

    The heaviest triangles are bisected along longest edges (Rivara, 1984), which bounds the
    angles and grades the mesh into empty regions; smoothing then evens the shapes out. A triangle
    that holds one site is not split, so few sites give fewer triangles.
    """
    points, site = np.unique(points, axis=0, return_inverse=True)
    mass = np.bincount(site.ravel(), mass)
    vertices = icosahedron()
    triangles = delaunay(vertices)
    home = (points @ vertices[triangles].sum(1).T).argmax(1)
    while True:
        count = np.bincount(home, minlength=len(triangles))
        missing = target - np.count_nonzero(count)
        edges, opposite = edge_table(triangles)
        length = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
        load = np.bincount(home, mass, len(triangles))
        load[(count < 2) | (length[opposite].min(1) < 2 * MIN_EDGE)] = 0
        if missing <= 0 or load.max() <= 0:
            break
        heavy = np.flatnonzero(load > 0.6 * load.max())
        heavy = heavy[np.argsort(-load[heavy], kind="stable")[: max(missing // 6, 1)]]
        vertices, triangles, home = _bisect(vertices, triangles, edges, opposite, length, heavy, points, home)
    for _ in range(_SMOOTHING_ROUNDS if len(triangles) > 20 else 0):
        around = vertices[triangles].sum(1).repeat(3, 0)
        vertices = unit(np.column_stack([np.bincount(triangles.ravel(), part) for part in around.T]))
        used, triangles = np.unique(delaunay(vertices), return_inverse=True)
        vertices = vertices[used]
        triangles = triangles.reshape(-1, 3)
    return vertices, triangles


def _bisect(
    vertices: np.ndarray,
    triangles: np.ndarray,
    edges: np.ndarray,
    opposite: np.ndarray,
    length: np.ndarray,
    chosen: np.ndarray,
    points: np.ndarray,
    home: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the chosen triangles, and what a conforming mesh needs; track the points' triangles."""
    rows = np.arange(len(triangles))[:, None]
    turn = (length[opposite].argmax(1)[:, None] + np.arange(3)) % 3
    triangles = triangles[rows, turn]  # longest edge opposite corner 0
    opposite = opposite[rows, turn]
    marked = np.zeros(len(edges), bool)
    while len(chosen):
        marked[opposite[chosen, 0]] = True
        chosen = np.flatnonzero(marked[opposite].any(1) & ~marked[opposite[:, 0]])
    middle = np.where(marked, len(vertices) + np.cumsum(marked) - 1, -1)[opposite]
    vertices = np.concatenate([vertices, unit(vertices[edges[marked]].sum(1))])
    # The longest edge first; each half then has one of the other two edges opposite its corner 0.
    pending = middle[:, 0].copy()
    for first_cut in (True, False):
        cut = np.flatnonzero(pending >= 0)
        a, b, c = triangles[cut].T
        m = pending[cut]
        twin = np.full(len(triangles), -1)
        twin[cut] = len(triangles) + np.arange(len(cut))
        moved = np.flatnonzero(twin[home] >= 0)
        normal = np.cross(vertices[a], vertices[m] - vertices[a])[twin[home[moved]] - len(triangles)]
        moved = moved[(points[moved] * normal).sum(1) > 0]
        home[moved] = twin[home[moved]]
        triangles[cut] = np.column_stack([m, a, b])
        triangles = np.concatenate([triangles, np.column_stack([m, c, a])])
        if first_cut:
            pending[cut] = middle[cut, 2]
            pending = np.concatenate([pending, middle[cut, 1]])
    return vertices, triangles, home
