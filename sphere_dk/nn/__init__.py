"""Layers for fields on the sphere. They need only torch, NumPy and SciPy."""

from sphere_dk.nn.spline import SplineBasis

__all__ = ["SplineBasis"]
