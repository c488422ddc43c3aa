"""A region together with its meshes. ``Mesh.from_polygon`` needs the region alone, so that lies below both."""

from sphere_dk.geometry.mesh import Mesh
from sphere_dk.geometry.regions.region import Region


class Domain(Region):
    """Where a field lives. Make one with :meth:`of`.

    Examples:
        >>> import shapely
        >>> Domain.of(shapely.box(-180, 0, 180, 90)).cut(Mesh.octahedron(refinements=1))
        Mesh(13 vertices, 16 triangles, on the sphere)
    """

    def mesh(self, triangles: int) -> Mesh:
        """About so many triangles of one size, cut to the domain."""
        return Mesh.from_polygon(self, triangles)
