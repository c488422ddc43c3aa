"""A basis of any spline space S^r_d: the null space of its smoothness conditions M γ = 0.

Continuity is built in by giving neighbours the same coefficients along an edge, which is all that
r = 0 needs. The conditions on derivatives are solved densely, at the cube of the mesh's size.
"""

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.mesh import Mesh, lift
from sphere_dk.linalg.canonical import canonical_basis
from sphere_dk.splines.bernstein import Bernstein, exponents
from sphere_dk.splines.motions import motion

# Coefficients of the continuous space: the decomposition then takes about a minute and 1 GB.
MAX_COEFFICIENTS = 7000
# Singular values below this share of the largest are rounding. Near-singular vertices give 1e-6.
_RANK_TOLERANCE = 1e-10


def general_basis(mesh: Mesh, degrees: tuple[int, ...], smoothness: int) -> tuple[Tensor, Tensor]:
    """Unknowns and transform of the sum of the spaces S^r_d with these degrees.

    For r = 0 the basis is local: ``(T, size)`` unknowns. Otherwise every triangle sees all of
    them: ``(1, dimension)``. The transform is ``(T, size, unknowns)``.
    """
    shared = [_continuous(mesh, degree) for degree in degrees]
    counts = [int(part.max()) + 1 for part in shared]
    unknowns = torch.cat([part + sum(counts[:at]) for at, part in enumerate(shared)], 1)
    if smoothness == 0:
        identity = torch.eye(unknowns.shape[1], dtype=torch.float64, device=unknowns.device)
        return unknowns, identity.expand(len(mesh), -1, -1)
    if max(counts) > MAX_COEFFICIENTS:
        name = " + ".join(f"S^{smoothness}_{degree}" for degree in degrees)
        raise ValueError(
            f"The space {name} on {len(mesh):,} triangles has {max(counts):,} coefficients, past the limit "
            f"of {MAX_COEFFICIENTS:,}. Use at most about {len(mesh) * MAX_COEFFICIENTS // max(counts):,} "
            "triangles, or the local quintic (degree=5, smoothness=1, space='local')."
        )
    bases = [
        _null_space(_conditions(mesh, d, smoothness, part)) for d, part in zip(degrees, shared, strict=True)
    ]
    basis = torch.block_diag(*bases)
    return torch.arange(basis.shape[1], device=basis.device)[None], basis[unknowns]


def _continuous(mesh: Mesh, degree: int) -> Tensor:
    """``(T, size)``: one index for each domain point, shared by the triangles it lies on."""
    powers = np.array(exponents(degree))
    keys = np.sort(np.where(powers > 0, mesh.triangles.numpy()[:, None] * (degree + 1) + powers, -1), -1)
    index = np.unique(keys.reshape(-1, 3), axis=0, return_inverse=True)[1]
    return torch.from_numpy(index.reshape(len(mesh), -1))


def _conditions(mesh: Mesh, degree: int, smoothness: int, shared: Tensor) -> Tensor:
    """M: derivatives across each edge agree at enough points along it to agree everywhere."""
    edges, opposite = mesh.edge_table
    order = opposite.flatten().argsort(stable=True)
    sorted_edges = opposite.flatten()[order]
    pairs = (sorted_edges[1:] == sorted_edges[:-1]).nonzero()[:, 0]
    ends = edges[sorted_edges[pairs]]
    polynomials = Bernstein((degree,))
    start, end = lift(mesh.vertices)[ends].unbind(1)
    along = (1 - torch.linspace(0, torch.pi, degree + 1, dtype=start.dtype, device=start.device).cos()) / 2
    rows = start.new_zeros(len(pairs), smoothness * (degree + 1), int(shared.max()) + 1)
    for side, sign in ((order[pairs] // 3, 1), (order[pairs + 1] // 3, -1)):
        first, last = (mesh.triangles[side] == ends.T[..., None]).to(start.dtype)
        b = torch.lerp(first[:, None], last[:, None], along[:, None])
        values = [polynomials(b.flatten(0, 1)).reshape(len(pairs), degree + 1, polynomials.size)]
        across = polynomials.derivative(motion(mesh.corners[side], (end - start)[:, None], mesh.planar)[:, 0])
        for _ in range(smoothness):
            values.append(values[-1] @ across / degree)
        derivatives = sign * torch.cat(values[1:], 1)
        rows.scatter_add_(2, shared[side, None].expand_as(derivatives), derivatives)
    return rows.flatten(0, 1)


def _null_space(matrix: Tensor) -> Tensor:
    if not len(matrix):
        return torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    _, values, right = torch.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return canonical_basis(right[int((values > _RANK_TOLERANCE * values[0]).sum()) :].T)
