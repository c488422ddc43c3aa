"""The local basis of C¹ quintic splines (Argyris' element), of dimension 6 V + E.

Unknowns are, at each vertex, the value and the first and second derivatives along a fixed tangent
frame and, at each edge's midpoint, the derivative across the edge. Derivatives are scaled by the
local edge length, so all unknowns have the size of the field.
"""

import torch
from torch import Tensor

from sphere_dk._threads import in_parts
from sphere_dk.geometry.mesh import Mesh, lift
from sphere_dk.geometry.points import tangent_frame
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.splines.bernstein import Bernstein, exponents
from sphere_dk.splines.motions import motion

# Triangles handled at a time: their derivative matrices then stay in the cache.
CHUNK = 256


def local_basis(mesh: Mesh) -> tuple[Tensor, Tensor]:
    """Each triangle's unknowns ``(T, 21)``, and the map ``(T, 21, 21)`` from them to its coefficients."""
    used, vertex = mesh.triangles.unique(return_inverse=True)
    edges, edge = mesh.edge_table
    points = lift(mesh.vertices)
    along = points[edges[:, 1]] - points[edges[:, 0]]
    length = along.norm(dim=-1).repeat_interleave(2)
    totals = segment_sum(torch.stack([length, torch.ones_like(length)], 1), edges.view(-1), len(points))
    up = points.new_tensor([0, 0, 1]).expand_as(points) if mesh.planar else points
    # Turning about a tangent moves its point along the other tangent; about an edge, across the edge.
    frames = tangent_frame(up) * (totals[:, 0] / totals[:, 1])[:, None, None]
    axes = torch.cat([frames[mesh.triangles].flatten(1, 2), along[edge]], 1)

    quintic = Bernstein((5,))
    tips = [exponents(5).index(powers) for powers in ((5, 0, 0), (0, 5, 0), (0, 0, 5))]
    identity = torch.eye(21, dtype=points.dtype, device=points.device)
    halfway = quintic((1 - identity[:3, :3]) / 2)
    transform = points.new_empty(len(mesh), 21, 21)

    def fill(part: slice) -> None:
        corners = mesh.corners[part]
        fields = motion(corners, axes[part], mesh.planar)
        du, dv = quintic.derivative(fields[:, :6]).unflatten(1, (3, 2)).unbind(2)
        value = identity[tips][:, None].expand(len(corners), -1, -1, -1)
        u = value @ du
        v = value @ dv
        at_vertices = torch.cat([value, u, v, u @ du, (u @ dv + v @ du) / 2, v @ dv], 2)
        at_edges = (halfway[:, None] @ quintic.derivative(fields[:, 6:]))[:, :, 0]
        if not mesh.planar:  # the chord's midpoint lies below the sphere
            middle = (corners.roll(-1, 1) + corners.roll(-2, 1)) / 2
            at_edges = at_edges / middle.norm(dim=-1, keepdim=True) ** 5
        transform[part] = torch.linalg.inv(torch.cat([at_vertices.flatten(1, 2), at_edges], 1))

    in_parts(fill, len(mesh), CHUNK, points)
    per_vertex = 6 * vertex[:, :, None] + torch.arange(6, device=points.device)
    return torch.cat([per_vertex.flatten(1), 6 * len(used) + edge], 1), transform
