"""Bernstein–Bézier polynomials, spline spaces and their energies."""
