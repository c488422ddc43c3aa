"""Homogeneous Bernstein–Bézier polynomials in barycentric coordinates; they know no mesh.

B_ijk(b) = d! / (i! j! k!) b₁^i b₂^j b₃^k with i + j + k = d, ordered by falling i, then falling j.
"""

from functools import cache
from math import factorial, prod

import numpy as np
import torch
from torch import Tensor

from sphere_dk._float64 import Float64Module


@cache
def exponents(degree: int) -> tuple[tuple[int, int, int], ...]:
    """The triples (i, j, k) of one degree, in order."""
    return tuple((i, j, degree - i - j) for i in range(degree, -1, -1) for j in range(degree - i, -1, -1))


def multinomial(powers: tuple[int, ...]) -> int:
    """d! / (i! j! k!)."""
    return factorial(sum(powers)) // prod(map(factorial, powers))


def monomials(b: Tensor, degrees: tuple[int, ...]) -> Tensor:
    """b₁^i b₂^j b₃^k of the given degrees: ``(n, 3) -> (terms, n)``. Products only, so smooth at 0."""
    first, second, third = b.T.contiguous()
    tail = terms = torch.ones_like(first)[None]
    wanted = {0: terms}
    for degree in range(1, max(degrees) + 1):
        tail = torch.cat([tail * second, tail[-1:] * third])
        terms = torch.cat([terms * first, tail])
        if degree in degrees:
            wanted[degree] = terms
    return wanted[degrees[0]] if len(degrees) == 1 else torch.cat([wanted[degree] for degree in degrees])


class Bernstein(Float64Module):
    """The polynomials of one or more degrees on a triangle, side by side.

    A product of two of them is a multiple of one monomial of higher degree: 21 × 21 products of
    quintics are 66 monomials. Gram matrices and variances are kept in that short form.
    """

    scale: Tensor
    product: Tensor
    flows: Tensor

    def __init__(self, degrees: tuple[int, ...]) -> None:
        super().__init__()
        self.degrees = degrees
        self.product_degrees = tuple(sorted({a + b for a in degrees for b in degrees}, reverse=True))
        terms = [powers for degree in degrees for powers in exponents(degree)]
        products = {p: at for at, p in enumerate(p for d in self.product_degrees for p in exponents(d))}
        self.size = len(terms)
        self.products = len(products)
        # flows[j, k] is b_k ∂/∂b_j acting on coefficients.
        flows = np.zeros((3, 3, self.size, self.size))
        for column, powers in enumerate(terms):
            for j, k in np.ndindex(3, 3):
                if powers[j]:
                    moved = tuple(p - (axis == j) + (axis == k) for axis, p in enumerate(powers))
                    flows[j, k, terms.index(moved), column] = moved[k]
        product = [[products[a[0] + b[0], a[1] + b[1], a[2] + b[2]] for a in terms] for b in terms]
        self._keep(
            scale=torch.from_numpy(np.array([multinomial(powers) for powers in terms], float)),
            flows=torch.from_numpy(flows),
        )
        self._keep_indices(product=torch.from_numpy(np.array(product)))

    def forward(self, b: Tensor) -> Tensor:
        """Values ``(n, size)`` at barycentric coordinates ``(n, 3)``."""
        return monomials(b, self.degrees).T * self.scale.to(b.dtype)

    def product_monomials(self, b: Tensor) -> Tensor:
        """``(n, products)``: the monomials that products of two polynomials are made of."""
        return monomials(b, self.product_degrees).T

    def gram(self, moments: Tensor) -> Tensor:
        """Gram blocks ``(T, size, size)`` from sums of the product monomials ``(T, products)``."""
        blocks = moments.index_select(1, self.product.view(-1)).view(-1, self.size, self.size)
        return blocks * torch.outer(self.scale, self.scale)

    def quadratic_form(self, blocks: Tensor) -> Tensor:
        """Bᵀ C B for blocks C ``(T, size, size)``, as weights ``(T, products)`` on the product monomials."""
        fold = torch.nn.functional.one_hot(self.product.view(-1), self.products)
        return blocks.flatten(1) @ (fold * torch.outer(self.scale, self.scale).view(-1, 1))

    def derivative(self, field: Tensor) -> Tensor:
        """The derivative along the linear vector field b ↦ ``field @ b``, as a map of coefficients.

        ``(..., 3, 3) -> (..., size, size)``. Rotations of the sphere and shifts of the plane are
        such fields, and they keep the degree, so derivatives of any order are matrix products.
        """
        return (field.flatten(-2) @ self.flows.view(9, -1)).unflatten(-1, (self.size, self.size))
