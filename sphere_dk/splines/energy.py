"""Roughness of a spline, as one block per triangle acting on its Bernstein coefficients.

Let L₁, L₂, L₃ be the derivatives along rotations about the axes (in the plane, ∂x and ∂y), and

    E_m(f) = Σ ∫ (L_i1 … L_im f)²   over all m-tuples.

On the whole sphere E_m of a harmonic of degree l is (l (l + 1))^m. The L_i keep a polynomial's
degree, so E_m = Σ L_iᵀ E_(m-1) L_i, and only the mass matrix E_0 needs quadrature. Every such
energy is unchanged by rotation. Orders above 2 are summed triangle by triangle.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sphere_dk._threads import in_parts
from sphere_dk.geometry.mesh import cone_volumes
from sphere_dk.geometry.quadrature import triangle_rule
from sphere_dk.splines.argyris import CHUNK
from sphere_dk.splines.bernstein import Bernstein, exponents
from sphere_dk.splines.motions import axis_motions


def sobolev_energy(polynomials: Bernstein, corners: Tensor, planar: bool, weights: Tensor) -> Tensor:
    """Blocks ``(T, size, size)`` of Σ_m ``weights[..., m]`` E_m, weighted alike or by triangle."""
    weights = weights.expand(len(corners), -1)[:, :, None, None]

    def energy(part: slice, mass: Tensor, turns: Tensor) -> Tensor:
        total = weights[part, -1] * mass
        for order in range(weights.shape[1] - 2, -1, -1):  # Horner's rule
            total = _differentiated(total, turns).addcmul_(weights[part, order], mass)
        return total

    return _blocks(energy, polynomials, corners, planar, weights)


def extension_energy(polynomials: Bernstein, corners: Tensor) -> Tensor:
    """Blocks of equation (3) of Gu et al. on the sphere, with mixed derivatives counted twice.

    It is ∫ ‖Hessian‖² of the extension to space that is homogeneous of degree d mod 2: for even d
    E₂ + E₁, and for odd d E₂ - E₁ + 2 ∫ f (Δf + f). In a sum of two spaces each part has its own.
    """
    odd = corners.new_tensor([degree % 2 for degree in polynomials.degrees for _ in exponents(degree)])

    def energy(part: slice, mass: Tensor, turns: Tensor) -> Tensor:
        slope = _differentiated(mass, turns)
        curvature = _differentiated(slope, turns)
        mixed = mass @ torch.einsum("tiaj,tjak->tik", turns, turns)
        of_odd = torch.outer(odd, odd) * (curvature - slope + mixed + mixed.mT + 2 * mass)
        return of_odd + torch.outer(1 - odd, 1 - odd) * (curvature + slope)

    return _blocks(energy, polynomials, corners, False, corners)


def _differentiated(form: Tensor, turns: Tensor) -> Tensor:
    """Σ_i L_iᵀ form L_i, for ``turns`` ``(T, size, axes, size)``."""
    count, size = form.shape[:2]
    return turns.view(count, -1, size).mT @ (form @ turns.view(count, size, -1)).view(count, -1, size)


def _blocks(
    energy: Callable[[slice, Tensor, Tensor], Tensor],
    polynomials: Bernstein,
    corners: Tensor,
    planar: bool,
    like: Tensor,
) -> Tensor:
    """What ``energy`` makes of runs of triangles, their mass matrices and their derivative matrices."""
    # On the sphere the integrand is a polynomial over a power of the radius: large triangles need more nodes.
    longest = 0.0 if planar else float((corners - corners.roll(1, 1)).norm(dim=-1).max())
    b, weights = (
        part.to(corners) for part in triangle_rule(max(polynomials.degrees) + 3 + int(10 * longest))
    )
    terms = (polynomials.product_monomials(b) * weights[:, None]).split(
        [len(exponents(degree)) for degree in polynomials.product_degrees], 1
    )
    blocks = corners.new_empty(len(corners), polynomials.size, polynomials.size)

    def fill(part: slice) -> None:
        volume = cone_volumes(corners[part])[:, None]
        radius = volume.new_ones(1, len(b)) if planar else (b @ corners[part]).norm(dim=-1)
        moments = [
            radius ** -(d + 3) @ term for d, term in zip(polynomials.product_degrees, terms, strict=True)
        ]
        turns = polynomials.derivative(axis_motions(corners[part], planar))
        mass = polynomials.gram(volume * torch.cat(moments, 1))
        blocks[part] = energy(part, mass, turns.transpose(1, 2).contiguous())

    in_parts(fill, len(corners), CHUNK, like)
    return blocks
