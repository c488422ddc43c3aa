"""Triangulated spherical splines (Gu, Yu, Wang, Lai and Wang, 2025)."""

from sphere_dk.models.spline.model import SplineSmoother

__all__ = ["SplineSmoother"]
