"""Layers for fields on the sphere. They need only torch, NumPy and SciPy."""

from sphere_dk.nn.calculus import surface_gradient, surface_laplacian
from sphere_dk.nn.eigenfunctions import ProductBasis, RotationHarmonics, SphereHarmonics
from sphere_dk.nn.gls import LongMemoryGLS
from sphere_dk.nn.harmonics import Harmonics
from sphere_dk.nn.heads import KrigingHead, SmoothingHead
from sphere_dk.nn.mrts import MRTS
from sphere_dk.nn.pyramid import SplinePyramid
from sphere_dk.nn.spline import SplineBasis, SplineField

__all__ = [
    "MRTS",
    "Harmonics",
    "KrigingHead",
    "LongMemoryGLS",
    "ProductBasis",
    "RotationHarmonics",
    "SmoothingHead",
    "SphereHarmonics",
    "SplineBasis",
    "SplineField",
    "SplinePyramid",
    "surface_gradient",
    "surface_laplacian",
]
