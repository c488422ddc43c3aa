"""Points, meshes, domains, point location and quadrature."""
